//! The one `ProxyHttp`. Each hook calls its steps in order, and the steps live in the modules below.

mod admit;
mod batch;
mod context;
mod error_pages;
mod event_stream;
mod exchange;
mod failure;
mod forward;
mod held;
mod list_filter;
mod login;
mod notifications;
mod oauth;
mod redirect;
mod relay;
mod reply;
mod response;
mod response_plan;
mod served;
mod splice;
mod subrequest;

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::protocols::Digest;
use pingora::proxy::{FailToProxy, ProxyHttp, ProxyWarnLogContext, Session};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, Result};

use crate::admin::Admin;
use crate::base::delegate::delegate_async;
use crate::base::{deadline, fairness, panic};
use crate::gateway::Gateway;
use crate::hub::Hub;
use crate::protocol::http::headers::{self, REQUEST_ID};
use crate::refusal::Refusal;
use admit::Outcome;
use context::RequestContext;
use forward::Forwarding;

/// Boxed, since Pingora moves it into each of its nested futures.
type Context = Box<RequestContext>;

pub struct Proxy {
    gateway: Arc<Gateway>,
    hub: Arc<Hub>,
    /// Set when the management API has no port of its own.
    admin: Option<Admin>,
}

impl Proxy {
    pub fn new(hub: Arc<Hub>, admin: Option<Admin>) -> Self {
        Self { gateway: hub.gateway.clone(), hub, admin }
    }

    /// Returns false for an exchange that is left to Pingora.
    async fn forward(&self, session: &mut Session, ctx: &mut Context) -> Result<bool> {
        if !ctx.exchange()?.is_plain_http1() {
            return Ok(false);
        }
        Forwarding { proxy: self, session, ctx }.run().await.map(|()| true)
    }

    /// For every outcome but the plain forwarding.
    async fn answer(&self, session: &mut Session, ctx: &mut Context, outcome: Result<Outcome, Refusal>) -> Result<()> {
        let answer = match outcome {
            Ok(Outcome::Relay(body, notifications)) => {
                return Box::pin(relay::relay(&self.gateway, session, ctx, body, notifications)).await;
            }
            Ok(Outcome::Serve(request)) => return Box::pin(served::answer(&self.hub, session, ctx, &request)).await,
            Ok(Outcome::Hold(body)) => Box::pin(held::fetch(&self.gateway, session, ctx, body)).await,
            Ok(Outcome::Batch(listen_path, body)) => Box::pin(batch::answer(session, ctx, &listen_path, &body)).await,
            Ok(Outcome::Answer(response)) => Ok(*response),
            Ok(Outcome::Forward) => Err(Refusal::Internal),
            Err(refusal) => Err(refusal),
        };
        match answer {
            Ok(response) => Box::pin(reply::answer(session, ctx, response)).await,
            Err(refusal) => Box::pin(reply::refuse(&self.gateway, session, ctx, &refusal)).await,
        }
    }
}

/// The hooks that can wait, in the order in which they run.
impl Proxy {
    /// Runs once the header has been read, also in a subrequest. `true` means that the request has been answered.
    async fn request_filter(&self, session: &mut Session, ctx: &mut Context) -> Result<bool> {
        deadline::suspend();
        subrequest::resume(session, ctx);
        if ctx.exchange.is_some() {
            return self.forward(session, ctx).await;
        }
        if let Some(admin) =
            self.admin.as_ref().filter(|admin| admin.claims(session.req_header()) && !ctx.arrival.is_in_batch())
        {
            Box::pin(admin.serve(session)).await?;
            return Ok(true);
        }
        let outcome = panic::contain(admit::admit(&self.hub, session, ctx)).await;
        match outcome.unwrap_or(Err(Refusal::Internal)) {
            Ok(Outcome::Forward) => self.forward(session, ctx).await,
            outcome => Box::pin(self.answer(session, ctx, outcome)).await.map(|()| true),
        }
    }

    /// Runs before each attempt, so also after a failure that is tried again.
    async fn upstream_peer(&self, _: &mut Session, ctx: &mut Context) -> Result<Box<HttpPeer>> {
        if let (Some(spans), Some(exchange)) = (&mut ctx.accounting.spans, &ctx.exchange) {
            spans.attempt(exchange);
        }
        Ok(ctx.exchange()?.peer(&self.gateway).await?)
    }

    /// Runs for a pooled connection too, before any of the request is written.
    async fn connected_to_upstream(
        &self,
        session: &mut Session,
        reused: bool,
        peer: &HttpPeer,
        socket: RawFd,
        digest: Option<&Digest>,
        ctx: &mut Context,
    ) -> Result<()> {
        ctx.exchange()?.approve(&self.gateway, peer, digest).await?;
        ctx.exchange()?.connected(reused, peer, socket, !session.is_body_done());
        Ok(())
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        request: &mut RequestHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        ctx.exchange()?.prepare_request(session, request, &self.gateway.config)?;
        request.insert_header(REQUEST_ID, ctx.arrival.id())?;
        if let Some(spans) = &ctx.accounting.spans {
            spans.propagate(request)?;
        }
        match ctx.response.filter() {
            Some(filter) => filter.prepare_request(request),
            None => Ok(()),
        }
    }

    async fn request_body_filter(
        &self,
        _: &mut Session,
        chunk: &mut Option<Bytes>,
        is_last: bool,
        ctx: &mut Context,
    ) -> Result<()> {
        let chunk = chunk.as_deref().unwrap_or_default();
        fairness::count(chunk.len());
        ctx.accounting.request_chunk(chunk);
        Ok(ctx.exchange()?.sent(chunk, is_last)?)
    }

    /// Runs before Pingora gives a body of unknown length chunks.
    async fn upstream_response_filter(
        &self,
        _: &mut Session,
        response: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        if let Some(spans) = &mut ctx.accounting.spans {
            spans.upstream_responded(response.status);
        }
        let is_framed = response.headers.keys().any(headers::is_framing);
        if !is_framed && !response.status.is_informational() && response.version != http::Version::HTTP_2 {
            ctx.exchange()?.expect_end_with_connection();
        }
        Ok(())
    }

    /// Runs for each informational header too. It is the last hook that can wait before the client hears anything.
    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        if ctx.admission.is_mcp() {
            response::settle_mcp_session(&self.gateway, session, response, ctx).await;
        }
        response::prepare(&self.gateway, session, response, ctx)?;
        if response.status >= http::StatusCode::BAD_REQUEST {
            Box::pin(error_pages::replace_by_header(&self.gateway, session, ctx, response)).await?;
        }
        Ok(())
    }

    /// Runs when any hook or either side has failed, and no attempt is left.
    async fn fail_to_proxy(&self, session: &mut Session, error: &Error, ctx: &mut Context) -> FailToProxy {
        if failure::is_end_of_body(error, ctx) && response::finish(&self.gateway, session, ctx).await.is_ok() {
            return FailToProxy { error_code: 0, can_reuse_downstream: false };
        }
        let Some(refusal) = failure::to_refusal(error, ctx) else {
            return FailToProxy { error_code: 0, can_reuse_downstream: false };
        };
        let terms = refusal.terms();
        if let Some(exchange) = &mut ctx.exchange
            && terms.status.is_server_error()
        {
            exchange.report(true, &self.gateway.events);
        }
        let has_answered =
            session.response_written().is_some_and(|header| !matches!(header.status.as_u16(), 100 | 102..200));
        if has_answered {
            ctx.accounting.set_cause(terms.cause);
        } else {
            session.set_keepalive(None);
            let _ = reply::refuse(&self.gateway, session, ctx, &refusal).await;
        }
        FailToProxy { error_code: terms.status.as_u16(), can_reuse_downstream: false }
    }
}

impl ProxyHttp for Proxy {
    type CTX = Context;

    fn new_ctx(&self) -> Context {
        Box::default()
    }

    /// Leaves out Pingora's compression module, which would cost every request an allocation.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    fn allow_spawning_subrequest(&self, _: &Session, _: &Context) -> bool {
        true
    }

    delegate_async! {
        fn request_filter<'p, 's, 'c>(self: &'p Proxy, session: &'s mut Session, ctx: &'c mut Context) -> Result<bool>;
        fn upstream_peer<'p, 's, 'c>(
            self: &'p Proxy, session: &'s mut Session, ctx: &'c mut Context
        ) -> Result<Box<HttpPeer>>;
        fn connected_to_upstream<'p, 's, 'u, 'd, 'c>(
            self: &'p Proxy, session: &'s mut Session, reused: bool, peer: &'u HttpPeer, socket: RawFd,
            digest: Option<&'d Digest>, ctx: &'c mut Context
        ) -> Result<()>;
        fn upstream_request_filter<'p, 's, 'r, 'c>(
            self: &'p Proxy, session: &'s mut Session, request: &'r mut RequestHeader, ctx: &'c mut Context
        ) -> Result<()>;
        fn request_body_filter<'p, 's, 'b, 'c>(
            self: &'p Proxy, session: &'s mut Session, chunk: &'b mut Option<Bytes>, is_last: bool, ctx: &'c mut Context
        ) -> Result<()>;
        fn upstream_response_filter<'p, 's, 'r, 'c>(
            self: &'p Proxy, session: &'s mut Session, response: &'r mut ResponseHeader, ctx: &'c mut Context
        ) -> Result<()>;
        fn response_filter<'p, 's, 'r, 'c>(
            self: &'p Proxy, session: &'s mut Session, response: &'r mut ResponseHeader, ctx: &'c mut Context
        ) -> Result<()>;
        fn fail_to_proxy<'p, 's, 'e, 'c>(
            self: &'p Proxy, session: &'s mut Session, error: &'e Error, ctx: &'c mut Context
        ) -> FailToProxy;
    }

    /// Cannot wait, nor change the header. An error aborts the response where the client can see it.
    fn response_body_filter(
        &self,
        _: &mut Session,
        chunk: &mut Option<Bytes>,
        is_last: bool,
        ctx: &mut Context,
    ) -> Result<Option<Duration>> {
        response::forward_chunk(&self.gateway, ctx, chunk, is_last)?;
        Ok(None)
    }

    /// A body that ends in trailers is never marked as ended.
    fn upstream_response_trailer_filter(
        &self,
        _: &mut Session,
        _: &mut http::HeaderMap,
        ctx: &mut Context,
    ) -> Result<()> {
        Ok(response::forward_chunk(&self.gateway, ctx, &mut None, true)?)
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        peer: &HttpPeer,
        ctx: &mut Context,
        mut error: Box<Error>,
    ) -> Box<Error> {
        let failure = error.to_string();
        error.set_retry(ctx.exchange().is_ok_and(|exchange| exchange.try_elsewhere(&self.gateway, peer, &failure)));
        error
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        ctx: &mut Context,
        reused: bool,
    ) -> Box<Error> {
        deadline::set_upstream_socket(None);
        let may_resend = ctx.exchange().is_ok_and(|exchange| failure::may_resend(session, exchange, &error, reused));
        error.set_retry(may_resend);
        error
    }

    // Pingora's messages quote the request line, which may hold a key. `failure` logs instead.

    fn suppress_error_log(&self, _: &Session, _: &Context, _: &Error) -> bool {
        true
    }

    fn suppress_proxy_warn_log(&self, _: &Session, _: &Context, _: &Error, _: ProxyWarnLogContext) -> bool {
        true
    }
}
