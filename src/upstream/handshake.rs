//! Ways round the two kinds of certificate that Pingora's TLS refuses. It takes no verifier of ours, so each target's
//! kind is learnt from a failed handshake.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::RwLock;
use pingora::connectors::L4Connect;
use pingora::protocols::l4;
use pingora::utils::tls::CertKey;
use pingora::{ErrorType, OrErr};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::OnceCell;

use super::Target;
use super::tunnel::Tunnel;
use crate::base::tls::{self, Trust, TrustedServers};
use crate::refusal::Refusal;

const KNOWN_TARGETS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handshake {
    Usual,
    /// The certificate calls itself an authority. Pingora verifies nothing, and it must itself be a trusted one.
    ByDigest,
    /// The certificate is of version 1, and nothing is to be verified. A [`Bridge`] speaks TLS in Pingora's place.
    Bridged,
}

#[derive(Debug)]
pub struct Handshakes {
    ca_file: PathBuf,
    unusual: RwLock<BTreeMap<String, Handshake>>,
    trusted: OnceCell<TrustedServers>,
}

impl Handshakes {
    pub fn new(ca_file: PathBuf) -> Self {
        Self { ca_file, unusual: RwLock::default(), trusted: OnceCell::new() }
    }

    pub fn of(&self, target: &Target) -> Handshake {
        let unusual = self.unusual.read();
        if unusual.is_empty() { None } else { unusual.get(&target.address()).copied() }.unwrap_or(Handshake::Usual)
    }

    pub fn learn(&self, target: &Target, handshake: Handshake) {
        let mut unusual = self.unusual.write();
        if unusual.len() >= KNOWN_TARGETS {
            unusual.clear();
        }
        unusual.insert(target.address(), handshake);
    }

    pub async fn check_digest(&self, target: &Target, digest: &[u8]) -> Result<(), Refusal> {
        let ca_file = self.ca_file.clone();
        let load = move || TrustedServers::among(&Trust::new(&ca_file, false).certificates().unwrap_or_default());
        let trusted =
            self.trusted.get_or_init(|| async { tokio::task::spawn_blocking(load).await.unwrap_or_default() }).await;
        let host = ServerName::try_from(target.host.as_str()).map_err(|_| Refusal::UpstreamFailed)?;
        match trusted.check(digest, &host, UnixTime::now()) {
            Some(checked) => {
                checked.map_err(|_| Refusal::UpstreamTls("its certificate has expired, or names another host"))
            }
            None => {
                // Its next certificate may come from an authority.
                self.learn(target, Handshake::Usual);
                Err(Refusal::UpstreamTls(
                    "its certificate is self-signed, and is not a trusted one or has no subjectAltName",
                ))
            }
        }
    }
}

/// Hands Pingora one end of a socket pair, and carries the other's bytes over TLS. Pingora does not pool such a connection.
#[derive(Debug)]
pub struct Bridge {
    pub host: String,
    pub tunnel: Option<Tunnel>,
    pub identity: Option<Arc<CertKey>>,
    pub needs_tls_1_3: bool,
    pub is_http2: bool,
}

impl Bridge {
    async fn open(&self, address: &l4::socket::SocketAddr) -> io::Result<UnixStream> {
        let address = *address.as_inet().ok_or(io::ErrorKind::InvalidInput)?;
        let stream = match &self.tunnel {
            Some(tunnel) => tunnel.open(address).await?,
            None => TcpStream::connect(address).await?,
        };
        stream.set_nodelay(true)?;
        let connector = tokio_rustls::TlsConnector::from(Arc::new(self.settings().map_err(io::Error::other)?));
        let secured = connector.connect(self.host.clone().try_into().map_err(io::Error::other)?, stream).await?;
        if self.needs_tls_1_3 && secured.get_ref().1.protocol_version() != Some(rustls::ProtocolVersion::TLSv1_3) {
            return Err(io::Error::other("it does not speak TLS 1.3"));
        }
        let (near, far) = UnixStream::pair()?;
        tokio::spawn(carry(far, secured));
        Ok(near)
    }

    fn settings(&self) -> Result<rustls::ClientConfig, String> {
        let builder = tls::client_builder(Trust::Anyone)?;
        let mut settings = match &self.identity {
            None => builder.with_no_client_auth(),
            Some(identity) => {
                let chain = [identity.leaf()].into_iter().chain(identity.intermediates());
                let chain = chain.map(|certificate| CertificateDer::from(certificate).into_owned()).collect();
                let key = PrivateKeyDer::try_from(identity.key().clone())?;
                builder.with_client_auth_cert(chain, key).map_err(|error| error.to_string())?
            }
        };
        settings.alpn_protocols = vec![if self.is_http2 { b"h2".to_vec() } else { b"http/1.1".to_vec() }];
        Ok(settings)
    }
}

/// Ends when Pingora or the upstream has closed its side. An upstream that has stopped reading may still answer.
async fn carry(mut plain: UnixStream, secured: tokio_rustls::client::TlsStream<TcpStream>) {
    let (mut from_pingora, mut to_pingora) = plain.split();
    let (mut from_upstream, mut to_upstream) = tokio::io::split(secured);
    let send = async {
        if tokio::io::copy(&mut from_pingora, &mut to_upstream).await.is_err() {
            while from_pingora.read(&mut [0; 4096]).await.is_ok_and(|length| length > 0) {}
        }
    };
    tokio::select! {
        () = send => {}
        _ = tokio::io::copy(&mut from_upstream, &mut to_pingora) => {}
    }
    let _ = to_pingora.shutdown().await;
}

#[async_trait]
impl L4Connect for Bridge {
    async fn connect(&self, address: &l4::socket::SocketAddr) -> pingora::Result<l4::stream::Stream> {
        self.open(address).await.map(Into::into).or_err(ErrorType::ConnectError, "connecting with TLS")
    }
}
