//! The one `ProxyHttp`. Each hook calls its steps in order, and the steps live in the modules below.

mod admit;
mod batch;
mod failure;
#[path = "proxy/exchange.rs"]
mod forward;
#[path = "proxy/response_filter.rs"]
mod listing;
mod notifications;
mod oauth;
mod relay;
mod response;
mod script_host;
mod subrequest;
#[path = "proxy/context.rs"]
mod visit;

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::protocols::Digest;
use pingora::proxy::{FailToProxy, ProxyHttp, ProxyWarnLogContext, Session};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, Result};

use crate::admin::Admin;
use crate::base::{deadline, fairness};
use crate::gateway::Gateway;
use crate::refusal::Refusal;
use admit::Outcome;
use visit::Visit;

pub struct Proxy {
    gateway: Arc<Gateway>,
    /// Set when the management API has no port of its own.
    admin: Option<Admin>,
}

impl Proxy {
    pub fn new(gateway: Arc<Gateway>, admin: Option<Admin>) -> Self {
        Self { gateway, admin }
    }

    /// For every outcome but the plain forwarding, which Pingora does itself.
    async fn answer(
        &self,
        session: &mut Session,
        visit: &mut Box<Visit>,
        outcome: Result<Outcome, Refusal>,
    ) -> Result<()> {
        let answer = match outcome {
            Ok(Outcome::Relay(body, notifications)) => {
                return Box::pin(relay::relay(session, visit, body, notifications)).await;
            }
            Ok(Outcome::Transform(body)) => Box::pin(relay::transform(&self.gateway, session, visit, body)).await,
            Ok(Outcome::Batch(listen_path, body)) => Box::pin(batch::answer(session, visit, &listen_path, &body)).await,
            Ok(Outcome::Answer(response)) => Ok(*response),
            Ok(Outcome::Forward) => Err(Refusal::Internal),
            Err(refusal) => Err(refusal),
        };
        match answer {
            Ok(response) => Box::pin(response::answer(session, visit, response)).await,
            Err(refusal) => Box::pin(response::refuse(&self.gateway, session, visit, &refusal)).await,
        }
    }
}

#[async_trait]
impl ProxyHttp for Proxy {
    /// Boxed, since Pingora moves it into each of its nested futures.
    type CTX = Box<Visit>;

    fn new_ctx(&self) -> Box<Visit> {
        Box::new(Visit::new())
    }

    /// Leaves out Pingora's compression module, which would cost every request an allocation.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    fn allow_spawning_subrequest(&self, _: &Session, _: &Box<Visit>) -> bool {
        true
    }

    async fn request_filter(&self, session: &mut Session, visit: &mut Box<Visit>) -> Result<bool> {
        deadline::suspend();
        subrequest::resume(session, visit);
        if visit.forward.is_some() {
            return Ok(false);
        }
        if let Some(admin) =
            self.admin.as_ref().filter(|admin| admin.claims(session.req_header()) && !visit.is_of_batch())
        {
            Box::pin(admin.serve(session)).await?;
            return Ok(true);
        }
        match admit::admit(&self.gateway, session, visit).await {
            Ok(Outcome::Forward) => Ok(false),
            outcome => Box::pin(self.answer(session, visit, outcome)).await.map(|()| true),
        }
    }

    async fn upstream_peer(&self, _: &mut Session, visit: &mut Box<Visit>) -> Result<Box<HttpPeer>> {
        Ok(visit.forward()?.peer(&self.gateway).await?)
    }

    async fn connected_to_upstream(
        &self,
        session: &mut Session,
        reused: bool,
        peer: &HttpPeer,
        socket: RawFd,
        digest: Option<&Digest>,
        visit: &mut Box<Visit>,
    ) -> Result<()> {
        visit.forward()?.approve(&self.gateway, peer, digest).await?;
        visit.forward()?.connected(reused, peer, socket, !session.is_body_done());
        Ok(())
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        request: &mut RequestHeader,
        visit: &mut Box<Visit>,
    ) -> Result<()> {
        forward::prepare_request(session, request, visit, &self.gateway.config)
    }

    async fn request_body_filter(
        &self,
        _: &mut Session,
        chunk: &mut Option<Bytes>,
        is_last: bool,
        visit: &mut Box<Visit>,
    ) -> Result<()> {
        let chunk = chunk.as_deref().unwrap_or_default();
        fairness::count(chunk.len());
        visit.record.iter_mut().for_each(|record| record.sent(chunk));
        Ok(visit.forward()?.sent(chunk.len(), is_last)?)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        visit: &mut Box<Visit>,
    ) -> Result<()> {
        if visit.is_mcp() {
            response::settle_session(&self.gateway, session, response, visit).await;
        }
        response::prepare(&self.gateway, session, response, visit)
    }

    fn response_body_filter(
        &self,
        session: &mut Session,
        chunk: &mut Option<Bytes>,
        is_last: bool,
        visit: &mut Box<Visit>,
    ) -> Result<Option<Duration>> {
        response::pass_chunk(&self.gateway, session, visit, chunk, is_last)?;
        Ok(None)
    }

    /// A body that ends in trailers is never marked as ended.
    fn upstream_response_trailer_filter(
        &self,
        session: &mut Session,
        _: &mut http::HeaderMap,
        visit: &mut Box<Visit>,
    ) -> Result<()> {
        Ok(response::pass_chunk(&self.gateway, session, visit, &mut None, true)?)
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        peer: &HttpPeer,
        visit: &mut Box<Visit>,
        mut error: Box<Error>,
    ) -> Box<Error> {
        error.set_retry(visit.forward().is_ok_and(|forward| forward.try_elsewhere(&self.gateway, peer)));
        error
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        visit: &mut Box<Visit>,
        reused: bool,
    ) -> Box<Error> {
        deadline::set_upstream_socket(None);
        let may_resend = visit.forward().is_ok_and(|forward| failure::may_resend(session, forward, &error, reused));
        error.set_retry(may_resend);
        error
    }

    async fn fail_to_proxy(&self, session: &mut Session, error: &Error, visit: &mut Box<Visit>) -> FailToProxy {
        let refusal: Option<Refusal> = failure::explain(error, visit);
        if let Some(forward) = visit
            .forward
            .as_mut()
            .filter(|_| refusal.as_ref().is_some_and(|refusal| refusal.terms().status.is_server_error()))
        {
            forward.report(true, &self.gateway.events);
        }
        let has_answered =
            session.response_written().is_some_and(|header| !matches!(header.status.as_u16(), 100 | 102..200));
        match &refusal {
            Some(refusal) if has_answered => visit.cause = Some(refusal.terms().cause),
            Some(refusal) => {
                session.set_keepalive(None);
                let _ = response::refuse(&self.gateway, session, visit, refusal).await;
            }
            None => {}
        }
        FailToProxy {
            error_code: refusal.map_or(0, |refusal| refusal.terms().status.as_u16()),
            can_reuse_downstream: false,
        }
    }

    // Pingora's messages quote the request line, which may hold a key. `failure` logs instead.

    fn suppress_error_log(&self, _: &Session, _: &Box<Visit>, _: &Error) -> bool {
        true
    }

    fn suppress_proxy_warn_log(&self, _: &Session, _: &Box<Visit>, _: &Error, _: ProxyWarnLogContext) -> bool {
        true
    }
}
