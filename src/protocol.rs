//! HTTP, MCP and GraphQL: reading a message, and judging it. Nothing here knows of keys or definitions.

pub mod graphql;
pub mod http;
pub mod mcp;
pub mod openapi;
