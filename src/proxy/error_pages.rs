//! Gives errors the form that the operator has chosen. Those of an MCP API keep the one that its clients read.

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode, header};
use pingora::http::ResponseHeader;
use pingora::protocols::http::{HttpTask, ServerSession};
use tokio::sync::mpsc;

use super::context::RequestContext;
use crate::definition::Api;
use crate::gateway::{Gateway, Snapshot};
use crate::protocol::http::headers::Headers;
use crate::refusal::{Custom, Refusal};
use crate::traffic::errors::{Errors, MATCHED_SIZE, Replacement};

fn api_of(ctx: &RequestContext) -> Option<&Api> {
    ctx.admission.api().filter(|_| !ctx.admission.is_mcp()).map(|api| &**api)
}

fn errors<'a>(gateway: &'a Gateway, snapshot: &'a Snapshot, api: &'a Api, request: &'a HeaderMap) -> Errors<'a> {
    Errors { pages: &snapshot.error_pages, own: &api.error_overrides, request, workers: &gateway.plugins.workers }
}

fn is_error(status: StatusCode) -> bool {
    status >= StatusCode::BAD_REQUEST
}

pub async fn render(
    gateway: &Gateway,
    request: &HeaderMap,
    ctx: &RequestContext,
    refusal: &Refusal,
) -> Response<Bytes> {
    match api_of(ctx) {
        Some(api) => errors(gateway, &gateway.snapshot(), api, request).of_refusal(refusal).await,
        None => refusal.render(ctx.admission.refusal_style(request)),
    }
}

/// If so, the request needs a subrequest, whose parent can hold the header back.
pub fn need_bodies(snapshot: &Snapshot, ctx: &RequestContext) -> bool {
    ctx.admission.api().is_some_and(|api| snapshot.error_pages.reads_bodies(&api.error_overrides))
        && !ctx.admission.is_mcp()
}

async fn choose(
    gateway: &Gateway,
    request: &HeaderMap,
    ctx: &RequestContext,
    status: StatusCode,
    body: &[u8],
) -> Option<Replacement> {
    errors(gateway, &gateway.snapshot(), api_of(ctx)?, request).of_upstream(status, body).await
}

/// Goes by an upstream's header alone. Fails with the answer to send, if that has another body.
pub async fn replace_by_header(
    gateway: &Gateway,
    session: &ServerSession,
    ctx: &mut RequestContext,
    head: &mut ResponseHeader,
) -> Result<(), Refusal> {
    if session.is_subrequest() && need_bodies(&gateway.snapshot(), ctx) {
        return Ok(());
    }
    let Some(replacement) = choose(gateway, &session.req_header().headers, ctx, head.status, &[]).await else {
        return Ok(());
    };
    replacement.headers.apply(head);
    if let Some(text) = replacement.body {
        return Err(Refusal::Verbatim(Box::new(Custom {
            status: replacement.status,
            headers: head.headers.clone(),
            text,
        })));
    }
    set_status(head, replacement.status);
    ctx.accounting.responded(head.status, &head.headers);
    Ok(())
}

/// For a response that is held whole.
pub async fn replace_whole(
    gateway: &Gateway,
    request: &HeaderMap,
    ctx: &RequestContext,
    response: &mut Response<Bytes>,
) {
    if is_error(response.status())
        && need_bodies(&gateway.snapshot(), ctx)
        && let Some(replacement) = choose(gateway, request, ctx, response.status(), response.body()).await
    {
        *response.status_mut() = replacement.status;
        replacement.headers.apply(response.headers_mut());
        if let Some(body) = replacement.body {
            *response.body_mut() = body;
        }
    }
}

/// `ready` has the first tasks of a subrequest. If they begin an error, as many more are added as a rule may read.
pub async fn replace_relayed(
    gateway: &Gateway,
    request: &HeaderMap,
    ctx: &RequestContext,
    ready: &mut Vec<HttpTask>,
    tasks: &mut mpsc::Receiver<HttpTask>,
) {
    let Some(at) = ready.iter().position(|task| matches!(task, HttpTask::Header(head, _) if is_error(head.status)))
    else {
        return;
    };
    let mut body = Vec::new();
    let mut seen = at;
    loop {
        for task in &ready[seen..] {
            if let HttpTask::Body(Some(chunk), _) = task {
                body.extend_from_slice(chunk);
            }
        }
        seen = ready.len();
        if body.len() >= MATCHED_SIZE || ready.iter().any(HttpTask::is_end) || tasks.recv_many(ready, 8).await == 0 {
            break;
        }
    }
    let HttpTask::Header(head, is_end) = &mut ready[at] else { return };
    let Some(replacement) = choose(gateway, request, ctx, head.status, &body).await else { return };
    set_status(head, replacement.status);
    replacement.headers.apply(&mut **head);
    if let Some(body) = replacement.body {
        head.unset(&header::TRANSFER_ENCODING);
        head.set(header::CONTENT_LENGTH, body.len().into());
        *is_end = false;
        ready.truncate(at + 1);
        ready.push(HttpTask::Body(Some(body), true));
        // The rest of the upstream's body has nowhere to go.
        tasks.close();
    }
}

fn set_status(head: &mut ResponseHeader, status: StatusCode) {
    let _ = head.set_status(status);
    let _ = head.set_reason_phrase(None);
}
