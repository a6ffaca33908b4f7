//! What a definition does to requests and responses.

pub mod cache;
pub mod cors;
mod endpoints;
pub mod headers;
mod inbound;
pub mod lists;
pub mod mock;
pub mod openapi;
mod path;
pub mod query;
pub mod rewrite;
pub mod scripts;
pub mod transform;
pub mod variables;

use http::header;
use pingora::http::RequestHeader;

pub(crate) use endpoints::endpoint_row;
pub use endpoints::{Endpoint, Endpoints, Matching, Row};
pub use inbound::{Inbound, client_address, peer_address};
pub use path::RequestPath;

pub fn host(request: &RequestHeader) -> &str {
    let header = || request.headers.get(header::HOST)?.to_str().ok();
    request.uri.authority().map(http::uri::Authority::as_str).or_else(header).unwrap_or_default()
}

pub fn without_port(host: &str) -> &str {
    host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name)
}
