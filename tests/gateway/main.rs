//! The gateway's binary, tested from outside. One test binary, since each would link all of Pingora.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod authentication;
mod batches;
mod cache;
mod certificates;
mod changes;
mod cli;
mod console;
mod events;
mod governance;
mod graphql;
mod guards;
mod jwt;
mod oas;
mod oauth;
mod scripts;
mod streams;
mod upstreams;
mod versions;

mod cluster;
mod definitions;
mod keys;
mod limits;
mod mcp;
mod observability;
mod policies;
mod protocols;
mod proxying;
mod support;
mod upgrades;
