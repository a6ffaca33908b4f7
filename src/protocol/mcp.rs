//! The Model Context Protocol: reading requests, deciding on them and filtering responses. No I/O.

mod arguments;
pub mod filter;
mod json;
mod pins;
mod request;
mod rules;
mod uri;

use crate::base::document::reads_as;
pub use arguments::ArgumentRule;
pub use pins::{PinCheck, Pins};
pub use request::{Call, InvalidRequest, RequestId, RpcRequest};
pub use rules::{Decision, Kind, RuleSet, RuleSource, Rules, Ruling};

pub const SESSION_ID: http::HeaderName = http::HeaderName::from_static("mcp-session-id");
