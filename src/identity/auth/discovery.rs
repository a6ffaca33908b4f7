//! Protected-resource metadata (RFC 9728), by which an MCP client finds out where to log in.

use std::collections::BTreeSet;

use http::HeaderValue;
use serde::Deserialize;
use serde_json::json;

use super::Mirror;
use crate::base::document::{AtField, Invalid};
use crate::config::Config;
use crate::protocol::http::headers;
use crate::refusal::{Denial, Refusal};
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
    /// Set when the definition names no authorization server, and so leaves that to its upstream.
    pub mirror: Option<Mirror>,
}

impl ResourceMetadata {
    /// Without scopes of its own, the document names those that are mapped to policies.
    pub fn compile<'a>(
        settings: &MetadataSettings,
        mapped_scopes: impl Iterator<Item = &'a String>,
        config: &Config,
    ) -> Result<Option<Self>, Invalid> {
        let mirror = settings.authorization_servers.is_empty().then(|| Mirror::new(&settings.resource));
        let path = match settings.well_known_path.trim_matches('/') {
            "" => WELL_KNOWN.to_owned(),
            own => format!("/{own}"),
        };
        let resource = VariableText::compile(&settings.resource, config).at("resource")?;
        let mut settings = settings.clone();
        if settings.scopes_supported.is_empty() {
            settings.scopes_supported.extend(mapped_scopes.collect::<BTreeSet<_>>().into_iter().cloned());
        }
        Ok(settings.enabled.then_some(Self { path, resource, settings, mirror }))
    }

    /// Without a `resource` in the definition, that is `path` at the host that the client asked for.
    pub fn document(&self, request: &InboundRequest<'_>, path: &str) -> serde_json::Value {
        let MetadataSettings { resource, authorization_servers, scopes_supported, .. } = &self.settings;
        let mut variables = Variables::default();
        // With too many parameters, the variables stay empty.
        let _ = variables.describe_request(request, &[], "");
        let resource =
            if resource.is_empty() { format!("{}{path}", request.origin()) } else { self.resource.render(&variables) };
        let mut document = json!({ "resource": resource, "authorization_servers": authorization_servers, "bearer_methods_supported": ["header"] });
        if !scopes_supported.is_empty() {
            document["scopes_supported"] = json!(scopes_supported);
        }
        document
    }

    /// Where a refused client is sent. For MCP, the place ends in the path that was called, which the document must then name.
    pub fn url(&self, request: &InboundRequest<'_>, is_mcp: bool) -> String {
        let is_named_as_called = is_mcp && (self.settings.resource.is_empty() || self.mirror.is_some());
        let called = Some(request.below.encoded()).filter(|path| is_named_as_called && *path != "/");
        let url = format!("{}{}{}{}", request.origin(), request.listen_path(), self.path, called.unwrap_or_default());
        url.replace('"', "%22").replace('\\', "%5C")
    }

    pub(super) fn challenge(&self, request: &InboundRequest<'_>, refusal: &Refusal, is_mcp: bool) -> HeaderValue {
        let url = self.url(request, is_mcp);
        let error = match refusal {
            Refusal::MissingKey => String::new(),
            Refusal::Credential(Denial::JwtPolicy(_)) if !self.settings.scopes_supported.is_empty() => {
                let scopes = self.settings.scopes_supported.join(" ").replace(['"', '\\'], "");
                format!(", error=\"insufficient_scope\", scope=\"{scopes}\"")
            }
            Refusal::Credential(Denial::NoRole(_)) => ", error=\"insufficient_scope\"".to_owned(),
            _ => ", error=\"invalid_token\"".to_owned(),
        };
        headers::value(&format!("Bearer realm=\"tyk\", resource_metadata=\"{url}\"{error}"))
    }
}
