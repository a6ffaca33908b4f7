//! A response that is held whole, for transforms and hooks to change.

use bytes::Bytes;
use http::{Method, Response, header};
use pingora::proxy::Session;
use serde_json::json;
use tokio::sync::Semaphore;

use super::context::RequestContext;
use super::list_filter::ListFilter;
use super::response_plan::BodyStep;
use super::{error_pages, event_stream, subrequest};
use crate::base::offload;
use crate::gateway::Gateway;
use crate::plugin::ScriptError;
use crate::plugin::hook::{HookInput, Stage};
use crate::protocol::mcp::filter::Unreadable;
use crate::protocol::mcp::filter::encoding::Decoder;
use crate::refusal::{Refusal, json_response};

const MAX_SIZE: usize = 16 << 20;

/// The upstream's response, after the list filter and then the steps of the plan.
pub async fn fetch(
    gateway: &Gateway,
    session: &Session,
    ctx: &mut RequestContext,
    body: Bytes,
) -> Result<Response<Bytes>, Refusal> {
    let steps = ctx.response.plan_or_default().take_body_steps();
    let is_hook = |step: &BodyStep| matches!(step, BodyStep::Hook { .. });
    let has_hooks = steps.iter().any(is_hook);
    // Many MCP servers answer every call with an event stream, which ends with the result.
    let is_call = ctx.admission.is_mcp() && session.req_header().method == Method::POST;
    let takes_events = is_call && steps.iter().all(is_hook) && !event_stream::is_open(session);

    let mut response = exchange(session, ctx, body, takes_events).await?;
    if !response.body().is_empty()
        && let Some(encoding) = response.headers_mut().remove(header::CONTENT_ENCODING)
    {
        let body = response.body().clone();
        let inflated = offload::run(ctx.admission.api_id(), false, move || inflate(body, encoding.as_bytes())).await?;
        *response.body_mut() = inflated.map_err(Refusal::UnreadableResponse)?;
    }
    error_pages::replace_whole(gateway, &session.req_header().headers, ctx, &mut response).await;
    for step in steps {
        apply(step, &mut response, gateway, ctx).await.map_err(|failure| ctx.script_failed(&failure))?;
    }
    if has_hooks {
        ListFilter::filter_answer(ctx.admission.accesses(), &gateway.pins, &mut response)?;
    }
    ctx.response.plan_or_default().cache_whole(&gateway.responses, &response);
    Ok(response)
}

async fn exchange(
    session: &Session,
    ctx: &mut RequestContext,
    body: Bytes,
    takes_events: bool,
) -> Result<Response<Bytes>, Refusal> {
    let mut inner = ctx.stand_in();
    inner.exchange = ctx.exchange.take();
    ctx.accounting.hand_audit_to(&mut inner.accounting);
    inner.accounting.spans = ctx.accounting.spans.as_ref().map(|spans| spans.for_subrequest());
    let mut refusal = ctx.response.delegate_to(&mut inner.response);
    let room = Semaphore::new(MAX_SIZE);
    let fetched = subrequest::fetch(session, session.req_header().clone(), body, inner, &room, takes_events).await;
    refusal.try_recv().map_or(fetched, Err)
}

async fn apply(
    step: BodyStep,
    response: &mut Response<Bytes>,
    gateway: &Gateway,
    ctx: &mut RequestContext,
) -> Result<(), ScriptError> {
    match step {
        BodyStep::Transform(..) if response.body().is_empty() => {}
        BodyStep::Transform(transform, mut variables) => {
            let workers = &gateway.plugins.workers;
            let head = Some(response.headers());
            match transform.run(response.body(), head, &mut variables, workers, ctx.admission.api_id()).await {
                Ok((body, edit)) => {
                    *response.body_mut() = body;
                    edit.apply(response.headers_mut());
                }
                Err(ScriptError::Threw(_)) if !response.status().is_success() => replace_page(response),
                Err(failure) => return Err(failure),
            }
            response.headers_mut().remove(header::ETAG);
        }
        BodyStep::Hook { hook, request, session } => {
            ctx.response.plan_or_default().edit_headers_now(response.headers_mut());
            let input = HookInput {
                stage: Stage::Response,
                request: &request,
                session: session.as_ref(),
                response: Some(response),
            };
            if let Some(Ok(changed)) = gateway.plugins.call(&hook, &input, &()).await?.answer {
                *response = changed;
            }
        }
    }
    Ok(())
}

/// For an error page that a transform cannot read. It keeps its status, and loses what the transform might have removed.
fn replace_page(page: &mut Response<Bytes>) {
    let reason = page.status().canonical_reason().unwrap_or_default();
    let (head, body) = json_response(page.status(), &json!({ "error": reason })).into_parts();
    page.headers_mut().extend(head.headers);
    *page.body_mut() = body;
}

/// For an upstream that compresses although it was asked not to. The decoder keeps the result within 16 MiB.
fn inflate(body: Bytes, encoding: &[u8]) -> Result<Bytes, Unreadable> {
    let Some(mut decoder) = Decoder::for_encoding(encoding)? else { return Ok(body) };
    let mut plain = Vec::new();
    decoder.feed(&body, |piece| {
        plain.extend_from_slice(piece);
        Ok(())
    })?;
    decoder.finish().map(|()| plain.into())
}
