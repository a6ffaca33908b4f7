//! A hook in JavaScript: the objects that it is given, and those that it gives back.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::hook::{self, HookApi, HookInput, HookOutput, HookRequest, Identity, Overrides, RequestChanges, Stage};
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound;
use crate::protocol::http::headers::{self, HeaderEdit};
use crate::protocol::http::query::{self, TooManyParameters};

/// As in Go, the names of all these members are read in any letter case.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Returned {
    request: Option<ReturnedRequest>,
    response: Option<ReturnedResponse>,
    session_meta: Value,
    session: Option<Map<String, Value>>,
    auth_value: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ReturnedRequest {
    url: Option<String>,
    method: Option<String>,
    body: Value,
    ignore_body: bool,
    set_headers: Value,
    delete_headers: Value,
    add_params: Map<String, Value>,
    extended_params: Map<String, Value>,
    delete_params: Vec<String>,
    return_overrides: ReturnOverrides,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ReturnOverrides {
    response_code: i64,
    response_error: Value,
    response_body: Value,
    response_headers: Value,
    override_error: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ReturnedResponse {
    code: i64,
    headers: Value,
    body: Value,
}

/// The `request`, the `session` and the `config`.
pub fn arguments(
    api: &HookApi,
    HookInput { request, session, .. }: &HookInput<'_>,
) -> Result<Value, TooManyParameters> {
    let (_, query) = request.url.split_once('?').unwrap_or_default();
    let is_form = headers::media_type(&request.headers) == "application/x-www-form-urlencoded";
    let form = if is_form { &request.body[..] } else { &[] };
    let request = json!({
        "Method": request.method.as_str(), "Scheme": request.scheme,
        "URL": request.url, "RequestURI": request.request_uri,
        "Headers": headers::to_json(&request.headers), "SetHeaders": {}, "DeleteHeaders": [],
        "Params": query::to_json([query.as_bytes(), form])?, "AddParams": {}, "ExtendedParams": {}, "DeleteParams": [],
        "Body": String::from_utf8_lossy(&request.body), "IgnoreBody": false,
        "ReturnOverrides": {
            "ResponseCode": 0, "ResponseError": "", "ResponseBody": "", "ResponseHeaders": {}, "OverrideError": false,
        },
    });
    let session = session.cloned().unwrap_or_else(|| json!({ "meta_data": {} }));
    Ok(json!([request, session, config(api)]))
}

pub fn config(api: &HookApi) -> Value {
    json!({ "APIID": api.id, "OrgID": api.org_id, "config_data": api.config_data })
}

pub fn output(returned: &Value, input: &HookInput<'_>) -> Result<HookOutput, Invalid> {
    let returned: Returned = document::read(returned)?;
    let mut output = HookOutput::default();
    if let Some(session) = input.session {
        let wanted = returned.session_meta.as_object().into_iter().flatten();
        let changed = wanted.filter(|(name, value)| session["meta_data"][name.as_str()] != **value);
        output.meta = changed.map(|(name, value)| (name.clone(), value.clone())).collect();
    }
    if input.stage == Stage::Endpoint {
        let response = returned.response.ok_or("expected the result of TykJsResponse")?;
        let overrides = ReturnOverrides {
            response_code: if response.code == 0 { 200 } else { response.code },
            response_headers: response.headers,
            response_body: response.body,
            override_error: true,
            ..ReturnOverrides::default()
        };
        output.answer = Some(overrides.read().at("Response")?.into_answer());
        return Ok(output);
    }
    let request = returned.request.ok_or("expected the result of ReturnData")?;
    if request.return_overrides.response_code != 0 {
        output.answer = Some(request.return_overrides.read().at("ReturnOverrides")?.into_answer());
        return Ok(output);
    }
    output.changes = request.changes(input.request)?;
    let token = Some(returned.auth_value).filter(|token| !token.is_empty());
    output.identity = returned.session.map(|session| Identity { token, session: session.into() });
    Ok(output)
}

impl ReturnOverrides {
    fn read(&self) -> Result<Overrides, &'static str> {
        Ok(Overrides {
            status: hook::status(self.response_code)?,
            headers: HeaderEdit::of_script(&Value::Null, &self.response_headers)?,
            error: document::as_text(&self.response_error).into_owned(),
            body: document::as_text(&self.response_body).into_owned(),
            is_verbatim: self.override_error,
        })
    }
}

impl ReturnedRequest {
    fn changes(self, given: &HookRequest) -> Result<RequestChanges, Invalid> {
        // A body that is not text was shown with gaps, and stays whole unless the script writes another.
        let body = self.body.as_str().filter(|body| !self.ignore_body && *body != String::from_utf8_lossy(&given.body));
        let method = self.method.filter(|method| method != given.method.as_str());
        let mut changes = RequestChanges {
            url: self.url.filter(|url| *url != given.url),
            method: method.map(|method| outbound::method(&method)).transpose().at("Method")?,
            body: body.map(|body| body.to_owned().into()),
            headers: HeaderEdit::of_script(&self.delete_headers, &self.set_headers).at("SetHeaders")?,
            removed_parameters: self.delete_params,
            added_parameters: Vec::new(),
        };
        for (name, value) in self.add_params {
            changes.removed_parameters.push(name.clone());
            changes.added_parameters.push((name, document::as_text(&value).into_owned()));
        }
        for (name, values) in &self.extended_params {
            let values = values.as_array().into_iter().flatten();
            changes.added_parameters.extend(values.map(|value| (name.clone(), document::as_text(value).into_owned())));
        }
        Ok(changes)
    }
}
