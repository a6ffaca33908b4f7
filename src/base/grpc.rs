//! Unary gRPC calls, over one HTTP/2 connection that is opened again when it is lost.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use http::{HeaderMap, Request};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use url::Url;

/// Each message has a flag for compression and its length before it.
const PREFIX_LENGTH: usize = 5;

pub struct Channel {
    url: Url,
    /// Set for `https`.
    tls: Option<Arc<rustls::ClientConfig>>,
    connection: tokio::sync::Mutex<Option<SendRequest<Bytes>>>,
}

impl Channel {
    pub fn new(url: Url, tls: Option<rustls::ClientConfig>) -> Self {
        let tls = tls.map(|mut tls| {
            tls.alpn_protocols = vec![b"h2".to_vec()];
            Arc::new(tls)
        });
        Self { url, tls, connection: Default::default() }
    }

    /// `method` is such as `/package.Service/Method`. The caller sets the time limit.
    pub async fn call(
        &self,
        method: &str,
        metadata: &HeaderMap,
        message: &[u8],
        max_reply_size: usize,
    ) -> Result<Bytes, String> {
        let url = self.url.join(method).map_err(|error| error.to_string())?;
        let request = Request::post(url.as_str()).header("content-type", "application/grpc").header("te", "trailers");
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
            Some(status) => Err(format!("it answered with the gRPC status {status}")),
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
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let socket = TcpStream::connect((host, self.url.port_or_known_default().unwrap_or(80))).await?;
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
