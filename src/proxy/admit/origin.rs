//! Which web pages may call an MCP server. A page can rebind its own name to the gateway's address, and CORS then sees nothing foreign.

use http::{HeaderValue, header};
use url::Url;

use crate::base::network;
use crate::definition::Api;
use crate::protocol::http::headers;
use crate::refusal::Refusal;
use crate::traffic::InboundRequest;

pub fn check(api: &Api, request: &InboundRequest<'_>) -> Result<(), Refusal> {
    let host = headers::host(request.session.req_header());
    let is_allowed = |origin: &HeaderValue| is_allowed(api, &headers::text(origin), host);
    if request.headers().get_all(header::ORIGIN).iter().all(is_allowed) {
        Ok(())
    } else {
        Err(Refusal::OriginForbidden)
    }
}

fn is_allowed(api: &Api, origin: &str, host: &str) -> bool {
    // No page can pose as a desktop application or a browser's extension.
    let is_application = |url: &Url| !matches!(url.scheme(), "http" | "https");
    let is_local = Url::parse(origin).is_ok_and(|url| is_application(&url) || network::is_loopback(&url));
    // A page that has rebound its name has no credential, and cannot have the API's own domain.
    let needs_key = !api.authentication.is_keyless();
    let is_same_origin = origin.split_once("://").is_some_and(|(_, authority)| authority.eq_ignore_ascii_case(host));
    if is_same_origin && (needs_key || is_local || api.mount.has_literal_domain()) {
        return true;
    }
    match &api.cors {
        Some(cors) if cors.enable && cors.names_origins() => cors.lists(origin),
        Some(_) => is_local || needs_key,
        None => is_local,
    }
}
