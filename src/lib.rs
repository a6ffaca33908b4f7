//! Sluice, an edge gateway for MCP servers and HTTP APIs.
//!
//! The product is the `sluice` binary, and [`main`] is this library's whole interface.
//! `docs/architecture.md` describes the modules.

mod access;
mod admin;
mod base;
mod cli;
mod config;
mod definition;
mod gateway;
mod governance;
mod hub;
mod identity;
mod limits;
mod plugin;
mod protocol;
mod proxy;
mod refusal;
mod report;
mod server;
mod store;
mod telemetry;
mod traffic;
mod upstream;

pub use cli::main;

/// What the project's own benchmarks measure. Not part of the interface.
#[doc(hidden)]
pub mod benchmarked {
    pub use crate::protocol::mcp::filter::{Audience, Filter, Labels, Simd};
    pub use crate::protocol::mcp::{Kind, RuleSet, Rules};
}
