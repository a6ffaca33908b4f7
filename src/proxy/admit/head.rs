//! A request's header as it arrives: checked, and left with one reading.

use http::{HeaderValue, header};
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;

use crate::protocol::http::exchange::ExchangeKind;
use crate::protocol::http::headers;
use crate::refusal::Refusal;

pub const MAX_SIZE: usize = 64 << 10;

pub fn check(request: &RequestHeader) -> Result<(), Refusal> {
    if headers::size(&request.headers) + request.raw_path().len() > MAX_SIZE {
        return Err(Refusal::HeaderTooLarge { limit: MAX_SIZE });
    }
    if !request.raw_path_is_utf8() {
        return Err(Refusal::bad_request("The path and the query must be UTF-8"));
    }
    Ok(())
}

/// HTTP/2 may send each cookie by itself, and HTTP/1 allows one line only.
pub fn join_cookies(request: &mut RequestHeader) {
    let crumbs: Vec<_> = request.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1 {
        let joined = crumbs.join(&b"; "[..]);
        let _ = request.insert_header(header::COOKIE, joined);
    }
}

/// Leaves no `Upgrade` but a WebSocket's, since nothing that follows a switch of protocols is judged.
pub fn settle_kind(session: &mut ServerSession) -> ExchangeKind {
    let has_body = !session.is_body_empty();
    let request = session.req_header_mut();
    let kind = ExchangeKind::of(&request.method, request.version, &request.headers, has_body);
    if request.headers.contains_key(header::UPGRADE) {
        request.remove_header(&header::UPGRADE);
    }
    if kind == ExchangeKind::WebSocket {
        let _ = request.insert_header(header::UPGRADE, "websocket");
    }
    kind
}
