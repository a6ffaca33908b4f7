//! HTTP requests to an API's upstream, over the same kind of connection as a caller's would get.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, StatusCode, header};
use pingora::connectors::ConnectorOptions;
use pingora::connectors::http::Connector;
use pingora::http::RequestHeader;
use pingora::protocols::http::client::HttpSession;
use pingora::upstreams::peer::HttpPeer;
use tokio::sync::OnceCell;

use super::Failure;
use crate::config::Config;
use crate::definition::Api;
use crate::gateway::Gateway;
use crate::protocol::http::exchange::ExchangeKind;
use crate::upstream::{Scheme, Target};

/// On a fresh connection, another address or with another kind of handshake.
const ATTEMPTS: usize = 4;

/// Built when first used, since loading the system's certificates costs time and memory.
#[derive(Default)]
pub struct HttpClient(OnceCell<Arc<Connector>>);

pub struct HttpRequest<'a> {
    pub api: &'a Api,
    pub target: &'a Target,
    pub method: Method,
    /// The path and the query.
    pub uri: &'a str,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// It does no harm if the upstream gets it twice.
    pub is_repeatable: bool,
}

pub struct HttpResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// `None` once the body has ended, and the connection has gone back to the pool.
    session: Option<HttpSession>,
    peer: Box<HttpPeer>,
    connector: Arc<Connector>,
}

impl HttpClient {
    pub async fn send(&self, gateway: &Gateway, mut request: HttpRequest<'_>) -> Result<HttpResponse, Failure> {
        let HttpRequest { api, target, .. } = request;
        if target.scheme == Scheme::Loop {
            return Err(Failure::other("its target is another API; ask that one"));
        }
        if let Some(credential) = &api.upstream_credential {
            let value = Box::pin(credential.value(&gateway.http_clients.identity_providers)).await;
            let value = value.map_err(|_| Failure::Other(credential.failure()))?;
            request.headers.insert(&credential.header, value);
        }
        let connector = self.connector(&gateway.config).await?;
        let transport = &api.upstream.transport;
        let mut attempts = 0;
        loop {
            attempts += 1;
            let may_retry = attempts < ATTEMPTS;
            let peer = transport.peer(target, ExchangeKind::Plain, &gateway.resolver, &gateway.certificates).await?;
            let (mut session, is_reused) = match connector.get_http_session(&*peer).await {
                Ok(connected) => connected,
                Err(error)
                    if may_retry && transport.has_another_way(&error.to_string(), target, &peer, &gateway.resolver) =>
                {
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            if !is_reused {
                api.metrics.upstream_connections.inc();
            }
            Box::pin(transport.approve(target, &peer, session.digest(), &gateway.certificates)).await?;
            match exchange(&mut session, &request).await {
                Ok((status, headers)) => {
                    if let Some(credential) =
                        api.upstream_credential.as_ref().filter(|_| status == StatusCode::UNAUTHORIZED)
                    {
                        credential.was_refused();
                    }
                    return Ok(HttpResponse {
                        status,
                        headers,
                        session: Some(session),
                        peer,
                        connector: connector.clone(),
                    });
                }
                Err(_) if may_retry && is_reused && request.is_repeatable => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    async fn connector(&self, config: &Config) -> Result<&Arc<Connector>, Failure> {
        let build = async || {
            let mut options = ConnectorOptions::new(config.max_idle_connections_per_host);
            options.ca_file =
                Some(config.proxy_ssl_ca_file.to_string_lossy().into_owned()).filter(|file| !file.is_empty());
            let built = tokio::task::spawn_blocking(|| Arc::new(Connector::new(Some(options)))).await;
            built.map_err(|_| Failure::other("the trusted certificates cannot be loaded"))
        };
        self.0.get_or_try_init(build).await
    }
}

/// Writes the request, and reads the response's header.
async fn exchange(session: &mut HttpSession, request: &HttpRequest<'_>) -> pingora::Result<(StatusCode, HeaderMap)> {
    let mut head =
        RequestHeader::build(request.method.clone(), request.uri.as_bytes(), Some(request.headers.len() + 2))?;
    head.insert_header(header::HOST, &request.target.authority)?;
    for (name, value) in &request.headers {
        head.insert_header(name, value)?;
    }
    if !request.body.is_empty() || !request.method.is_idempotent() {
        head.insert_header(header::CONTENT_LENGTH, request.body.len())?;
    }
    request.api.upstream.transport.address_to_proxy(&mut head, request.target)?;
    session.write_request_header(Box::new(head)).await?;
    if !request.body.is_empty() {
        session.write_request_body(request.body.clone(), true).await?;
    }
    session.finish_request_body().await?;
    loop {
        session.read_response_header().await?;
        if let Some(head) = session.response_header().filter(|head| !head.status.is_informational()) {
            return Ok((head.status, head.headers.clone()));
        }
    }
}

impl HttpResponse {
    /// `None` at the body's end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(session) = &mut self.session else { return Ok(None) };
        let chunk = session.read_response_body().await?;
        let is_done = chunk.is_none() || session.response_done();
        if let Some(session) = self.session.take_if(|_| is_done) {
            self.connector.release_http_session(session, &*self.peer, self.peer.options.idle_timeout).await;
        }
        Ok(chunk)
    }

    pub fn has_ended(&self) -> bool {
        self.session.is_none()
    }

    pub async fn body(&mut self, limit: usize) -> Result<Bytes, Failure> {
        let mut body = BytesMut::new();
        while let Some(chunk) = self.chunk().await? {
            if body.len() + chunk.len() > limit {
                return Err(Failure::other(format_args!("its answer is over the limit of {} KiB", limit >> 10)));
            }
            if body.is_empty() && self.has_ended() {
                return Ok(chunk);
            }
            if body.is_empty() {
                body.reserve(
                    crate::protocol::http::body::declared_length(&self.headers).unwrap_or(0).min(limit as u64) as usize,
                );
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.freeze())
    }
}
