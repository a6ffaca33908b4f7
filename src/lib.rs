mod clock;
mod config;
mod document;
mod hash;
mod mcp;
mod pattern;
mod tls;
