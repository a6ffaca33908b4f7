//! Protected-resource metadata (RFC 9728), by which an MCP client finds out where to log in.

use std::collections::BTreeSet;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use serde::Deserialize;
use serde_json::json;

use crate::base::document::{AtField, Invalid};
use crate::config::Config;
use crate::protocol::http::headers;
use crate::refusal::{Denial, Refusal, json_response};
use crate::traffic::InboundRequest;
use crate::traffic::variables::{VariableText, Variables};

pub const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct MetadataSettings {
    enabled: bool,
    well_known_path: String,
    resource: String,
    authorization_servers: Vec<String>,
    scopes_supported: Vec<String>,
}

#[derive(Debug)]
pub struct ResourceMetadata {
    /// Tyk's place for the document, below the listen path.
    pub path: String,
    resource: VariableText,
    settings: MetadataSettings,
}

impl ResourceMetadata {
    /// Without scopes of its own, the document names those that are mapped to policies.
    pub fn compile<'a>(
        settings: &MetadataSettings,
        mapped_scopes: impl Iterator<Item = &'a String>,
        config: &Config,
    ) -> Result<Option<Self>, Invalid> {
        if settings.enabled && settings.authorization_servers.is_empty() {
            return Err(Invalid::new("authorization_servers", "expected at least one URL"));
        }
        let path = match settings.well_known_path.trim_matches('/') {
            "" => WELL_KNOWN.to_owned(),
            own => format!("/{own}"),
        };
        let resource = VariableText::compile(&settings.resource, config).at("resource")?;
        let mut settings = settings.clone();
        if settings.scopes_supported.is_empty() {
            settings.scopes_supported.extend(mapped_scopes.collect::<BTreeSet<_>>().into_iter().cloned());
        }
        Ok(settings.enabled.then_some(Self { path, resource, settings }))
    }

    /// Without a `resource` in the definition, that is `path` at the host that the client asked for.
    pub fn document(&self, request: &InboundRequest<'_>, path: &str) -> Response<Bytes> {
        let MetadataSettings { resource, authorization_servers, scopes_supported, .. } = &self.settings;
        let mut variables = Variables::default();
        // With too many parameters, the variables stay empty.
        let _ = variables.describe_request(request, &[], "");
        let resource =
            if resource.is_empty() { format!("{}{path}", origin(request)) } else { self.resource.render(&variables) };
        let mut document = json!({ "resource": resource, "authorization_servers": authorization_servers, "bearer_methods_supported": ["header"] });
        if !scopes_supported.is_empty() {
            document["scopes_supported"] = json!(scopes_supported);
        }
        let mut response = json_response(StatusCode::OK, &document);
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        response
    }

    pub(super) fn challenge(&self, request: &InboundRequest<'_>, refusal: &Refusal) -> HeaderValue {
        let url = format!("{}{}{}", origin(request), request.listen_path(), self.path)
            .replace('"', "%22")
            .replace('\\', "%5C");
        let error = match refusal {
            Refusal::MissingKey => String::new(),
            Refusal::Credential(Denial::JwtPolicy(_)) if !self.settings.scopes_supported.is_empty() => {
                let scopes = self.settings.scopes_supported.join(" ").replace(['"', '\\'], "");
                format!(", error=\"insufficient_scope\", scope=\"{scopes}\"")
            }
            _ => ", error=\"invalid_token\"".to_owned(),
        };
        headers::value(&format!("Bearer realm=\"tyk\", resource_metadata=\"{url}\"{error}"))
    }
}

fn origin(request: &InboundRequest<'_>) -> String {
    format!("{}://{}", request.scheme(), headers::host(request.session.req_header()))
}
