//! The classic definition, as far as Sluice reads it. OAS definitions are translated into this.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::changes::Processor;
use super::selector::SelectorSettings;
use super::support;
use super::version::VersionData;
use crate::base::document::{self, Invalid};
use crate::base::network::Network;
use crate::config::{Includes, Resolved};
use crate::identity::{auth, oauth};
use crate::limits::Rate;
use crate::protocol::graphql;
use crate::protocol::mcp::Kind;
use crate::report::events::HandlerSettings;
use crate::traffic::cache::CacheOptions;
use crate::traffic::cors::Cors;
use crate::traffic::errors::OverrideSettings;
use crate::traffic::hooks::MiddlewareSettings;
use crate::upstream::{CredentialSettings, ProxySettings, UptimeSettings};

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

    pub definition: SelectorSettings,

    pub allowed_ips: Vec<Network>,
    pub blacklisted_ips: Vec<Network>,
    pub ip_access_control_disabled: bool,
    #[serde(rename = "CORS")]
    pub cors: Cors,
    pub enable_batch_request_support: bool,
    pub cache_options: CacheOptions,
    pub graphql: graphql::Settings,

    pub upstream_auth: CredentialSettings,
    pub upstream_certificates: BTreeMap<String, String>,
    pub upstream_certificates_disabled: bool,
    pub pinned_public_keys: BTreeMap<String, String>,
    pub certificate_pinning_disabled: bool,
    pub uptime_tests: UptimeSettings,

    pub enable_context_vars: bool,
    pub config_data: Map<String, Value>,
    pub config_data_disabled: bool,
    pub custom_middleware: MiddlewareSettings,
    pub custom_middleware_bundle: String,
    pub custom_middleware_bundle_disabled: bool,
    pub response_processors: Vec<Processor>,

    pub do_not_track: bool,
    pub tag_headers: Vec<String>,
    pub enable_detailed_recording: bool,
    pub expire_analytics_after: i64,

    pub session_lifetime: i64,
    pub session_lifetime_respects_key_expiration: bool,

    pub disable_rate_limit: bool,
    pub disable_quota: bool,
    pub dont_set_quota_on_create: bool,
    pub global_rate_limit: GlobalRateLimit,
    pub event_handlers: HandlerSettings,
    pub error_overrides: OverrideSettings,
    pub error_overrides_disabled: bool,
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
    /// Kept when requests are validated against it.
    pub document: Option<Value>,
}

impl OasOnly {
    /// Follows the references among the primitives' names.
    pub fn resolve(&mut self, includes: &Includes<'_>) -> Result<(), Invalid> {
        for Primitive { kind, name, .. } in &mut self.primitives {
            match Resolved::name(name, includes) {
                Ok(resolved) => *name = resolved,
                // A resource's URI may have any scheme.
                Err(_) if *kind == Kind::Resource => {}
                Err(invalid) => return Err(invalid.in_guard()),
            }
        }
        Ok(())
    }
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

/// One document, as each module that has a say reads it.
pub struct ClassicSections {
    pub classic: Classic,
    pub auth: auth::Settings,
    pub oauth: oauth::Settings,
}

impl ClassicSections {
    /// Also returns the settings that are ignored.
    pub fn read(document: &Value) -> Result<(Self, Vec<Invalid>), Invalid> {
        let (classic, unread) = document::read_noting(document)?;
        let (auth, unread_by_auth) = document::read_noting(document)?;
        let (oauth, unread_by_oauth) = document::read_noting(document)?;
        let unread = unread.in_both(unread_by_auth).in_both(unread_by_oauth);
        Ok((Self { classic, auth, oauth }, unread.judge(support::CLASSIC_GUARDS, support::CLASSIC_HARMLESS)?))
    }
}
