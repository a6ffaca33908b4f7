//! On whose behalf the gateway talks to a server. No two parties share a server's session.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::protocol::mcp::{LEGACY_REVISION, MODERN_REVISION};

pub struct Party {
    pub name: Arc<str>,
    /// Whose limits its processes count against.
    pub identity: Arc<str>,
    pub hello: Hello,
}

/// What a client says of itself, which each server is told in turn.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Hello {
    pub protocol_version: String,
    pub capabilities: Value,
    pub client_info: Value,
}

impl Party {
    /// The gateway itself, with one set of credentials.
    pub fn own(credentials_digest: &str) -> Arc<Self> {
        let hello = Hello {
            protocol_version: LEGACY_REVISION.to_owned(),
            // Some servers list a tool only for a client that could serve it.
            capabilities: json!({ "sampling": {}, "elicitation": {}, "roots": {} }),
            client_info: implementation(),
        };
        Arc::new(Self { name: format!("gateway {credentials_digest}").into(), identity: "gateway".into(), hello })
    }
}

impl Hello {
    /// Whether it speaks a revision without sessions.
    pub fn is_modern(&self) -> bool {
        self.protocol_version.as_str() >= MODERN_REVISION
    }
}

pub fn implementation() -> Value {
    json!({ "name": "sluice", "version": env!("CARGO_PKG_VERSION") })
}
