//! JavaScript middleware and virtual endpoints: where a definition names them, and what they are given and give back.

use std::path::PathBuf;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{InboundRequest, endpoint_row, mock};
use crate::base::document::{self, AtField, Invalid};
use crate::config::Includes;
use crate::plugin::{EntryPoint, Language, Program};
use crate::protocol::http::headers::{self, HeaderEdit};
use crate::protocol::http::path::RequestPath;
use crate::protocol::http::query::{self, TooManyParameters};
use crate::refusal::json_response;

endpoint_row!(VirtualRow {
    response_function_name: String,
    function_source_type: String,
    function_source_uri: String,
    use_session: bool,
    proxy_on_error: bool,
});

/// A definition's `custom_middleware`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct MiddlewareSettings {
    driver: String,
    pre: Vec<Named>,
    post_key_auth: Vec<Named>,
    post: Vec<Named>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Named {
    disabled: bool,
    name: String,
    path: PathBuf,
    require_session: bool,
}

#[derive(Debug)]
pub struct Script {
    pub program: Program,
    pub sees_session: bool,
    /// For a virtual endpoint: whether a failure leaves the request to the upstream.
    pub yields_on_error: bool,
}

#[derive(Debug, Default)]
pub struct Middleware {
    pub pre: Vec<Script>,
    pub post_auth: Vec<Script>,
    pub post: Vec<Script>,
}

impl Middleware {
    /// Takes the scripts that the definition lists, and those in the API's folders under `middleware_path`.
    pub fn compile(settings: &MiddlewareSettings, api_id: &str, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let home = includes.config.middleware_path.join(api_id);
        if !in_folder(home.join("auth"), includes).is_empty() {
            return Err(Invalid::unsupported_guard("auth_check"));
        }
        let phase = |listed: &[Named], field: &str, folder: &str| {
            if listed.iter().any(|named| !named.disabled)
                && !matches!(settings.driver.as_str(), "" | "otto" | "javascript" | "goja")
            {
                return Err(Invalid::unsupported_guard("driver"));
            }
            let all = listed.iter().cloned().chain(in_folder(home.join(folder), includes)).collect::<Vec<_>>();
            let compile = |named: &Named| (!named.disabled).then(|| Script::middleware(named, includes)).transpose();
            Ok(document::each(&all, compile).at(field)?.into_iter().flatten().collect())
        };
        Ok(Self {
            pre: phase(&settings.pre, "pre", "pre")?,
            post_auth: phase(&settings.post_key_auth, "post_key_auth", "post_auth")?,
            post: phase(&settings.post, "post", "post")?,
        })
    }
}

fn in_folder(folder: PathBuf, includes: &Includes<'_>) -> Vec<Named> {
    let entries = std::fs::read_dir(folder).ok().filter(|_| !document::is_default(&includes.config.middleware_path));
    let mut files: Vec<_> = entries.into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "js"));
    files.sort();
    let named = |path: PathBuf| {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        Named { require_session: stem.ends_with("_with_session"), name: stem, path, disabled: false }
    };
    files.into_iter().map(named).collect()
}

impl Script {
    fn middleware(named: &Named, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let program = compile(EntryPoint::Request, &named.name, includes.file(&named.path).at("path")?, includes);
        let program =
            program.map_err(|invalid| Invalid::new("path", format_args!("{}: {invalid}", named.path.display())))?;
        Ok(Self { program, sees_session: named.require_session, yields_on_error: false })
    }

    pub fn endpoint(row: &VirtualRow, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let source = includes.source(&row.function_source_type, &row.function_source_uri);
        let program =
            source.and_then(|source| compile(EntryPoint::Endpoint, &row.response_function_name, source, includes));
        Ok(Self {
            program: program.at("function_source_uri")?,
            sees_session: row.use_session,
            yields_on_error: row.proxy_on_error,
        })
    }
}

fn compile(entry: EntryPoint, name: &str, source: String, includes: &Includes<'_>) -> Result<Program, Invalid> {
    if !includes.config.enable_jsvm {
        return Err("expected enable_jsvm in the configuration".into());
    }
    Program::compile(Language::JavaScript(entry, name.to_owned()), &source)
}

/// The `request` that a script is given. Its body must have been read.
pub fn describe(request: &InboundRequest<'_>) -> Result<Value, TooManyParameters> {
    let body = request.body_read().cloned().unwrap_or_default();
    let form = if request.media_type() == "application/x-www-form-urlencoded" { &body[..] } else { &[] };
    Ok(json!({
        "Method": request.method.as_str(), "Scheme": request.scheme(), "URL": request.url(), "RequestURI": request.url(),
        "Headers": headers::to_json(request.headers()), "SetHeaders": {}, "DeleteHeaders": [],
        "Params": query::to_json([request.query.as_bytes(), form])?, "AddParams": {}, "ExtendedParams": {}, "DeleteParams": [],
        "Body": String::from_utf8_lossy(&body), "IgnoreBody": false,
        "ReturnOverrides": { "ResponseCode": 0, "ResponseError": "", "ResponseBody": "", "ResponseHeaders": {} },
    }))
}

/// Carries out what middleware made of `given`. Returns its answer, if it has one.
pub fn apply(
    given: &Value,
    returned: &Value,
    request: &mut InboundRequest<'_>,
) -> Result<Option<Response<Bytes>>, String> {
    if !returned.is_object() {
        return Err("expected the result of ReturnData".to_owned());
    }
    let overrides = &returned["ReturnOverrides"];
    if overrides["ResponseCode"].as_f64().is_some_and(|code| code != 0.0) {
        let error = &overrides["ResponseError"];
        let body = &overrides["ResponseBody"];
        let mut answer = response(
            &overrides["ResponseCode"],
            &overrides["ResponseHeaders"],
            if document::is_switched_on(body) { body } else { error },
        )?;
        if answer.status() >= StatusCode::BAD_REQUEST && !document::is_switched_on(body) {
            let headers = std::mem::take(answer.headers_mut());
            answer = json_response(answer.status(), &json!({ "error": error }));
            answer.headers_mut().extend(headers);
        }
        return Ok(Some(answer));
    }

    let changed = |name| returned[name].as_str().filter(|_| returned[name] != given[name]);
    if let Some(url) = changed("URL") {
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let path = RequestPath::normalise(path, false).map_err(|invalid| format!("URL: {invalid}"))?;
        let below = path.below(request.listen_path());
        request.move_to(below).map_err(|refusal| format!("URL: {refusal}"))?;
        query.clone_into(&mut request.query);
    }
    if let Some(method) = changed("Method") {
        request.method = crate::base::outbound::method(method)?;
    }
    if let Some(body) = changed("Body").filter(|_| returned["IgnoreBody"] != true) {
        request.set_body(body.to_owned().into());
    }
    HeaderEdit::of_script(&returned["DeleteHeaders"], &returned["SetHeaders"])?.apply(request);
    change_parameters(returned, &mut request.query);
    Ok(None)
}

fn change_parameters(returned: &Value, query: &mut String) {
    let members = |name| returned[name].as_object().into_iter().flatten();
    let deleted = returned["DeleteParams"].as_array().into_iter().flatten().filter_map(Value::as_str);
    for name in deleted.chain(members("AddParams").map(|(name, _)| name.as_str())) {
        *query = query::without_parameter(query, name);
    }
    let extended = members("ExtendedParams")
        .flat_map(|(name, values)| values.as_array().into_iter().flatten().map(move |value| (name, value)));
    let added = members("AddParams").chain(extended).map(|(name, value)| (name, document::as_text(value)));
    form_urlencoded::Serializer::for_suffix(query, 0).extend_pairs(added);
}

pub fn response(code: &Value, headers: &Value, body: &Value) -> Result<Response<Bytes>, String> {
    let mut response = Response::new(document::as_text(body).into_owned().into());
    *response.status_mut() = mock::status(code.as_f64().unwrap_or_default() as u16, StatusCode::OK)?;
    HeaderEdit::of_script(&Value::Null, headers)?.apply(response.headers_mut());
    Ok(response)
}
