//! An admitted request's exchange with its upstream.

use std::io::Write;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderName, HeaderValue, Method, Uri, header};
use pingora::http::RequestHeader;
use pingora::protocols::{ALPN, Digest};
use pingora::proxy::Session;
use pingora::upstreams::peer::HttpPeer;
use serde_json::json;

use crate::base::deadline;
use crate::config::Config;
use crate::definition::{Api, Version};
use crate::gateway::Gateway;
use crate::protocol::http::exchange::{ExchangeKind, GrpcFrames};
use crate::protocol::http::headers;
use crate::refusal::Refusal;
use crate::report::events::Events;
use crate::telemetry::logs;
use crate::traffic::{self, InboundRequest};
use crate::upstream::{Breaker, Scheme, Target, Transition};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub struct UpstreamExchange {
    api: Arc<Api>,
    kind: ExchangeKind,
    /// Set when it is not the client's.
    method: Option<Method>,
    host: Option<HeaderValue>,
    hides_client: bool,
    breaker: Option<Arc<Breaker>>,
    /// The request only reads, whatever its method says.
    is_repeatable: bool,
    target: Arc<Target>,
    uri: Uri,
    admitted: Instant,
    first_byte_timeout: Duration,
    is_timeout_set: bool,
    /// The longest pause in a body that is not a stream.
    pause_timeout: Duration,
    /// Set once the response has begun: the longest pause from then on.
    idle_timeout: Option<Duration>,
    /// For gRPC, on each message. Zero for none.
    body_limit: u64,
    grpc_frames: GrpcFrames,
    body_sent: u64,
    awaits_body: bool,
    /// The response has neither a length nor chunks.
    ends_with_connection: bool,
}
impl UpstreamExchange {
    pub fn new(
        api: &Arc<Api>,
        version: &Version,
        target: Arc<Target>,
        uri: String,
        request: &InboundRequest<'_>,
        kind: ExchangeKind,
        config: &Config,
    ) -> Result<Self, Refusal> {
        let endpoint = request.endpoint();
        let hard_timeout = [version.timeouts.find(&endpoint), Some(&version.timeout)]
            .into_iter()
            .flatten()
            .find(|timeout| !timeout.is_zero());
        // gRPC needs HTTP/2, which such a target is never spoken to in.
        let kind = if kind == ExchangeKind::Grpc && target.scheme == Scheme::Http { ExchangeKind::Plain } else { kind };
        let is_grpc = kind == ExchangeKind::Grpc;
        let options = &config.http_server_options;
        Ok(Self {
            api: api.clone(),
            kind,
            method: (request.method != request.session.req_header().method).then(|| request.method.clone()),
            host: request.host.clone(),
            hides_client: request.hides_client,
            breaker: version.breakers.find(&endpoint).cloned(),
            is_repeatable: false,
            uri: uri
                .try_into()
                .map_err(|_| Refusal::bad_request("The path or the query has a character that must be escaped"))?,
            target,
            admitted: Instant::now(),
            // A gRPC server may send its header only with its first message.
            first_byte_timeout: hard_timeout.copied().unwrap_or(if is_grpc {
                config.stream_idle_timeout.get()
            } else {
                config.proxy_default_timeout.get()
            }),
            is_timeout_set: hard_timeout.is_some(),
            pause_timeout: if is_grpc { config.stream_idle_timeout.get() } else { options.read_timeout.get() },
            idle_timeout: None,
            body_limit: if kind == ExchangeKind::WebSocket { 0 } else { options.max_request_body_size },
            grpc_frames: GrpcFrames::default(),
            body_sent: 0,
            awaits_body: false,
            ends_with_connection: false,
        })
    }

    pub fn api(&self) -> &Api {
        &self.api
    }

    pub fn kind(&self) -> ExchangeKind {
        self.kind
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    /// All that tells this request's destination from another's. Balanced targets count as one.
    pub fn destination(&self) -> String {
        let target =
            if self.api.upstream.has(&self.target) { None } else { Some((self.target.scheme, self.target.address())) };
        format!("{target:?} {:?} {:?} {}", self.host.as_ref().map(HeaderValue::as_bytes), self.method, self.uri)
    }

    /// Since the request was admitted.
    pub fn elapsed(&self) -> Duration {
        self.admitted.elapsed()
    }

    pub fn change_method(&mut self, method: Method) {
        self.method = Some(method);
    }

    pub fn changed_method(&self) -> Option<&Method> {
        self.method.as_ref()
    }

    pub fn allow_time_for_a_tool(&mut self, config: &Config) {
        if !self.is_timeout_set {
            self.first_byte_timeout = config.upstream_timeout(true);
        }
    }

    pub fn path(&self) -> &str {
        self.uri.path()
    }

    /// Whether the same request would now go to another path, since the upstream has asked for a slash.
    pub fn has_learnt_its_slash(&self) -> bool {
        self.api.upstream.request_target(&self.target, "", "").as_str() != self.uri
    }

    pub fn allow_repeating(&mut self) {
        self.is_repeatable = true;
    }

    /// Whether it does no harm if the upstream gets the request twice.
    pub fn is_repeatable(&self, request: &RequestHeader) -> bool {
        let method = self.method.as_ref().unwrap_or(&request.method);
        self.is_repeatable || method.is_idempotent() || request.headers.contains_key("idempotency-key")
    }

    pub fn is_waiting_for_client(&self) -> bool {
        self.awaits_body && !self.has_responded()
    }

    pub fn is_plain_http1(&self) -> bool {
        self.kind == ExchangeKind::Plain && self.api.upstream.transport.protocols(&self.target, self.kind) == ALPN::H1
    }

    /// An HTTP/2 connection is shared, and cannot be shut down to end one late request. A subrequest can be
    /// dropped instead, which leaves its parent to answer 504.
    pub fn needs_relay(&self) -> bool {
        self.kind == ExchangeKind::Plain && !self.is_plain_http1()
    }

    pub async fn peer(&mut self, gateway: &Gateway) -> Result<Box<HttpPeer>, Refusal> {
        deadline::suspend();
        self.body_sent = 0;
        self.grpc_frames = GrpcFrames::default();
        let mut peer =
            self.api.upstream.transport.peer(&self.target, self.kind, &gateway.resolver, &gateway.certificates).await?;

        peer.options.total_connection_timeout =
            peer.options.total_connection_timeout.min(Some(self.first_byte_timeout));
        Ok(peer)
    }

    /// After a failure to connect, tries another kind of handshake, the host's next address, or else the next target.
    pub fn try_elsewhere(&mut self, gateway: &Gateway, peer: &HttpPeer, failure: &str) -> bool {
        let upstream = &self.api.upstream;
        if upstream.transport.has_another_way(failure, &self.target, peer, &gateway.resolver) {
            return true;
        }
        let Some(other) = upstream.other_than(&self.target) else { return false };
        self.target = other;
        true
    }

    pub async fn approve(&self, gateway: &Gateway, peer: &HttpPeer, digest: Option<&Digest>) -> Result<(), Refusal> {
        if !peer.is_tls() {
            return Ok(());
        }
        Box::pin(self.api.upstream.transport.approve(&self.target, peer, digest, &gateway.certificates)).await
    }

    /// Asks the endpoint's breaker whether the request may go.
    pub fn ask_breaker(&mut self, events: &Events) -> Result<(), Refusal> {
        let Some(breaker) = &self.breaker else { return Ok(()) };
        self.admitted = Instant::now();
        let (is_admitted, transition) = breaker.admit(self.admitted);
        if let Some(transition) = transition {
            self.announce(breaker, transition, events);
        }
        if is_admitted { Ok(()) } else { Err(Refusal::BreakerOpen) }
    }

    /// Tells the breaker how the exchange went, once.
    pub fn report(&mut self, has_failed: bool, events: &Events) {
        let Some(breaker) = self.breaker.take() else { return };
        if let Some(transition) = breaker.record(self.admitted, has_failed, Instant::now()) {
            self.announce(&breaker, transition, events);
        }
    }

    fn announce(&self, breaker: &Breaker, transition: Transition, events: &Events) {
        let (kind, message) = match transition {
            Transition::Tripped => ("BreakerTripped", "Breaker Tripped"),
            Transition::Reset => ("BreakerReset", "Breaker Reset"),
        };
        tracing::warn!(api = self.api.id, path = breaker.path, "{message}");
        let meta = || json!({ "Message": message, "Path": breaker.path, "APIID": self.api.id, "CircuitEvent": transition as u8 });
        events.raise(&self.api.handlers, kind, meta);
        events.raise(&self.api.handlers, "BreakerTriggered", meta);
    }

    pub fn connected(&mut self, is_reused: bool, peer: &HttpPeer, socket: RawFd, awaits_body: bool) {
        if !is_reused {
            self.api.metrics.upstream_connections.inc();
        }
        deadline::set_upstream_socket((peer.options.alpn == ALPN::H1).then_some(socket));
        self.await_next(awaits_body);
    }

    pub fn sent(&mut self, chunk: &[u8], is_last: bool) -> Result<(), Refusal> {
        self.body_sent += chunk.len() as u64;
        let is_within_limit = match self.kind {
            _ if self.body_limit == 0 => true,
            ExchangeKind::Grpc => self.grpc_frames.feed(chunk, self.body_limit),
            _ => self.body_sent <= self.body_limit,
        };
        if !is_within_limit {
            return Err(Refusal::BodyTooLarge { limit: self.body_limit });
        }
        self.await_next(!is_last);
        Ok(())
    }

    fn await_next(&mut self, awaits_body: bool) {
        self.awaits_body = awaits_body;
        let timeout =
            self.idle_timeout.unwrap_or(if awaits_body { self.pause_timeout } else { self.first_byte_timeout });
        deadline::expect_progress_by(Instant::now() + timeout);
    }

    pub fn responded(&mut self, idle_timeout: Duration) {
        let now = Instant::now();
        self.api.metrics.upstream_first_byte.observe((now - self.admitted).as_secs_f64());
        self.idle_timeout = Some(idle_timeout);
        deadline::expect_progress_by(now + idle_timeout);
    }

    /// An MCP server's URL is usually given with its `/mcp`, which clients then add again.
    #[cold]
    pub fn explain_not_found(&self) {
        if self.api.mcp.is_some() && self.uri.path().trim_end_matches('/').ends_with("/mcp/mcp") {
            let api = &self.api.id;
            logs::warn_once(format_args!(
                "API {api}: the upstream has nothing at /mcp/mcp; a client's path is added to the upstream's URL, so take /mcp off one of them"
            ));
        }
    }

    pub fn expect_end_with_connection(&mut self) {
        self.ends_with_connection = true;
    }

    pub fn ends_with_connection(&self) -> bool {
        self.ends_with_connection
    }

    pub fn has_responded(&self) -> bool {
        self.idle_timeout.is_some()
    }

    pub fn received(&mut self, is_last: bool) -> Result<(), Refusal> {
        // A body that ends when its connection does would look complete after the deadline has cut it.
        if deadline::has_expired() {
            return Err(Refusal::UpstreamTimeout);
        }
        if is_last {
            deadline::set_upstream_socket(None);
        } else if let Some(timeout) = self.idle_timeout {
            deadline::expect_progress_by(Instant::now() + timeout);
        }
        Ok(())
    }
    /// The hop-by-hop headers have been taken out already.
    pub fn prepare_request(
        &self,
        session: &mut Session,
        request: &mut RequestHeader,
        config: &Config,
    ) -> pingora::Result<()> {
        if let Some(method) = &self.method {
            request.set_method(method.clone());
        }
        request.set_uri(self.uri.clone());
        request.insert_header(header::HOST, self.host(session.req_header()))?;
        self.api.upstream.transport.address_to_proxy(request, &self.target)?;
        if !self.hides_client {
            let mut chain = Vec::with_capacity(48);
            for earlier in request.headers.get_all(FORWARDED_FOR) {
                chain.extend_from_slice(earlier.as_bytes());
                chain.extend_from_slice(b", ");
            }
            let _ = write!(chain, "{}", traffic::peer_address(session));
            request.insert_header(FORWARDED_FOR, chain)?;
        }
        match self.kind {
            ExchangeKind::Grpc => session.set_read_timeout(None),
            ExchangeKind::Plain if config.proxy_close_connections && request.version != http::Version::HTTP_2 => {
                request.insert_header(header::CONNECTION, "close")?;
            }
            _ => {}
        }
        Ok(())
    }

    /// The definition's `Host`, or the client's where that is preserved, or else the target's.
    pub fn host(&self, from_client: &RequestHeader) -> HeaderValue {
        if let Some(host) = &self.host {
            return host.clone();
        }
        if self.api.upstream.preserves_host
            && let Ok(host) = HeaderValue::from_str(headers::host(from_client))
            && !host.is_empty()
        {
            return host;
        }
        self.target.authority.clone()
    }
}
