//! The settings of `tyk.conf` and `sluice.yaml`.

mod env;
mod external;
mod features;
mod includes;
mod opentelemetry;
pub mod placeholders;
mod references;
mod secret;
mod sections;
mod servers_file;
mod support;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::document::{self, Diagnostic, Diagnostics, Invalid};
use crate::base::hash::HashFunction;
use crate::base::network::Network;
use crate::base::pattern::Anchors;

pub use external::HttpClients;
use features::{Analytics, AuditLog, Coprocess, HealthCheck, Jwks, KeyValueStores, Monitor, Security, UptimeTests};
pub use includes::Includes;
pub use opentelemetry::TraceExport;
pub use references::Resolved;
pub use secret::Secret;
pub use sections::{
    CertificateFiles, DnsCache, HttpServerOptions, LogFormat, LogLevel, PolicySource, Seconds, SessionCache, Storage,
    Switch,
};
pub use servers_file::ServersFile;
use support::{GUARDS, HARMLESS, Unsupported};

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Config {
    pub listen_address: String,
    pub listen_port: u16,
    pub control_api_port: u16,
    pub control_api_hostname: String,
    pub secret: Secret,
    pub node_secret: Secret,
    pub secrets: BTreeMap<String, Secret>,
    pub kv: KeyValueStores,
    pub allow_insecure_configs: bool,
    pub suppress_redis_signal_reload: bool,
    pub pid_file_location: PathBuf,
    pub app_path: PathBuf,
    pub policies: PolicySource,
    pub storage: Storage,
    pub http_server_options: HttpServerOptions,

    pub hash_keys: bool,
    pub hash_key_function: Option<HashFunction>,
    pub hash_key_function_fallback: Vec<HashFunction>,
    pub enable_hashed_keys_listing: bool,
    pub disable_key_actions_by_username: bool,
    pub allow_master_keys: bool,
    pub min_token_length: usize,
    pub local_session_cache: SessionCache,
    pub force_global_session_lifetime: bool,
    pub global_session_lifetime: i64,
    pub session_lifetime_respects_key_expiration: bool,

    pub enforce_org_quotas: bool,
    pub enable_redis_rolling_limiter: bool,
    pub enable_sentinel_rate_limiter: bool,
    pub enable_rate_limit_smoothing: bool,
    pub ignore_endpoint_case: bool,

    pub proxy_default_timeout: Seconds<30>,
    pub proxy_enable_http2: bool,
    pub proxy_ssl_insecure_skip_verify: bool,
    pub proxy_ssl_min_version: u16,
    pub proxy_close_connections: bool,
    pub close_connections: bool,
    pub max_idle_connections_per_host: usize,
    pub dns_cache: DnsCache,

    pub health_check_endpoint_name: String,
    pub readiness_check_endpoint_name: String,
    pub graceful_shutdown_timeout_duration: Seconds<30>,
    pub log_level: LogLevel,
    pub log_format: LogFormat,
    pub access_logs: Switch,

    pub slave_options: Unsupported,
    pub auth_override: Unsupported,
    pub security: Security,
    pub jwks: Jwks,
    pub external_services: external::ExternalServices,

    pub oauth_token_expire: Seconds<3600>,
    pub oauth_refresh_token_expire: Seconds<{ 14 * 24 * 3600 }>,
    pub oauth_token_expired_retain_period: i64,
    pub oauth_redirect_uri_separator: String,
    pub oauth_error_status_code: u16,

    pub enable_jsvm: bool,
    pub jsvm_timeout: Seconds<5>,
    pub tyk_js_path: PathBuf,
    pub coprocess_options: Coprocess,
    pub enable_bundle_downloader: bool,
    pub bundle_base_url: String,
    pub bundle_insecure_skip_verify: bool,
    pub skip_verify_existing_plugin_bundle: bool,
    pub public_key_path: PathBuf,
    pub middleware_path: PathBuf,
    pub template_path: PathBuf,
    pub error_overrides: serde_json::Map<String, Value>,
    pub override_messages: serde_json::Map<String, Value>,

    pub health_check: HealthCheck,
    pub uptime_tests: UptimeTests,
    pub event_handlers: serde_json::Map<String, Value>,
    pub monitor: Monitor,
    pub enable_analytics: bool,
    pub analytics_config: Analytics,
    pub opentelemetry: opentelemetry::OpenTelemetry,
    #[serde(skip)]
    pub trace_export: Option<TraceExport>,

    // The rest are Sluice's own.
    pub state_path: PathBuf,
    pub worker_threads: usize,
    pub metrics_port: u16,
    pub control_listen_address: String,
    pub max_connections: usize,
    pub proxy_connect_timeout: Seconds<10>,
    pub proxy_ssl_ca_file: PathBuf,
    pub stream_idle_timeout: Seconds<3600>,
    pub upgrade_grace_period: Seconds<3600>,
    pub storage_outage_grace_period: Seconds<300>,
    pub trusted_proxies: Vec<Network>,
    pub response_cache_size: u64,
    pub script_workers: usize,
    pub audit_log: AuditLog,
    pub public_url: String,
    pub approval_timeout: Seconds<300>,
    pub max_waiting_approvals: usize,
    pub stdio: features::Stdio,
    pub mcp_refusals_with_200: bool,
    /// Where this was read from.
    #[serde(skip)]
    pub file: PathBuf,
    /// Where the secret is kept, if none is configured.
    #[serde(skip)]
    pub secret_file: Option<PathBuf>,
    #[serde(skip)]
    pub servers_file: Option<ServersFile>,
    /// Only a gateway keeps what it downloads. A file that `check` wrote might belong to another user.
    #[serde(skip)]
    pub keeps_bundles: bool,
}

impl Config {
    /// Reads `file`, with the `TYK_GW_*` variables among `environment` on top.
    pub fn load(
        file: &Path,
        environment: &BTreeMap<String, String>,
        diagnostics: &mut Diagnostics,
    ) -> Result<Self, Diagnostic> {
        if ServersFile::is_named(file) {
            return Ok(Self { file: file.to_owned(), ..Self::load_yaml(file, environment, diagnostics)? });
        }
        let folder = file.parent().unwrap_or(Path::new(""));
        let loaded = diagnostics.load(file).and_then(|document| Self::from_document(document, folder, environment));
        let (config, ignored) = loaded.map_err(|invalid| Diagnostic::new(file, invalid))?;
        diagnostics.warn_all(file, ignored);
        if config.hash_keys && config.hash_key_function.is_none_or(|function| function == HashFunction::Murmur32) {
            diagnostics.warn(
                file,
                "hash_key_function",
                "new keys get a 32-bit hash, under which similar keys collide; prefer \"sha256\"",
            );
        }
        Ok(Self { file: file.to_owned(), ..config })
    }

    /// Also returns the settings that are ignored.
    pub fn from_document(
        mut document: Value,
        folder: &Path,
        environment: &BTreeMap<String, String>,
    ) -> Result<(Self, Vec<Invalid>), Invalid> {
        if !document.is_object() {
            return Err("expected an object".into());
        }
        let mut ignored: Vec<_> = env::apply(&mut document, environment)?.into_iter().map(Invalid::ignored).collect();
        let (mut config, unread) = document::read_noting::<Self>(&document)?;
        ignored.extend(unread.judge(GUARDS, HARMLESS)?);
        config.fill_in_defaults(folder);
        config.resolve_secrets(environment)?;
        config.validate()?;
        // A gateway serves without traces, and the variables may be meant for another program.
        match config.opentelemetry.export(environment) {
            Ok(export) => config.trace_export = export,
            Err(fault) => {
                ignored.push(Invalid::new(fault.field, format_args!("{}; no traces are sent", fault.problem)))
            }
        }
        Ok((config, ignored))
    }

    fn fill_in_defaults(&mut self, folder: &Path) {
        fn or<T: Default + PartialEq>(setting: &mut T, default: impl Into<T>) {
            if document::is_default(setting) {
                *setting = default.into();
            }
        }
        or(&mut self.listen_port, 8080_u16);
        or(&mut self.state_path, folder);
        or(&mut self.app_path, self.state_path.join("apps"));
        if document::is_default(&self.policies.policy_record_name) {
            or(&mut self.policies.policy_path, self.state_path.join("policies"));
        }
        or(&mut self.min_token_length, 3_usize);
        or(&mut self.local_session_cache.max_keys, 250_000_usize);
        or(&mut self.max_idle_connections_per_host, 500_usize);
        or(&mut self.stdio.max_processes, 256_usize);
        or(&mut self.stdio.max_processes_per_caller, 64_usize);
        or(&mut self.max_waiting_approvals, 16_usize);
        or(&mut self.max_connections, 50_000_usize);
        or(&mut self.worker_threads, std::thread::available_parallelism().map_or(1, usize::from));
        or(&mut self.script_workers, (2 * self.worker_threads).max(4));
        or(&mut self.response_cache_size, 64_u64 << 20);
        or(&mut self.oauth_error_status_code, 403_u16);
        or(&mut self.uptime_tests.config.failure_trigger_sample_size, 3_u32);
        or(&mut self.health_check_endpoint_name, "hello");
        or(&mut self.readiness_check_endpoint_name, "ready");
        self.public_url.truncate(self.public_url.trim_end_matches('/').len());
        self.hash_key_function.take_if(|function| *function == HashFunction::Unnamed);
        if self.control_api_port == self.listen_port {
            self.control_api_port = 0;
        }
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !matches!(self.storage.kind.as_str(), "" | "redis") {
            return Err(Invalid::new("storage.type", "expected \"redis\"; without `storage`, the store is embedded"));
        }
        if !matches!(self.policies.policy_source.as_str(), "" | "file") {
            return Err(Invalid::new("policies.policy_source", "expected \"file\""));
        }
        if self.enable_analytics && !self.storage.is_redis() {
            return Err(Invalid::new(
                "enable_analytics",
                "expected Redis under `storage`, where Tyk Pump finds the records",
            ));
        }
        let is_base = |url: url::Url| url.query().is_none() && url.fragment().is_none() && url.username().is_empty();
        if !self.public_url.is_empty() && !crate::base::outbound::url(&self.public_url).is_ok_and(is_base) {
            return Err(Invalid::new("public_url", "expected a URL such as https://mcp.example.com"));
        }
        if self.metrics_port == self.listen_port {
            return Err(Invalid::new("metrics_port", "expected a port other than listen_port"));
        }
        if !(400..600).contains(&self.oauth_error_status_code) {
            return Err(Invalid::new("oauth_error_status_code", "expected a status from 400 to 599"));
        }
        Ok(())
    }

    /// Where the control port and the metrics port listen.
    pub fn control_address(&self) -> &str {
        if self.control_listen_address.is_empty() { &self.listen_address } else { &self.control_listen_address }
    }

    /// How clients reach the proxy, without a final slash.
    pub fn proxy_url(&self) -> String {
        if self.public_url.is_empty() {
            self.local_url(&self.listen_address, self.listen_port)
        } else {
            self.public_url.clone()
        }
    }

    /// How this machine reaches the management API.
    pub fn control_url(&self) -> String {
        match self.control_api_port {
            0 => self.local_url(&self.listen_address, self.listen_port),
            port => self.local_url(self.control_address(), port),
        }
    }

    pub fn local_url(&self, address: &str, port: u16) -> String {
        let scheme = if self.http_server_options.use_ssl { "https" } else { "http" };
        match address.trim_matches(['[', ']']) {
            "" | "0.0.0.0" | "::" => format!("{scheme}://127.0.0.1:{port}"),
            address if address.contains(':') => format!("{scheme}://[{address}]:{port}"),
            address => format!("{scheme}://{address}:{port}"),
        }
    }

    /// How long an upstream may be silent. Unless that is set, a tool has ten minutes.
    pub fn upstream_timeout(&self, is_for_a_tool: bool) -> Duration {
        if is_for_a_tool && !self.proxy_default_timeout.is_set() {
            Duration::from_secs(600)
        } else {
            self.proxy_default_timeout.get()
        }
    }

    /// What is kept sealed in the store opens with this.
    pub fn sealing_secret(&self) -> &Secret {
        let own = &self.security.private_certificate_encoding_secret;
        if own.is_empty() { &self.secret } else { own }
    }

    pub fn anchors(&self) -> Anchors {
        let options = &self.http_server_options;
        Anchors { prefix: options.enable_path_prefix_matching, suffix: options.enable_path_suffix_matching }
    }

    /// The most that Sluice holds of a request body that it has to read.
    pub fn max_buffered_body(&self) -> u64 {
        match self.http_server_options.max_request_body_size {
            0 => 16 << 20,
            limit => limit,
        }
    }
}
