//! Connections through an outbound HTTP proxy.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;
use pingora::connectors::L4Connect;
use pingora::protocols::l4;
use pingora::{ErrorType, OrErr};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Scheme, Target};
use crate::base::tls::{self, Trust};

const MAX_ANSWER_SIZE: usize = 16 << 10;

#[derive(Debug)]
pub struct OutboundProxy {
    pub target: Target,
    /// For `Proxy-Authorization`.
    pub credentials: Option<String>,
}

/// The CONNECT request that opens it.
#[derive(Debug, Hash)]
pub struct Tunnel(String);

impl OutboundProxy {
    pub fn compile(text: &str) -> Result<Option<Self>, &'static str> {
        if text.is_empty() {
            return Ok(None);
        }
        let url = url::Url::parse(text).ok().filter(|url| url.scheme() == "http").ok_or("expected an http:// URL")?;
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let basic = || format!("Basic {}", BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>()));
        Ok(Some(Self {
            target: Target::parse(&url.origin().ascii_serialization())?,
            credentials: (pair != ":").then(basic),
        }))
    }

    /// `None` for plain HTTP, which the proxy forwards by its absolute URL.
    pub fn tunnel(&self, target: &Target) -> Option<Tunnel> {
        let credentials =
            self.credentials.as_ref().map(|basic| format!("Proxy-Authorization: {basic}\r\n")).unwrap_or_default();
        (target.scheme != Scheme::Http)
            .then(|| Tunnel(format!("CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n{credentials}\r\n", target.address())))
    }
}

impl Tunnel {
    pub async fn open(&self, proxy: SocketAddr) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(proxy).await?;
        stream.write_all(self.0.as_bytes()).await?;
        // A byte at a time, so that nothing which follows the answer is lost.
        let mut answer = Vec::new();
        while !answer.ends_with(b"\r\n\r\n") && answer.len() < MAX_ANSWER_SIZE {
            answer.push(stream.read_u8().await?);
        }
        match answer.split(|byte| *byte == b' ').nth(1).and_then(|status| status.get(..3)) {
            Some([b'2', ..]) => Ok(stream),
            status => {
                Err(io::Error::other(format!("the proxy answered {}", status.unwrap_or_default().escape_ascii())))
            }
        }
    }
}

#[async_trait]
impl L4Connect for Tunnel {
    async fn connect(&self, proxy: &l4::socket::SocketAddr) -> pingora::Result<l4::stream::Stream> {
        let open = async { self.open(*proxy.as_inet().ok_or(io::ErrorKind::InvalidInput)?).await };
        open.await.map(Into::into).or_err(ErrorType::ConnectError, "opening a tunnel")
    }
}

/// The certificate that `target` presents. `address` is the proxy's, if there is one.
pub async fn certificate_of(
    target: &Target,
    address: SocketAddr,
    proxy: Option<&OutboundProxy>,
) -> io::Result<Vec<u8>> {
    let stream = match proxy.and_then(|proxy| proxy.tunnel(target)) {
        Some(tunnel) => tunnel.open(address).await?,
        None => TcpStream::connect(address).await?,
    };
    let connector =
        tokio_rustls::TlsConnector::from(Arc::new(tls::client_config(Trust::Anyone, None).map_err(io::Error::other)?));
    let secured = connector.connect(target.host.clone().try_into().map_err(io::Error::other)?, stream).await?;
    let leaf = secured.get_ref().1.peer_certificates().and_then(<[_]>::first);
    leaf.map(|leaf| leaf.to_vec()).ok_or_else(|| io::ErrorKind::InvalidData.into())
}
