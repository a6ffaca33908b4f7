//! What a definition does to requests and responses.

mod endpoints;
pub mod lists;
mod path;
pub mod query;

use http::header;
use pingora::http::RequestHeader;

pub(crate) use endpoints::endpoint_row;
pub use endpoints::{Endpoint, Endpoints, Matching, Row};
pub use path::RequestPath;

pub fn host(request: &RequestHeader) -> &str {
    let header = || request.headers.get(header::HOST)?.to_str().ok();
    request.uri.authority().map(http::uri::Authority::as_str).or_else(header).unwrap_or_default()
}

pub fn without_port(host: &str) -> &str {
    host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name)
}
