//! The classic definition, as far as Sluice reads it. OAS definitions are translated into this.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::support;
use super::version::VersionData;
use crate::auth::SourceSettings;
use crate::document::{self, Invalid};
use crate::events::HandlerSettings;
use crate::limits::Rate;
use crate::mcp::Kind;
use crate::upstream::ProxySettings;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Classic {
    pub api_id: String,
    pub org_id: String,
    pub active: Option<bool>,
    pub internal: bool,
    pub expiration: String,
    pub is_oas: bool,
    pub application_protocol: String,
    pub protocol: String,
    pub listen_port: u16,
    pub domain: String,
    pub domain_disabled: bool,
    pub proxy: ProxySettings,
    pub version_data: VersionData,

    pub use_keyless: bool,
    pub use_standard_auth: bool,
    pub auth: SourceSettings,
    pub auth_configs: BTreeMap<String, SourceSettings>,
    pub strip_auth_data: bool,
    pub session_lifetime: i64,
    pub session_lifetime_respects_key_expiration: bool,

    pub disable_rate_limit: bool,
    pub disable_quota: bool,
    pub dont_set_quota_on_create: bool,
    pub global_rate_limit: GlobalRateLimit,
    pub event_handlers: HandlerSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct GlobalRateLimit {
    pub disabled: bool,
    pub rate: f64,
    pub per: f64,
}

/// What an OAS definition can say and a classic one cannot.
#[derive(Debug, Default)]
pub struct OasOnly {
    pub primitives: Vec<Primitive>,
}

/// A definition's entry for one tool, prompt, resource or JSON-RPC method. A `*` in its name matches anything.
#[derive(Debug)]
pub struct Primitive {
    pub kind: Kind,
    pub name: String,
    pub is_allowed: bool,
    pub is_blocked: bool,
    pub rate: Rate,
}

impl Classic {
    /// Also returns the settings that are ignored.
    pub fn read(document: &Value) -> Result<(Self, Vec<String>), Invalid> {
        let (classic, unread) = document::read_noting(document)?;
        Ok((classic, unread.judge(support::CLASSIC_GUARDS, support::CLASSIC_HARMLESS)?))
    }
}
