//! One uptime test, and what its latest runs have shown.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;

use super::Target;
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::{self, HttpClient};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct UptimeSettings {
    disabled: bool,
    check_list: Vec<CheckSettings>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct CheckSettings {
    url: String,
    protocol: String,
    method: String,
    headers: BTreeMap<String, String>,
    body: String,
    /// In nanoseconds.
    timeout: u64,
}

#[derive(Debug)]
pub struct UptimeCheck {
    pub url: url::Url,
    pub target: Target,
    /// Without one, the test only connects.
    request: Option<(Method, HeaderMap, Vec<u8>)>,
    timeout: Duration,
    /// How many runs in a row have spoken against `is_down`.
    contrary_runs: AtomicU32,
    is_down: AtomicBool,
}

impl UptimeCheck {
    pub fn compile_all(settings: &UptimeSettings) -> Result<Vec<Self>, Invalid> {
        document::each(settings.check_list.iter().filter(|_| !settings.disabled), Self::compile).at("check_list")
    }

    fn compile(settings: &CheckSettings) -> Result<Self, Invalid> {
        let (scheme, rest) = settings.url.split_once("://").unwrap_or((&settings.protocol, &settings.url));
        let only_connects = [scheme, &settings.protocol].iter().any(|name| matches!(*name, "tcp" | "tls"));
        let url =
            outbound::url(&format!("{}://{rest}", if only_connects || scheme.is_empty() { "http" } else { scheme }))
                .at("url")?;
        let body = BASE64_STANDARD.decode(&settings.body).unwrap_or_else(|_| settings.body.clone().into());
        let request = (
            outbound::method(&settings.method).at("method")?,
            outbound::headers(&settings.headers).at("headers")?,
            body,
        );
        Ok(Self {
            target: Target::parse(&url.origin().ascii_serialization()).at("url")?,
            url,
            request: (!only_connects).then_some(request),
            timeout: if settings.timeout == 0 { DEFAULT_TIMEOUT } else { Duration::from_nanos(settings.timeout) },
            contrary_runs: AtomicU32::new(0),
            is_down: AtomicBool::new(false),
        })
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub fn concerns(&self, target: &Target) -> bool {
        (&self.target.host, self.target.port) == (&target.host, target.port)
    }

    /// `None` when the host did not answer.
    pub async fn run(&self, client: &HttpClient) -> Option<StatusCode> {
        let attempt = async {
            let Some((method, headers, body)) = self.request.clone() else {
                return tokio::net::TcpStream::connect(self.target.address()).await.ok().map(|_| StatusCode::OK);
            };
            let request = client.request(method, self.url.clone()).await.ok()?;
            request.headers(headers).body(body).send().await.ok().map(|response| response.status())
        };
        tokio::time::timeout(self.timeout, attempt).await.ok()?
    }

    /// Returns whether the host has changed from up to down or back, which takes `runs` results in a row.
    pub fn record(&self, has_failed: bool, runs: u32) -> bool {
        let in_a_row = if has_failed == self.is_down() { 0 } else { self.contrary_runs.load(Relaxed) + 1 };
        self.contrary_runs.store(in_a_row % runs, Relaxed);
        in_a_row >= runs && self.is_down.swap(has_failed, Relaxed) != has_failed
    }
}
