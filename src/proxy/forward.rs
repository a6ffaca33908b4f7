//! Forwards a plain request to an HTTP/1 upstream, and calls the proxy's hooks as Pingora would.
//!
//! Pingora's own loop joins two halves by channels, copies each chunk, and writes header and body apart. That is a
//! third of a small request's time. It remains for HTTP/2 upstreams and WebSockets.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Version, header};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::authority::validate_request_authority;
use pingora::proxy::{ProxyHttp, Session};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType, Result};
use smallvec::SmallVec;

use super::Proxy;
use super::context::RequestContext;
use crate::base::{deadline, fairness};
use crate::protocol::http::cork;
use crate::protocol::http::headers::{self, Headers};
use crate::upstream::{ATTEMPTS, Connection};

const CHUNKED: HeaderValue = HeaderValue::from_static("chunked");
const MAX_CONNECTION_TOKENS: usize = 9;

pub struct Forwarding<'a> {
    pub proxy: &'a Proxy,
    pub session: &'a mut Session,
    pub ctx: &'a mut Box<RequestContext>,
}

impl Forwarding<'_> {
    pub async fn run(mut self) -> Result<()> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let peer = self.proxy.upstream_peer(self.session, self.ctx).await?;
            let error = match self.proxy.gateway.pool.connect(&peer).await {
                Ok(connection) => {
                    let is_reused = connection.is_reused;
                    let Err(error) = self.exchange(connection, &peer).await else { return Ok(()) };
                    self.proxy.error_while_proxy(&peer, self.session, error, self.ctx, is_reused)
                }
                Err(error) => self.proxy.fail_to_connect(self.session, &peer, self.ctx, error),
            };
            if !error.retry() || attempts == ATTEMPTS {
                return Err(error);
            }
        }
    }

    async fn exchange(&mut self, mut connection: Connection, peer: &HttpPeer) -> Result<()> {
        let is_reused = connection.is_reused;
        let socket = connection.socket();
        self.proxy
            .connected_to_upstream(self.session, is_reused, peer, socket, connection.digest().as_ref(), self.ctx)
            .await?;
        connection.queue_header(&self.request().await?);

        let mut is_uploaded = self.session.is_body_done();
        let already_read = self.session.get_retry_buffer();
        if already_read.is_some() || is_uploaded {
            self.upload(&mut connection, already_read, is_uploaded).await?;
        } else {
            self.session.enable_retry_buffering();
        }

        let mut is_answered = false;
        while !connection.is_finished() {
            tokio::select! {
                // The client comes first, so that a body that is here already goes out with the header.
                biased;
                chunk = self.session.read_body_or_idle(is_uploaded), if is_uploaded || connection.has_room() => {
                    let chunk = chunk.map_err(|error| error.into_down())?;
                    is_uploaded = chunk.is_none() || self.session.is_body_done();
                    self.upload(&mut connection, chunk, is_uploaded).await?;
                }
                progress = connection.progress() => progress?,
            }
            if !is_answered {
                self.pass_on(&mut connection).await?;
                is_answered = connection.has_response_ended();
            }
            fairness::end_turn_if_due().await;
        }
        deadline::set_upstream_socket(None);
        self.proxy.gateway.pool.release(connection, peer);
        Ok(())
    }

    async fn request(&mut self) -> Result<RequestHeader> {
        let mut request = self.session.req_header().clone();
        request.set_version(Version::HTTP_11);
        remove_hop_by_hop(&mut request)?;
        self.proxy.upstream_request_filter(self.session, &mut request, self.ctx).await?;
        validate_request_authority(&request).map_err(|error| error.into_in())?;
        if !self.session.is_body_empty() && !request.headers.contains_key(header::CONTENT_LENGTH) {
            request.insert_header(header::TRANSFER_ENCODING, CHUNKED)?;
        }
        Ok(request)
    }

    async fn upload(&mut self, connection: &mut Connection, mut chunk: Option<Bytes>, is_last: bool) -> Result<()> {
        self.proxy.request_body_filter(self.session, &mut chunk, is_last, self.ctx).await?;
        connection.queue_body(chunk.as_deref().unwrap_or_default(), is_last)
    }

    /// Writes all that has arrived of the response at once. If any of that is refused, the client gets none of it.
    async fn pass_on(&mut self, connection: &mut Connection) -> Result<()> {
        let mut header = None;
        let mut had_length = false;
        while let Some(mut head) = connection.header()? {
            had_length = head.headers.contains_key(header::CONTENT_LENGTH);
            let has_body = !connection.has_response_ended();
            self.prepare(&mut head, has_body).await?;
            if has_body && !head.status.is_informational() {
                header = Some(head);
                break;
            }
            cork::write(self.session, [HttpTask::Header(head, !has_body)]).await?;
            if !has_body {
                return Ok(());
            }
        }

        let mut chunk = Some(connection.body()?).filter(|chunk| !chunk.is_empty());
        let is_last = connection.has_response_ended();
        if chunk.is_some() || is_last {
            self.proxy.response_body_filter(self.session, &mut chunk, is_last, self.ctx)?;
        }
        // A body that has been filtered whole needs no chunks after all.
        if let Some(head) = header.as_mut().filter(|_| is_last && had_length)
            && head.headers.contains_key(header::TRANSFER_ENCODING)
        {
            head.unset(&header::TRANSFER_ENCODING);
            head.add(header::CONTENT_LENGTH, chunk.as_ref().map_or(0, Bytes::len).into());
        }
        let tasks = [
            header.map(|head| HttpTask::Header(head, false)),
            Some(HttpTask::Body(chunk, false)),
            is_last.then_some(HttpTask::Body(None, true)),
        ];
        cork::write(self.session, tasks.into_iter().flatten()).await.map(drop)
    }

    async fn prepare(&mut self, head: &mut ResponseHeader, has_body: bool) -> Result<()> {
        self.proxy.upstream_response_filter(self.session, head, self.ctx).await?;
        // The client's connection need not end because the upstream's does.
        if has_body && !head.status.is_informational() && !head.headers.keys().any(headers::is_framing) {
            head.set_version(Version::HTTP_11);
            head.add(header::TRANSFER_ENCODING, CHUNKED);
        }
        self.proxy.response_filter(self.session, head, self.ctx).await
    }
}

/// Refuses a `Connection` header that would take out what the upstream is told of the caller.
fn remove_hop_by_hop(request: &mut RequestHeader) -> Result<()> {
    let is_protected = |name: &HeaderName| {
        matches!(name.as_str(), "host" | "x-forwarded-for" | "x-forwarded-host" | "x-forwarded-proto")
    };
    let mut names = SmallVec::<[HeaderName; 4]>::new();
    for token in headers::connection_tokens(&request.headers) {
        let name = HeaderName::from_bytes(token).ok();
        let name = name.filter(|name| !is_protected(name) && names.len() < MAX_CONNECTION_TOKENS);
        names.push(name.ok_or_else(|| Error::new_down(ErrorType::InvalidHTTPHeader))?);
    }
    let is_of_this_hop = |name: &&HeaderName| {
        headers::is_hop_by_hop(name)
            || matches!(
                name.as_str(),
                "connection" | "http2-settings" | "proxy-authorization" | "te" | "trailer" | "transfer-encoding"
            )
    };
    names.extend(request.headers.keys().filter(is_of_this_hop).cloned());
    for name in &names {
        request.remove_header(name);
    }
    Ok(())
}
