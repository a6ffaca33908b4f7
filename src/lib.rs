//! Sluice, an edge gateway for MCP servers and HTTP APIs.
//!
//! The product is the `sluice` binary, and [`main`] is this library's whole interface.
//! `docs/architecture.md` describes the modules.

mod access;
mod admin;
mod analytics;
mod audit;
mod auth;
mod body;
mod certificates;
mod cli;
mod clock;
mod config;
mod definition;
mod document;
mod events;
mod explain;
mod gateway;
mod graphql;
mod hash;
mod limits;
mod mcp;
mod mcp_sessions;
mod network;
mod oauth;
mod outbound;
mod pass;
mod pattern;
mod pinning;
mod proxy;
mod refusal;
mod schema;
mod script;
mod server;
mod store;
mod streams;
mod telemetry;
mod tls;
mod traffic;
mod turns;
mod upstream;
mod uptime;
mod watch;

pub use cli::main;

/// What the project's own benchmarks measure. Not part of the interface.
#[doc(hidden)]
pub mod benchmarked {
    pub use crate::mcp::filter::{Audience, Filter, Labels, Simd};
    pub use crate::mcp::{Kind, RuleSet, Rules};
}
