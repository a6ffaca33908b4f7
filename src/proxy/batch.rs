//! Batches. Each request of one goes through the whole gateway as a subrequest, and only to the batch's own API.

use bytes::Bytes;
use http::{Response, StatusCode, header};
use pingora::http::RequestHeader;
use pingora::proxy::Session;
use tokio::sync::Semaphore;

use super::context::RequestContext;
use super::subrequest;
use crate::base::document::{self, AtField, Invalid};
use crate::base::{offload, outbound};
use crate::protocol::http::headers;
use crate::refusal::{Refusal, Style, json_response};
use crate::traffic::batch::{Batch, Item};

/// For all of a batch's responses together.
const MAX_RESPONSES_SIZE: usize = 16 << 20;
/// Parsing more than this would hold up the thread's other requests.
const INLINE_SIZE: usize = 64 << 10;

pub async fn answer(
    session: &Session,
    ctx: &RequestContext,
    listen_path: &str,
    body: &Bytes,
) -> Result<Response<Bytes>, Refusal> {
    let malformed = |invalid: Invalid| Refusal::bad_request(format!("Batch request malformed: {invalid}"));
    let body = body.clone();
    let batch = offload::run(ctx.admission.api_id(), body.len() <= INLINE_SIZE, move || Batch::parse(&body))
        .await?
        .map_err(malformed)?;
    let requests = document::each(&batch.requests, |item| header_of(item, listen_path, session.req_header()))
        .at("requests")
        .map_err(malformed)?;
    let api = ctx.admission.api().ok_or(Refusal::Internal)?;
    let room = &Semaphore::new(MAX_RESPONSES_SIZE);
    let requests = &requests;
    let replies = batch.run(|(index, item)| {
        Box::pin(async move {
            let response = subrequest::fetch(
                session,
                requests[index].clone(),
                item.body.clone().into(),
                RequestContext::for_batch_item(api.clone()),
                room,
                false,
            )
            .await;
            let response = response.unwrap_or_else(|refusal| refusal.render(Style::Plain));
            Ok(item.reply(response.status(), headers::to_json(response.headers()), response.body()))
        })
    });
    Ok(json_response(StatusCode::OK, &replies.await.map_err(malformed)?.into()))
}

/// Where the request is from and where it goes are the batch's to say, and not the item's.
fn header_of(item: &Item, listen_path: &str, batch: &RequestHeader) -> Result<RequestHeader, Invalid> {
    let target = format!("{listen_path}/{}", item.relative_url.trim_start_matches('/'));
    let target = target
        .parse::<http::uri::PathAndQuery>()
        .map_err(|_| Invalid::new("relative_url", "expected a path, with its special characters escaped"))?;
    let mut request =
        RequestHeader::build(outbound::method(&item.method).at("method")?, target.as_str().as_bytes(), None)
            .map_err(|error| error.to_string())?;
    let is_forwarding = |name: &http::HeaderName| name.as_str().starts_with("x-forwarded-") || name == "x-real-ip";
    let is_of_connection = |name: &http::HeaderName| {
        headers::is_framing(name) || [header::HOST, header::CONNECTION, header::UPGRADE, header::EXPECT].contains(name)
    };
    let own = outbound::headers(&item.headers).at("headers")?;
    let kept = own.iter().filter(|(name, _)| !is_forwarding(name) && !is_of_connection(name));
    for (name, value) in kept.chain(batch.headers.iter().filter(|(name, _)| is_forwarding(name))) {
        let _ = request.append_header(name, value);
    }
    let _ = request.insert_header(header::HOST, headers::host(batch));
    Ok(request)
}
