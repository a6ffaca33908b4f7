//! HTTP's paths, queries, headers and bodies.

pub mod body;
pub mod cork;
pub mod events;
pub mod exchange;
pub mod headers;
pub mod path;
pub mod query;
pub mod response_reader;
pub mod signature;
