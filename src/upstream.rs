//! Choosing and reaching a target.

mod resolver;
mod target;

use std::sync::Arc;
use std::time::Duration;

use pingora::protocols::ALPN;
use pingora::upstreams::peer::HttpPeer;
use serde::Deserialize;

use crate::config::Config;
use crate::document::{AtField, Invalid};
use crate::refusal::Refusal;

pub use resolver::Resolver;
pub use target::{Scheme, Target};

/// Below the 5 s after which Node and uvicorn close an idle connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const STREAMS_PER_CONNECTION: usize = 100;

/// A definition's `proxy` section.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ProxySettings {
    pub listen_path: String,
    pub strip_listen_path: bool,
    target_url: String,
    preserve_host_header: bool,
    disable_strip_slash: bool,
    transport: TransportSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct TransportSettings {
    ssl_insecure_skip_verify: bool,
    ssl_min_version: u16,
}

#[derive(Debug)]
pub struct Upstream {
    target: Arc<Target>,
    pub preserves_host: bool,
    pub keeps_target_slash: bool,
    verifies: bool,
    offers_http2: bool,
    connect_timeout: Duration,
}

impl Upstream {
    pub fn compile(proxy: &ProxySettings, config: &Config) -> Result<Self, Invalid> {
        if proxy.transport.ssl_min_version > crate::tls::TLS_1_2 {
            return Err(Invalid::unsupported_guard("transport.ssl_min_version"));
        }
        Ok(Self {
            target: Arc::new(Target::parse(&proxy.target_url).at("target_url")?),
            preserves_host: proxy.preserve_host_header,
            keeps_target_slash: proxy.disable_strip_slash,
            verifies: !(config.proxy_ssl_insecure_skip_verify || proxy.transport.ssl_insecure_skip_verify),
            offers_http2: config.proxy_enable_http2,
            connect_timeout: config.proxy_connect_timeout.get(),
        })
    }

    pub fn choose(&self) -> Result<Arc<Target>, Refusal> {
        Ok(self.target.clone())
    }

    /// gRPC exists only on HTTP/2, and WebSockets only on HTTP/1.1.
    pub fn protocols(&self, target: &Target, exchange: Exchange) -> ALPN {
        match (exchange, target.scheme) {
            (Exchange::WebSocket, _) => ALPN::H1,
            (_, Scheme::H2c) | (Exchange::Grpc, Scheme::Https) => ALPN::H2,
            (_, Scheme::Https) if self.offers_http2 => ALPN::H2H1,
            _ => ALPN::H1,
        }
    }

    pub fn peer(&self, target: &Target, address: std::net::SocketAddr, exchange: Exchange) -> HttpPeer {
        let is_tls = target.scheme == Scheme::Https;
        let mut peer = HttpPeer::new(address, is_tls, if is_tls { target.host.clone() } else { String::new() });
        let options = &mut peer.options;
        options.alpn = self.protocols(target, exchange);
        options.total_connection_timeout = Some(self.connect_timeout);
        options.idle_timeout = Some(POOL_IDLE_TIMEOUT);
        (options.verify_cert, options.verify_hostname) = (self.verifies, self.verifies);
        if options.alpn != ALPN::H1 {
            options.max_h2_streams = STREAMS_PER_CONNECTION;
        }
        peer
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exchange {
    Plain,
    WebSocket,
    Grpc,
}
