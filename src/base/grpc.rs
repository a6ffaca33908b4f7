//! Unary gRPC calls, over one HTTP/2 connection that is opened again when it is lost.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use http::{HeaderMap, Request};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use url::Url;

/// Each message has a flag for compression and its length before it.
const PREFIX_LENGTH: usize = 5;

/// Where a server listens.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Address {
    /// Reads `tcp://host:port`, or one of gRPC's own names for a target.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        if let Some(path) = text.strip_prefix("unix:") {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        let schemes = ["tcp://", "dns:///", "dns:", "passthrough:///"];
        let place = schemes.iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);
        let parts = place.trim_end_matches('/').rsplit_once(':').filter(|(host, _)| !host.contains('/'));
        let parts = parts.and_then(|(host, port)| Some((host.trim_matches(['[', ']']), port.parse().ok()?)));
        let (host, port) = parts.ok_or("expected tcp://HOST:PORT, dns:///HOST:PORT or unix://PATH")?;
        Ok(Self::Tcp(if host.is_empty() { "localhost" } else { host }.to_owned(), port))
    }

    pub fn authority(&self) -> String {
        match self {
            Self::Tcp(host, port) if host.contains(':') => format!("[{host}]:{port}"),
            Self::Tcp(host, port) => format!("{host}:{port}"),
            Self::Unix(_) => "localhost".to_owned(),
        }
    }
}

pub struct Channel {
    address: Address,
    /// The scheme and the authority that requests name.
    origin: String,
    /// Set for `https`.
    tls: Option<Arc<rustls::ClientConfig>>,
    connection: tokio::sync::Mutex<Option<SendRequest<Bytes>>>,
}

impl Channel {
    pub fn plain(address: Address, authority: &str) -> Self {
        Self { address, origin: format!("http://{authority}"), tls: None, connection: Default::default() }
    }

    pub fn new(url: &Url, tls: Option<rustls::ClientConfig>) -> Self {
        let tls = tls.map(|mut tls| {
            tls.alpn_protocols = vec![b"h2".to_vec()];
            Arc::new(tls)
        });
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let address = Address::Tcp(host.to_owned(), url.port_or_known_default().unwrap_or(80));
        Self { address, origin: url.origin().ascii_serialization(), tls, connection: Default::default() }
    }

    pub async fn is_reachable(&self) -> bool {
        self.sender().await.is_ok()
    }

    /// The next call connects anew. Those under way go on.
    pub fn disconnect(&self) {
        if let Ok(mut connection) = self.connection.try_lock() {
            *connection = None;
        }
    }

    /// `method` is such as `/package.Service/Method`. The caller sets the time limit.
    pub async fn call(
        &self,
        method: &str,
        metadata: &HeaderMap,
        message: &[u8],
        max_reply_size: usize,
    ) -> Result<Bytes, String> {
        let request = Request::post(format!("{}{method}", self.origin))
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        let mut request = request.body(()).map_err(|error| error.to_string())?;
        request.headers_mut().extend(metadata.clone());
        let mut framed = BytesMut::with_capacity(PREFIX_LENGTH + message.len());
        framed.put_u8(0);
        framed.put_u32(u32::try_from(message.len()).map_err(|_| "the message is too large")?);
        framed.put_slice(message);

        let mut sender = self.sender().await?;
        let exchange = async {
            let (response, mut stream) = sender.send_request(request, false)?;
            stream.send_data(framed.freeze(), true)?;
            let (head, mut body) = response.await?.into_parts();
            let mut reply = BytesMut::new();
            while reply.len() <= PREFIX_LENGTH + max_reply_size {
                let Some(chunk) = body.data().await.transpose()? else {
                    return Ok(Some((body.trailers().await?.unwrap_or(head.headers), reply)));
                };
                body.flow_control().release_capacity(chunk.len())?;
                reply.put(chunk);
            }
            Ok::<_, h2::Error>(None)
        };
        let answered = exchange.await.map_err(|error| error.to_string())?;
        let (trailers, mut reply) = answered.ok_or_else(|| format!("its reply is over {max_reply_size} bytes"))?;
        match trailers.get("grpc-status").and_then(|status| status.to_str().ok()) {
            Some("0") if reply.len() >= PREFIX_LENGTH && reply[0] == 0 => {
                reply.advance(PREFIX_LENGTH);
                Ok(reply.freeze())
            }
            Some("0") | None => Err("its reply is not gRPC".to_owned()),
            Some(status) => {
                let words = trailers.get("grpc-message").map_or(&[][..], |words| words.as_bytes());
                let words = percent_encoding::percent_decode(&words[..words.len().min(500)]).decode_utf8_lossy();
                Err(format!("it answered with the gRPC status {status} {words:?}"))
            }
        }
    }

    async fn sender(&self) -> Result<SendRequest<Bytes>, String> {
        let mut connection = self.connection.lock().await;
        if let Some(sender) = connection.clone()
            && let Ok(ready) = sender.ready().await
        {
            return Ok(ready);
        }
        let sender = self.connect().await.map_err(|error| error.to_string())?;
        Ok(connection.insert(sender).clone())
    }

    async fn connect(&self) -> Result<SendRequest<Bytes>, Box<dyn std::error::Error + Send + Sync>> {
        let (host, port) = match &self.address {
            Address::Tcp(host, port) => (host.as_str(), *port),
            Address::Unix(path) => return Ok(handshake(UnixStream::connect(path).await?).await?),
        };
        let socket = TcpStream::connect((host, port)).await?;
        socket.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(handshake(socket).await?) };
        let secured =
            tokio_rustls::TlsConnector::from(tls.clone()).connect(host.to_owned().try_into()?, socket).await?;
        Ok(handshake(secured).await?)
    }
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<SendRequest<Bytes>, h2::Error> {
    let (sender, connection) = h2::client::handshake(stream).await?;
    tokio::spawn(connection);
    sender.ready().await
}
