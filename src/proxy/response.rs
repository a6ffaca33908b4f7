//! The response's header: the upstream's, made fit to send on, or a refusal of the gateway's own.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version, header};
use pingora::http::ResponseHeader;
use pingora::proxy::Session;
use serde_json::json;
use smallvec::SmallVec;

use super::visit::{REQUEST_ID, Visit};
use crate::body;
use crate::config::Config;
use crate::events::Event;
use crate::gateway::Gateway;
use crate::refusal::Refusal;
use crate::upstream::Exchange;

const QUOTA_HEADERS: [HeaderName; 3] = [
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
];

pub fn has_content_type(headers: &HeaderMap, prefix: &str) -> bool {
    let start = headers.get(header::CONTENT_TYPE).and_then(|value| value.as_bytes().get(..prefix.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

/// Looks first, since Pingora's removal costs two lookups.
pub fn remove(response: &mut ResponseHeader, name: &HeaderName) {
    if response.headers.contains_key(name) {
        response.remove_header(name);
    }
}

pub fn prepare(
    session: &mut Session,
    response: &mut ResponseHeader,
    visit: &mut Visit,
    config: &Config,
) -> pingora::Result<()> {
    let is_upgrade = response.status == StatusCode::SWITCHING_PROTOCOLS;
    if response.status.is_informational() && !is_upgrade {
        return Ok(());
    }
    let (started, request) = (visit.started, session.req_header());
    let forward = visit.forward()?;
    if !is_upgrade {
        remove_hop_by_hop(response);
    }

    let length = body::declared_length(&response.headers);
    let has_body =
        request.method != Method::HEAD && !matches!(response.status.as_u16(), 101 | 204 | 304) && length != Some(0);
    let is_http_1_0 = request.version == Version::HTTP_10;
    let is_filtered = match &mut forward.listing {
        Some(listing) if has_body => listing.begin(response)?,
        _ => false,
    };
    if is_filtered {
        remove(response, &header::CONTENT_LENGTH);
        // Without chunks, a body that is aborted would look complete.
        response.set_version(Version::HTTP_11);
        response.insert_header(header::TRANSFER_ENCODING, const { HeaderValue::from_static("chunked") })?;
    }
    if is_http_1_0 && response.remove_header(&header::TRANSFER_ENCODING).is_some() {
        session.set_keepalive(None);
    }

    let is_stream =
        is_upgrade || forward.exchange == Exchange::Grpc || has_content_type(&response.headers, "text/event-stream");
    // A body of unknown length may be a stream under any content type.
    let may_idle = is_stream || (has_body && length.is_none());
    forward.responded(if may_idle {
        config.stream_idle_timeout.get()
    } else {
        config.http_server_options.write_timeout.get()
    });
    if is_stream {
        visit.stream = Some((forward.api.metrics.open_stream(), started.elapsed()));
        session.set_read_timeout(None);
    }
    visit.status = Some(response.status.as_u16());
    own_headers(visit).try_for_each(|(name, value)| response.insert_header(name, value))
}

fn remove_hop_by_hop(response: &mut ResponseHeader) {
    let tokens = response
        .headers
        .get_all(header::CONNECTION)
        .iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    let is_header = |token: &&[u8]| !token.eq_ignore_ascii_case(b"keep-alive") && !token.eq_ignore_ascii_case(b"close");
    let named = tokens.map(<[u8]>::trim_ascii).filter(is_header).filter_map(|token| HeaderName::from_bytes(token).ok());
    let is_standard = |name: &&HeaderName| {
        matches!(name.as_str(), "keep-alive" | "proxy-authenticate" | "proxy-connection" | "upgrade")
    };
    let is_framing = |name: &HeaderName| name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING;
    let hop_by_hop: SmallVec<[HeaderName; 2]> =
        named.filter(|name| !is_framing(name)).chain(response.headers.keys().filter(is_standard).cloned()).collect();
    hop_by_hop.iter().for_each(|name| remove(response, name));
}

/// What the gateway adds to every response.
fn own_headers(visit: &Visit) -> impl Iterator<Item = (HeaderName, HeaderValue)> + use<> {
    let quota = visit.statement.quota.map(|quota| [quota.limit.into(), quota.remaining.into(), quota.renews_at.into()]);
    [(REQUEST_ID, visit.id.clone())].into_iter().chain(QUOTA_HEADERS.into_iter().zip(quota.into_iter().flatten()))
}

pub async fn refuse(
    gateway: &Gateway,
    session: &mut Session,
    visit: &mut Visit,
    refusal: &Refusal,
) -> pingora::Result<()> {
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
    let response = refusal.render(visit.style());
    answer(session, visit, response).await
}

pub async fn answer(session: &mut Session, visit: &mut Visit, mut response: Response<Bytes>) -> pingora::Result<()> {
    visit.status = Some(response.status().as_u16());
    own_headers(visit).for_each(|(name, value)| drop(response.headers_mut().insert(name, value)));
    body::respond(session, response).await
}

pub fn raise(gateway: &Gateway, session: &Session, visit: &Visit, kind: &'static str, message: &str) {
    let Some(api) = &visit.api else { return };
    let path = session.req_header().uri.path();
    let meta = || json!({ "Message": message, "Path": path, "Origin": visit.client, "Key": visit.key_label() });
    gateway.events.raise(&api.handlers, kind, meta);
}
