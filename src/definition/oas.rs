//! Translates an OAS or MCP definition into the classic form, so that both spellings of a feature are one feature.
//! The translation is also the classic file that a Tyk node expects beside the OAS document.

mod examples;
pub mod import;
mod middleware;
mod security;
mod server;
mod switch;
mod translator;

use serde_json::{Value, json};

use super::classic::OasOnly;
use super::{Format, support};
use crate::base::document::{self, Invalid};
use translator::{Reader, Writer};

pub const EXTENSION: &str = "x-tyk-api-gateway";

const STREAMS: &str = "x-tyk-streaming";
/// An OAS definition has one version, without a name.
const VERSION: &str = "version_data.versions.";

pub struct Translation {
    pub classic: Value,
    pub oas_only: OasOnly,
    pub warnings: Vec<Invalid>,
    /// Where in the OAS document each classic field came from.
    origins: Vec<(String, String)>,
}

pub fn translate(document: &Value, format: Format) -> Result<Translation, Invalid> {
    let reader = Reader::default();
    let root = reader.root(document);
    let extension = root.get(EXTENSION);
    if extension.is_absent() {
        reader.finish()?;
        return Err(Invalid::new(EXTENSION, "expected this extension, which holds the gateway's settings"));
    }
    if !root.get("openapi").text().starts_with("3.") {
        return Err(Invalid::new("openapi", "expected an OpenAPI version such as \"3.0.3\""));
    }
    if document::member(document, STREAMS).is_some_and(document::is_switched_on) {
        return Err(Invalid::new(STREAMS, "Sluice does not run Tyk Streams").in_guard());
    }
    let version = json!({ "name": "", "use_extended_paths": true, "extended_paths": {} });
    let mut out =
        Writer::new(json!({ "is_oas": true, "version_data": { "not_versioned": true, "versions": { "": version } } }));
    if format == Format::Mcp {
        out.set("json_rpc_version", "2.0", &extension);
        out.set("application_protocol", "mcp", &extension);
    }
    let mut oas_only = OasOnly::default();
    server::info(&extension.get("info"), &mut out);
    server::server(&extension.get("server"), &mut out);
    server::upstream(&extension.get("upstream"), &mut out);
    server::error_overrides(&extension, &mut out);
    switch::check(&root, &extension.get("server.authentication"))?;
    security::authentication(&root, &extension.get("server.authentication"), &mut out);
    middleware::global(&extension.get("middleware.global"), &mut out);
    middleware::operations(&root, &extension.get("middleware"), format, &mut out, &mut oas_only);
    for section in
        ["server", "upstream", "middleware"].map(|name| root.get(name)).iter().filter(|section| !section.is_absent())
    {
        section.warn(format!("this has no effect outside {EXTENSION}"));
    }
    let mut warnings = reader.finish()?;

    for field in extension.leftovers() {
        let inside = field.path.get(EXTENSION.len() + 1..).unwrap_or_default().to_ascii_lowercase();
        let is_below =
            |sections: &[&str]| sections.iter().any(|section| inside.starts_with(&section.to_ascii_lowercase()));
        let is_exception =
            support::OAS_NOT_GUARDS.iter().any(|name| inside.ends_with(&format!(".{}", name.to_ascii_lowercase())));
        if field.is_on() && is_below(support::OAS_GUARDED_SECTIONS) && !is_exception {
            return Err(field.as_refusal());
        }
        warnings.extend(field.as_warning().filter(|_| !is_below(support::OAS_HARMLESS)));
    }
    let (classic, origins) = out.finish();
    oas_only.document = document::find(&classic["version_data"]["versions"][""], "extended_paths.validate_request")
        .map(|_| document.clone());
    Ok(Translation { classic, oas_only, warnings, origins })
}

impl Translation {
    /// The same fault, named as the OAS document names it.
    pub fn trace(&self, invalid: Invalid) -> Invalid {
        Invalid { field: self.origin(&invalid.field), ..invalid }
    }

    fn origin(&self, classic_field: &str) -> String {
        let holds = |outer: &str, inner: &str| {
            inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
        };
        let around =
            self.origins.iter().filter(|(field, _)| holds(field, classic_field)).max_by_key(|(field, _)| field.len());
        let within = || self.origins.iter().find(|(field, _)| holds(classic_field, field));
        around.or_else(within).map_or(classic_field, |(_, origin)| origin).to_owned()
    }
}
