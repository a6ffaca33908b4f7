//! Protected-resource metadata (RFC 9728), by which an MCP client finds out where to log in.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use serde::Deserialize;
use serde_json::json;

use crate::base::document::{AtField, Invalid};
use crate::config::Config;
use crate::protocol::http::headers;
use crate::refusal::json_response;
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
    pub fn compile(settings: &MetadataSettings, config: &Config) -> Result<Option<Self>, Invalid> {
        if settings.enabled && settings.authorization_servers.is_empty() {
            return Err(Invalid::new("authorization_servers", "expected at least one URL"));
        }
        let path = match settings.well_known_path.trim_matches('/') {
            "" => WELL_KNOWN.to_owned(),
            own => format!("/{own}"),
        };
        let resource = VariableText::compile(&settings.resource, config).at("resource")?;
        Ok(settings.enabled.then(|| Self { path, resource, settings: settings.clone() }))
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

    pub(super) fn challenge(&self, request: &InboundRequest<'_>) -> HeaderValue {
        let url = format!("{}{}{}", origin(request), request.listen_path(), self.path)
            .replace('"', "%22")
            .replace('\\', "%5C");
        headers::value(&format!("Bearer realm=\"tyk\", resource_metadata=\"{url}\""))
    }
}

fn origin(request: &InboundRequest<'_>) -> String {
    format!("{}://{}", request.scheme(), headers::host(request.session.req_header()))
}
