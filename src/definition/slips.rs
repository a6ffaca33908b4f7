//! Definitions that are valid, and leave open what their author probably meant to close.

use serde_json::Value;

use super::Api;
use super::classic::ClassicSections;
use super::paths::VersionSettings;
use crate::base::document::{self, Invalid};

const METHODS: [&str; 10] = ["", "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];

pub fn find(classic: &Value, sections: &ClassicSections, api: &Api) -> Vec<Invalid> {
    let mut slips = Vec::new();
    if api.mcp.is_some() && sends_credentials_on(sections, api) {
        slips.push(Invalid::new(
            "strip_auth_data",
            "callers' credentials go on to the MCP server, which can then act as them; set this to true",
        ));
    }
    if api.authentication.resource.is_some() && sections.auth.takes_any_audience() {
        slips.push(Invalid::new(
            "jwt_claim_rules.allowed_audiences",
            "a `resource` is published, but a token for any other audience is accepted too; list the resource here",
        ));
    }
    if sections.auth.is_keyless_despite_a_method() {
        slips.push(Invalid::new(
            "use_keyless",
            "the API is open to all, although a method of authentication is switched on",
        ));
    }
    if let Some(versions) = document::member(classic, "version_data") {
        find_odd_methods(versions, &mut slips);
        find_whole_paths(versions, &api.mount.listen_path, &mut slips);
    }
    slips
}

fn find_odd_methods(section: &Value, slips: &mut Vec<Invalid>) {
    let named = document::member(section, "method")
        .filter(|_| document::member(section, "path").is_some())
        .and_then(Value::as_str);
    let with_actions = document::member(section, "method_actions").and_then(Value::as_object).into_iter().flatten();
    for method in with_actions.map(|(method, _)| method.as_str()).chain(named) {
        if !METHODS.iter().any(|known| known.eq_ignore_ascii_case(method)) {
            slips.push(Invalid::new(
                "version_data",
                format_args!("an entry is for the method {method:?}, which is not a usual one"),
            ));
        }
    }
    let members = section.as_object().into_iter().flat_map(|members| members.values());
    for inner in members.chain(section.as_array().into_iter().flatten()) {
        find_odd_methods(inner, slips);
    }
}

fn sends_credentials_on(sections: &ClassicSections, api: &Api) -> bool {
    let survives = |version: &VersionSettings| {
        let replaced = || version.global_headers.keys().chain(&version.global_headers_remove);
        let is_replaced =
            |header: &str| !version.global_headers_disabled && replaced().any(|name| name.eq_ignore_ascii_case(header));
        let is_upstreams = |header: &str| api.upstream_credential.as_ref().is_some_and(|own| own.header == header);
        api.authentication.leaves_credentials(|header| is_replaced(header) || is_upstreams(header))
    };
    sections.classic.version_data.versions.values().any(survives)
}

/// A change that is written for the whole path is never made.
fn find_whole_paths(version_data: &Value, listen_path: &str, slips: &mut Vec<Invalid>) {
    let prefix = format!("{}/", listen_path.trim_end_matches('/'));
    let versions = document::member(version_data, "versions").and_then(Value::as_object);
    for (name, version) in versions.into_iter().flatten().filter(|_| prefix.len() > 1) {
        let lists = document::member(version, "extended_paths").and_then(Value::as_object);
        let changes =
            lists.into_iter().flatten().filter(|(list, _)| list.contains("transform") || *list == "url_rewrites");
        for (list, rows) in changes {
            for (index, row) in rows.as_array().into_iter().flatten().enumerate() {
                if row["path"].as_str().is_some_and(|path| path.trim_start_matches('^').starts_with(&prefix)) {
                    slips.push(Invalid::new(
                        format!("version_data.versions.{name}.extended_paths.{list}[{index}].path"),
                        "this starts with the listen path, but is matched only against what lies below that",
                    ));
                }
            }
        }
    }
}
