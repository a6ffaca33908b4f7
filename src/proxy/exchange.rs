//! An admitted request's exchange with its upstream.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderName, HeaderValue, Method, Uri, header};
use pingora::http::RequestHeader;
use pingora::protocols::{ALPN, Digest};
use pingora::proxy::Session;
use pingora::upstreams::peer::{HttpPeer, Peer};
use serde_json::json;

use super::context::{REQUEST_ID, RequestContext};
use crate::base::deadline;
use crate::config::Config;
use crate::definition::{Api, Version};
use crate::gateway::Gateway;
use crate::protocol::http::headers;
use crate::refusal::Refusal;
use crate::report::events::Events;
use crate::traffic::{self, InboundRequest};
use crate::upstream::{Breaker, ExchangeKind, Scheme, Target, Transition};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub struct UpstreamExchange {
    pub api: Arc<Api>,
    pub kind: ExchangeKind,
    /// Set when it is not the client's.
    pub method: Option<Method>,
    host: Option<HeaderValue>,
    hides_client: bool,
    pub breaker: Option<Arc<Breaker>>,
    pub is_repeatable: bool,
    pub target: Arc<Target>,
    pub uri: Uri,
    pub admitted: Instant,
    first_byte_timeout: Duration,
    /// The longest pause in a body that is not a stream.
    pause_timeout: Duration,
    /// Set once the response has begun: the longest pause from then on.
    idle_timeout: Option<Duration>,
    body_limit: u64,
    body_sent: u64,
    pub awaits_body: bool,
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
            pause_timeout: if is_grpc { config.stream_idle_timeout.get() } else { options.read_timeout.get() },
            idle_timeout: None,
            body_limit: if kind == ExchangeKind::Plain { options.max_request_body_size } else { 0 },
            body_sent: 0,
            awaits_body: false,
        })
    }

    /// An HTTP/2 connection is shared, and cannot be shut down to end one late request. A subrequest can be
    /// dropped instead, which leaves its parent to answer 504.
    pub fn needs_relay(&self) -> bool {
        self.kind == ExchangeKind::Plain && self.api.upstream.transport.protocols(&self.target, self.kind) != ALPN::H1
    }

    pub async fn peer(&mut self, gateway: &Gateway) -> Result<Box<HttpPeer>, Refusal> {
        deadline::suspend();
        self.body_sent = 0;
        let mut peer =
            self.api.upstream.transport.peer(&self.target, self.kind, &gateway.resolver, &gateway.certificates).await?;
        peer.options.tracer = Some(deadline::tracer());
        peer.options.total_connection_timeout =
            peer.options.total_connection_timeout.min(Some(self.first_byte_timeout));
        Ok(peer)
    }

    /// After a failure to connect, moves on to the host's next address, or else to the next target.
    pub fn try_elsewhere(&mut self, gateway: &Gateway, peer: &HttpPeer) -> bool {
        let upstream = &self.api.upstream;
        let avoid = |address: &std::net::SocketAddr| {
            gateway.resolver.avoid(upstream.transport.first_hop(&self.target), address.ip())
        };
        peer.address().as_inet().is_some_and(avoid)
            || upstream.other_than(&self.target).map(|other| self.target = other).is_some()
    }

    pub async fn approve(&self, gateway: &Gateway, peer: &HttpPeer, digest: Option<&Digest>) -> Result<(), Refusal> {
        if self.target.scheme != Scheme::Https {
            return Ok(());
        }
        let (tls, address) = digest
            .and_then(|digest| digest.ssl_digest.as_ref())
            .zip(peer.address().as_inet())
            .ok_or(Refusal::UpstreamFailed)?;
        Box::pin(self.api.upstream.transport.approve(&self.target, *address, tls, &gateway.certificates)).await
    }

    /// Tells the endpoint's breaker how the exchange went, once.
    pub fn report(&mut self, has_failed: bool, events: &Events) {
        self.announce(
            self.breaker.as_ref().and_then(|breaker| breaker.record(self.admitted, has_failed, Instant::now())),
            events,
        );
        self.breaker = None;
    }

    pub fn announce(&self, transition: Option<Transition>, events: &Events) {
        let Some((transition, breaker)) = transition.zip(self.breaker.as_ref()) else { return };
        let (kind, message) = if transition == Transition::Tripped {
            ("BreakerTripped", "Breaker Tripped")
        } else {
            ("BreakerReset", "Breaker Reset")
        };
        tracing::warn!(api = self.api.id, path = breaker.path, "{message}");
        let meta = || json!({ "Message": message, "Path": breaker.path, "APIID": self.api.id, "CircuitEvent": transition as u8 });
        [kind, "BreakerTriggered"].into_iter().for_each(|kind| events.raise(&self.api.handlers, kind, meta));
    }

    pub fn connected(&mut self, is_reused: bool, peer: &HttpPeer, socket: RawFd, awaits_body: bool) {
        if !is_reused {
            self.api.metrics.upstream_connections.inc();
        }
        deadline::set_upstream_socket((peer.options.alpn == ALPN::H1).then_some(socket));
        self.await_next(awaits_body);
    }

    pub fn sent(&mut self, length: usize, is_last: bool) -> Result<(), Refusal> {
        self.body_sent += length as u64;
        if self.body_limit > 0 && self.body_sent > self.body_limit {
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
}

/// Pingora has already taken out the hop-by-hop headers.
pub fn prepare_request(
    session: &mut Session,
    request: &mut RequestHeader,
    ctx: &mut RequestContext,
    config: &Config,
) -> pingora::Result<()> {
    let id = ctx.id.clone();
    let exchange = ctx.exchange()?;
    let own_host = || HeaderValue::from_str(headers::host(session.req_header())).ok().filter(|host| !host.is_empty());
    let host = exchange.host.clone().or_else(|| exchange.api.upstream.preserves_host.then(own_host).flatten());
    if let Some(method) = &exchange.method {
        request.set_method(method.clone());
    }
    request.set_uri(exchange.uri.clone());
    request.insert_header(header::HOST, host.unwrap_or_else(|| exchange.target.authority.clone()))?;
    request.insert_header(REQUEST_ID, id)?;
    if let Some(proxy) =
        exchange.api.upstream.transport.proxy.as_ref().filter(|_| exchange.target.scheme == Scheme::Http)
    {
        // The proxy goes by the URL, and the two must agree.
        request.insert_header(header::HOST, &exchange.target.authority)?;
        request.set_raw_path(
            &[b"http://", exchange.target.authority.as_bytes(), exchange.uri.to_string().as_bytes()].concat(),
        )?;
        proxy.credentials.iter().try_for_each(|basic| request.insert_header(header::PROXY_AUTHORIZATION, basic))?;
    }

    if !exchange.hides_client {
        let mut chain = Vec::with_capacity(48);
        for earlier in request.headers.get_all(FORWARDED_FOR) {
            chain.extend([earlier.as_bytes(), b", "].into_iter().flatten());
        }
        let _ = std::io::Write::write_fmt(&mut chain, format_args!("{}", traffic::peer_address(session)));
        request.insert_header(FORWARDED_FOR, chain)?;
    }

    match exchange.kind {
        ExchangeKind::Grpc => session.set_read_timeout(None),
        ExchangeKind::Plain if config.proxy_close_connections && request.version != http::Version::HTTP_2 => {
            request.insert_header(header::CONNECTION, "close")?;
        }
        _ => {}
    }
    ctx.listing.as_ref().map_or(Ok(()), |listing| listing.prepare_request(request))
}
