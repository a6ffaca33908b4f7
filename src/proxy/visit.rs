//! What is known of one request as it goes through. It is counted and logged when it is dropped, however it ends.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use http::{HeaderName, HeaderValue, Method};
use pingora::proxy::Session;

use super::forward::Forward;
use crate::access::Grant;
use crate::config::Config;
use crate::definition::Api;
use crate::limits::Statement;
use crate::mcp::RequestId;
use crate::refusal::{Refusal, Style};
use crate::telemetry::{ApiMetrics, Held, logs};
use crate::watch;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// What nginx calls a request whose client left before the answer.
const CLIENT_LEFT: u16 = 499;

static UNROUTED: LazyLock<ApiMetrics> = LazyLock::new(|| ApiMetrics::new(""));

pub struct Visit {
    pub started: Instant,
    pub id: HeaderValue,
    pub client: IpAddr,
    pub api: Option<Arc<Api>>,
    pub grant: Option<Arc<Grant>>,
    /// The end of a credential that was not recognised.
    pub unknown_key: Option<String>,
    pub rpc_id: RequestId,
    pub statement: Statement,
    pub forward: Option<Forward>,
    pub status: Option<u16>,
    pub cause: Option<&'static str>,
    /// Set for a stream, with the time that it took to open.
    pub stream: Option<(Held, Duration)>,
    is_counted: bool,
    logged_as: Option<(Method, String)>,
}

impl Visit {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            id: const { HeaderValue::from_static("") },
            client: Ipv4Addr::UNSPECIFIED.into(),
            api: None,
            grant: None,
            unknown_key: None,
            rpc_id: RequestId::Null,
            statement: Statement::default(),
            forward: None,
            status: None,
            cause: None,
            stream: None,
            is_counted: false,
            logged_as: None,
        }
    }

    pub fn begin(&mut self, session: &Session, config: &Config) {
        let request = session.req_header();
        let is_plain =
            |id: &&HeaderValue| (1..=128).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic);
        self.id = request.headers.get(REQUEST_ID).filter(is_plain).map_or_else(fresh_id, HeaderValue::clone);
        self.client = peer_address(session);
        self.is_counted = true;
        // The query is left out: it may hold a key.
        self.logged_as = config.access_logs.enabled.then(|| (request.method.clone(), request.uri.path().to_owned()));
    }

    /// Enough to refuse in this visit's name, after the visit itself has been handed on.
    pub fn stand_in(&self) -> Self {
        let mut other = Self::new();
        (other.id, other.api, other.rpc_id) = (self.id.clone(), self.api.clone(), self.rpc_id.clone());
        other
    }

    pub fn forward(&mut self) -> Result<&mut Forward, Refusal> {
        self.forward.as_mut().ok_or(Refusal::Internal)
    }

    pub fn style(&self) -> Style<'_> {
        if self.api.as_ref().is_some_and(|api| api.mcp.is_some()) {
            Style::JsonRpc { id: &self.rpc_id }
        } else {
            Style::Plain
        }
    }

    pub fn id_text(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub fn api_id(&self) -> &str {
        self.api.as_ref().map_or("", |api| &api.id)
    }

    /// Names the caller's key without giving it away.
    pub fn key_label(&self) -> &str {
        self.grant.as_ref().map(|grant| grant.label.as_str()).or(self.unknown_key.as_deref()).unwrap_or_default()
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        if !self.is_counted {
            return;
        }
        let (status, cause) = match self.status {
            Some(status) => (status, self.cause),
            None if watch::has_expired() => (504, Some(Refusal::UpstreamTimeout.terms().cause)),
            None => (CLIENT_LEFT, None),
        };
        let took = self.started.elapsed();
        let metrics = self.api.as_ref().map_or_else(|| &*UNROUTED, |api| &api.metrics);
        metrics.answered(status, cause, self.stream.as_ref().map_or(took, |(_, to_open)| *to_open));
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
                alias = self.grant.as_ref().map(|grant| grant.alias.as_str()),
                milliseconds = took.as_micros() as f64 / 1000.0,
                "request"
            );
        }
    }
}

pub fn peer_address(session: &Session) -> IpAddr {
    let address = session.client_addr().and_then(|address| address.as_inet());
    address.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| address.ip().to_canonical())
}

/// A random number for the process, and a count. Cheaper than asking the system for randomness each time.
fn fresh_id() -> HeaderValue {
    static PROCESS: LazyLock<u128> = LazyLock::new(|| uuid::Uuid::new_v4().as_u128());
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let mut digits = [0; 32];
    let _ = hex::encode_to_slice(PROCESS.wrapping_add(COUNT.fetch_add(1, Relaxed).into()).to_be_bytes(), &mut digits);
    HeaderValue::from_bytes(&digits).unwrap_or(const { HeaderValue::from_static("") })
}
