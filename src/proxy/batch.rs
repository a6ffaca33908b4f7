//! Batches. Each request of one goes through the whole gateway as a subrequest, and only to the batch's own API.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use http::{Response, StatusCode, header};
use pingora::http::RequestHeader;
use pingora::proxy::Session;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::context::RequestContext;
use super::subrequest;
use crate::base::document::{self, AtField, Invalid};
use crate::base::{offload, outbound};
use crate::protocol::http::headers;
use crate::refusal::{Refusal, Style, json_response};

const MAX_REQUESTS: usize = 100;
/// Room for that many requests with all the headers that a request may have.
const MAX_VALUES: usize = 30_000;
const CONCURRENT_REQUESTS: usize = 10;
/// For all of a batch's responses together.
const MAX_RESPONSES_SIZE: usize = 16 << 20;
/// Parsing more than this would hold up the thread's other requests.
const INLINE_SIZE: usize = 64 << 10;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Batch {
    requests: Vec<Item>,
    suppress_parallel_execution: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Item {
    pub method: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub relative_url: String,
}

impl Batch {
    pub fn parse(json: &[u8]) -> Result<Self, Invalid> {
        let batch: Self = document::read(&document::parse_within(json, MAX_VALUES)?)?;
        if batch.requests.len() > MAX_REQUESTS {
            return Err(Invalid::new("requests", format_args!("expected at most {MAX_REQUESTS}")));
        }
        Ok(batch)
    }
    /// The replies are in the order of the requests.
    pub async fn run<'a>(
        &'a self,
        send: impl FnMut((usize, &'a Item)) -> BoxFuture<'a, Result<Value, Invalid>>,
    ) -> Result<Vec<Value>, Invalid> {
        let at_once = if self.suppress_parallel_execution { 1 } else { CONCURRENT_REQUESTS };
        futures::stream::iter(self.requests.iter().enumerate().map(send).collect::<Vec<_>>())
            .buffered(at_once)
            .try_collect()
            .await
    }
}

impl Item {
    pub fn reply(&self, status: StatusCode, headers: Value, body: &[u8]) -> Value {
        json!({ "relative_url": self.relative_url, "code": status.as_u16(), "headers": headers, "body": String::from_utf8_lossy(body) })
    }

    /// Where the request is from and where it goes are the batch's to say, and not the item's.
    fn header(&self, listen_path: &str, batch: &RequestHeader) -> Result<RequestHeader, Invalid> {
        let target = format!("{listen_path}/{}", self.relative_url.trim_start_matches('/'));
        let target = target
            .parse::<http::uri::PathAndQuery>()
            .map_err(|_| Invalid::new("relative_url", "expected a path, with its special characters escaped"))?;
        let mut request =
            RequestHeader::build(outbound::method(&self.method).at("method")?, target.as_str().as_bytes(), None)
                .map_err(|error| error.to_string())?;
        let is_forwarding = |name: &http::HeaderName| name.as_str().starts_with("x-forwarded-") || name == "x-real-ip";
        let is_of_connection = |name: &http::HeaderName| {
            headers::is_framing(name)
                || [header::HOST, header::CONNECTION, header::UPGRADE, header::EXPECT].contains(name)
        };
        let own = outbound::headers(&self.headers).at("headers")?;
        let kept = own.iter().filter(|(name, _)| !is_forwarding(name) && !is_of_connection(name));
        for (name, value) in kept.chain(batch.headers.iter().filter(|(name, _)| is_forwarding(name))) {
            let _ = request.append_header(name, value);
        }
        let _ = request.insert_header(header::HOST, headers::host(batch));
        Ok(request)
    }
}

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
    let requests = document::each(&batch.requests, |item| item.header(listen_path, session.req_header()))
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
            )
            .await;
            let response = response.unwrap_or_else(|refusal| refusal.render(Style::Plain));
            Ok(item.reply(response.status(), headers::to_json(response.headers()), response.body()))
        })
    });
    Ok(json_response(StatusCode::OK, &replies.await.map_err(malformed)?.into()))
}
