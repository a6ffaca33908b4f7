//! An event stream of the gateway's own, with one JSON-RPC message in each event.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode, Version, header};
use pingora::http::ResponseHeader;
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::{Error, ErrorType, Result};

use super::context::RequestContext;
use super::reply;
use crate::gateway::Gateway;
use crate::protocol::http::headers::Headers;
use crate::protocol::mcp::message;

/// Proxies and clients give up on a response that is silent for long.
pub const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(15);

/// Writes the header. From then on, the stream is cut if its caller is no longer admitted.
pub async fn open(gateway: &Gateway, session: &mut ServerSession, ctx: &mut RequestContext) -> Result<()> {
    ctx.response.register_stream(&gateway.streams, ctx.admission.accesses());
    open_unreviewed(session, ctx).await
}

/// For one who watches the caller's rights itself.
pub async fn open_unreviewed(session: &mut ServerSession, ctx: &mut RequestContext) -> Result<()> {
    let mut head = ResponseHeader::build(StatusCode::OK, Some(8))?;
    head.set(header::CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    head.set(header::CACHE_CONTROL, HeaderValue::from_static("no-cache, no-transform"));
    head.insert_header("x-accel-buffering", "no")?;
    match session.req_header().version {
        Version::HTTP_11 => head.set(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        Version::HTTP_2 => {}
        _ => session.set_keepalive(None),
    }
    reply::add_own_headers(ctx, &mut head);
    ctx.accounting.responded(head.status, &head.headers);
    if let Some(api) = ctx.admission.api() {
        ctx.accounting.opened_stream(&api.metrics, ctx.arrival.started().elapsed());
    }
    session.set_read_timeout(None);
    session.response_duplex_vec(vec![HttpTask::Header(Box::new(head), false)]).await.map(drop)
}

pub fn is_open(session: &ServerSession) -> bool {
    session.response_written().is_some_and(|head| !head.status.is_informational())
}

/// An empty message becomes a comment, which keeps the stream alive.
pub async fn send(session: &mut ServerSession, json: &[u8]) -> Result<()> {
    let event = if json.is_empty() {
        b":\n\n".to_vec()
    } else {
        [b"event: message\ndata: ", &message::on_one_line(json)[..], b"\n\n"].concat()
    };
    write(session, event.into()).await
}

/// For bytes that are events already.
pub async fn write(session: &mut ServerSession, events: Bytes) -> Result<()> {
    session.response_duplex_vec(vec![HttpTask::Body(Some(events), false)]).await.map(drop)
}

pub async fn end(session: &mut ServerSession) -> Result<()> {
    session.response_duplex_vec(vec![HttpTask::Body(None, true)]).await.map(drop)
}

/// Ready once the client has left.
pub async fn departure(session: &mut ServerSession) -> Box<Error> {
    let gone = session.read_body_or_idle(true).await;
    gone.err().unwrap_or_else(|| Error::new(ErrorType::ConnectionClosed)).into_down()
}
