//! Forwarding through a subrequest, for a body that Pingora cannot replay.
//!
//! The subrequest is a second pass through the proxy's hooks. It runs inside its parent's future, so it ends when
//! the parent does.

use std::time::Duration;

use bytes::Bytes;
use http::header;
use pingora::http::RequestHeader;
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::proxy::Session;
use pingora::proxy::subrequest::{BodyMode, Ctx};
use pingora::{Error, ErrorType, Result};
use tokio::sync::mpsc;

use super::visit::Visit;
use crate::refusal::Refusal;
use crate::watch;

/// The subrequest sets deadlines of its own as soon as it runs.
const START_TIMEOUT: Duration = Duration::from_secs(60);

struct Handover {
    request: RequestHeader,
    visit: Box<Visit>,
}

/// In a subrequest, takes over what the parent admitted. Returns whether this is one.
pub fn resume(session: &mut Session, visit: &mut Box<Visit>) -> bool {
    let context = session.subrequest_ctx.as_mut().and_then(|context| context.user_ctx_mut());
    let Some(handover) = context.and_then(|context| context.downcast_mut::<Option<Handover>>()?.take()) else {
        return false;
    };
    *session.req_header_mut() = handover.request;
    *visit = handover.visit;
    true
}

pub async fn relay(session: &mut Session, visit: &mut Box<Visit>, body: Bytes) -> Result<()> {
    let mut request = session.req_header().clone();
    if request.remove_header(&header::TRANSFER_ENCODING).is_some() || !body.is_empty() {
        request.insert_header(header::CONTENT_LENGTH, body.len())?;
    }
    let stand_in = Box::new(visit.stand_in());
    let handover = Some(Handover { request, visit: std::mem::replace(visit, stand_in) });
    let context = Ctx::builder().body_mode(BodyMode::ExpectBody).user_ctx(Box::new(handover)).build();
    // A subrequest parses its parent's raw header again, which fails for HTTP/2. So it starts from a blank one.
    let mut blank =
        ServerSession::new_http1(Box::new(std::io::Cursor::new(b"GET / HTTP/1.1\r\nHost: sluice\r\n\r\n".to_vec())));
    blank.read_request().await?;
    if let Some((blank, own)) = blank.digest_mut().zip(session.digest()) {
        blank.clone_from(own);
    }
    let spawner = session.subrequest_spawner.as_ref().ok_or(Refusal::Internal)?;
    let (subrequest, mut handle) = spawner.create_subrequest(&blank, context);
    if !body.is_empty() {
        handle.tx.try_send(HttpTask::Body(Some(body), true)).map_err(|_| Refusal::Internal)?;
    }

    let run = async { Ok(watch::supervise(START_TIMEOUT, subrequest.run()).await.is_some()) };
    match tokio::try_join!(run, pump(session, &mut handle.rx))? {
        (_, true) => Ok(()),
        (false, _) => Err(Refusal::UpstreamTimeout.into()),
        (true, _) => Err(Refusal::UpstreamFailed.into()),
    }
}

/// Writes the subrequest's response to the client. Returns whether it was complete.
async fn pump(session: &mut Session, tasks: &mut mpsc::Receiver<HttpTask>) -> Result<bool> {
    loop {
        let mut ready = Vec::new();
        tokio::select! {
            biased;
            _ = tasks.recv_many(&mut ready, 8) => {}
            gone = session.read_body_or_idle(true) => {
                return Err(gone.err().unwrap_or_else(|| Error::new(ErrorType::ConnectionClosed)).into_down());
            }
        }
        if ready.is_empty() {
            return Ok(false);
        }
        if session.write_response_tasks(ready).await? {
            while tasks.recv().await.is_some() {}
            return Ok(true);
        }
    }
}
