//! A definition, compiled: all that the request path knows of an API.

use std::sync::Arc;

use foldhash::HashMap;
use jiff::civil::DateTime;

use super::classic::{Classic, OasOnly, Primitive};
use super::routes::Mount;
use super::version::{Version, Versions};
use crate::auth::Authentication;
use crate::config::Config;
use crate::document::{AtField, Invalid};
use crate::events::Handlers;
use crate::limits::{Meter, Meters, Rate, Scope};
use crate::mcp::{Kind, RuleSet};
use crate::refusal::Refusal;
use crate::telemetry::ApiMetrics;
use crate::upstream::Upstream;
use crate::{access, clock, hash};

#[derive(Debug)]
pub struct Api {
    pub id: String,
    pub org_id: String,
    pub is_oas: bool,
    pub is_active: bool,
    /// Reached only from other APIs.
    pub is_internal: bool,
    expires_at: Option<i64>,
    pub mount: Mount,
    pub strips_listen_path: bool,
    pub upstream: Upstream,
    pub versions: Versions,
    pub authentication: Authentication,
    pub key_lifetime: access::LifetimeSettings,
    pub keeps_quota_on_update: bool,
    pub counts_key_rates: bool,
    pub counts_key_quotas: bool,
    pub rate: Option<Arc<Meter>>,
    pub mcp: Option<Mcp>,
    pub handlers: Handlers,
    pub metrics: ApiMetrics,
}

/// What an MCP definition says of its server's primitives, for every key.
#[derive(Debug, Default)]
pub struct Mcp {
    pub rules: RuleSet,
    rates: [HashMap<String, Arc<Meter>>; 4],
    /// Limits whose name has a `*` in it.
    wildcard_rates: Vec<(Kind, regex_automata::meta::Regex, Arc<Meter>)>,
}

/// Makes the meters of one API's own limits.
pub(super) struct ApiMeters<'a> {
    owner: String,
    meters: Meters,
    config: &'a Config,
}

impl ApiMeters<'_> {
    /// `part` tells this limit from the API's others.
    pub fn rate(&self, part: &str, rate: f64, per: f64) -> Option<Arc<Meter>> {
        let part = if part.is_empty() { String::new() } else { hash::short(part) };
        self.meters.rate(Scope::ApiRate, &[&self.owner, &part], Rate { rate, per, smoothing: None }, self.config)
    }
}

impl Api {
    pub(super) fn compile(classic: &Classic, oas_only: &OasOnly, config: &Config) -> Result<Self, Invalid> {
        if classic.api_id.is_empty() {
            return Err(Invalid::new("api_id", "expected an id"));
        }
        if !matches!(classic.protocol.as_str(), "" | "http" | "https" | "h2c") {
            return Err(Invalid::new("protocol", "expected http, https or h2c"));
        }
        // An API on a port of its own is often one that the firewall keeps private.
        if ![0, config.listen_port].contains(&classic.listen_port) {
            return Err(Invalid::unsupported_guard("listen_port"));
        }
        let owner = format!("apilimiter-{}{}", classic.org_id, classic.api_id);
        let meters = ApiMeters { owner, meters: Meters::default(), config };
        let limit = &classic.global_rate_limit;
        let is_mcp = classic.application_protocol.eq_ignore_ascii_case("mcp");
        Ok(Self {
            id: classic.api_id.clone(),
            org_id: classic.org_id.clone(),
            is_oas: classic.is_oas,
            is_active: classic.active != Some(false),
            is_internal: classic.internal,
            expires_at: parse_expiry(&classic.expiration).at("expiration")?,
            mount: Mount::parse(
                if classic.domain_disabled { "" } else { &classic.domain },
                &classic.proxy.listen_path,
            )?,
            strips_listen_path: classic.proxy.strip_listen_path,
            upstream: Upstream::compile(&classic.proxy, config).at("proxy")?,
            versions: Versions::compile(classic, &meters, config)?,
            authentication: Authentication::compile(
                classic.use_keyless,
                classic.strip_auth_data,
                &classic.auth,
                &classic.auth_configs,
            )?,
            key_lifetime: access::LifetimeSettings {
                seconds: classic.session_lifetime,
                outlasts_expiry: classic.session_lifetime_respects_key_expiration,
            },
            keeps_quota_on_update: classic.dont_set_quota_on_create,
            counts_key_rates: !classic.disable_rate_limit,
            counts_key_quotas: !classic.disable_quota,
            rate: meters.rate("", limit.rate, limit.per).filter(|_| !limit.disabled && !classic.disable_rate_limit),
            mcp: is_mcp.then(|| Mcp::compile(&oas_only.primitives, &meters)).transpose()?,
            handlers: Handlers::compile(&classic.event_handlers).at("event_handlers")?,
            metrics: ApiMetrics::new(&classic.api_id),
        })
    }

    pub fn check_expiry(&self) -> Result<(), Refusal> {
        if self.expires_at.is_some_and(|expiry| clock::unix_now() >= expiry) {
            Err(Refusal::ApiExpired)
        } else {
            Ok(())
        }
    }

    pub fn version(&self) -> &Version {
        self.versions.only()
    }
}

/// Reads `2026-01-02 15:04`, in UTC.
pub(super) fn parse_expiry(text: &str) -> Result<Option<i64>, &'static str> {
    if matches!(text, "" | "-1") {
        return Ok(None);
    }
    let in_utc =
        || DateTime::strptime("%Y-%m-%d %H:%M", text).and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time));
    let time = text.parse().or_else(|_| in_utc()).map_err(|_| "expected a time such as \"2026-01-02 15:04\"")?;
    Ok(Some(time.as_second()))
}

impl Mcp {
    fn compile(primitives: &[Primitive], meters: &ApiMeters<'_>) -> Result<Self, Invalid> {
        let pattern =
            |primitive: &Primitive| primitive.name.split('*').map(regex_syntax::escape).collect::<Vec<_>>().join(".*");
        let mut mcp = Self::default();
        for kind in [Kind::Method, Kind::Tool, Kind::Prompt, Kind::Resource] {
            let patterns = |listed: fn(&Primitive) -> bool| -> Vec<_> {
                primitives.iter().filter(|primitive| primitive.kind == kind && listed(primitive)).map(pattern).collect()
            };
            mcp.rules.set(
                kind,
                &patterns(|primitive| primitive.is_allowed),
                &patterns(|primitive| primitive.is_blocked),
            )?;
        }
        for primitive @ Primitive { kind, name, rate, .. } in primitives {
            match meters.rate(&format!("{}:{name}", kind.noun()), rate.rate, rate.per) {
                Some(meter) if name.contains('*') => {
                    mcp.wildcard_rates.push((
                        *kind,
                        crate::pattern::regex(&format!("(?s)^{}$", pattern(primitive)))?,
                        meter,
                    ));
                }
                meter => mcp.rates[*kind as usize].extend(meter.map(|meter| (name.clone(), meter))),
            }
        }
        Ok(mcp)
    }

    pub fn rate(&self, kind: Kind, name: &str) -> Option<&Arc<Meter>> {
        let by_wildcard = || self.wildcard_rates.iter().find(|(of, names, _)| *of == kind && names.is_match(name));
        self.rates[kind as usize].get(name).or_else(|| by_wildcard().map(|(.., meter)| meter))
    }
}
