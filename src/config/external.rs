//! Tyk's `external_services`: how each kind of Sluice's own requests leaves the machine.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Config;
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::{ClientSettings, HttpClient, ProxySettings, Route};

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ExternalServices {
    global: ProxySettings,
    oauth: Service,
    webhooks: Service,
    health: Service,
    discovery: Service,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
struct Service {
    proxy: ProxySettings,
    mtls: MutualTls,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
struct MutualTls {
    enabled: bool,
    cert_file: PathBuf,
    key_file: PathBuf,
    ca_file: PathBuf,
    insecure_skip_verify: bool,
}

pub struct HttpClients {
    pub identity_providers: HttpClient,
    pub webhooks: HttpClient,
    pub uptime_tests: HttpClient,
    pub registries: HttpClient,
    pub scripts: HttpClient,
}

impl HttpClients {
    pub fn compile(config: &Config) -> Result<Self, Invalid> {
        let services = &config.external_services;
        let unset = ProxySettings::default();
        let global = Route::compile(if services.global.enabled { &services.global } else { &unset })
            .at("external_services.global")?;
        let usual = ClientSettings {
            ca_file: config.proxy_ssl_ca_file.clone(),
            skips_verification: config.proxy_ssl_insecure_skip_verify,
            identity: None,
            route: global,
            follows_redirects: true,
        };
        let client =
            |service: &Service, name| service.compile(usual.clone()).at(format_args!("external_services.{name}"));
        Ok(Self {
            identity_providers: client(&services.oauth, "oauth")?,
            webhooks: client(&services.webhooks, "webhooks")?,
            uptime_tests: client(&services.health, "health")?,
            registries: client(&services.discovery, "discovery")?,
            scripts: HttpClient::new(usual),
        })
    }
}

impl Service {
    fn compile(&self, mut settings: ClientSettings) -> Result<HttpClient, Invalid> {
        if self.proxy.enabled {
            settings.route = Route::compile(&self.proxy).at("proxy")?;
        }
        let tls = &self.mtls;
        if tls.enabled {
            settings.skips_verification = tls.insecure_skip_verify;
            settings.identity =
                (!document::is_default(&tls.cert_file)).then(|| (tls.cert_file.clone(), tls.key_file.clone()));
            if !document::is_default(&tls.ca_file) {
                settings.ca_file.clone_from(&tls.ca_file);
            }
            settings.tls().at("mtls")?;
        }
        Ok(HttpClient::new(settings))
    }
}
