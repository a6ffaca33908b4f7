//! The documents by which a client finds out where to log in.

mod stand_in;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use serde_json::{Value, json};

use crate::definition::Api;
use crate::gateway::{Gateway, Snapshot};
use crate::identity::auth::{Mirror, Mirrored, ResourceMetadata, WELL_KNOWN};
use crate::protocol::http::headers;
use crate::refusal::{Refusal, json_response};
use crate::traffic::InboundRequest;

/// A signed copy would contradict the changes, and the rest offer ways that do not lead through the stand-in.
const NOT_MIRRORED: [&str; 5] = [
    "signed_metadata",
    "dpop_signing_alg_values_supported",
    "pushed_authorization_request_endpoint",
    "device_authorization_endpoint",
    "mtls_endpoint_aliases",
];

type Answer = Result<Option<Response<Bytes>>, Refusal>;

pub fn may_be_at_root(path: &str) -> bool {
    path.starts_with("/.well-known/oauth-") || path.starts_with(stand_in::PREFIX)
}

/// For the places outside every listen path. `None` leaves the request to be routed.
pub async fn answer_at_root(gateway: &Gateway, snapshot: &Snapshot, request: &mut InboundRequest<'_>) -> Answer {
    let path = request.path.encoded().to_owned();
    if let Some(called) = path.strip_prefix(WELL_KNOWN).filter(|rest| rest.is_empty() || rest.starts_with('/')) {
        let routed = snapshot.catalog.route(headers::host(request.session.req_header()), called);
        let Some(api) = routed.map(|routed| routed.api).filter(|api| api.admit_address(request.client).is_ok()) else {
            return Ok(None);
        };
        let Some(resource) = &api.authentication.resource else { return Ok(None) };
        return describe_resource(gateway, api, resource, request, called).await;
    }
    stand_in::answer(gateway, snapshot, request, &path).await
}

/// For the place below the listen path, which may be followed by the path that was called.
pub async fn answer_in_api(gateway: &Gateway, api: &Api, request: &mut InboundRequest<'_>) -> Answer {
    let Some(resource) = &api.authentication.resource else { return Ok(None) };
    let called = match request.below.encoded().strip_prefix(resource.path.as_str()) {
        Some("" | "/") => request.listen_path().to_owned(),
        Some(rest) if rest.starts_with('/') && api.mcp.is_some() => format!("{}{rest}", request.listen_path()),
        _ => return Ok(None),
    };
    describe_resource(gateway, api, resource, request, &called).await
}

/// The upstream's challenge, with the gateway's metadata in the place of its own.
pub fn redirect_challenge(challenge: &HeaderValue, metadata_url: &str) -> HeaderValue {
    const PARAMETER: &str = "resource_metadata=\"";
    let text = headers::text(challenge);
    match text.split_once(PARAMETER).and_then(|(before, rest)| Some((before, rest.split_once('"')?.1))) {
        Some((before, after)) => headers::value(&format!("{before}{PARAMETER}{metadata_url}\"{after}")),
        None if text.trim().eq_ignore_ascii_case("bearer") => {
            headers::value(&format!("Bearer {PARAMETER}{metadata_url}\""))
        }
        None if text.to_ascii_lowercase().starts_with("bearer ") => {
            headers::value(&format!("{text}, {PARAMETER}{metadata_url}\""))
        }
        None => challenge.clone(),
    }
}

async fn describe_resource(
    gateway: &Gateway,
    api: &Api,
    resource: &ResourceMetadata,
    request: &mut InboundRequest<'_>,
    called: &str,
) -> Answer {
    let response = match (request.method.clone(), &resource.mirror) {
        (Method::OPTIONS, _) => preflight(),
        (Method::GET | Method::HEAD, None) => json_response(StatusCode::OK, &resource.document(request, called)),
        (Method::GET | Method::HEAD, Some(mirror)) => {
            let mirrored = mirror.resource(&upstream_of(gateway, api, mirror).await?).await?;
            let own = json!({ "resource": format!("{}{called}", request.origin()), "authorization_servers": [stand_in::issuer(api, request)] });
            json_response(StatusCode::OK, &with_members(&mirrored.document, own))
        }
        _ => return Ok(None),
    };
    Ok(Some(for_any_page(response)))
}

async fn upstream_of(gateway: &Gateway, api: &Api, mirror: &Mirror) -> Result<Mirrored, Refusal> {
    let clients = &gateway.http_clients;
    let target = api.upstream.choose(&clients.registries).await?;
    Ok(mirror.of(target.origin(), target.base_path(), api.upstream.transport.verifies, &clients.identity_providers))
}

fn with_members(document: &Value, own: Value) -> Value {
    let theirs = document.as_object().into_iter().flatten().filter(|(name, _)| !NOT_MIRRORED.contains(&name.as_str()));
    theirs.chain(own.as_object().into_iter().flatten()).map(|(name, value)| (name.clone(), value.clone())).collect()
}

fn preflight() -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = StatusCode::NO_CONTENT;
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD, POST"));
    let allowed = HeaderValue::from_static("*, authorization, content-type, mcp-protocol-version");
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_HEADERS, allowed);
    response
}

/// None of these answers depends on a cookie.
fn for_any_page(mut response: Response<Bytes>) -> Response<Bytes> {
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response
}
