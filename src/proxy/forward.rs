//! An admitted request's exchange with its upstream.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Uri, header};
use pingora::http::RequestHeader;
use pingora::protocols::ALPN;
use pingora::proxy::Session;
use pingora::upstreams::peer::{HttpPeer, Peer};

use super::listing::Listing;
use super::visit::{self, REQUEST_ID, Visit};
use crate::config::Config;
use crate::definition::Api;
use crate::gateway::Gateway;
use crate::refusal::Refusal;
use crate::upstream::{Exchange, Target};
use crate::watch;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub struct Forward {
    pub api: Arc<Api>,
    pub exchange: Exchange,
    pub listing: Option<Listing>,
    pub is_repeatable: bool,
    pub target: Arc<Target>,
    uri: Uri,
    admitted: Instant,
    first_byte_timeout: Duration,
    /// The longest pause in a body that is not a stream.
    pause_timeout: Duration,
    /// Set once the response has begun: the longest pause from then on.
    idle_timeout: Option<Duration>,
    body_limit: u64,
    body_sent: u64,
    pub awaits_body: bool,
}

impl Forward {
    pub fn new(api: &Arc<Api>, exchange: Exchange, path: &str, query: &str, config: &Config) -> Result<Self, Refusal> {
        let target = api.upstream.choose()?;
        let uri = target.request_target(path, query, api.upstream.keeps_target_slash);
        let is_grpc = exchange == Exchange::Grpc;
        let options = &config.http_server_options;
        Ok(Self {
            api: api.clone(),
            exchange,
            listing: None,
            is_repeatable: false,
            uri: uri
                .try_into()
                .map_err(|_| Refusal::bad_request("The path or the query has a character that must be escaped"))?,
            target,
            admitted: Instant::now(),
            // A gRPC server may send its header only with its first message.
            first_byte_timeout: if is_grpc {
                config.stream_idle_timeout.get()
            } else {
                config.proxy_default_timeout.get()
            },
            pause_timeout: if is_grpc { config.stream_idle_timeout.get() } else { options.read_timeout.get() },
            idle_timeout: None,
            body_limit: if exchange == Exchange::Plain { options.max_request_body_size } else { 0 },
            body_sent: 0,
            awaits_body: false,
        })
    }

    /// An HTTP/2 connection is shared, and cannot be shut down to end one late request. A subrequest can be
    /// dropped instead, which leaves its parent to answer 504.
    pub fn needs_relay(&self) -> bool {
        self.exchange == Exchange::Plain && self.api.upstream.protocols(&self.target, self.exchange) != ALPN::H1
    }

    pub async fn peer(&mut self, gateway: &Gateway) -> Result<Box<HttpPeer>, Refusal> {
        watch::relax();
        self.body_sent = 0;
        let mut peer =
            self.api.upstream.peer(&self.target, gateway.resolver.address(&self.target).await?, self.exchange);
        peer.options.tracer = Some(watch::tracer());
        Ok(Box::new(peer))
    }

    pub fn try_another_address(&self, gateway: &Gateway, peer: &HttpPeer) -> bool {
        peer.address().as_inet().is_some_and(|address| gateway.resolver.avoid(&self.target, address.ip()))
    }

    pub fn connected(&mut self, is_reused: bool, peer: &HttpPeer, socket: RawFd, awaits_body: bool) {
        if !is_reused {
            self.api.metrics.upstream_connections.inc();
        }
        watch::use_upstream((peer.options.alpn == ALPN::H1).then_some(socket));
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
        watch::expect_progress_by(Instant::now() + timeout);
    }

    pub fn responded(&mut self, idle_timeout: Duration) {
        let now = Instant::now();
        self.api.metrics.upstream_first_byte.observe((now - self.admitted).as_secs_f64());
        self.idle_timeout = Some(idle_timeout);
        watch::expect_progress_by(now + idle_timeout);
    }

    pub fn has_responded(&self) -> bool {
        self.idle_timeout.is_some()
    }

    pub fn received(&mut self, chunk: &mut Option<Bytes>, is_last: bool) -> Result<(), Refusal> {
        // A body that ends when its connection does would look complete after the watch has cut it.
        if watch::has_expired() {
            return Err(Refusal::UpstreamTimeout);
        }
        if is_last {
            watch::use_upstream(None);
        } else if let Some(timeout) = self.idle_timeout {
            watch::expect_progress_by(Instant::now() + timeout);
        }
        self.listing.as_mut().map_or(Ok(()), |listing| listing.feed(chunk, is_last))
    }
}

/// Pingora has already taken out the hop-by-hop headers.
pub fn prepare_request(
    session: &mut Session,
    request: &mut RequestHeader,
    visit: &mut Visit,
    config: &Config,
) -> pingora::Result<()> {
    let id = visit.id.clone();
    let forward = visit.forward()?;
    let own_host =
        || HeaderValue::from_str(crate::traffic::host(session.req_header())).ok().filter(|host| !host.is_empty());
    let host = forward.api.upstream.preserves_host.then(own_host).flatten();
    request.set_uri(forward.uri.clone());
    request.insert_header(header::HOST, host.unwrap_or_else(|| forward.target.authority.clone()))?;
    request.insert_header(REQUEST_ID, id)?;

    let mut chain = Vec::with_capacity(48);
    for earlier in request.headers.get_all(FORWARDED_FOR) {
        chain.extend([earlier.as_bytes(), b", "].into_iter().flatten());
    }
    let _ = std::io::Write::write_fmt(&mut chain, format_args!("{}", visit::peer_address(session)));
    request.insert_header(FORWARDED_FOR, chain)?;

    match forward.exchange {
        Exchange::Grpc => session.set_read_timeout(None),
        Exchange::Plain if config.proxy_close_connections && request.version != http::Version::HTTP_2 => {
            request.insert_header(header::CONNECTION, "close")?;
        }
        _ => {}
    }
    forward.listing.as_ref().map_or(Ok(()), |listing| listing.prepare_request(request))
}
