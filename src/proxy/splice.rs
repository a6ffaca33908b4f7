//! Carries an upstream's response on in an event stream that the gateway has opened already.

use bytes::Bytes;
use pingora::Result;
use pingora::protocols::http::{HttpTask, ServerSession};
use tokio::sync::mpsc;

use super::event_stream;
use crate::protocol::http::headers;
use crate::protocol::mcp::{Object, message};
use crate::refusal::Refusal;

const MAX_ERROR_SIZE: usize = 64 << 10;

/// What becomes of the upstream's body.
enum Form {
    Awaited,
    Events,
    /// One message, which becomes the data of one event. Holds the event's start until there is data to send it with.
    Json(&'static [u8]),
    /// It is passed on if it turns out to be a JSON-RPC error.
    Failure(http::StatusCode, Vec<u8>),
}

/// Returns whether the response was complete. `id` is the call's.
pub async fn pump(session: &mut ServerSession, tasks: &mut mpsc::Receiver<HttpTask>, id: &str) -> Result<bool> {
    let mut form = Form::Awaited;
    loop {
        let task = tokio::select! {
            biased;
            task = tasks.recv() => task,
            () = tokio::time::sleep(event_stream::KEEP_ALIVE_INTERVAL), if matches!(form, Form::Awaited) => {
                event_stream::send(session, b"").await?;
                continue;
            }
            gone = event_stream::departure(session) => return Err(gone),
        };
        let is_end = match &task {
            None | Some(HttpTask::Failed(_)) if matches!(form, Form::Awaited) => {
                let failure = message::error(id, message::INTERNAL_ERROR, &Refusal::UpstreamFailed.to_string());
                event_stream::send(session, &failure).await?;
                break;
            }
            None | Some(HttpTask::Failed(_)) => return Ok(false),
            Some(task) => task.is_end(),
        };
        match (task, &mut form) {
            (Some(HttpTask::Header(head, _)), _) if !head.status.is_informational() => {
                let is_plain =
                    head.headers.get(http::header::CONTENT_ENCODING).is_none_or(|encoding| encoding == "identity");
                form = match head.status {
                    http::StatusCode::OK if is_plain && headers::is_event_stream(&head.headers) => Form::Events,
                    http::StatusCode::OK if is_plain => Form::Json(b"event: message\ndata: "),
                    status => Form::Failure(status, Vec::new()),
                };
            }
            (Some(HttpTask::Body(Some(chunk), _)), _) if chunk.is_empty() => {}
            (Some(HttpTask::Body(Some(chunk), _)), Form::Events) => event_stream::write(session, chunk).await?,
            (Some(HttpTask::Body(Some(chunk), _)), Form::Json([_, ..]))
                if chunk.trim_ascii().first().is_some_and(|first| *first != b'{') =>
            {
                form = Form::Failure(http::StatusCode::OK, Vec::new());
            }
            (Some(HttpTask::Body(Some(chunk), _)), Form::Json(start)) => {
                let data = [std::mem::take(start), &message::on_one_line(&chunk)[..]].concat();
                event_stream::write(session, data.into()).await?;
            }
            (Some(HttpTask::Body(Some(chunk), _)), Form::Failure(_, body)) if body.len() < MAX_ERROR_SIZE => {
                body.extend_from_slice(&chunk)
            }
            _ => {}
        }
        if is_end {
            break;
        }
    }
    match form {
        Form::Json([_, ..]) => event_stream::send(session, &as_error(id, http::StatusCode::OK, b"")).await?,
        Form::Json(_) => event_stream::write(session, Bytes::from_static(b"\n\n")).await?,
        Form::Failure(status, body) => event_stream::send(session, &as_error(id, status, &body)).await?,
        Form::Awaited | Form::Events => {}
    }
    event_stream::end(session).await?;
    while tasks.recv().await.is_some() {}
    Ok(true)
}

fn as_error(id: &str, status: http::StatusCode, body: &[u8]) -> Bytes {
    let body = Object::from_bytes(body).unwrap_or_default();
    match body.get("error").filter(|_| body.object("error").is_some_and(|error| error.get("code").is_some())) {
        Some(error) => message::response(id, "error", error),
        None => {
            message::error(id, message::INTERNAL_ERROR, &format!("The upstream answered {status}, and not in JSON-RPC"))
        }
    }
}
