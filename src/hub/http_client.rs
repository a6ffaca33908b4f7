//! HTTP requests to an API's upstream, over the same kind of connection as a caller's would get.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, StatusCode, header};
use pingora::connectors::http::Connector;
use pingora::http::RequestHeader;
use pingora::protocols::http::client::HttpSession;
use pingora::protocols::{ALPN, Digest};
use pingora::upstreams::peer::HttpPeer;
use tokio::sync::OnceCell;

use super::Failure;
use crate::definition::Api;
use crate::gateway::Gateway;
use crate::protocol::http::exchange::ExchangeKind;
use crate::upstream::{ATTEMPTS, Connection, Pool, Scheme, Target};

/// For upstreams that may speak HTTP/2. Built when first used, since loading the system's certificates costs time and memory.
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
    link: Option<Link>,
    peer: Box<HttpPeer>,
}

/// A connection, and where it goes back to.
enum Link {
    Http1(Connection, Arc<Pool>),
    Negotiated(Box<HttpSession>, Arc<Connector>),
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
        let head = request.head()?;
        let transport = &api.upstream.transport;
        let mut attempts = 0;
        loop {
            attempts += 1;
            let may_retry = attempts < ATTEMPTS;
            let peer = transport.peer(target, ExchangeKind::Plain, &gateway.resolver, &gateway.certificates).await?;
            let (mut link, is_reused) = match self.connect(&gateway.pool, &peer).await {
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
            if peer.is_tls() {
                Box::pin(transport.approve(target, &peer, link.digest().as_ref(), &gateway.certificates)).await?;
            }
            match link.exchange(&head, &request.body).await {
                Ok((status, headers)) => {
                    if let Some(credential) =
                        api.upstream_credential.as_ref().filter(|_| status == StatusCode::UNAUTHORIZED)
                    {
                        credential.was_refused();
                    }
                    return Ok(HttpResponse { status, headers, link: Some(link), peer });
                }
                Err(_) if may_retry && is_reused && request.is_repeatable => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Also tells whether the connection has been used before.
    async fn connect(&self, pool: &Arc<Pool>, peer: &HttpPeer) -> pingora::Result<(Link, bool)> {
        if peer.options.alpn == ALPN::H1 {
            let connection = pool.connect(peer).await?;
            let is_reused = connection.is_reused;
            return Ok((Link::Http1(connection, pool.clone()), is_reused));
        }
        let connector = self.0.get_or_try_init(|| pool.build(|options| Arc::new(Connector::new(options)))).await?;
        let (session, is_reused) = Box::pin(connector.get_http_session(peer)).await?;
        Ok((Link::Negotiated(Box::new(session), connector.clone()), is_reused))
    }
}

impl HttpRequest<'_> {
    fn head(&self) -> pingora::Result<RequestHeader> {
        let mut head = RequestHeader::build(self.method.clone(), self.uri.as_bytes(), Some(self.headers.len() + 2))?;
        head.insert_header(header::HOST, &self.target.authority)?;
        for (name, value) in &self.headers {
            head.insert_header(name, value)?;
        }
        if !self.body.is_empty() || !self.method.is_idempotent() {
            head.insert_header(header::CONTENT_LENGTH, self.body.len())?;
        }
        self.api.upstream.transport.address_to_proxy(&mut head, self.target)?;
        Ok(head)
    }
}

impl Link {
    fn digest(&self) -> Option<Digest> {
        match self {
            Self::Http1(connection, _) => connection.digest(),
            Self::Negotiated(session, _) => session.digest().cloned(),
        }
    }

    /// Writes the request, and reads the response's header.
    async fn exchange(&mut self, request: &RequestHeader, body: &Bytes) -> pingora::Result<(StatusCode, HeaderMap)> {
        let connection = match self {
            Self::Http1(connection, _) => connection,
            Self::Negotiated(session, _) => return Box::pin(exchange_negotiated(session, request, body)).await,
        };
        connection.queue_header(request);
        connection.queue_body(body, true)?;
        loop {
            match connection.header()? {
                Some(head) if !head.status.is_informational() => return Ok((head.status, head.headers.clone())),
                Some(head) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                    return Err(pingora::Error::new_up(pingora::ErrorType::InvalidHTTPHeader));
                }
                Some(_) => {}
                None => connection.progress().await?,
            }
        }
    }

    /// Also tells whether the body has ended.
    async fn chunk(&mut self) -> pingora::Result<(Option<Bytes>, bool)> {
        match self {
            Self::Http1(connection, _) => loop {
                let chunk = Some(connection.body()?).filter(|chunk| !chunk.is_empty());
                if chunk.is_some() || connection.has_response_ended() {
                    return Ok((chunk, connection.has_response_ended()));
                }
                connection.progress().await?;
            },
            Self::Negotiated(session, _) => {
                let chunk = Box::pin(session.read_response_body()).await?;
                let has_ended = chunk.is_none() || session.response_done();
                Ok((chunk, has_ended))
            }
        }
    }

    async fn release(self, peer: &HttpPeer) {
        match self {
            Self::Http1(connection, pool) => pool.release(connection, peer),
            Self::Negotiated(session, connector) => {
                Box::pin(connector.release_http_session(*session, peer, peer.options.idle_timeout)).await;
            }
        }
    }
}

async fn exchange_negotiated(
    session: &mut HttpSession,
    request: &RequestHeader,
    body: &Bytes,
) -> pingora::Result<(StatusCode, HeaderMap)> {
    session.write_request_header(Box::new(request.clone())).await?;
    if !body.is_empty() {
        session.write_request_body(body.clone(), true).await?;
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
        let Some(link) = &mut self.link else { return Ok(None) };
        let (chunk, has_ended) = link.chunk().await?;
        if let Some(link) = self.link.take_if(|_| has_ended) {
            link.release(&self.peer).await;
        }
        Ok(chunk)
    }

    pub fn has_ended(&self) -> bool {
        self.link.is_none()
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
