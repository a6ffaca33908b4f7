//! The response: the upstream's, made fit to send on, or an answer of the gateway's own.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Version, header};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;
use serde_json::json;
use smallvec::SmallVec;

use super::visit::{REQUEST_ID, SESSION_ID, Visit};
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
pub struct Finishing {
    pub transforms: Vec<(Transform, Variables)>,
    pub cache: Option<CacheKey>,
    /// The response so far, while it may yet go into the cache.
    copy: Option<Response<Vec<u8>>>,
    pub edits: Vec<HeaderEdit>,
    /// Applies to a refusal too.
    pub always: HeaderEdit,
}

impl Finishing {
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
    visit: &mut Visit,
) -> pingora::Result<()> {
    let is_upgrade = response.status == StatusCode::SWITCHING_PROTOCOLS;
    if response.status.is_informational() && !is_upgrade {
        return Ok(());
    }
    let (config, forward) = (&gateway.config, visit.forward.as_mut().ok_or(Refusal::Internal)?);
    forward.report(response.status.is_server_error(), &gateway.events);
    if !is_upgrade {
        remove_hop_by_hop(response);
    }
    if forward.method == Some(Method::HEAD) {
        response.unset(&header::TRANSFER_ENCODING);
        response.insert_header(header::CONTENT_LENGTH, 0)?;
    }
    let (request, length) = (session.req_header(), body::declared_length(&response.headers));
    let has_body =
        request.method != Method::HEAD && !matches!(response.status.as_u16(), 101 | 204 | 304) && length != Some(0);
    let request_version = request.version;

    let is_filtered = match &mut visit.listing {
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
    visit.is_chunked = is_filtered && request_version == Version::HTTP_11;

    let is_stream = is_upgrade || forward.exchange == ExchangeKind::Grpc || headers::is_event_stream(&response.headers);
    // A body of unknown length may be a stream under any content type.
    let may_idle = is_stream || (has_body && length.is_none());
    forward.responded(if may_idle {
        config.stream_idle_timeout.get()
    } else {
        config.http_server_options.write_timeout.get()
    });
    if is_stream {
        visit.stream = Some((forward.api.metrics.open_stream(), visit.started.elapsed()));
        session.set_read_timeout(None);
    }
    if may_idle && length.is_none() && (visit.list_changes.is_some() || visit.grant().is_some()) {
        visit.reviewed =
            Some(gateway.streams.add(&visit.accesses, visit.list_changes.take(), AbortHandle::for_current_request()));
    }

    if let Some(finishing) = &mut visit.finishing {
        if finishing.cache.as_ref().is_some_and(|slot| slot.lifetime(response.status, &response.headers).is_some()) {
            let copy = finishing.copy.insert(Response::default());
            (*copy.status_mut(), *copy.headers_mut()) = (response.status, response.headers.clone());
            finishing.copy_more(gateway, &[], !has_body);
        }
        finishing.edits.iter().for_each(|edit| edit.apply(response));
    }
    if visit.parent.is_none() {
        finish(visit, response.status, response);
        visit.record.iter_mut().for_each(|record| record.responded(response.status, &response.headers));
    }
    Ok(())
}

/// Writes down who owns the MCP session that a response opens or goes on with, before the client can use it.
pub async fn settle_session(gateway: &Gateway, session: &ServerSession, response: &ResponseHeader, visit: &Visit) {
    let (sent, is_delete) =
        (session.req_header().headers.get(SESSION_ID), session.req_header().method == Method::DELETE);
    let opened = response.headers.get(SESSION_ID).filter(|id| Some(*id) != sent);
    let Some(id) =
        opened.or(sent.filter(|_| visit.renews_session || is_delete)).filter(|_| response.status.is_success())
    else {
        return;
    };
    for access in visit.accesses.iter().filter(|access| access.api.mcp.is_some()) {
        let Some(caller) = &access.caller else { continue };
        let (claim, sessions) =
            (Ownership::new(&access.api.upstream.name, id.as_bytes(), &caller.grant.identity), &gateway.session_owners);
        if is_delete { Box::pin(sessions.end(&claim)).await } else { Box::pin(sessions.record(&claim)).await }
    }
}

pub fn pass_chunk(
    gateway: &Gateway,
    session: &ServerSession,
    visit: &mut Visit,
    chunk: &mut Option<Bytes>,
    is_last: bool,
) -> Result<(), Refusal> {
    visit.forward()?.received(is_last)?;
    fairness::count(chunk.as_ref().map_or(0, Bytes::len));
    if let Some(listing) = &mut visit.listing {
        let latest = visit.reviewed.as_ref().map(|reviewed| reviewed.accesses());
        listing.feed(latest.as_deref().map_or(&visit.accesses, Vec::as_slice), &gateway.pinning, chunk, is_last)?;
    }
    if is_last && visit.is_chunked {
        cork::until_end_of_response(session);
    }
    let chunk = chunk.as_deref().unwrap_or_default();
    visit.finishing.iter_mut().for_each(|finishing| finishing.copy_more(gateway, chunk, is_last));
    visit.record.iter_mut().for_each(|record| record.received(chunk));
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
fn finish(visit: &mut Visit, status: StatusCode, response: &mut impl Headers) {
    visit.status = Some(status.as_u16());
    let quota = visit.statement.quota.map(|quota| [quota.limit.into(), quota.remaining.into(), quota.renews_at.into()]);
    for (name, value) in
        [(REQUEST_ID, visit.id.clone())].into_iter().chain(QUOTA_HEADERS.into_iter().zip(quota.into_iter().flatten()))
    {
        response.unset(&name);
        response.add(name, value);
    }
    visit.finishing.iter().for_each(|finishing| finishing.always.apply(response));
}

pub async fn refuse(
    gateway: &Gateway,
    session: &mut ServerSession,
    visit: &mut Visit,
    refusal: &Refusal,
) -> pingora::Result<()> {
    if let Some(parent) = visit.parent.take() {
        let _ = parent.send(refusal.clone());
        return Ok(());
    }
    let terms = refusal.terms();
    visit.cause = Some(terms.cause);
    tracing::debug!(
        request_id = visit.id_text(),
        api = visit.api_id(),
        key = visit.key_label(),
        cause = terms.cause,
        "refused"
    );
    if let Some(kind) = Event::kind_of(refusal) {
        raise(gateway, session, visit, kind, &terms.message);
    }
    visit.finishing.iter_mut().for_each(|finishing| finishing.edits.clear());
    let response = refusal.render(visit.style());
    answer(session, visit, response).await
}

pub async fn answer(
    session: &mut ServerSession,
    visit: &mut Visit,
    mut response: Response<Bytes>,
) -> pingora::Result<()> {
    visit.finishing.iter().flat_map(|finishing| &finishing.edits).for_each(|edit| edit.apply(response.headers_mut()));
    finish(visit, response.status(), response.headers_mut());
    if let Some(record) = &mut visit.record {
        record.responded(response.status(), response.headers());
        record.received(response.body());
    }
    body::respond(session, response).await
}

pub fn raise(gateway: &Gateway, session: &ServerSession, visit: &Visit, kind: &'static str, message: &str) {
    let Some(api) = visit.api() else { return };
    let path = session.req_header().uri.path();
    let meta = || json!({ "Message": message, "Path": path, "Origin": visit.client, "Key": visit.key_label() });
    gateway.events.raise(&api.handlers, kind, meta);
}
