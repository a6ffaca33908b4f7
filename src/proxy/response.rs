//! An upstream's response, made fit to send on.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode, Version, header};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::{HttpTask, ServerSession};
use smallvec::SmallVec;

use super::context::RequestContext;
use super::exchange::UpstreamExchange;
use super::{failure, login, redirect, reply};
use crate::base::fairness;
use crate::gateway::{ApiAccess, Gateway};
use crate::governance::session_owners::{Ownership, SessionName};
use crate::protocol::http::exchange::ExchangeKind;
use crate::protocol::http::headers::{self, Headers};
use crate::protocol::http::{body, cork};
use crate::protocol::mcp::SESSION_ID;
use crate::refusal::Refusal;
use crate::upstream;

pub fn prepare(
    gateway: &Gateway,
    session: &mut ServerSession,
    response: &mut ResponseHeader,
    ctx: &mut RequestContext,
) -> Result<(), Refusal> {
    let is_upgrade = response.status == StatusCode::SWITCHING_PROTOCOLS;
    if response.status.is_informational() && !is_upgrade {
        return Ok(());
    }
    let exchange = ctx.exchange.as_mut().ok_or(Refusal::Internal)?;
    if is_upgrade && exchange.kind() != ExchangeKind::WebSocket {
        return Err(Refusal::UpstreamFailed);
    }
    exchange.report(response.status.is_server_error(), &gateway.events);
    if response.status.is_server_error() {
        exchange.api().note_failure(|| upstream::describe_status(response.status));
    }
    if !is_upgrade {
        cork::linger_if_unread(session);
    }
    if response.status == StatusCode::NOT_FOUND {
        exchange.explain_not_found();
    } else if response.status.is_redirection() {
        redirect::keep_within_gateway(exchange, session.req_header(), response);
    }
    if response.status == StatusCode::UNAUTHORIZED
        && let Some(credential) = &exchange.api().upstream_credential
    {
        credential.was_refused();
    }
    if exchange.api().server.is_some() && is_about_the_gateway(exchange, session.req_header(), response) {
        return Err(failure::of_server(exchange.api(), upstream::describe_status(response.status)));
    }
    if !is_upgrade {
        remove_hop_by_hop(response);
    }
    if exchange.changed_method() == Some(&Method::HEAD) {
        response.unset(&header::TRANSFER_ENCODING);
        response.set(header::CONTENT_LENGTH, 0.into());
    }

    let length = body::declared_length(&response.headers);
    let is_head = session.req_header().method == Method::HEAD;
    let has_body = !is_head && !matches!(response.status.as_u16(), 101 | 204 | 304) && length != Some(0);
    let client_version = session.req_header().version;
    if has_body && ctx.response.begin_filtering(response)? {
        response.unset(&header::CONTENT_LENGTH);
        // Without chunks, a body that is aborted would look complete.
        response.set_version(Version::HTTP_11);
        response.set(header::TRANSFER_ENCODING, const { HeaderValue::from_static("chunked") });
    }
    if client_version == Version::HTTP_10 && response.remove_header(&header::TRANSFER_ENCODING).is_some() {
        session.set_keepalive(None);
    }

    let is_stream = is_upgrade || exchange.kind() == ExchangeKind::Grpc || headers::is_event_stream(&response.headers);
    // A body of unknown length may be a stream under any content type.
    let may_idle = is_stream || (has_body && length.is_none());
    let config = &gateway.config;
    exchange.responded(if may_idle {
        config.stream_idle_timeout.get()
    } else {
        config.http_server_options.write_timeout.get()
    });
    if is_stream {
        ctx.accounting.opened_stream(&exchange.api().metrics, ctx.arrival.started().elapsed());
        session.set_read_timeout(None);
    }
    if may_idle {
        ctx.response.register_stream(&gateway.streams, ctx.admission.accesses());
    }

    if let Some(plan) = ctx.response.plan() {
        if let Some(url) = &plan.metadata_url {
            let challenges = response.headers.get_all(header::WWW_AUTHENTICATE).iter();
            let challenges: Vec<_> = challenges.map(|challenge| login::redirect_challenge(challenge, url)).collect();
            response.unset(&header::WWW_AUTHENTICATE);
            for challenge in challenges {
                let _ = response.append_header(header::WWW_AUTHENTICATE, challenge);
            }
        }
        plan.cache_header(response.status, &response.headers);
        plan.cache_chunk(&gateway.responses, &[], !has_body);
        plan.edit_headers(response);
    }
    if ctx.response.answers_client() {
        reply::add_own_headers(ctx, response);
        ctx.accounting.responded(response.status, &response.headers);
    }
    Ok(())
}

/// Whether a server objects to its URL or its credential, neither of which the caller chose.
fn is_about_the_gateway(exchange: &UpstreamExchange, request: &RequestHeader, response: &ResponseHeader) -> bool {
    let is_json = || headers::has_content_type(&response.headers, "application/json");
    match response.status {
        StatusCode::UNAUTHORIZED => true,
        StatusCode::NOT_FOUND => {
            request.method == Method::POST && !request.headers.contains_key(SESSION_ID) && !is_json()
        }
        status => status.is_redirection() && !exchange.has_learnt_its_slash(),
    }
}

/// Writes down who owns the MCP session that a response opens or goes on with, before the client can use it.
pub async fn settle_mcp_session(
    gateway: &Gateway,
    session: &ServerSession,
    response: &ResponseHeader,
    ctx: &RequestContext,
) {
    if !response.status.is_success() {
        return;
    }
    let sent = session.req_header().headers.get(SESSION_ID);
    let opened = response.headers.get(SESSION_ID).filter(|opened| Some(*opened) != sent);
    let is_delete = session.req_header().method == Method::DELETE;
    let (Some(id), Some(exchange)) = (opened.or(sent), &ctx.exchange) else { return };
    if opened.is_none() && !is_delete && ctx.response.mcp_session().is_none() {
        return;
    }
    if opened.is_some() && exchange.api().upstream.has_several_targets() {
        Box::pin(gateway.affinities.record(&exchange.api().id, id.as_bytes(), exchange.target().address().into()))
            .await;
    }
    let owners = &gateway.session_owners;
    let is_of = |access: &ApiAccess, known| {
        access.api.upstream.server_names().iter().any(|server| SessionName::new(server, id.as_bytes()) == known)
    };
    for access in ctx.admission.accesses().iter().filter(|access| access.api.mcp.is_some()) {
        let Some(grant) = access.grant() else { continue };
        let name = SessionName::new(access.api.upstream.server_name(exchange.target()), id.as_bytes());
        match ctx.response.mcp_session() {
            _ if is_delete => Box::pin(owners.end(name)).await,
            _ if opened.is_some() => Box::pin(owners.record(name, grant)).await,
            Some(Ownership::Due(known)) if is_of(access, known) => Box::pin(owners.record(known, grant)).await,
            _ => Box::pin(owners.adopt(name, grant)).await,
        }
    }
}

pub fn forward_chunk(
    gateway: &Gateway,
    ctx: &mut RequestContext,
    chunk: &mut Option<Bytes>,
    is_last: bool,
) -> Result<(), Refusal> {
    ctx.exchange()?.received(is_last)?;
    fairness::count(chunk.as_ref().map_or(0, Bytes::len));
    ctx.response.filter_chunk(gateway, ctx.admission.accesses(), chunk, is_last)?;

    let chunk = chunk.as_deref().unwrap_or_default();
    if let Some(plan) = ctx.response.plan() {
        plan.cache_chunk(&gateway.responses, chunk, is_last);
    }
    ctx.accounting.response_chunk(chunk);
    Ok(())
}

/// Ends a response whose upstream has closed its TLS connection without saying so first, as many servers do.
pub async fn finish(gateway: &Gateway, session: &mut ServerSession, ctx: &mut RequestContext) -> pingora::Result<()> {
    let mut rest = None;
    forward_chunk(gateway, ctx, &mut rest, true)?;
    session.response_duplex_vec(vec![HttpTask::Body(rest, true)]).await.map(drop)
}

fn remove_hop_by_hop(response: &mut ResponseHeader) {
    let mut hop_by_hop = SmallVec::<[HeaderName; 2]>::new();
    for token in headers::connection_tokens(&response.headers) {
        if token.eq_ignore_ascii_case(b"keep-alive") || token.eq_ignore_ascii_case(b"close") {
            continue;
        }
        hop_by_hop.extend(HeaderName::from_bytes(token).ok().filter(|name| !headers::is_framing(name)));
    }
    hop_by_hop.extend(response.headers.keys().filter(|name| headers::is_hop_by_hop(name)).cloned());
    for name in &hop_by_hop {
        response.unset(name);
    }
}
