//! The gateway's binary, tested from outside, with a module for each room of `src`.
//!
//! It is one test binary, since each would link all of Pingora.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod access {
    mod policies;
}
mod admin {
    mod console;
    mod keys;
    mod oas;
    mod races;
}
mod cli {
    mod commands;
    mod start;
}
mod definition {
    mod declared;
    mod files;
    mod references;
    mod versions;
}
mod gateway {
    mod streams;
}
mod governance {
    mod approvals;
    mod rules;
}
mod hub {
    mod calls;
    mod lists;
    mod transports;
}
mod identity {
    mod authentication;
    mod certificates;
    mod jwt;
}
mod layout;
mod limits;
mod plugin {
    mod bundles;
    mod grpc;
    mod hooks;
    mod scripts;
}
mod protocol {
    mod graphql;
    mod mcp;
}
mod proxy {
    mod batches;
    mod forwarding;
    mod oauth;
    mod peers;
}
mod report {
    mod events;
}
mod server {
    mod protocols;
    mod upgrades;
}
mod store {
    mod faults;
    mod redis;
    mod standing;
}
mod support;
mod telemetry {
    mod observability;
    mod traces;
}
mod traffic {
    mod cache;
    mod changes;
    mod errors;
    mod guards;
}
mod upstream {
    mod credentials;
    mod targets;
}
