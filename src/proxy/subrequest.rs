//! A second run through the proxy's hooks. It runs inside its parent's future, so it ends when the parent does.

use std::time::Duration;

use bytes::Bytes;
use http::{Response, header};
use pingora::http::RequestHeader;
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::proxy::Session;
use pingora::proxy::subrequest::{BodyMode, Ctx};
use tokio::sync::{Semaphore, mpsc};

use super::context::RequestContext;
use crate::base::{abort, deadline};
use crate::protocol::http::headers;
use crate::refusal::Refusal;

/// The subrequest sets deadlines of its own as soon as it runs.
const START_TIMEOUT: Duration = Duration::from_secs(60);

struct SubrequestState {
    request: RequestHeader,
    ctx: Box<RequestContext>,
}

/// In a subrequest, takes over the request and the context that the parent has prepared.
pub fn resume(session: &mut Session, ctx: &mut Box<RequestContext>) {
    let context = session.subrequest_ctx.as_mut().and_then(|context| context.user_ctx_mut());
    if let Some(state) = context.and_then(|context| context.downcast_mut::<Option<SubrequestState>>()?.take()) {
        *session.req_header_mut() = state.request;
        *ctx = state.ctx;
    }
}

/// Returns the subrequest, which tells whether it ended in time, and the channel that its response comes on.
pub async fn prepare(
    parent: &Session,
    mut request: RequestHeader,
    body: Bytes,
    ctx: Box<RequestContext>,
) -> Result<(impl Future<Output = bool> + use<>, mpsc::Receiver<HttpTask>), Refusal> {
    let had_body = request.remove_header(&header::TRANSFER_ENCODING).is_some()
        || request.headers.contains_key(header::CONTENT_LENGTH);
    if had_body || !body.is_empty() {
        request.insert_header(header::CONTENT_LENGTH, body.len()).map_err(|_| Refusal::Internal)?;
    }
    let context = Ctx::builder()
        .body_mode(BodyMode::ExpectBody)
        .user_ctx(Box::new(Some(SubrequestState { request, ctx })))
        .build();

    // A subrequest parses its parent's raw header again, which fails for HTTP/2. So it starts from a blank one.
    let mut blank =
        ServerSession::new_http1(Box::new(std::io::Cursor::new(b"GET / HTTP/1.1\r\nHost: sluice\r\n\r\n".to_vec())));
    blank.read_request().await.map_err(|_| Refusal::Internal)?;
    if let Some((blank, own)) = blank.digest_mut().zip(parent.digest()) {
        blank.clone_from(own);
    }
    let (subrequest, handle) =
        parent.subrequest_spawner.as_ref().ok_or(Refusal::Internal)?.create_subrequest(&blank, context);
    let to_subrequest = handle.tx;
    let from_subrequest = handle.rx;
    if !body.is_empty() {
        to_subrequest.try_send(HttpTask::Body(Some(body), true)).map_err(|_| Refusal::Internal)?;
    }
    let run = async move {
        let subrequest = abort::abortable(Box::pin(subrequest.run()));
        let is_in_time = matches!(deadline::enforce(START_TIMEOUT, subrequest).await, Some(Some(())));
        // The subrequest takes a closed channel for a client that has left.
        drop(to_subrequest);
        is_in_time
    };
    Ok((run, from_subrequest))
}

/// Why a response is incomplete.
pub fn failure(is_in_time: bool) -> Refusal {
    if is_in_time { Refusal::UpstreamFailed } else { Refusal::UpstreamTimeout }
}

/// The whole response, which takes a permit of `room` for each byte. An event stream is waited for only if it `ends`.
pub async fn fetch(
    parent: &Session,
    request: RequestHeader,
    body: Bytes,
    ctx: Box<RequestContext>,
    room: &Semaphore,
    ends: bool,
) -> Result<Response<Bytes>, Refusal> {
    let (run, mut tasks) = prepare(parent, request, body, ctx).await?;
    let collect = async {
        let mut response = Response::new(Vec::new());
        let mut is_complete = false;
        while let Some(task) = tasks.recv().await {
            is_complete |= task.is_end() && !matches!(task, HttpTask::Failed(_));
            match task {
                HttpTask::Header(head, _)
                    if !ends
                        && headers::is_event_stream(&head.headers)
                        && !head.headers.contains_key(header::CONTENT_LENGTH) =>
                {
                    return Err(Refusal::NotHeld("it is a stream"));
                }
                HttpTask::Header(head, _) => {
                    *response.status_mut() = head.status;
                    *response.headers_mut() = head.headers.clone();
                }
                HttpTask::Body(Some(chunk), _) => {
                    room.try_acquire_many(chunk.len() as u32)
                        .map_err(|_| Refusal::NotHeld("it is over the limit of 16 MiB"))?
                        .forget();
                    response.body_mut().extend_from_slice(&chunk);
                }
                _ => {}
            }
        }
        Ok(is_complete.then(|| response.map(Bytes::from)))
    };
    let (is_in_time, response) = tokio::try_join!(async { Ok(run.await) }, collect)?;
    response.ok_or(failure(is_in_time))
}
