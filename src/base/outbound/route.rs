//! Which proxy, if any, one of Sluice's own requests goes through.

use reqwest::{NoProxy, Proxy};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::base::document::{AtField, Invalid};
use crate::base::network;

/// Tyk's form. Without a URL, the environment decides.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ProxySettings {
    pub enabled: bool,
    http_proxy: String,
    https_proxy: String,
    bypass_proxy: String,
}

#[derive(Clone, Default)]
pub struct Route {
    for_http: Option<Url>,
    for_https: Option<Url>,
    bypass: String,
    /// As in Go, a proxy that the environment names is not for this machine.
    spares_loopback: bool,
}

impl Route {
    pub fn compile(settings: &ProxySettings) -> Result<Self, Invalid> {
        if settings.http_proxy.is_empty() && settings.https_proxy.is_empty() {
            return Ok(Self::from_environment());
        }
        let for_http = proxy_url(&settings.http_proxy).at("http_proxy")?;
        let for_https = proxy_url(&settings.https_proxy).at("https_proxy")?.or(for_http.clone());
        Ok(Self { for_http, for_https, bypass: settings.bypass_proxy.clone(), spares_loopback: false })
    }

    fn from_environment() -> Self {
        let variable =
            |name: &str| std::env::var(name).or_else(|_| std::env::var(name.to_ascii_lowercase())).unwrap_or_default();
        let url = |name| {
            proxy_url(&variable(name))
                .inspect_err(|problem| tracing::warn!("{name} is ignored: {problem}"))
                .ok()
                .flatten()
        };
        Self {
            for_http: url("HTTP_PROXY"),
            for_https: url("HTTPS_PROXY"),
            bypass: variable("NO_PROXY"),
            spares_loopback: true,
        }
    }

    pub(super) fn into_proxy(self) -> Proxy {
        let bypass = NoProxy::from_string(&self.bypass.replace("*.", "."));
        let choose = move |url: &Url| match url.scheme() {
            _ if self.spares_loopback && network::is_loopback(url) => None,
            "https" => self.for_https.clone(),
            _ => self.for_http.clone(),
        };
        Proxy::custom(choose).no_proxy(bypass)
    }
}

fn proxy_url(text: &str) -> Result<Option<Url>, &'static str> {
    match text.trim() {
        "" => Ok(None),
        text if text.contains("://") => super::url(text).map(Some),
        bare => super::url(&format!("http://{bare}")).map(Some),
    }
}
