//! A hook on the gRPC plugin server: the message that it is sent, and what is taken from its reply.

mod messages;
mod server;

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{HeaderMap, Response};
use serde_json::{Value, json};

use super::hook::{self, HookApi, HookInput, HookOutput, HookRequest, Identity, Overrides, RequestChanges, Stage};
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound;
use crate::protocol::http::headers::{self, HeaderEdit};
use crate::protocol::http::query::{self, TooManyParameters};
use messages::{Header, MiniRequest, Object, ResponseObject, ReturnOverrides, SessionState};
pub use server::PluginServer;

pub fn message(
    name: &str,
    is_raw_only: bool,
    api: &HookApi,
    input: &HookInput<'_>,
) -> Result<Object, TooManyParameters> {
    let text = |body: &Bytes| str::from_utf8(body).ok().filter(|_| !is_raw_only).unwrap_or_default().to_owned();
    let request = input.request;
    let (_, query) = request.url.split_once('?').unwrap_or_default();
    // In reverse, so that the first value of each name stays.
    let parameters = query::pairs([query.as_bytes()])?.into_iter().rev();
    let session = input.session.map(session_state);
    let response = input.response.map(|response| ResponseObject {
        status_code: response.status().as_u16().into(),
        raw_body: response.body().clone(),
        body: text(response.body()),
        headers: first_values(response.headers()),
        multivalue_headers: all_values(response.headers()),
    });
    let spec = [
        ("APIID", api.id.clone()),
        ("OrgID", api.org_id.clone()),
        ("bundle_hash", api.bundle_hash.clone()),
        ("config_data", json!(api.config_data).to_string()),
    ];
    Ok(Object {
        hook_type: hook_type(input.stage),
        hook_name: name.to_owned(),
        request: Some(MiniRequest {
            headers: first_values(&request.headers),
            body: text(&request.body),
            raw_body: request.body.clone(),
            url: request.url.clone(),
            params: parameters.map(|(name, value)| (name.into(), value.into())).collect(),
            return_overrides: Some(ReturnOverrides { response_code: -1, ..ReturnOverrides::default() }),
            method: request.method.to_string(),
            request_uri: request.request_uri.clone(),
            scheme: request.scheme.to_owned(),
            ..MiniRequest::default()
        }),
        metadata: session.as_ref().map(|session| session.metadata.clone()).unwrap_or_default(),
        session,
        spec: spec.map(|(name, value)| (name.to_owned(), value)).into(),
        response,
    })
}

fn hook_type(stage: Stage) -> i32 {
    match stage {
        Stage::Pre => 1,
        Stage::Post | Stage::Endpoint => 2,
        Stage::PostAuth => 3,
        Stage::Auth => 4,
        Stage::Response => 5,
    }
}

fn session_state(session: &Value) -> SessionState {
    let mut session = session.clone();
    for value in session["meta_data"].as_object_mut().into_iter().flat_map(|meta| meta.values_mut()) {
        *value = document::as_text(value).into_owned().into();
    }
    document::read(&session).unwrap_or_default()
}

fn first_values(head: &HeaderMap) -> BTreeMap<String, String> {
    head.keys().filter_map(|name| Some((headers::canonical(name), headers::text(head.get(name)?)))).collect()
}

fn all_values(head: &HeaderMap) -> Vec<Header> {
    let header =
        |name| Header { key: headers::canonical(name), values: head.get_all(name).iter().map(headers::text).collect() };
    head.keys().map(header).collect()
}

pub fn output(reply: Object, input: &HookInput<'_>) -> Result<HookOutput, Invalid> {
    let mut output = HookOutput::default();
    if let Some(given) = input.response {
        let response = reply.response.ok_or("expected a response")?;
        output.answer = Some(Ok(changed_response(response, given).at("response")?));
        return Ok(output);
    }
    let mut request = reply.request.ok_or("expected a request")?;
    if let Some(overrides) = request.return_overrides.take().filter(|overrides| overrides.response_code > 0) {
        output.answer = Some(read_overrides(overrides).at("return_overrides")?.into_answer());
        return Ok(output);
    }
    output.changes = changes(request, input.request).at("request")?;
    if let Some(mut session) = reply.session.filter(|_| input.stage == Stage::Auth) {
        session.metadata.extend(reply.metadata);
        let token = session.metadata.get("token").filter(|token| !token.is_empty()).cloned();
        output.identity = token.is_some().then(|| Identity { token, session: document::write(&session) });
    }
    Ok(output)
}

fn read_overrides(overrides: ReturnOverrides) -> Result<Overrides, &'static str> {
    let is_bare_error =
        overrides.response_code >= 400 && !overrides.override_error && overrides.response_body.is_empty();
    Ok(Overrides {
        status: hook::status(overrides.response_code.into())?,
        headers: HeaderEdit::of_script(&Value::Null, &json!(overrides.headers))?,
        error: overrides.response_error,
        body: if is_bare_error { "Key not authorised".to_owned() } else { overrides.response_body },
        is_verbatim: overrides.override_error,
    })
}

fn changes(request: MiniRequest, given: &HookRequest) -> Result<RequestChanges, Invalid> {
    let method = Some(request.method).filter(|method| !method.is_empty() && method != given.method.as_str());
    // As in Tyk, the URL gives only the path. The query changes through the parameters.
    let path = request.url.split('?').next().unwrap_or_default();
    let query = given.url.find('?').map_or("", |start| &given.url[start..]);
    Ok(RequestChanges {
        url: Some(format!("{path}{query}")).filter(|url| !path.is_empty() && *url != given.url),
        method: method.map(|method| outbound::method(&method)).transpose().at("method")?,
        body: Some(request.raw_body).filter(|body| *body != given.body),
        headers: HeaderEdit::of_script(&json!(request.delete_headers), &json!(request.set_headers))
            .at("set_headers")?,
        removed_parameters: request.delete_params.into_iter().chain(request.add_params.keys().cloned()).collect(),
        added_parameters: request.add_params.into_iter().collect(),
    })
}

/// A plugin edits either list of headers. If it has touched the plain one, that decides which headers there are.
fn changed_response(reply: ResponseObject, given: &Response<Bytes>) -> Result<Response<Bytes>, Invalid> {
    let mut all: BTreeMap<_, _> =
        reply.multivalue_headers.into_iter().map(|header| (header.key, header.values)).collect();
    if reply.headers != first_values(given.headers()) || all.is_empty() {
        all.retain(|name, _| reply.headers.contains_key(name));
        for (name, first) in reply.headers {
            let values = all.entry(name).or_default();
            values.splice(..values.len().min(1), [first]);
        }
    }
    outbound::check_header_count(all.values().map(Vec::len).sum())?;
    let mut response = Response::new(reply.raw_body);
    *response.status_mut() = hook::status(reply.status_code.into()).at("status_code")?;
    for (name, values) in &all {
        let name = outbound::header_name(name).at("headers")?;
        for value in values {
            // Bytes that are not UTF-8 do not survive as text.
            let untouched = given.headers().get_all(&name).iter().find(|given| headers::text(given) == *value);
            response.headers_mut().append(name.clone(), untouched.cloned().unwrap_or_else(|| headers::value(value)));
        }
    }
    Ok(response)
}
