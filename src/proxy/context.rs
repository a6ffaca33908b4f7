//! What is known of one request as it goes through. It is counted and logged when it is dropped, however it ends.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use http::{HeaderName, HeaderValue, Method};
use pingora::protocols::http::ServerSession;
use serde_json::Value;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::exchange::UpstreamExchange;
use super::response::ResponsePlan;
use super::response_filter::ResponseFilter;
use crate::access::Grant;
use crate::base::{deadline, network};
use crate::config::Config;
use crate::definition::Api;
use crate::gateway::streams::{ListChanges, StreamRegistration};
use crate::gateway::{ApiAccess, Gateway};
use crate::limits::LimitStatus;
use crate::plugin::ScriptError;
use crate::protocol::mcp::RequestId;
use crate::refusal::{Refusal, Style};
use crate::report::analytics::AnalyticsRecord;
use crate::telemetry::{ApiMetrics, Backlog, GaugeGuard, logs};
use crate::traffic::{self, InboundRequest};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub const SESSION_ID: HeaderName = HeaderName::from_static("mcp-session-id");
/// What nginx calls a request whose client left before the answer.
const CLIENT_LEFT: u16 = 499;

static UNROUTED: LazyLock<ApiMetrics> = LazyLock::new(|| ApiMetrics::new(""));

pub struct RequestContext {
    pub started: Instant,
    pub id: HeaderValue,
    pub client: IpAddr,
    pub accesses: SmallVec<[ApiAccess; 1]>,
    /// The end of a credential that was not recognised.
    pub unknown_key: Option<String>,
    pub rpc_id: RequestId,
    pub statement: LimitStatus,
    pub exchange: Option<UpstreamExchange>,
    pub listing: Option<ResponseFilter>,
    /// The gateway, and not the upstream, has made the response a chunked one.
    pub is_chunked: bool,
    pub plan: Option<Box<ResponsePlan>>,
    /// The MCP session's owner is to be written to the store, if the server accepts the request.
    pub renews_session: bool,
    pub list_changes: Option<Arc<ListChanges>>,
    pub reviewed: Option<StreamRegistration>,
    pub record: Option<Box<AnalyticsRecord>>,
    /// Lines for the audit log that wait for the number of hidden items.
    pub unaudited: Vec<(Backlog, Value)>,
    /// In a subrequest whose parent answers the client: where a refusal goes.
    pub parent: Option<oneshot::Sender<Refusal>>,
    /// For a request of a batch: the only API that it may reach.
    batch_api: Option<Arc<Api>>,
    pub status: Option<u16>,
    pub cause: Option<&'static str>,
    /// Set for a stream, with the time that it took to open.
    pub stream: Option<(GaugeGuard, Duration)>,
    is_counted: bool,
    logged_as: Option<(Method, String)>,
}

impl RequestContext {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            id: const { HeaderValue::from_static("") },
            client: Ipv4Addr::UNSPECIFIED.into(),
            accesses: SmallVec::new(),
            unknown_key: None,
            rpc_id: RequestId::Null,
            statement: LimitStatus::default(),
            exchange: None,
            listing: None,
            is_chunked: false,
            plan: None,
            renews_session: false,
            list_changes: None,
            reviewed: None,
            record: None,
            unaudited: Vec::new(),
            parent: None,
            batch_api: None,
            status: None,
            cause: None,
            stream: None,
            is_counted: false,
            logged_as: None,
        }
    }

    pub fn begin(&mut self, session: &ServerSession, config: &Config) {
        let request = session.req_header();
        let is_plain =
            |id: &&HeaderValue| (1..=128).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic);
        self.id = request.headers.get(REQUEST_ID).filter(is_plain).map_or_else(fresh_id, HeaderValue::clone);
        self.client = traffic::client_address(session, &config.trusted_proxies);
        self.is_counted = true;
        // The query is left out: it may hold a key.
        self.logged_as = config.access_logs.enabled.then(|| (request.method.clone(), request.uri.path().to_owned()));
    }

    /// Enough to refuse in this visit's name, after the context itself has been handed on.
    pub fn stand_in(&self) -> Box<Self> {
        let mut other = Box::new(Self::new());
        (other.id, other.client, other.accesses, other.rpc_id) =
            (self.id.clone(), self.client, self.accesses.clone(), self.rpc_id.clone());
        if let Some(plan) = &self.plan {
            other.plan().always = plan.always.clone();
        }
        other
    }

    pub fn for_batch_item(&self) -> Box<Self> {
        let mut item = Box::new(Self::new());
        item.batch_api = self.api().cloned();
        item
    }

    pub fn is_of_batch(&self) -> bool {
        self.batch_api.is_some()
    }

    pub fn may_reach(&self, api: &Api) -> bool {
        self.batch_api.as_ref().is_none_or(|own| own.id == api.id)
    }

    pub fn enter(&mut self, gateway: &Gateway, api: &Arc<Api>, request: &InboundRequest<'_>) {
        if let Some((tracking, backlog)) = api.tracking.as_ref().zip(gateway.analytics.as_ref()) {
            let settings = &gateway.config.analytics_config;
            // After a loop, the request may carry an upstream's credential.
            if self.accesses.is_empty() && !network::any_contains(&settings.ignored_ips, self.client) {
                self.record
                    .insert(Box::new(AnalyticsRecord::new(backlog.clone(), tracking, request, |head, query| {
                        api.authentication.redact(head, query)
                    })))
                    .is_detailed |= settings.enable_detailed_recording;
            }
        }
        self.accesses.push(ApiAccess::new(api));
    }

    pub fn plan(&mut self) -> &mut ResponsePlan {
        self.plan.get_or_insert_default()
    }

    pub fn api(&self) -> Option<&Arc<Api>> {
        self.accesses.last().map(|access| &access.api)
    }

    pub fn grant(&self) -> Option<&Grant> {
        self.accesses.iter().rev().find_map(|access| Some(&*access.caller.as_ref()?.grant))
    }

    pub fn is_mcp(&self) -> bool {
        self.accesses.iter().any(|access| access.api.mcp.is_some())
    }

    pub fn blame_script(&self, failure: &ScriptError) -> Refusal {
        tracing::error!(
            request_id = self.id_text(),
            api = self.api_id(),
            error = failure.to_string(),
            "a script or a template failed"
        );
        if matches!(failure, ScriptError::Busy) { Refusal::ScriptsBusy } else { Refusal::ScriptFailed }
    }

    pub fn exchange(&mut self) -> Result<&mut UpstreamExchange, Refusal> {
        self.exchange.as_mut().ok_or(Refusal::Internal)
    }

    pub fn style(&self) -> Style<'_> {
        if self.is_mcp() { Style::JsonRpc { id: &self.rpc_id } } else { Style::Plain }
    }

    pub fn id_text(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub fn api_id(&self) -> &str {
        self.api().map_or("", |api| &api.id)
    }

    /// Names the caller's key without giving it away.
    pub fn key_label(&self) -> &str {
        self.grant().map(|grant| grant.label.as_str()).or(self.unknown_key.as_deref()).unwrap_or_default()
    }
}

impl Drop for RequestContext {
    fn drop(&mut self) {
        for (log, mut line) in self.unaudited.drain(..) {
            line["hidden"] = self.listing.as_ref().map_or(0, |listing| listing.hidden).into();
            log.add(format!("{line}\n"));
        }
        if !self.is_counted {
            return;
        }
        let (status, cause) = match self.status {
            Some(status) => (status, self.cause),
            None if deadline::has_expired() => (504, Some(Refusal::UpstreamTimeout.terms().cause)),
            None => (CLIENT_LEFT, None),
        };
        let took = self.started.elapsed();
        let metrics = self.api().map_or_else(|| &*UNROUTED, |api| &api.metrics);
        metrics.answered(status, cause, self.stream.as_ref().map_or(took, |(_, to_open)| *to_open));
        if let Some(traffic_stats) = self.api().and_then(|api| api.traffic_stats.as_ref()) {
            traffic_stats.record(cause, took);
        }
        if let Some(record) = self.record.take() {
            let upstream = self.exchange.as_ref().map(|exchange| exchange.admitted.elapsed()).unwrap_or_default();
            record.finish(status, self.client, self.grant(), [took, upstream]);
        }
        if let Some((method, path)) = &self.logged_as {
            tracing::info!(
                target: logs::ACCESS,
                request_id = self.id_text(),
                client = %self.client,
                method = method.as_str(),
                path,
                status,
                cause,
                api = self.api_id(),
                key = self.key_label(),
                alias = self.grant().map(|grant| grant.alias.as_str()),
                milliseconds = took.as_micros() as f64 / 1000.0,
                "request"
            );
        }
    }
}

/// A random number for the process, and a count. Cheaper than asking the system for randomness each time.
fn fresh_id() -> HeaderValue {
    static PROCESS: LazyLock<u128> = LazyLock::new(|| uuid::Uuid::new_v4().as_u128());
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let mut digits = [0; 32];
    let _ = hex::encode_to_slice(PROCESS.wrapping_add(COUNT.fetch_add(1, Relaxed).into()).to_be_bytes(), &mut digits);
    HeaderValue::from_bytes(&digits).unwrap_or(const { HeaderValue::from_static("") })
}
