//! The Model Context Protocol: reading requests, deciding on them and filtering responses. No I/O.

mod annotations;
mod arguments;
pub mod filter;
mod json;
mod pins;
mod request;
mod rules;
mod uri;

use crate::base::document::reads_as;
pub use annotations::{ReadOnlyTools, is_read_only};
pub use arguments::ArgumentRule;
pub use pins::{PinCheck, Pins};
pub use request::{Call, InvalidRequest, RequestId, RpcRequest};
pub use rules::{Decision, Kind, RuleSet, RuleSource, Rules, Ruling};

pub const SESSION_ID: http::HeaderName = http::HeaderName::from_static("mcp-session-id");

/// Whether the client speaks revision 2026-07-28 or a later one. Revisions are dates, and so compare as text.
pub fn is_2026(headers: &http::HeaderMap) -> bool {
    headers.get("mcp-protocol-version").is_some_and(|revision| revision.as_bytes() >= b"2026-07-28".as_slice())
}
