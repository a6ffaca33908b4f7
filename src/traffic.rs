//! What a definition does to requests and responses.

pub mod batch;
pub mod cache;
pub mod cors;
mod endpoints;
pub mod errors;
pub mod header_changes;
pub mod hooks;
mod inbound;
pub mod lists;
pub mod markup;
pub mod mock;
pub mod openapi;
pub mod rewrite;

pub mod transform;
pub mod variables;

pub(crate) use endpoints::endpoint_row;
pub use endpoints::{Endpoint, Endpoints, MatchOptions, Purpose, Row};
pub use inbound::{InboundRequest, client_address, peer_address};
