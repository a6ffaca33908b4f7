//! The gateway's binary, tested from outside. One test binary, since each would link all of Pingora.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod cli;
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
