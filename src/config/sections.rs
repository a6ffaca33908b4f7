//! The sections of the configuration that every gateway has.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Secret;

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct PolicySource {
    pub policy_source: String,
    pub policy_path: PathBuf,
    pub policy_record_name: PathBuf,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Storage {
    #[serde(rename = "type")]
    pub kind: String,
    pub host: String,
    pub port: u16,
    pub hosts: BTreeMap<String, String>,
    pub addrs: Vec<String>,
    pub master_name: String,
    pub enable_cluster: bool,
    pub username: String,
    pub password: Secret,
    pub sentinel_password: Secret,
    pub database: u8,
    pub use_ssl: bool,
    pub ssl_insecure_skip_verify: bool,
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct HttpServerOptions {
    pub read_timeout: Seconds<120>,
    pub write_timeout: Seconds<120>,
    pub use_ssl: bool,
    pub certificates: Vec<CertificateFiles>,
    pub min_version: u16,
    pub max_version: u16,
    pub ssl_ciphers: Vec<String>,
    /// Sluice's own. Empty for all.
    pub ssl_curves: Vec<String>,
    pub enable_http2: bool,
    pub enable_websockets: Option<bool>,
    pub enable_strict_routes: bool,
    pub enable_path_prefix_matching: bool,
    pub enable_path_suffix_matching: bool,
    pub skip_url_cleaning: bool,
    pub max_request_body_size: u64,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct CertificateFiles {
    pub domain_name: String,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SessionCache {
    pub disable_cached_session_state: bool,
    pub cached_session_timeout: Seconds<10>,
    pub max_keys: usize,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct DnsCache {
    pub ttl: Seconds<10>,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Switch {
    pub enabled: bool,
}

#[derive(Debug, Clone, Copy, Default, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    #[serde(alias = "warning")]
    Warn,
    #[default]
    #[serde(alias = "")]
    Info,
    Debug,
}

#[derive(Debug, Clone, Copy, Default, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    #[serde(alias = "", alias = "default", alias = "legacy")]
    Text,
    Json,
}

/// A time in seconds. As in Tyk, zero or less stands for the default.
#[derive(Debug, Clone, Copy, Default, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Seconds<const DEFAULT: u64>(f64);

impl<const DEFAULT: u64> Seconds<DEFAULT> {
    pub fn is_set(self) -> bool {
        self.0 > 0.0
    }

    pub fn get(self) -> Duration {
        if self.is_set() { crate::base::clock::seconds(self.0) } else { Duration::from_secs(DEFAULT) }
    }
}

impl Storage {
    pub fn is_redis(&self) -> bool {
        !self.kind.is_empty()
            || !self.host.is_empty()
            || self.port != 0
            || !self.addrs.is_empty()
            || !self.hosts.is_empty()
    }
}
