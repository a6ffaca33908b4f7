//! An upstream that redirects to itself names its own address, which would send the client past the gateway.

use http::{HeaderValue, header};
use pingora::http::{RequestHeader, ResponseHeader};
use url::{Position, Url};

use super::exchange::UpstreamExchange;
use crate::protocol::http::headers::{self, Headers};

#[cold]
pub fn keep_within_gateway(exchange: &UpstreamExchange, request: &RequestHeader, response: &mut ResponseHeader) {
    let location = response.headers.get(header::LOCATION).and_then(|location| location.to_str().ok());
    if let Some(location) = location.and_then(|location| through_gateway(location, exchange, request)) {
        response.set(header::LOCATION, location);
    }
}

/// `None` for a place that the API does not lead to, and when a rewrite hides how the client's path became the upstream's.
fn through_gateway(location: &str, exchange: &UpstreamExchange, request: &RequestHeader) -> Option<HeaderValue> {
    let api = exchange.api();
    let target = exchange.target();
    // A web application that is told of its public address has made its links for that.
    let is_own_word = api.mcp.is_some() || (location.contains("://") && !api.upstream.preserves_host);
    let asked = Url::parse(&format!("{}{}", target.origin(), exchange.path())).ok().filter(|_| is_own_word)?;
    let named = asked.join(location).ok()?;
    let authority = &named[Position::BeforeHost..Position::AfterPort];
    let is_self = authority == &asked[Position::BeforeHost..Position::AfterPort]
        || authority == headers::text(&exchange.host(request));
    // A redirect from HTTP to HTTPS would come back here without end.
    if !is_self || (named.scheme() == "https" && asked.scheme() == "http" && named.path() == asked.path()) {
        return None;
    }
    let below = |path: &str| {
        path.strip_prefix(target.base_path()).filter(|rest| rest.is_empty() || rest.starts_with('/')).map(String::from)
    };
    let asked_below = below(exchange.path())?;
    let named_below = below(named.path())?;
    let listen_path = request.uri.path().trim_end_matches('/').strip_suffix(asked_below.trim_end_matches('/'))?;
    if asked_below.is_empty() && named_below == "/" {
        api.upstream.add_slash_from_now_on();
    }
    let location = format!("{listen_path}{named_below}{}", &named[Position::AfterPath..]);
    // A client takes what follows two slashes for a host.
    let is_path = location.starts_with('/') && !location[1..].starts_with(['/', '\\']);
    location.try_into().ok().filter(|_| is_path)
}
