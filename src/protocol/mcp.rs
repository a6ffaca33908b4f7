//! The Model Context Protocol: reading requests, deciding on them and filtering responses. No I/O.

mod arguments;
pub mod filter;
mod pins;
mod request;
mod rules;

use crate::base::document::reads_as;
pub use arguments::ArgumentRule;
pub use pins::{Pins, Sighting};
pub use request::{Call, Fault, Request, RequestId};
pub use rules::{Decision, Kind, RuleSet, Rules, Ruling, Source};
