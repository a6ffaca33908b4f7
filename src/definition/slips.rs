//! Definitions that are valid, and leave open what their author probably meant to close.

use super::Api;
use super::classic::ClassicSections;
use super::paths::VersionSettings;
use crate::base::document::Invalid;

pub fn find(sections: &ClassicSections, api: &Api) -> Vec<Invalid> {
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
    slips
}

fn sends_credentials_on(sections: &ClassicSections, api: &Api) -> bool {
    let survives = |version: &VersionSettings| {
        let replaced = || version.global_headers.keys().chain(&version.global_headers_remove);
        let is_replaced =
            |header: &str| !version.global_headers_disabled && replaced().any(|name| name.eq_ignore_ascii_case(header));
        api.authentication.leaves_credentials(is_replaced)
    };
    sections.classic.version_data.versions.values().any(survives)
}
