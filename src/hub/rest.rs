//! An HTTP API with an OpenAPI document, answering as an MCP server would.

use std::sync::Arc;

use base64::prelude::*;
use bytes::Bytes;
use http::{HeaderValue, header};
use serde_json::{Value, json};

use super::Failure;
use super::connection::Outgoing;
use super::http_client::{HttpRequest, HttpResponse};
use super::link::Endpoint;
use crate::base::{document, offload};
use crate::protocol::http::headers;
use crate::protocol::mcp::message;
use crate::protocol::openapi::RestTools;
use crate::refusal::Refusal;

const MAX_ANSWER_SIZE: usize = 4 << 20;
/// Checking more than this would hold up the thread's other requests.
const INLINE_SIZE: usize = 32 << 10;

pub fn greeting(endpoint: &Endpoint) -> Value {
    json!({ "capabilities": { "tools": {} }, "serverInfo": { "name": endpoint.api.id, "version": env!("CARGO_PKG_VERSION") } })
}

/// The response to one request. `own_headers` are the gateway's.
pub async fn answer(
    endpoint: &Endpoint,
    tools: &Arc<RestTools>,
    request: &Outgoing<'_>,
    own_headers: http::HeaderMap,
) -> Result<Bytes, Failure> {
    let Outgoing { method, params, .. } = *request;
    let id = &request.id.to_string();
    match method {
        "tools/list" => return Ok(message::result(id, &tools.list)),
        "tools/call" => {}
        _ => return Ok(message::error(id, message::METHOD_NOT_FOUND, "Method not found")),
    }
    let api = &endpoint.api;
    let name = params.text("name").unwrap_or_default().into_owned();
    let arguments = params.get("arguments").filter(|json| *json != "null").unwrap_or("{}").to_owned();
    let is_small = arguments.len() <= INLINE_SIZE;
    let tools = tools.clone();
    let prepare = move || match document::parse_strictly(arguments.as_bytes()) {
        Ok(arguments) => tools.call(&name, &arguments),
        Err(error) => Some(Err(error.to_string())),
    };
    let mut call = match offload::run(&api.id, is_small, prepare).await.map_err(Refusal::from)? {
        Some(Ok(call)) => call,
        Some(Err(objection)) => {
            return Ok(message::tool_error(id, &format!("The arguments are not valid: {objection}")));
        }
        None => return Ok(message::error(id, message::INVALID_PARAMS, "Unknown tool")),
    };

    let target = api.upstream.choose(&endpoint.transports.gateway.http_clients.registries).await?;
    let uri = api.upstream.request_target(&target, &call.path, &call.query);
    call.headers.extend(own_headers);
    call.headers.insert(header::ACCEPT, HeaderValue::from_static("application/json, */*;q=0.8"));
    let is_repeatable = call.method.is_safe();
    let request = HttpRequest {
        api,
        target: &target,
        method: call.method,
        uri: &uri,
        headers: call.headers,
        body: call.body,
        is_repeatable,
    };
    let mut response = endpoint.send(request).await?;
    Ok(match response.body(MAX_ANSWER_SIZE).await {
        Ok(body) => message::result(id, &result_of(&response, &body).to_string()),
        Err(failure) => message::tool_error(id, &format!("HTTP {}, but {failure}", response.status)),
    })
}

fn result_of(response: &HttpResponse, body: &[u8]) -> Value {
    let status = response.status;
    let media_type = headers::media_type(&response.headers);
    let text = |text: String| json!({ "type": "text", "text": text });
    let content = match str::from_utf8(body) {
        _ if !status.is_success() => text(format!("HTTP {status}\n{}", String::from_utf8_lossy(body))),
        Ok("") => text(format!("HTTP {status}")),
        Ok(body) => text(body.to_owned()),
        Err(_) if media_type.starts_with("image/") => {
            json!({ "type": "image", "data": BASE64_STANDARD.encode(body), "mimeType": media_type })
        }
        Err(_) if media_type.starts_with("text/") => text(String::from_utf8_lossy(body).into_owned()),
        Err(_) => {
            text(format!("HTTP {status}, with {} bytes of {media_type} that are neither text nor an image", body.len()))
        }
    };
    json!({ "content": [content], "isError": !status.is_success() })
}
