//! The Model Context Protocol: reading requests, deciding on them and filtering responses. No I/O.

mod annotations;
mod arguments;
pub mod filter;
mod json;
pub mod message;
mod object;
mod pins;
mod request;
mod rules;
mod uri;

use crate::base::document::reads_as;
pub use annotations::{ReadOnlyTools, is_read_only};
pub use arguments::ArgumentRule;
pub use object::{Object, items_of, quoted};
pub use pins::{PinCheck, Pins};
pub use request::{Call, InvalidRequest, RequestId, RpcRequest};
pub use rules::{Decision, Kind, RuleSet, RuleSource, Rules, Ruling};

pub const SESSION_ID: http::HeaderName = http::HeaderName::from_static("mcp-session-id");

pub const PROTOCOL_VERSION: http::HeaderName = http::HeaderName::from_static("mcp-protocol-version");
/// The first revision without sessions, and the last with them.
pub const MODERN_REVISION: &str = "2026-07-28";
pub const LEGACY_REVISION: &str = "2025-11-25";

/// Whether the client speaks revision 2026-07-28 or a later one. Revisions are dates, and so compare as text.
pub fn is_2026(headers: &http::HeaderMap) -> bool {
    headers.get(PROTOCOL_VERSION).is_some_and(|revision| revision.as_bytes() >= MODERN_REVISION.as_bytes())
}
