//! The extension's `middleware` section: for the whole API, for operations, and for MCP primitives.

use serde_json::{Value, json};

use super::translator::{Node, Writer};
use super::{VERSION, examples};
use crate::base::document;
use crate::definition::Format;
use crate::definition::classic::{OasOnly, Primitive};
use crate::limits::Rate;
use crate::protocol::mcp::Kind;

pub const METHODS: [&str; 8] = ["get", "put", "post", "delete", "options", "head", "patch", "trace"];

pub const HOOK_FIELDS: [(&str, &str); 4] = [
    ("functionName", "name"),
    ("path", "path"),
    ("requireSession", "require_session"),
    ("rawBodyOnly", "raw_body_only"),
];

pub fn global(global: &Node<'_>, out: &mut Writer) {
    out.copy(global, "", &[("skipRateLimit", "disable_rate_limit"), ("skipQuota", "disable_quota")]);
    out.copy(
        global,
        "",
        &[("skipQuotaReset", "dont_set_quota_on_create"), ("contextVariables.enabled", "enable_context_vars")],
    );
    out.copy(global, VERSION, &[("ignoreCase.enabled", "ignore_endpoint_case")]);
    let logs = global.enabled("trafficLogs");
    out.set("do_not_track", logs.is_none(), global);
    if let Some(logs) = logs {
        out.copy(&logs, "", &[("tagHeaders", "tag_headers")]);
        out.set("expire_analytics_after", logs.get("customRetentionPeriod").seconds(), &logs);
    }
    if let Some(limit) = global.enabled("requestSizeLimit") {
        out.copy(&limit, VERSION, &[("value", "global_size_limit")]);
    }
    if let Some(cors) = global.enabled("cors") {
        out.copy(
            &cors,
            "CORS",
            &[("enabled", "enable"), ("allowedOrigins", "allowed_origins"), ("allowedMethods", "allowed_methods")],
        );
        out.copy(
            &cors,
            "CORS",
            &[("allowedHeaders", "allowed_headers"), ("exposedHeaders", "exposed_headers"), ("maxAge", "max_age")],
        );
        out.copy(
            &cors,
            "CORS",
            &[
                ("allowCredentials", "allow_credentials"),
                ("optionsPassthrough", "options_passthrough"),
                ("debug", "debug"),
            ],
        );
    }
    if let Some(cache) = global.enabled("cache") {
        let section = "cache_options";
        out.copy(
            &cache,
            section,
            &[("enabled", "enable_cache"), ("timeout", "cache_timeout"), ("cacheByHeaders", "cache_by_headers")],
        );
        out.copy(
            &cache,
            section,
            &[("cacheAllSafeRequests", "cache_all_safe_requests"), ("cacheResponseCodes", "cache_response_codes")],
        );
        out.copy(&cache, section, &[("enableUpstreamCacheControl", "enable_upstream_cache_control")]);
        out.copy(&cache, section, &[("controlTTLHeaderName", "cache_control_ttl_header")]);
    }
    for (name, field) in
        [("transformRequestHeaders", "global_headers"), ("transformResponseHeaders", "global_response_headers")]
    {
        if let Some(headers) = global.enabled(name) {
            out.set(&format!("{VERSION}.{field}"), headers.get("add").pairs("name", "value"), &headers.get("add"));
            out.copy(&headers, VERSION, &[("remove", &format!("{field}_remove"))]);
        }
    }
    plugins(global, out);
}

fn plugins(global: &Node<'_>, out: &mut Writer) {
    let settings = global.get("pluginConfig");
    if let Some(data) = settings.enabled("data") {
        out.copy(&data, "", &[("value", "config_data")]);
    }
    if let Some(bundle) = settings.enabled("bundle") {
        out.copy(&bundle, "", &[("path", "custom_middleware_bundle")]);
    }
    let hooks = [
        ("prePlugin", "pre"),
        ("postAuthenticationPlugin", "post_key_auth"),
        ("postPlugin", "post"),
        ("responsePlugin", "response"),
    ];
    out.copy(&settings, "custom_middleware", &[("driver", "driver")]);
    for (name, hook) in hooks {
        let listed = [global.get(&format!("{name}s")), global.get(name).get("plugins")];
        for plugin in listed.iter().flat_map(Node::items).filter_map(Node::if_enabled) {
            let entry = out.push(&format!("custom_middleware.{hook}"), json!({}), &plugin);
            out.copy(&plugin, &entry, &HOOK_FIELDS);
        }
    }
}

pub fn operations(root: &Node<'_>, middleware: &Node<'_>, format: Format, out: &mut Writer, oas_only: &mut OasOnly) {
    let mut unmatched = middleware.get("operations").members();
    let mut paths = root.get("paths").members();
    // The first match wins, so `/a/b` goes before `/a/{x}`, and both before `/a`.
    paths.sort_by_key(|(path, _)| {
        (std::cmp::Reverse(path.matches('/').count()), path.matches('{').count(), std::cmp::Reverse(path.len()))
    });
    for (path, item) in paths.iter().filter(|(path, _)| !path.starts_with("x-")) {
        for method in METHODS {
            let id = item.get(method).get("operationId").text();
            if let Some(index) = unmatched.iter().position(|(name, _)| *name == id && json_rpc_method(name).is_none()) {
                let row = json!({ "path": path, "method": method.to_ascii_uppercase() });
                let document = root.peek();
                let declared = &item.peek()[method];
                Operation { settings: &unmatched.remove(index).1, document, declared, row, out }.translate();
            }
        }
    }
    if format == Format::Mcp {
        for (section, kind) in
            [("mcpTools", Kind::Tool), ("mcpPrompts", Kind::Prompt), ("mcpResources", Kind::Resource)]
        {
            let entries = middleware.get(section).members();
            oas_only.primitives.extend(entries.iter().map(|(name, settings)| primitive(kind, name, settings)));
        }
        let methods = unmatched.extract_if(.., |(id, _)| json_rpc_method(id).is_some());
        oas_only.primitives.extend(
            methods.filter_map(|(id, settings)| Some(primitive(Kind::Method, json_rpc_method(id)?, &settings))),
        );
    }
    for (_, settings) in unmatched.into_iter().filter(|(_, settings)| document::is_switched_on(settings.take())) {
        settings.warn("no operation has this id, so these settings apply to nothing");
    }
}

fn json_rpc_method(operation_id: &str) -> Option<&str> {
    operation_id.trim_start_matches('/').strip_prefix("json-rpc-method:")
}

fn primitive(kind: Kind, name: &str, settings: &Node<'_>) -> Primitive {
    let rate = settings.enabled("rateLimit").map(|limit| Rate {
        rate: limit.get("rate").read(),
        per: limit.get("per").seconds().as_f64().unwrap_or_default(),
        smoothing: None,
    });
    if [".*", ".+", "|", "\\", "[", "^"].iter().any(|sign| name.contains(sign)) || name.ends_with('$') {
        settings.warn(
            "this looks like a regular expression, but in a definition only `*` is special, and matches any text",
        );
    }
    let is_on = |switch| settings.enabled(switch).is_some();
    Primitive {
        kind,
        name: name.to_owned(),
        is_allowed: is_on("allow"),
        is_blocked: is_on("block"),
        rate: rate.unwrap_or_default(),
    }
}

/// One operation's middleware, each of which becomes a row in one of the lists of `extended_paths`.
struct Operation<'a, 'n> {
    settings: &'a Node<'n>,
    document: &'a Value,
    /// The operation in the document's `paths`.
    declared: &'a Value,
    row: Value,
    out: &'a mut Writer,
}

impl<'n> Operation<'_, 'n> {
    /// Returns the middleware's settings and its row, if it is switched on.
    fn row(&mut self, middleware: &str, list: &str, fields: &[(&str, &str)]) -> Option<(Node<'n>, String)> {
        let settings = self.settings.enabled(middleware)?;
        let row = self.out.push(&format!("{VERSION}.extended_paths.{list}"), self.row.clone(), &settings);
        self.out.copy(&settings, &row, fields);
        Some((settings, row))
    }

    fn translate(mut self) {
        for (middleware, list) in
            [("allow", "white_list"), ("block", "black_list"), ("ignoreAuthentication", "ignored")]
        {
            self.row(middleware, list, &[("ignoreCase", "ignore_case")]);
        }
        self.row("internal", "internal", &[]);
        self.row("trackEndpoint", "track_endpoints", &[]);
        self.row("doNotTrackEndpoint", "do_not_track_endpoints", &[]);
        self.row("transformRequestMethod", "method_transforms", &[("toMethod", "to_method")]);
        self.row("requestSizeLimit", "size_limits", &[("value", "size_limit")]);
        self.row("enforceTimeout", "hard_timeouts", &[("value", "timeout"), ("duration", "duration")]);
        self.row(
            "validateRequest",
            "validate_request",
            &[("enabled", "enabled"), ("errorResponseCode", "error_response_code")],
        );
        let cache = [
            ("cacheByRegex", "cache_key_regex"),
            ("cacheResponseCodes", "cache_response_codes"),
            ("timeout", "timeout"),
        ];
        self.row("cache", "advance_cache_config", &cache);
        if let Some((limit, row)) = self.row("rateLimit", "rate_limit", &[("rate", "rate")]) {
            self.out.set(&format!("{row}.per"), limit.get("per").seconds(), &limit);
        }
        let breaker = [
            ("threshold", "threshold_percent"),
            ("sampleSize", "samples"),
            ("coolDownPeriod", "return_to_service_after"),
        ];
        if let Some((breaker, row)) = self.row("circuitBreaker", "circuit_breakers", &breaker) {
            self.out.set(
                &format!("{row}.disable_half_open_state"),
                !breaker.get("halfOpenStateEnabled").flag(),
                &breaker,
            );
        }
        if let Some((mock, row)) = self.row("mockResponse", "mock_response", &[("code", "code"), ("body", "body")]) {
            self.out.set(&format!("{row}.headers"), mock.get("headers").pairs("name", "value"), &mock);
            if let Some(wanted) = mock.enabled("fromOASExamples") {
                let code = wanted.get("code").read();
                let kind = wanted.get("contentType").text();
                let name = wanted.get("exampleName").text();
                match examples::response(self.document, self.declared, code, &kind, &name) {
                    Some(fields) => fields
                        .into_iter()
                        .for_each(|(field, value)| self.out.set(&format!("{row}.{field}"), value, &wanted)),
                    None => wanted.fail("expected the operation to have such a response"),
                }
            }
        }
        self.changes();
    }

    fn changes(&mut self) {
        for (middleware, list) in [
            ("transformRequestHeaders", "transform_headers"),
            ("transformResponseHeaders", "transform_response_headers"),
        ] {
            if let Some((headers, row)) = self.row(middleware, list, &[("remove", "delete_headers")]) {
                self.out.set(
                    &format!("{row}.add_headers"),
                    headers.get("add").pairs("name", "value"),
                    &headers.get("add"),
                );
            }
        }
        for (middleware, list) in
            [("transformRequestBody", "transform"), ("transformResponseBody", "transform_response")]
        {
            if let Some((body, row)) = self.row(middleware, list, &[("format", "template_data.input_type")]) {
                self.out.set(&format!("{row}.template_data.enable_session"), true, &body);
                self.source(
                    &body,
                    &format!("{row}.template_data.template_mode"),
                    &format!("{row}.template_data.template_source"),
                );
            }
        }
        let script = [
            ("name", "response_function_name"),
            ("functionName", "response_function_name"),
            ("requireSession", "use_session"),
            ("proxyOnError", "proxy_on_error"),
        ];
        if let Some((script, row)) = self.row("virtualEndpoint", "virtual", &script) {
            self.source(&script, &format!("{row}.function_source_type"), &format!("{row}.function_source_uri"));
        }
        if let Some((rewrite, row)) =
            self.row("urlRewrite", "url_rewrites", &[("pattern", "match_pattern"), ("rewriteTo", "rewrite_to")])
        {
            for trigger in rewrite.get("triggers").items() {
                let entry = self.out.push(
                    &format!("{row}.triggers"),
                    json!({ "options": trigger_options(&trigger) }),
                    &trigger,
                );
                self.out.copy(&trigger, &entry, &[("condition", "on"), ("rewriteTo", "rewrite_to")]);
            }
        }
    }

    /// Source text is given either in base64, or as a file's path.
    fn source(&mut self, settings: &Node<'_>, mode_field: &str, source_field: &str) {
        let body = settings.get("body");
        let path = settings.get("path");
        path.take();
        let (mode, source) = if body.text().is_empty() { ("file", path) } else { ("blob", body) };
        self.out.set(mode_field, mode, &source);
        self.out.set(source_field, source.text(), &source);
    }
}

fn trigger_options(trigger: &Node<'_>) -> Value {
    let mut options = json!({});
    for rule in trigger.get("rules").items() {
        let name = rule.get("name").text();
        let test = json!({ "match_rx": rule.get("pattern").text(), "reverse": rule.get("negate").flag() });
        match rule.get("in").text().as_str() {
            "requestBody" => options["payload_matches"] = test,
            "header" => options["header_matches"][name] = test,
            "query" => options["query_val_matches"][name] = test,
            "path" => options["path_part_matches"][name] = test,
            "sessionMetadata" => options["session_meta_matches"][name] = test,
            "requestContext" => options["request_context_matches"][name] = test,
            _ => rule.get("in").fail("expected header, query, path, sessionMetadata, requestBody or requestContext"),
        }
    }
    options
}
