//! What is written down about a request once it has ended: metrics, the access log, analytics and the audit log.

use std::sync::LazyLock;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};
use pingora::http::RequestHeader;
use serde_json::Value;

use super::admission::AdmissionState;
use super::arrival::Arrival;
use crate::base::deadline;
use crate::config::Config;
use crate::proxy::exchange::UpstreamExchange;
use crate::refusal::Refusal;
use crate::report::analytics::AnalyticsRecord;
use crate::telemetry::{ApiMetrics, Backlog, GaugeGuard, logs};

/// What nginx calls a request whose client left before the answer.
const CLIENT_LEFT: u16 = 499;

static UNROUTED: LazyLock<ApiMetrics> = LazyLock::new(|| ApiMetrics::new(""));

#[derive(Default)]
pub struct Accounting {
    /// False for the management API, and where another context counts the same request.
    is_open: bool,
    /// The method and the path, if the access log is on.
    logged_as: Option<(Method, String)>,
    /// Its refusal has been entered there, with the calls that it is about.
    pub is_in_activity: bool,
    status: Option<u16>,
    cause: Option<&'static str>,
    /// Set for a stream, with the time that it took to open.
    stream: Option<(GaugeGuard, Duration)>,
    analytics: Option<Box<AnalyticsRecord>>,
    /// `None` while tracing is off.
    pub spans: Option<Box<super::Spans>>,
    /// Lines for the audit log that wait for the number of hidden items.
    deferred_audit: Vec<(Backlog, Value)>,
}

impl Accounting {
    pub fn open(&mut self, request: &RequestHeader, config: &Config) {
        self.is_open = true;
        if config.access_logs.enabled {
            // The query is left out: it may hold a key.
            self.logged_as = Some((request.method.clone(), request.uri.path().to_owned()));
        }
    }

    pub fn start_analytics(&mut self, record: AnalyticsRecord) {
        self.analytics = Some(Box::new(record));
    }

    pub fn analytics(&mut self) -> Option<&mut AnalyticsRecord> {
        self.analytics.as_deref_mut()
    }

    pub fn discard_analytics(&mut self) {
        self.analytics = None;
    }

    pub fn defer_audit(&mut self, log: &Backlog, line: Value) {
        self.deferred_audit.push((log.clone(), line));
    }

    /// Leaves the deferred lines to the subrequest that will filter the list.
    pub fn hand_audit_to(&mut self, subrequest: &mut Self) {
        subrequest.deferred_audit.append(&mut self.deferred_audit);
    }

    pub fn request_chunk(&mut self, chunk: &[u8]) {
        if let Some(record) = &mut self.analytics {
            record.sent(chunk);
        }
    }

    pub fn set_cause(&mut self, cause: &'static str) {
        self.cause = Some(cause);
    }

    pub fn responded(&mut self, status: StatusCode, headers: &HeaderMap) {
        self.status = Some(status.as_u16());
        if let Some(record) = &mut self.analytics {
            record.responded(status, headers);
        }
    }

    pub fn opened_stream(&mut self, metrics: &ApiMetrics, after: Duration) {
        self.stream = Some((metrics.open_stream(), after));
    }

    pub fn response_chunk(&mut self, chunk: &[u8]) {
        if let Some(record) = &mut self.analytics {
            record.received(chunk);
        }
    }

    pub(super) fn write_deferred_audit(&mut self, hidden_items: u64) {
        for (log, mut line) in self.deferred_audit.drain(..) {
            line["hidden"] = hidden_items.into();
            log.add(format!("{line}\n"));
        }
    }

    pub(super) fn close(&mut self, arrival: &Arrival, admission: &AdmissionState, exchange: Option<&UpstreamExchange>) {
        if !self.is_open {
            return;
        }
        let (status, cause) = match self.status {
            Some(status) => (status, self.cause),
            None if deadline::has_expired() => (504, Some(Refusal::UpstreamTimeout.terms().cause)),
            None => (CLIENT_LEFT, None),
        };
        let took = arrival.started().elapsed();
        let metrics = admission.api().map_or_else(|| &*UNROUTED, |api| &api.metrics);
        metrics.answered(status, cause, self.stream.as_ref().map_or(took, |(_, to_open)| *to_open));
        if let Some(stats) = admission.api().and_then(|api| api.traffic_stats.as_ref()) {
            stats.record(cause, took);
        }
        if let Some(spans) = self.spans.take() {
            spans.end(status, cause, arrival, admission);
        }
        if let Some(record) = self.analytics.take() {
            let upstream = exchange.map(UpstreamExchange::elapsed).unwrap_or_default();
            record.finish(status, arrival.client(), admission.grant(), [took, upstream]);
        }
        if let Some((method, path)) = &self.logged_as {
            tracing::info!(
                target: logs::ACCESS,
                request_id = arrival.id_text(),
                client = %arrival.client(),
                method = method.as_str(),
                path,
                status,
                cause,
                api = admission.api_id(),
                key = admission.key_label(),
                alias = admission.grant().map(|grant| &*grant.alias),
                milliseconds = took.as_micros() as f64 / 1000.0,
                "request"
            );
        }
    }
}
