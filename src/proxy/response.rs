//! The response: the upstream's, made fit to send on, or an answer of the gateway's own.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Version, header};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;
use serde_json::json;
use smallvec::SmallVec;

use super::context::{REQUEST_ID, RequestContext, SESSION_ID};
use crate::base::abort::AbortHandle;
use crate::base::fairness;
use crate::gateway::Gateway;
use crate::governance::session_owners::Ownership;
use crate::protocol::http::headers::{self, HeaderEdit, Headers};
use crate::protocol::http::{body, cork};
use crate::refusal::Refusal;
use crate::report::events::Event;
use crate::traffic::cache::{CacheKey, MAX_ENTRY_SIZE};
use crate::traffic::transform::Transform;
use crate::traffic::variables::Variables;
use crate::upstream::ExchangeKind;

const QUOTA_HEADERS: [HeaderName; 3] = [
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
];

/// What admission has left to be done to the response.
#[derive(Default)]
pub struct ResponsePlan {
    pub transforms: Vec<(Transform, Variables)>,
    pub cache: Option<CacheKey>,
    /// The response so far, while it may yet go into the cache.
    copy: Option<Response<Vec<u8>>>,
    pub edits: Vec<HeaderEdit>,
    /// Applies to a refusal too.
    pub always: HeaderEdit,
}

impl ResponsePlan {
    fn copy_more(&mut self, gateway: &Gateway, chunk: &[u8], is_last: bool) {
        let Some((slot, copy)) = self.cache.as_ref().zip(self.copy.as_mut()) else { return };
        copy.body_mut().extend_from_slice(chunk);
        if let Some(copy) = self.copy.take_if(|copy| is_last || copy.body().len() > MAX_ENTRY_SIZE) {
            gateway.responses.put(slot, &copy.map(Bytes::from));
        }
    }
}

pub fn prepare(
    gateway: &Gateway,
    session: &mut ServerSession,
    response: &mut ResponseHeader,
    ctx: &mut RequestContext,
) -> pingora::Result<()> {
    let is_upgrade = response.status == StatusCode::SWITCHING_PROTOCOLS;
    if response.status.is_informational() && !is_upgrade {
        return Ok(());
    }
    let (config, exchange) = (&gateway.config, ctx.exchange.as_mut().ok_or(Refusal::Internal)?);
    exchange.report(response.status.is_server_error(), &gateway.events);
    if !is_upgrade {
        remove_hop_by_hop(response);
    }
    if exchange.method == Some(Method::HEAD) {
        response.unset(&header::TRANSFER_ENCODING);
        response.insert_header(header::CONTENT_LENGTH, 0)?;
    }
    let (request, length) = (session.req_header(), body::declared_length(&response.headers));
    let has_body =
        request.method != Method::HEAD && !matches!(response.status.as_u16(), 101 | 204 | 304) && length != Some(0);
    let request_version = request.version;

    let is_filtered = match &mut ctx.listing {
        Some(listing) if has_body => listing.begin(response)?,
        _ => false,
    };
    if is_filtered {
        response.unset(&header::CONTENT_LENGTH);
        // Without chunks, a body that is aborted would look complete.
        response.set_version(Version::HTTP_11);
        response.insert_header(header::TRANSFER_ENCODING, const { HeaderValue::from_static("chunked") })?;
    }
    if request_version == Version::HTTP_10 && response.remove_header(&header::TRANSFER_ENCODING).is_some() {
        session.set_keepalive(None);
    }
    ctx.is_chunked = is_filtered && request_version == Version::HTTP_11;

    let is_stream = is_upgrade || exchange.kind == ExchangeKind::Grpc || headers::is_event_stream(&response.headers);
    // A body of unknown length may be a stream under any content type.
    let may_idle = is_stream || (has_body && length.is_none());
    exchange.responded(if may_idle {
        config.stream_idle_timeout.get()
    } else {
        config.http_server_options.write_timeout.get()
    });
    if is_stream {
        ctx.stream = Some((exchange.api.metrics.open_stream(), ctx.started.elapsed()));
        session.set_read_timeout(None);
    }
    if may_idle && length.is_none() && (ctx.list_changes.is_some() || ctx.grant().is_some()) {
        ctx.reviewed =
            Some(gateway.streams.add(&ctx.accesses, ctx.list_changes.take(), AbortHandle::for_current_request()));
    }

    if let Some(plan) = &mut ctx.plan {
        if plan.cache.as_ref().is_some_and(|slot| slot.lifetime(response.status, &response.headers).is_some()) {
            let copy = plan.copy.insert(Response::default());
            (*copy.status_mut(), *copy.headers_mut()) = (response.status, response.headers.clone());
            plan.copy_more(gateway, &[], !has_body);
        }
        plan.edits.iter().for_each(|edit| edit.apply(response));
    }
    if ctx.parent.is_none() {
        finish(ctx, response.status, response);
        ctx.record.iter_mut().for_each(|record| record.responded(response.status, &response.headers));
    }
    Ok(())
}

/// Writes down who owns the MCP session that a response opens or goes on with, before the client can use it.
pub async fn settle_session(
    gateway: &Gateway,
    session: &ServerSession,
    response: &ResponseHeader,
    ctx: &RequestContext,
) {
    let (sent, is_delete) =
        (session.req_header().headers.get(SESSION_ID), session.req_header().method == Method::DELETE);
    let opened = response.headers.get(SESSION_ID).filter(|id| Some(*id) != sent);
    let Some(id) = opened.or(sent.filter(|_| ctx.renews_session || is_delete)).filter(|_| response.status.is_success())
    else {
        return;
    };
    for access in ctx.accesses.iter().filter(|access| access.api.mcp.is_some()) {
        let Some(caller) = &access.caller else { continue };
        let (claim, sessions) =
            (Ownership::new(&access.api.upstream.name, id.as_bytes(), &caller.grant.identity), &gateway.session_owners);
        if is_delete { Box::pin(sessions.end(&claim)).await } else { Box::pin(sessions.record(&claim)).await }
    }
}

pub fn pass_chunk(
    gateway: &Gateway,
    session: &ServerSession,
    ctx: &mut RequestContext,
    chunk: &mut Option<Bytes>,
    is_last: bool,
) -> Result<(), Refusal> {
    ctx.exchange()?.received(is_last)?;
    fairness::count(chunk.as_ref().map_or(0, Bytes::len));
    if let Some(listing) = &mut ctx.listing {
        let latest = ctx.reviewed.as_ref().map(|reviewed| reviewed.accesses());
        listing.feed(latest.as_deref().map_or(&ctx.accesses, Vec::as_slice), &gateway.pinning, chunk, is_last)?;
    }
    if is_last && ctx.is_chunked {
        cork::until_end_of_response(session);
    }
    let chunk = chunk.as_deref().unwrap_or_default();
    ctx.plan.iter_mut().for_each(|plan| plan.copy_more(gateway, chunk, is_last));
    ctx.record.iter_mut().for_each(|record| record.received(chunk));
    Ok(())
}

fn remove_hop_by_hop(response: &mut ResponseHeader) {
    let is_header = |token: &&[u8]| !token.eq_ignore_ascii_case(b"keep-alive") && !token.eq_ignore_ascii_case(b"close");
    let named = headers::connection_tokens(&response.headers)
        .filter(is_header)
        .filter_map(|token| HeaderName::from_bytes(token).ok());
    let is_standard = |name: &&HeaderName| {
        matches!(name.as_str(), "keep-alive" | "proxy-authenticate" | "proxy-connection" | "upgrade")
    };
    let hop_by_hop: SmallVec<[HeaderName; 2]> = named
        .filter(|name| !headers::is_framing(name))
        .chain(response.headers.keys().filter(is_standard).cloned())
        .collect();
    hop_by_hop.iter().for_each(|name| response.unset(name));
}

/// What the gateway adds to every response.
fn finish(ctx: &mut RequestContext, status: StatusCode, response: &mut impl Headers) {
    ctx.status = Some(status.as_u16());
    let quota = ctx.statement.quota.map(|quota| [quota.limit.into(), quota.remaining.into(), quota.renews_at.into()]);
    for (name, value) in
        [(REQUEST_ID, ctx.id.clone())].into_iter().chain(QUOTA_HEADERS.into_iter().zip(quota.into_iter().flatten()))
    {
        response.unset(&name);
        response.add(name, value);
    }
    ctx.plan.iter().for_each(|plan| plan.always.apply(response));
}

pub async fn refuse(
    gateway: &Gateway,
    session: &mut ServerSession,
    ctx: &mut RequestContext,
    refusal: &Refusal,
) -> pingora::Result<()> {
    if let Some(parent) = ctx.parent.take() {
        let _ = parent.send(refusal.clone());
        return Ok(());
    }
    let terms = refusal.terms();
    ctx.cause = Some(terms.cause);
    tracing::debug!(
        request_id = ctx.id_text(),
        api = ctx.api_id(),
        key = ctx.key_label(),
        cause = terms.cause,
        "refused"
    );
    if let Some(kind) = Event::kind_of(refusal) {
        raise(gateway, session, ctx, kind, &terms.message);
    }
    ctx.plan.iter_mut().for_each(|plan| plan.edits.clear());
    let response = refusal.render(ctx.style());
    answer(session, ctx, response).await
}

pub async fn answer(
    session: &mut ServerSession,
    ctx: &mut RequestContext,
    mut response: Response<Bytes>,
) -> pingora::Result<()> {
    ctx.plan.iter().flat_map(|plan| &plan.edits).for_each(|edit| edit.apply(response.headers_mut()));
    finish(ctx, response.status(), response.headers_mut());
    if let Some(record) = &mut ctx.record {
        record.responded(response.status(), response.headers());
        record.received(response.body());
    }
    body::respond(session, response).await
}

pub fn raise(gateway: &Gateway, session: &ServerSession, ctx: &RequestContext, kind: &'static str, message: &str) {
    let Some(api) = ctx.api() else { return };
    let path = session.req_header().uri.path();
    let meta = || json!({ "Message": message, "Path": path, "Origin": ctx.client, "Key": ctx.key_label() });
    gateway.events.raise(&api.handlers, kind, meta);
}
