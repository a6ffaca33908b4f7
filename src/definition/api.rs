//! A definition, compiled: all that the request path knows of an API.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::civil::DateTime;

use super::changes::Processor;
use super::classic::{Classic, ClassicSections, OasOnly};
use super::hooks::{HookSource, Use};
use super::primitives::McpApi;
use super::routes::Mount;
use super::version::{CompileContext, Versions};
use crate::access;
use crate::base::document::{AtField, Invalid};
use crate::base::network::{self, Network};
use crate::base::{clock, hash};
use crate::config::{Config, Includes};
use crate::identity::auth::Authentication;
use crate::identity::oauth::OauthServer;
use crate::limits::{LimitKind, Meter, Meters, Rate};
use crate::protocol::graphql::Graph;
use crate::refusal::Refusal;
use crate::report::analytics;
use crate::report::events::Handlers;
use crate::telemetry::{ApiMetrics, TrafficStats};
use crate::traffic::cache::CachePlan;
use crate::traffic::cors::Cors;
use crate::traffic::errors::Overrides;
use crate::traffic::hooks::Hooks;
use crate::upstream::{Server, ServerKind, Transport, Upstream, UpstreamCredential, UptimeCheck};

#[derive(Debug)]
pub struct Api {
    pub id: String,
    pub org_id: String,
    pub name: String,
    pub is_oas: bool,
    pub is_active: bool,
    /// Reached only from other APIs.
    pub is_internal: bool,
    pub expires_at: Option<i64>,
    pub mount: Mount,
    pub strips_listen_path: bool,
    pub upstream: Upstream,
    pub upstream_credential: Option<Box<UpstreamCredential>>,
    /// Set for a server of `sluice.yaml`.
    pub server: Option<Box<Server>>,
    pub versions: Versions,
    pub authentication: Authentication,
    pub key_lifetime: access::LifetimeSettings,
    pub keeps_quota_on_update: bool,
    pub counts_key_rates: bool,
    pub counts_key_quotas: bool,
    pub rate: Option<Arc<Meter>>,
    pub mcp: Option<McpApi>,
    pub handlers: Handlers,
    pub error_overrides: Overrides,
    pub metrics: ApiMetrics,
    pub traffic_stats: Option<Box<TrafficStats>>,
    pub tracking: Option<Box<analytics::Tracking>>,
    /// Whether any step comes before the version is chosen. Most APIs have none, and skip them all at once.
    pub has_front: bool,
    allowed_addresses: Vec<Network>,
    blocked_addresses: Vec<Network>,
    pub cors: Option<Box<Cors>>,
    pub oauth: Option<Box<OauthServer>>,
    pub takes_batches: bool,
    pub graph: Option<Arc<Graph>>,
    pub has_context: bool,
    pub hooks: Hooks,
    /// Part of the key of each cached response, so that changing it voids them all.
    cache_epoch: AtomicU64,
    /// Set when a file other than the definition's own went into it.
    pub(super) has_includes: bool,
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
        self.meters.rate(LimitKind::ApiRate, &[&self.owner, &part], Rate { rate, per, smoothing: None }, self.config)
    }
}

impl Api {
    /// An MCP server's URL is usually given with its `/mcp`, which clients then add again.
    pub fn advice_on_path(&self) -> Option<String> {
        let adds_paths = self.mcp.is_some() && self.server.is_none() && self.strips_listen_path;
        (adds_paths && self.upstream.has_target_ending_in("/mcp")).then(|| {
            let Self { id, mount: Mount { listen_path, .. }, .. } = self;
            format!("API {id}: clients call {listen_path} itself; with /mcp added, the upstream is asked for /mcp/mcp")
        })
    }

    pub(super) fn compile(
        ClassicSections { classic, auth, oauth }: &ClassicSections,
        oas_only: &OasOnly,
        purpose: Use,
        includes: &Includes<'_>,
    ) -> Result<Self, Invalid> {
        let config = includes.config;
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
        let caching = CachePlan::compile(&classic.cache_options).at("cache_options")?;
        let processors = Processor::compile_all(&classic.response_processors, config).at("response_processors")?;
        let hook_source = HookSource::find(classic, purpose, includes)?;
        let loader = hook_source.loader(classic, includes);
        let context = CompileContext {
            hooks: &loader,
            classic,
            oas_only,
            caching: caching.as_ref(),
            processors: &processors,
            meters: &meters,
            includes,
        };
        let addresses = |list: &[Network]| if classic.ip_access_control_disabled { Vec::new() } else { list.to_vec() };

        let domain = if classic.domain_disabled { "" } else { &classic.domain };
        let mount = Mount::parse(domain, &classic.proxy.listen_path)?;
        let mut api = Self {
            id: classic.api_id.clone(),
            name: auth.name.clone(),
            org_id: classic.org_id.clone(),
            is_oas: classic.is_oas,
            is_active: classic.active != Some(false),
            is_internal: classic.internal,
            expires_at: parse_expiry(&classic.expiration).at("expiration")?,
            strips_listen_path: classic.proxy.strip_listen_path,
            upstream: compile_upstream(classic, includes)?,
            upstream_credential: UpstreamCredential::compile(&classic.upstream_auth, config)
                .at("upstream_auth")?
                .map(Box::new),
            server: None,
            versions: Versions::compile(context)?,
            authentication: Authentication::compile(auth, includes)?,
            key_lifetime: access::LifetimeSettings {
                seconds: classic.session_lifetime,
                outlasts_expiry: classic.session_lifetime_respects_key_expiration,
            },
            keeps_quota_on_update: classic.dont_set_quota_on_create,
            counts_key_rates: !classic.disable_rate_limit,
            counts_key_quotas: !classic.disable_quota,
            rate: meters.rate("", limit.rate, limit.per).filter(|_| !limit.disabled && !classic.disable_rate_limit),
            mcp: is_mcp.then(|| McpApi::compile(&oas_only.primitives, &meters)).transpose()?,
            handlers: match hook_source {
                // A handler's script may be in the bundle.
                HookSource::UnreadBundle(_) => Handlers::default(),
                _ => Handlers::compile(&classic.event_handlers, &loader).at("event_handlers")?,
            },
            error_overrides: if classic.error_overrides_disabled {
                Overrides::default()
            } else {
                Overrides::compile(&classic.error_overrides, includes)
            },
            metrics: ApiMetrics::new(&classic.api_id),
            traffic_stats: TrafficStats::new(config).map(Box::new),
            tracking: (config.enable_analytics && !classic.do_not_track).then(|| {
                Box::new(analytics::Tracking {
                    api_id: classic.api_id.clone(),
                    api_name: auth.name.clone(),
                    org_id: classic.org_id.clone(),
                    listen_path: mount.listen_path.clone(),
                    tag_headers: classic.tag_headers.clone(),
                    is_detailed: classic.enable_detailed_recording,
                    expire_after: classic.expire_analytics_after,
                })
            }),
            mount,
            has_front: false,
            allowed_addresses: addresses(&classic.allowed_ips),
            blocked_addresses: addresses(&classic.blacklisted_ips),
            cors: (classic.cors.enable || classic.cors.options_passthrough).then(|| Box::new(classic.cors.clone())),
            oauth: auth.use_oauth2.then(|| OauthServer::compile(oauth).map(Box::new)).transpose()?,
            takes_batches: classic.enable_batch_request_support,
            graph: Graph::compile(&classic.graphql).at("graphql")?.map(Arc::new),
            has_context: classic.enable_context_vars,
            hooks: hook_source.hooks(classic, &loader, auth.authenticator())?,
            cache_epoch: AtomicU64::new(0),
            has_includes: includes.has_read_files(),
        };
        if !is_mcp && api.authentication.resource.as_ref().is_some_and(|resource| resource.mirror.is_some()) {
            return Err(Invalid::new("protected_resource_metadata.authorization_servers", "expected at least one URL"));
        }
        let may_answer =
            api.versions.may_answer() || !api.hooks.is_empty() || !matches!(hook_source, HookSource::Definition);
        if api.upstream.has_no_target() && (is_mcp || !may_answer) {
            return Err(Invalid::new("proxy.target_url", "expected a URL such as http://127.0.0.1:3000"));
        }
        let has_addresses = !(api.allowed_addresses.is_empty() && api.blocked_addresses.is_empty());
        let has_endpoints = api.oauth.is_some() || api.takes_batches || api.authentication.resource.is_some();
        api.has_front =
            has_addresses || has_endpoints || api.cors.is_some() || api.authentication.client_certificates.is_some();
        api.forget_responses();
        Ok(api)
    }

    pub fn admit_address(&self, client: IpAddr) -> Result<(), Refusal> {
        let is_allowed = self.allowed_addresses.is_empty() || network::any_contains(&self.allowed_addresses, client);
        if is_allowed && !network::any_contains(&self.blocked_addresses, client) {
            Ok(())
        } else {
            Err(Refusal::AddressForbidden)
        }
    }

    pub fn server_kind(&self) -> Option<&ServerKind> {
        self.server.as_ref().map(|server| &server.kind)
    }

    /// For the console, in plain words.
    pub fn note_failure(&self, reason: impl FnOnce() -> String) {
        if let Some(mcp) = &self.mcp {
            *mcp.last_failure.lock() = Some((jiff::Timestamp::now(), reason()));
        }
    }

    pub fn is_hub(&self) -> bool {
        matches!(self.server_kind(), Some(ServerKind::Hub))
    }

    /// Whether it stands for one MCP server that is in use.
    pub fn is_mcp_server(&self) -> bool {
        self.mcp.is_some() && self.is_active && !self.is_hub()
    }

    /// Whether a request that was made out for `other` would reach the same server in the same way.
    pub fn leads_where(&self, other: &Self) -> bool {
        let digest = |api: &Self| api.server.as_ref().map(|server| server.digest);
        self.upstream.server_names() == other.upstream.server_names() && digest(self) == digest(other)
    }

    /// Where a client finds it.
    pub fn url(&self, config: &Config) -> String {
        format!("{}{}", config.proxy_url(), self.mount.listen_path)
    }

    pub fn cache_epoch(&self) -> u64 {
        self.cache_epoch.load(Relaxed)
    }

    pub fn forget_responses(&self) {
        static EPOCHS: AtomicU64 = AtomicU64::new(0);
        self.cache_epoch.store(EPOCHS.fetch_add(1, Relaxed), Relaxed);
    }

    pub fn check_expiry(&self) -> Result<(), Refusal> {
        if self.expires_at.is_some_and(|expiry| clock::unix_now() >= expiry) {
            Err(Refusal::ApiExpired)
        } else {
            Ok(())
        }
    }
}

fn compile_upstream(classic: &Classic, includes: &Includes<'_>) -> Result<Upstream, Invalid> {
    let none = &BTreeMap::new();
    let identities = if classic.upstream_certificates_disabled { none } else { &classic.upstream_certificates };
    let pins = if classic.certificate_pinning_disabled { none } else { &classic.pinned_public_keys };
    let transport = Transport::compile(&classic.proxy.transport, identities, pins, includes)?;
    let checks = UptimeCheck::compile_all(&classic.uptime_tests).at("uptime_tests")?;
    Upstream::compile(&classic.proxy, transport, checks, includes).at("proxy")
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
