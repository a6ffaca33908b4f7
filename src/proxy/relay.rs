//! Forwarding through a subrequest: for a body that Pingora cannot replay, a stream that the gateway adds
//! notifications to, and a response that it transforms.

use bytes::Bytes;
use http::{Response, header};
use pingora::Result;
use pingora::protocols::http::HttpTask;
use pingora::proxy::Session;
use tokio::sync::{Semaphore, mpsc};

use super::context::RequestContext;
use super::notifications::Notifications;
use super::subrequest;
use crate::base::offload;
use crate::gateway::Gateway;
use crate::plugin::ScriptError;
use crate::protocol::mcp::filter::Unreadable;
use crate::protocol::mcp::filter::encoding::Decoder;
use crate::refusal::{Refusal, json_response};

const MAX_TRANSFORMED_SIZE: usize = 16 << 20;

pub async fn relay(
    session: &mut Session,
    ctx: &mut Box<RequestContext>,
    body: Bytes,
    notifications: Option<Box<Notifications>>,
) -> Result<()> {
    let stand_in = ctx.stand_in();
    let (run, mut tasks) =
        subrequest::prepare(session, session.req_header().clone(), body, std::mem::replace(ctx, stand_in)).await?;
    let pump = async {
        if super::event_stream::is_open(session) {
            return super::splice::pump(session, &mut tasks, &ctx.admission.rpc_id().to_string()).await;
        }
        pump(session, &mut tasks, notifications).await
    };
    match tokio::try_join!(async { Ok(run.await) }, pump)? {
        (_, true) => Ok(()),
        (is_in_time, false) => Err(subrequest::failure(is_in_time).into()),
    }
}

/// Writes the subrequest's response to the client. Returns whether it was complete.
async fn pump(
    session: &mut Session,
    tasks: &mut mpsc::Receiver<HttpTask>,
    mut notifications: Option<Box<Notifications>>,
) -> Result<bool> {
    loop {
        let mut ready = Vec::new();
        let next_notification = async {
            match &notifications {
                Some(notifications) => notifications.next().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            _ = tasks.recv_many(&mut ready, 8) => {}
            events = next_notification => ready.push(HttpTask::Body(Some(events), false)),
            gone = super::event_stream::departure(session) => return Err(gone),
        }
        if ready.is_empty() {
            return Ok(false);
        }
        if let Some(notifications) = &mut notifications {
            notifications.follow(&ready);
        }
        if session.write_response_tasks(ready).await? {
            while tasks.recv().await.is_some() {}
            return Ok(true);
        }
    }
}

/// The upstream's response, after the list filter and then the transforms.
pub async fn transform(
    gateway: &Gateway,
    session: &Session,
    ctx: &mut RequestContext,
    body: Bytes,
) -> Result<Response<Bytes>, Refusal> {
    let mut inner = ctx.stand_in();
    inner.exchange = ctx.exchange.take();
    ctx.accounting.hand_audit_to(&mut inner.accounting);
    inner.accounting.spans = ctx.accounting.spans.as_ref().map(|spans| spans.for_subrequest());
    let mut refusal = ctx.response.delegate_to(&mut inner.response);
    let room = Semaphore::new(MAX_TRANSFORMED_SIZE);
    let fetched = subrequest::fetch(session, session.req_header().clone(), body, inner, &room).await;
    if let Ok(refusal) = refusal.try_recv() {
        return Err(refusal);
    }
    let mut response = fetched?;
    let transforms =
        if response.body().is_empty() { Vec::new() } else { ctx.response.plan_or_default().take_transforms() };
    if !transforms.is_empty()
        && let Some(encoding) = response.headers_mut().remove(header::CONTENT_ENCODING)
    {
        let body = response.body().clone();
        let inflated = offload::run(ctx.admission.api_id(), false, move || inflate(body, encoding.as_bytes())).await?;
        *response.body_mut() = inflated.map_err(Refusal::UnreadableResponse)?;
    }
    for (transform, mut variables) in transforms {
        let transformed = transform
            .run(response.body(), Some(response.headers()), &mut variables, &gateway.workers, ctx.admission.api_id())
            .await;
        let (body, edit) = match transformed {
            Err(ScriptError::Threw(_)) if !response.status().is_success() => return Ok(without_page(response)),
            transformed => transformed.map_err(|failure| ctx.script_failed(&failure))?,
        };
        *response.body_mut() = body;
        response.headers_mut().remove(header::ETAG);
        edit.apply(response.headers_mut());
    }
    ctx.response.plan_or_default().cache_whole(&gateway.responses, &response);
    Ok(response)
}

/// For an upstream that compresses although it was asked not to. The decoder keeps the result within 16 MiB.
fn inflate(body: Bytes, encoding: &[u8]) -> std::result::Result<Bytes, Unreadable> {
    let Some(mut decoder) = Decoder::for_encoding(encoding)? else { return Ok(body) };
    let mut plain = Vec::new();
    decoder.feed(&body, |piece| {
        plain.extend_from_slice(piece);
        Ok(())
    })?;
    decoder.finish().map(|()| plain.into())
}

/// For an error page that a transform cannot read. It keeps its status, and loses what the transform might have removed.
fn without_page(page: Response<Bytes>) -> Response<Bytes> {
    let (mut head, _) = page.into_parts();
    let reason = head.status.canonical_reason().unwrap_or_default();
    let (own, body) = json_response(head.status, &serde_json::json!({ "error": reason })).into_parts();
    head.headers.remove(header::ETAG);
    head.headers.extend(own.headers);
    Response::from_parts(head, body)
}
