//! The documents by which a client finds out where to log in, and the way to an upstream's own authorization server.
//!
//! A client asks that server for a token for the gateway's URL, which it does not know. So the gateway stands in for
//! its two endpoints, and puts the upstream's name in `resource`.

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};

use crate::base::outbound;
use crate::definition::Api;
use crate::gateway::{Gateway, Snapshot};
use crate::identity::auth::{Mirror, Mirrored, ResourceMetadata, WELL_KNOWN};
use crate::protocol::http::headers;
use crate::refusal::{Refusal, json_response};
use crate::traffic::InboundRequest;

/// Tyk's place for the stand-in, with the API's id after it.
const STAND_IN: &str = "/__tyk-as/";
const SERVER_METADATA: &str = "/.well-known/oauth-authorization-server";
const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// A signed copy would contradict the changes, and the rest offer ways that do not lead through the stand-in.
const NOT_MIRRORED: [&str; 5] = [
    "signed_metadata",
    "dpop_signing_alg_values_supported",
    "pushed_authorization_request_endpoint",
    "device_authorization_endpoint",
    "mtls_endpoint_aliases",
];
const MAX_FORM_SIZE: u64 = 64 << 10;

type Answer = Result<Option<Response<Bytes>>, Refusal>;

pub fn may_be_at_root(path: &str) -> bool {
    path.starts_with("/.well-known/oauth-") || path.starts_with(STAND_IN)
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
    let (id, endpoint) = match (path.strip_prefix(SERVER_METADATA), path.strip_prefix(STAND_IN)) {
        (Some(issuer), _) => (issuer.strip_prefix(STAND_IN).unwrap_or_default(), SERVER_METADATA),
        (_, rest) => rest.and_then(|rest| rest.split_at_checked(rest.find('/')?)).unwrap_or_default(),
    };
    let api = snapshot
        .catalog
        .api(&percent_decode_str(id).decode_utf8_lossy())
        .filter(|api| api.is_active && !api.is_internal);
    let Some((api, mirror)) = api.and_then(|api| Some((api, api.authentication.resource.as_ref()?.mirror.as_ref()?)))
    else {
        return Ok(None);
    };
    api.admit_address(request.client)?;
    stand_in(gateway, api, mirror, endpoint, request).await.map(|response| Some(for_any_page(response)))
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
            let own = json!({ "resource": format!("{}{called}", request.origin()), "authorization_servers": [issuer(api, request)] });
            json_response(StatusCode::OK, &with_members(&mirrored.document, own))
        }
        _ => return Ok(None),
    };
    Ok(Some(for_any_page(response)))
}

async fn stand_in(
    gateway: &Gateway,
    api: &Api,
    mirror: &Mirror,
    endpoint: &str,
    request: &mut InboundRequest<'_>,
) -> Result<Response<Bytes>, Refusal> {
    if request.method == Method::OPTIONS {
        return Ok(preflight());
    }
    let upstream = upstream_of(gateway, api, mirror).await?;
    let resource = mirror.resource(&upstream).await?;
    let server = mirror.server(&resource, &upstream).await?;
    match (request.method.clone(), endpoint) {
        (Method::GET | Method::HEAD, SERVER_METADATA) => {
            let issuer = issuer(api, request);
            let own = json!({
                "authorization_endpoint": format!("{issuer}/authorize"), "token_endpoint": format!("{issuer}/token"),
                "issuer": issuer, "authorization_response_iss_parameter_supported": false,
            });
            Ok(json_response(StatusCode::OK, &with_members(&server.document, own)))
        }
        (Method::GET, "/authorize") => {
            let mut location = server.authorization_endpoint.clone();
            let preset = location.query().map(|query| format!("{query}&")).unwrap_or_default();
            location.set_query(Some(&(preset + &for_resource(request.query.as_bytes(), &resource.name))));
            let mut response = Response::new(Bytes::new());
            *response.status_mut() = StatusCode::FOUND;
            response.headers_mut().insert(header::LOCATION, headers::value(location.as_str()));
            Ok(response)
        }
        (Method::POST, "/token") => {
            let form = for_resource(&request.body_within(MAX_FORM_SIZE).await?, &resource.name);
            let client = upstream.client_for(&server.token_endpoint);
            let passed = only([header::AUTHORIZATION, header::ACCEPT], request.headers());
            let exchange = async {
                let sent = client.request(Method::POST, server.token_endpoint.clone()).await?.headers(passed);
                let answer =
                    sent.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(form).send().await;
                let answer = answer.map_err(outbound::describe)?;
                let mut response = Response::new(Bytes::new());
                *response.status_mut() = answer.status();
                *response.headers_mut() =
                    only([header::CONTENT_TYPE, header::CACHE_CONTROL, header::WWW_AUTHENTICATE], answer.headers());
                *response.body_mut() = outbound::read_body(answer).await?;
                Ok(response)
            };
            exchange.await.map_err(|error: String| {
                tracing::warn!(api = api.id, error, "an MCP server's token endpoint failed");
                Refusal::ProviderDown
            })
        }
        (_, SERVER_METADATA | "/authorize" | "/token") => Err(Refusal::MethodNotAllowed),
        _ => Err(Refusal::NoRoute),
    }
}

async fn upstream_of(gateway: &Gateway, api: &Api, mirror: &Mirror) -> Result<Mirrored, Refusal> {
    let clients = &gateway.http_clients;
    let target = api.upstream.choose(&clients.registries).await?;
    Ok(mirror.of(target.origin(), target.base_path(), api.upstream.transport.verifies, &clients.identity_providers))
}

fn issuer(api: &Api, request: &InboundRequest<'_>) -> String {
    format!("{}{STAND_IN}{}", request.origin(), utf8_percent_encode(&api.id, IN_SEGMENT))
}

fn with_members(document: &Value, own: Value) -> Value {
    let theirs = document.as_object().into_iter().flatten().filter(|(name, _)| !NOT_MIRRORED.contains(&name.as_str()));
    theirs.chain(own.as_object().into_iter().flatten()).map(|(name, value)| (name.clone(), value.clone())).collect()
}

fn for_resource(form: &[u8], resource: &str) -> String {
    let others = form_urlencoded::parse(form).filter(|(name, _)| name != "resource");
    form_urlencoded::Serializer::new(String::new()).extend_pairs(others).append_pair("resource", resource).finish()
}

fn only<const N: usize>(names: [header::HeaderName; N], headers: &http::HeaderMap) -> http::HeaderMap {
    names.into_iter().filter_map(|name| headers.get(&name).cloned().map(|value| (name, value))).collect()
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
