//! The way to an upstream's own authorization server.
//!
//! A client asks that server for a token for the gateway's URL, which it does not know. So the gateway stands in for
//! its two endpoints, and puts the upstream's name in `resource`.

use bytes::Bytes;
use http::{Method, Response, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::json;

use super::{Answer, for_any_page, preflight, upstream_of, with_members};
use crate::base::outbound;
use crate::definition::Api;
use crate::gateway::{Gateway, Snapshot};
use crate::identity::auth::Mirror;
use crate::protocol::http::headers;
use crate::refusal::{Refusal, json_response};
use crate::traffic::InboundRequest;

/// Tyk's place for the stand-in, with the API's id after it.
pub const PREFIX: &str = "/__tyk-as/";
const SERVER_METADATA: &str = "/.well-known/oauth-authorization-server";
const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const MAX_FORM_SIZE: u64 = 64 << 10;

pub async fn answer(gateway: &Gateway, snapshot: &Snapshot, request: &mut InboundRequest<'_>, path: &str) -> Answer {
    let (id, endpoint) = match (path.strip_prefix(SERVER_METADATA), path.strip_prefix(PREFIX)) {
        (Some(issuer), _) => (issuer.strip_prefix(PREFIX).unwrap_or_default(), SERVER_METADATA),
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
    serve(gateway, api, mirror, endpoint, request).await.map(|response| Some(for_any_page(response)))
}

async fn serve(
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

pub fn issuer(api: &Api, request: &InboundRequest<'_>) -> String {
    format!("{}{PREFIX}{}", request.origin(), utf8_percent_encode(&api.id, IN_SEGMENT))
}

fn for_resource(form: &[u8], resource: &str) -> String {
    let others = form_urlencoded::parse(form).filter(|(name, _)| name != "resource");
    form_urlencoded::Serializer::new(String::new()).extend_pairs(others).append_pair("resource", resource).finish()
}

fn only<const N: usize>(names: [header::HeaderName; N], headers: &http::HeaderMap) -> http::HeaderMap {
    names.into_iter().filter_map(|name| headers.get(&name).cloned().map(|value| (name, value))).collect()
}
