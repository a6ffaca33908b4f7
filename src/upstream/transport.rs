//! How connections to an API's targets are made: protocols, TLS and the outbound proxy.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header;
use parking_lot::Mutex;
use pingora::http::RequestHeader;
use pingora::protocols::{ALPN, Digest};
use pingora::upstreams::peer::{HttpPeer, Peer};
use serde::Deserialize;

use super::handshake::{Bridge, Handshake, Handshakes};
use super::tunnel::{self, OutboundProxy};
use super::{Resolver, Scheme, Target};
use crate::base::document::{AtField, Invalid};
use crate::base::tls::TLS_1_3;
use crate::base::{deadline, hash};
use crate::config::{Config, Includes};
use crate::identity::certificates::{self, CertificateRef, Certificates};
use crate::protocol::http::exchange::ExchangeKind;
use crate::refusal::Refusal;

/// Below the 5 s after which Node and uvicorn close an idle connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const STREAMS_PER_CONNECTION: usize = 100;
const KNOWN_CERTIFICATES: usize = 64;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct TransportSettings {
    ssl_insecure_skip_verify: bool,
    ssl_min_version: u16,
    proxy_url: String,
}

#[derive(Debug)]
pub struct Transport {
    pub verifies: bool,
    needs_tls_1_3: bool,
    offers_http2: bool,
    connect_timeout: Duration,
    pub proxy: Option<OutboundProxy>,
    identities: ByHost,
    pins: ByHost,
    handshakes: Handshakes,
    /// The public key of each certificate that a pinned upstream has presented, by the certificate's digest.
    public_keys: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
}

/// Certificates for `host:port`, `host`, `*.domain` or `*`.
#[derive(Debug)]
struct ByHost(BTreeMap<String, Vec<CertificateRef>>);

impl ByHost {
    fn compile(
        global: &BTreeMap<String, String>,
        own: &BTreeMap<String, String>,
        includes: &Includes<'_>,
    ) -> Result<Self, Invalid> {
        let entry = |(host, ids): (&String, &String)| {
            let references = ids.split(',').map(|id| CertificateRef::compile(id, includes)).collect::<Result<_, _>>();
            let bare = host.split_once("://").map_or(host.as_str(), |(_, rest)| rest).trim_end_matches('/');
            Ok((bare.to_ascii_lowercase(), references.at(host)?))
        };
        global.iter().chain(own).map(entry).collect::<Result<_, _>>().map(Self)
    }

    fn of(&self, target: &Target) -> &[CertificateRef] {
        if self.0.is_empty() || target.scheme != Scheme::Https {
            return &[];
        }
        let wildcard = |name: &str| format!("*.{}", name.split_once('.').unwrap_or_default().1);
        let names = [
            target.address(),
            target.host.clone(),
            wildcard(&target.address()),
            wildcard(&target.host),
            "*".to_owned(),
        ];
        names.iter().find_map(|name| self.0.get(name)).map_or(&[], Vec::as_slice)
    }
}

impl Transport {
    pub fn compile(
        settings: &TransportSettings,
        identities: &BTreeMap<String, String>,
        pins: &BTreeMap<String, String>,
        includes: &Includes<'_>,
    ) -> Result<Self, Invalid> {
        let config = includes.config;
        let least = if settings.ssl_min_version == 0 { config.proxy_ssl_min_version } else { settings.ssl_min_version };
        Ok(Self {
            verifies: !(config.proxy_ssl_insecure_skip_verify || settings.ssl_insecure_skip_verify),
            needs_tls_1_3: least >= TLS_1_3,
            offers_http2: config.proxy_enable_http2,
            connect_timeout: config.proxy_connect_timeout.get(),
            proxy: OutboundProxy::compile(&settings.proxy_url).at("proxy.transport.proxy_url")?,
            identities: ByHost::compile(&config.security.certificates.upstream, identities, includes)
                .at("upstream_certificates")?,
            pins: ByHost::compile(&config.security.pinned_public_keys, pins, includes).at("pinned_public_keys")?,
            public_keys: Mutex::default(),
            handshakes: Handshakes::new(config.proxy_ssl_ca_file.clone()),
        })
    }

    /// Finds the faults in what the configuration says for every API.
    pub fn check(config: &Config) -> Result<(), Invalid> {
        let none = BTreeMap::new();
        Self::compile(&TransportSettings::default(), &none, &none, &Includes::new(config)).map(drop).at("security")
    }

    /// gRPC exists only on HTTP/2, and WebSockets only on HTTP/1.1.
    pub fn protocols(&self, target: &Target, exchange: ExchangeKind) -> ALPN {
        match (exchange, target.scheme) {
            (ExchangeKind::WebSocket, _) => ALPN::H1,
            (_, Scheme::H2c) | (ExchangeKind::Grpc, Scheme::Https) => ALPN::H2,
            (_, Scheme::Https) if self.offers_http2 => ALPN::H2H1,
            _ => ALPN::H1,
        }
    }

    /// The host that a connection for `target` is made to.
    pub fn first_hop<'a>(&'a self, target: &'a Target) -> &'a Target {
        self.proxy.as_ref().map_or(target, |proxy| &proxy.target)
    }

    pub async fn peer(
        &self,
        target: &Target,
        exchange: ExchangeKind,
        resolver: &Resolver,
        certificates: &Certificates,
    ) -> Result<Box<HttpPeer>, Refusal> {
        let address = resolver.address(self.first_hop(target)).await?;
        let handshake = if target.scheme == Scheme::Https { self.handshakes.of(target) } else { Handshake::Usual };
        let is_tls = target.scheme == Scheme::Https && handshake != Handshake::Bridged;
        let mut peer =
            Box::new(HttpPeer::new(address, is_tls, if is_tls { target.host.clone() } else { String::new() }));
        if let Some(identity) = self.identities.of(target).first() {
            let identity =
                Box::pin(identity.resolve(certificates)).await?.and_then(|certificate| certificate.identity.clone());
            peer.client_cert_key =
                Some(identity.ok_or(Refusal::UpstreamTls("the client certificate, or its private key, is missing"))?);
        }
        let tunnel = self.proxy.as_ref().and_then(|proxy| proxy.tunnel(target));
        let mut protocols = self.protocols(target, exchange);
        if handshake == Handshake::Bridged {
            let is_http2 = protocols == ALPN::H2;
            protocols = if is_http2 { ALPN::H2 } else { ALPN::H1 };
            let identity = peer.client_cert_key.clone();
            let bridge =
                Bridge { host: target.host.clone(), tunnel, identity, needs_tls_1_3: self.needs_tls_1_3, is_http2 };
            // So that it is never taken for a plain connection to the same address.
            peer.group_key = foldhash::fast::FixedState::default().hash_one(target.address());
            peer.options.custom_l4 = Some(Arc::new(bridge));
        } else if let Some(tunnel) = tunnel {
            peer.group_key = foldhash::fast::FixedState::default().hash_one(&tunnel);
            peer.options.custom_l4 = Some(Arc::new(tunnel));
        }
        // As in Tyk, a pin takes the place of an authority.
        let verifies = self.verifies && self.pins.of(target).is_empty() && handshake == Handshake::Usual;
        let options = &mut peer.options;
        options.alpn = protocols;
        options.tracer = Some(deadline::tracer());
        options.total_connection_timeout = Some(self.connect_timeout);
        options.idle_timeout = Some(POOL_IDLE_TIMEOUT);
        options.verify_cert = verifies;
        options.verify_hostname = verifies;
        if options.alpn != ALPN::H1 {
            options.max_h2_streams = STREAMS_PER_CONNECTION;
        }
        Ok(peer)
    }

    /// A request in the clear names its whole URL to an outbound proxy.
    pub fn address_to_proxy(&self, request: &mut RequestHeader, target: &Target) -> pingora::Result<()> {
        let Some(proxy) = self.proxy.as_ref().filter(|_| target.scheme == Scheme::Http) else { return Ok(()) };
        // The proxy goes by the URL, and the two must agree.
        request.insert_header(header::HOST, &target.authority)?;
        request.set_raw_path(&[b"http://", target.authority.as_bytes(), request.raw_path()].concat())?;
        if let Some(credentials) = &proxy.credentials {
            request.insert_header(header::PROXY_AUTHORIZATION, credentials)?;
        }
        Ok(())
    }

    /// After a failure to connect: whether another kind of handshake, or the host's next address, is worth trying.
    pub fn has_another_way(&self, failure: &str, target: &Target, peer: &HttpPeer, resolver: &Resolver) -> bool {
        let avoid = |address: &SocketAddr| resolver.avoid(self.first_hop(target), address.ip());
        self.learn_from(failure, target) || peer.address().as_inet().is_some_and(avoid)
    }

    fn learn_from(&self, failure: &str, target: &Target) -> bool {
        let handshake = match (self.verifies, self.pins.of(target)) {
            (true, []) if failure.contains("CaUsedAsEndEntity") => Handshake::ByDigest,
            (false, []) if failure.contains("UnsupportedCertVersion") => Handshake::Bridged,
            _ => return false,
        };
        self.handshakes.learn(target, handshake);
        true
    }

    /// Judges a TLS connection, new or pooled, before any of the request is written to it.
    pub async fn approve(
        &self,
        target: &Target,
        peer: &HttpPeer,
        digest: Option<&Digest>,
        certificates: &Certificates,
    ) -> Result<(), Refusal> {
        if !peer.is_tls() {
            return Ok(());
        }
        let tls = digest.and_then(|digest| digest.ssl_digest.as_ref()).ok_or(Refusal::UpstreamFailed)?;
        if self.needs_tls_1_3 && !tls.version.ends_with('3') {
            return Err(Refusal::UpstreamTls("it does not speak TLS 1.3"));
        }
        let pins = self.pins.of(target);
        if pins.is_empty() {
            let is_unverified = self.verifies && !peer.options.verify_cert;
            return if is_unverified { self.handshakes.check_digest(target, &tls.cert_digest).await } else { Ok(()) };
        }
        let address = *peer.address().as_inet().ok_or(Refusal::UpstreamFailed)?;
        let key = self.public_key(target, address, &tls.cert_digest).await;
        let key = key.ok_or(Refusal::UpstreamTls("its public key could not be read"))?;
        for pin in pins {
            if pin.resolve(certificates).await?.is_some_and(|pinned| pinned.public_key == key) {
                return Ok(());
            }
        }
        Err(Refusal::UpstreamTls("its public key is not a pinned one"))
    }

    /// Pingora tells only a certificate's digest, so a handshake of our own fetches the certificate that has it.
    async fn public_key(&self, target: &Target, address: SocketAddr, digest: &[u8]) -> Option<Vec<u8>> {
        if let Some(known) = self.public_keys.lock().get(digest) {
            return Some(known.clone());
        }
        let fetch = tunnel::certificate_of(target, address, self.proxy.as_ref());
        let leaf = tokio::time::timeout(self.connect_timeout, fetch).await.ok()?.ok()?;
        let mut known = self.public_keys.lock();
        if known.len() >= KNOWN_CERTIFICATES {
            known.clear();
        }
        known.insert(hash::sha256(&leaf).to_vec(), certificates::public_key_of(&leaf)?);
        known.get(digest).cloned()
    }
}
