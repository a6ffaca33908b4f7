//! Gives a plain OpenAPI document the gateway's extension, or changes the one that it has.

use serde_json::{Value, json};

use super::EXTENSION;
use super::middleware::METHODS;
use crate::base::document::{self, Invalid, member_mut};

const MAX_URL_LENGTH: usize = 8192;

/// `option` gives the request's parameters, under Tyk's names.
pub fn extend(document: &mut Value, option: impl Fn(&str) -> Option<String>) -> Result<(), Invalid> {
    let switch = |name| {
        option(name)
            .map(|text| text.parse::<bool>().map_err(|_| Invalid::new(name, "expected true or false")))
            .transpose()
    };
    let mut extension = match document::member(document, EXTENSION) {
        Some(existing) => existing.clone(),
        None => fresh_extension(document, option("upstreamURL").is_some())?,
    };
    for (name, field) in
        [("apiID", "info.id"), ("upstreamURL", "upstream.url"), ("listenPath", "server.listenPath.value")]
    {
        if let Some(value) = option(name) {
            *member_mut(&mut extension, field) = value.into();
        }
    }
    if let Some(domain) = option("customDomain") {
        *member_mut(&mut extension, "server.customDomain") = json!({ "enabled": true, "name": domain });
    }
    if let Some(is_on) = switch("authentication")? {
        let required = document["security"][0].as_object().filter(|schemes| !schemes.is_empty());
        if is_on && required.is_none() {
            return Err(Invalid::new("security", "expected a security requirement to import"));
        }
        *member_mut(&mut extension, "server.authentication.enabled") = is_on.into();
        for name in required.into_iter().flat_map(|schemes| schemes.keys()) {
            *member_mut(child(member_mut(&mut extension, "server.authentication.securitySchemes"), name), "enabled") =
                is_on.into();
        }
    }

    let allows = switch("allowList")?;
    let validates = switch("validateRequest")?;
    let mocks = switch("mockResponse")?;
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        let has_shared_parameters = item["parameters"].is_array();
        let operations = item
            .as_object_mut()
            .into_iter()
            .flatten()
            .filter(|(method, operation)| METHODS.contains(&method.as_str()) && operation.is_object());
        for (method, operation) in operations {
            let takes_input =
                has_shared_parameters || operation["parameters"].is_array() || operation["requestBody"].is_object();
            let has_responses = operation["responses"]
                .as_object()
                .is_some_and(|all| all.keys().any(|code| code.parse::<u16>().is_ok()));
            let wanted = [
                ("allow", allows.map(|is_on| json!({ "enabled": is_on }))),
                (
                    "validateRequest",
                    validates
                        .filter(|_| takes_input)
                        .map(|is_on| json!({ "enabled": is_on, "errorResponseCode": 422 })),
                ),
                (
                    "mockResponse",
                    mocks
                        .filter(|_| has_responses)
                        .map(|is_on| json!({ "enabled": is_on, "fromOASExamples": { "enabled": is_on } })),
                ),
            ];
            for (middleware, settings) in wanted.into_iter().filter_map(|(name, settings)| Some((name, settings?))) {
                let id = operation["operationId"]
                    .as_str()
                    .map_or_else(|| format!("{}{}", path.trim_start_matches('/'), method.to_uppercase()), String::from);
                *member_mut(child(member_mut(&mut extension, "middleware.operations"), &id), middleware) = settings;
                operation["operationId"] = id.into();
            }
        }
    }
    *member_mut(document, EXTENSION) = extension;
    Ok(())
}

/// Like [`member_mut`], for a name that may have a dot in it.
fn child<'a>(parent: &'a mut Value, name: &str) -> &'a mut Value {
    if !parent.is_object() {
        *parent = json!({});
    }
    &mut parent[name]
}

fn fresh_extension(document: &Value, has_upstream: bool) -> Result<Value, Invalid> {
    let server = &document["servers"][0];
    let mut url = server["url"].as_str().unwrap_or_default().to_owned();
    for (name, variable) in server["variables"].as_object().into_iter().flatten() {
        let placeholder = format!("{{{name}}}");
        let default = document::as_text(&variable["default"]);
        if url.len() + url.matches(&placeholder).count() * default.len() > MAX_URL_LENGTH {
            return Err(Invalid::new("servers[0].url", format_args!("expected at most {MAX_URL_LENGTH} bytes")));
        }
        url = url.replace(&placeholder, &default);
    }
    if !has_upstream && !url.contains("://") {
        return Err(Invalid::new("servers[0].url", "expected an absolute URL, or the parameter upstreamURL"));
    }
    Ok(json!({
        "info": { "name": document["info"]["title"], "state": { "active": true } },
        "upstream": { "url": url },
        "server": { "listenPath": { "value": "/", "strip": true } },
    }))
}
