//! What the gateway itself says to a client: its answers, its refusals, and the headers that it adds.

use bytes::Bytes;
use http::{HeaderName, Response, StatusCode};
use pingora::protocols::http::ServerSession;
use serde_json::json;

use super::context::RequestContext;
use super::{error_pages, event_stream};
use crate::gateway::Gateway;
use crate::protocol::http::headers::{Headers, REQUEST_ID};
use crate::protocol::http::{body, cork};
use crate::refusal::{NotApproved, Refusal};
use crate::report::events::Event;

const QUOTA_LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const QUOTA_REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const QUOTA_RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// What the gateway adds to every response.
pub fn add_own_headers(ctx: &mut RequestContext, response: &mut impl Headers) {
    response.set(REQUEST_ID, ctx.arrival.id().clone());
    if let Some(quota) = ctx.admission.quota() {
        response.set(QUOTA_LIMIT, quota.limit.into());
        response.set(QUOTA_REMAINING, quota.remaining.into());
        response.set(QUOTA_RESET, quota.renews_at.into());
    }
    if let Some(plan) = ctx.response.plan() {
        plan.for_every_response().apply(response);
    }
}

pub async fn refuse(
    gateway: &Gateway,
    session: &mut ServerSession,
    ctx: &mut RequestContext,
    refusal: &Refusal,
) -> pingora::Result<()> {
    if ctx.response.refuse_through_parent(refusal) {
        return Ok(());
    }
    let terms = refusal.terms();
    ctx.accounting.set_cause(terms.cause);
    tracing::debug!(
        request_id = ctx.arrival.id_text(),
        api = ctx.admission.api_id(),
        key = ctx.admission.key_label(),
        cause = terms.cause,
        "refused"
    );
    // Clients ask for a stream of notifications that they can do without.
    let is_news = !ctx.accounting.is_in_activity && *refusal != Refusal::MethodNotAllowed;
    if let Some(access) = ctx.admission.accesses().last().filter(|access| is_news && access.api.mcp.is_some()) {
        gateway.activity.add(access, None, terms.cause, None);
    }
    if let Some(kind) = Event::kind_of(refusal) {
        raise(gateway, session, ctx, kind, &terms.message);
    }
    // A client that has cancelled a call has forgotten its id.
    if *refusal == Refusal::NotApproved(NotApproved::Cancelled) && event_stream::is_open(session) {
        return event_stream::end(session).await;
    }
    let mut response = error_pages::render(gateway, &session.req_header().headers, ctx, refusal).await;
    if ctx.admission.refuses_with_200(refusal, &gateway.config) {
        *response.status_mut() = StatusCode::OK;
    }
    send(session, ctx, response).await
}

/// Sends a whole response that did not come straight from the upstream.
pub async fn answer(
    session: &mut ServerSession,
    ctx: &mut RequestContext,
    mut response: Response<Bytes>,
) -> pingora::Result<()> {
    if let Some(plan) = ctx.response.plan() {
        plan.edit_headers(response.headers_mut());
    }
    send(session, ctx, response).await
}

async fn send(
    session: &mut ServerSession,
    ctx: &mut RequestContext,
    mut response: Response<Bytes>,
) -> pingora::Result<()> {
    if event_stream::is_open(session) {
        event_stream::send(session, response.body()).await?;
        return event_stream::end(session).await;
    }
    add_own_headers(ctx, response.headers_mut());
    ctx.accounting.responded(response.status(), response.headers());
    ctx.accounting.response_chunk(response.body());
    cork::linger_if_unread(session);
    body::respond(session, response).await
}

pub fn raise(gateway: &Gateway, session: &ServerSession, ctx: &RequestContext, kind: &'static str, message: &str) {
    let Some(api) = ctx.admission.api() else { return };
    let path = session.req_header().uri.path();
    let key = ctx.admission.key_label();
    let meta = || json!({ "Message": message, "Path": path, "Origin": ctx.arrival.client(), "Key": key });
    gateway.events.raise(&api.handlers, kind, meta);
}
