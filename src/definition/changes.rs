//! What one version of an API changes in requests and responses.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::Method;
use serde::Deserialize;

use super::paths::VersionSettings;
use super::version::CompileContext;
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound;
use crate::config::Config;
use crate::traffic::header_changes::{HeaderChanges, HeaderRow};
use crate::traffic::hooks::VirtualEndpoint;
use crate::traffic::rewrite::Rewrite;
use crate::traffic::transform::Transform;
use crate::traffic::{Endpoints, MatchOptions, Purpose};

/// An entry of `response_processors`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Processor {
    name: String,
    options: ProcessorOptions,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct ProcessorOptions {
    add_headers: BTreeMap<String, String>,
    remove_headers: Vec<String>,
}

#[derive(Debug)]
pub struct Changes {
    pub request: MessageChanges,
    pub response: MessageChanges,
    pub rewrites: Endpoints<Rewrite>,
    pub methods: Endpoints<Method>,
    pub virtual_endpoints: Endpoints<VirtualEndpoint>,
}

#[derive(Debug)]
pub struct MessageChanges {
    pub everywhere: Vec<Arc<HeaderChanges>>,
    pub headers: Endpoints<HeaderChanges>,
    pub templates: Endpoints<Transform>,
    pub filters: Endpoints<Transform>,
}

impl Processor {
    /// Body transforms need no processor: listing them on an endpoint is enough.
    pub(super) fn compile_all(processors: &[Processor], config: &Config) -> Result<Vec<Arc<HeaderChanges>>, Invalid> {
        let compile = |Self { name, options }: &Self| match name.as_str() {
            "header_injector" | "response_body_transform" | "response_body_transform_jq" => {
                HeaderChanges::compile(&options.remove_headers, &options.add_headers, config).at("options")
            }
            _ => Err(Invalid::unsupported_guard("name")),
        };
        Ok(document::each(processors, compile)?
            .into_iter()
            .filter(|changes| !changes.is_empty())
            .map(Arc::new)
            .collect())
    }
}

impl Changes {
    pub(super) fn compile(
        settings: &VersionSettings,
        matching: MatchOptions,
        context: CompileContext<'_>,
    ) -> Result<Option<Self>, Invalid> {
        let paths = &settings.extended_paths;
        let includes = context.includes;
        let config = context.includes.config;
        let global = |is_off: bool, removed, set| {
            let changes = (!is_off).then(|| HeaderChanges::compile(removed, set, config)).transpose()?;
            Ok::<Vec<_>, Invalid>(changes.filter(|changes| !changes.is_empty()).map(Arc::new).into_iter().collect())
        };
        let headers =
            |row: &HeaderRow| HeaderChanges::compile(&row.delete_headers, &row.add_headers, config).at("add_headers");
        let changing = matching.to(Purpose::Change);
        let request = MessageChanges {
            everywhere: global(
                settings.global_headers_disabled,
                &settings.global_headers_remove,
                &settings.global_headers,
            )
            .at("global_headers")?,
            headers: changing.compile(&paths.transform_headers, headers).at("extended_paths.transform_headers")?,
            templates: changing
                .compile(&paths.transform, |row| Transform::request_template(row, includes))
                .at("extended_paths.transform")?,
            filters: changing.compile(&paths.transform_jq, Transform::jq).at("extended_paths.transform_jq")?,
        };
        let own = global(
            settings.global_response_headers_disabled,
            &settings.global_response_headers_remove,
            &settings.global_response_headers,
        );
        let response = MessageChanges {
            everywhere: [context.processors, &own.at("global_response_headers")?].concat(),
            headers: changing
                .compile(&paths.transform_response_headers, headers)
                .at("extended_paths.transform_response_headers")?,
            templates: changing
                .compile(&paths.transform_response, |row| Transform::response_template(row, includes))
                .at("extended_paths.transform_response")?,
            filters: changing
                .compile(&paths.transform_jq_response, Transform::jq)
                .at("extended_paths.transform_jq_response")?,
        };
        let changes = Self {
            request,
            response,
            rewrites: matching
                .compile(&paths.url_rewrites, |row| Rewrite::compile(row, config))
                .at("extended_paths.url_rewrites")?,
            methods: matching
                .compile(&paths.method_transforms, |row| outbound::method(&row.to_method).at("to_method"))
                .at("extended_paths.method_transforms")?,
            virtual_endpoints: matching
                .compile(&paths.virtual_endpoints, |row| context.hooks.endpoint(row))
                .at("extended_paths.virtual")?,
        };
        let is_empty = changes.request.is_empty()
            && changes.response.is_empty()
            && changes.rewrites.is_empty()
            && changes.methods.is_empty()
            && changes.virtual_endpoints.is_empty();
        Ok((!is_empty).then_some(changes))
    }
}

impl MessageChanges {
    fn is_empty(&self) -> bool {
        self.everywhere.is_empty() && self.headers.is_empty() && self.templates.is_empty() && self.filters.is_empty()
    }
}
