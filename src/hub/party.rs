//! On whose behalf the gateway talks to a server. No two parties share a server's session.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::connection::{META_CAPABILITIES, META_CLIENT};
use crate::base::document;
use crate::protocol::mcp::{LEGACY_REVISION, MODERN_REVISION, Object};

/// The latest first.
pub const REVISIONS: [&str; 5] = [MODERN_REVISION, LEGACY_REVISION, "2025-06-18", "2025-03-26", "2024-11-05"];
/// Of each part of what a client says of itself. A larger one is not passed on.
const MAX_PART_SIZE: usize = 8 << 10;

pub struct Party {
    pub name: Arc<str>,
    /// Whose limits its processes count against.
    pub identity: Arc<str>,
    pub hello: Hello,
    /// It is one client's session. Otherwise it is all of an identity's requests that have none.
    pub is_session: bool,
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
        Arc::new(Self {
            name: format!("gateway {credentials_digest}").into(),
            identity: "gateway".into(),
            hello,
            is_session: false,
        })
    }

    pub fn session(name: &str, identity: &str, hello: Hello) -> Arc<Self> {
        Arc::new(Self { name: name.into(), identity: identity.into(), hello, is_session: true })
    }

    /// A server is told the capabilities once, so clients that differ in them are parties of their own.
    pub fn without_session(identity: &str, is_modern: bool, params: &Object<'_>) -> Arc<Self> {
        let meta = params.object("_meta").unwrap_or_default();
        let hello = Hello {
            protocol_version: if is_modern { MODERN_REVISION } else { LEGACY_REVISION }.to_owned(),
            capabilities: relayed(&part(&meta, META_CAPABILITIES).unwrap_or_default()).into(),
            client_info: part(&meta, META_CLIENT).unwrap_or_else(implementation),
        };
        let name = format!("identity {is_modern} {} {identity}", hello.capabilities);
        Arc::new(Self { name: name.into(), identity: identity.into(), hello, is_session: false })
    }
}

impl Hello {
    pub fn of_initialize(params: &Object<'_>) -> Self {
        let asked = params.text("protocolVersion").unwrap_or_default();
        let agreed = REVISIONS[1..].iter().find(|revision| **revision == asked).unwrap_or(&LEGACY_REVISION);
        let given = part(params, "capabilities").unwrap_or_default();
        let mut capabilities = relayed(&given);
        capabilities.extend(given.get("experimental").map(|own| ("experimental".to_owned(), own.clone())));
        let client_info = part(params, "clientInfo").unwrap_or_else(implementation);
        Self { protocol_version: (*agreed).to_owned(), capabilities: capabilities.into(), client_info }
    }

    /// Whether it speaks a revision without sessions.
    pub fn is_modern(&self) -> bool {
        self.protocol_version.as_str() >= MODERN_REVISION
    }
}

fn part(holder: &Object<'_>, name: &str) -> Option<Value> {
    let json = holder.get(name).filter(|json| json.len() <= MAX_PART_SIZE)?;
    document::parse(json.as_bytes()).ok().filter(Value::is_object)
}

/// The capabilities whose messages the gateway takes there and back. They have few combinations.
fn relayed(given: &Value) -> Map<String, Value> {
    const KNOWN: [(&str, &[&str]); 3] =
        [("sampling", &["context", "tools"]), ("elicitation", &["form", "url"]), ("roots", &[])];
    let mut capabilities = Map::new();
    for (name, options) in KNOWN.into_iter().filter(|(name, _)| given[name].is_object()) {
        let chosen = options.iter().filter(|option| given[name][option].is_object());
        capabilities.insert(name.to_owned(), chosen.map(|option| (*option, json!({}))).collect());
    }
    if given["roots"]["listChanged"] == true {
        capabilities.insert("roots".to_owned(), json!({ "listChanged": true }));
    }
    capabilities
}

pub fn implementation() -> Value {
    json!({ "name": "sluice", "version": env!("CARGO_PKG_VERSION") })
}
