//! The requests that Sluice makes for itself, such as webhooks.

mod polled;
mod route;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use reqwest::RequestBuilder;
use reqwest::redirect::{Attempt, Policy};
use tokio::sync::OnceCell;
use url::Url;

use crate::base::document::Invalid;
use crate::base::tls::{self, Trust};
pub use polled::Polled;
pub use route::{ProxySettings, Route};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_SIZE: usize = 4 << 20;

const MAX_REDIRECTS: usize = 5;

/// Built when first used, since loading the system's certificates costs time and memory.
#[derive(Debug, Clone)]
pub struct HttpClient {
    settings: Arc<ClientSettings>,
    built: Arc<OnceCell<reqwest::Client>>,
}

#[derive(Clone, Default)]
pub struct ClientSettings {
    pub ca_file: PathBuf,
    pub skips_verification: bool,
    /// The files of a client certificate and of its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub route: Route,
    pub follows_redirects: bool,
}

/// A proxy's URL may hold a password.
impl std::fmt::Debug for ClientSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ClientSettings").finish_non_exhaustive()
    }
}

impl ClientSettings {
    pub fn tls(&self) -> Result<rustls::ClientConfig, String> {
        let identity = self.identity.as_ref().map(|(certificate, key)| (certificate.as_path(), key.as_path()));
        tls::client_config(Trust::new(&self.ca_file, self.skips_verification), identity)
    }

    fn build(&self) -> Result<reqwest::Client, String> {
        let builder =
            reqwest::Client::builder().tls_backend_preconfigured(self.tls()?).user_agent("sluice").referer(false);
        let redirects = if self.follows_redirects { Policy::custom(follow) } else { Policy::none() };
        builder.no_proxy().proxy(self.route.clone().into_proxy()).redirect(redirects).build().map_err(describe)
    }
}

fn follow(attempt: Attempt<'_>) -> reqwest::redirect::Action {
    if attempt.previous().len() > MAX_REDIRECTS {
        attempt.error(format!("more than {MAX_REDIRECTS} redirects"))
    } else if attempt.url().scheme() != "https" && attempt.previous().iter().any(|url| url.scheme() == "https") {
        attempt.error("a redirect leads from https to http")
    } else {
        attempt.follow()
    }
}

impl HttpClient {
    pub fn new(settings: ClientSettings) -> Self {
        Self { settings: Arc::new(settings), built: Arc::default() }
    }

    /// Uses no proxy, and follows no redirect.
    pub fn direct(ca_file: PathBuf, skips_verification: bool) -> Self {
        Self::new(ClientSettings { ca_file, skips_verification, ..ClientSettings::default() })
    }

    pub fn without_verification(&self) -> Self {
        Self::new(ClientSettings { skips_verification: true, ..ClientSettings::clone(&self.settings) })
    }

    pub async fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, String> {
        Ok(self.inner().await?.request(method, url).timeout(TIMEOUT))
    }

    pub async fn get_json(&self, url: Url) -> Result<serde_json::Value, String> {
        crate::base::document::parse(&fetch(self.request(Method::GET, url).await?).await?)
            .map_err(|invalid| invalid.to_string())
    }

    pub async fn inner(&self) -> Result<reqwest::Client, String> {
        let settings = self.settings.clone();
        let build =
            async { tokio::task::spawn_blocking(move || settings.build()).await.map_err(|error| error.to_string())? };
        self.built.get_or_try_init(|| build).await.cloned()
    }
}

/// The body of a successful response.
pub async fn fetch(request: RequestBuilder) -> Result<Bytes, String> {
    fetch_within(request, MAX_RESPONSE_SIZE).await
}

pub async fn fetch_within(request: RequestBuilder, limit: usize) -> Result<Bytes, String> {
    let response = request.send().await.and_then(reqwest::Response::error_for_status).map_err(describe)?;
    read_within(response, limit).await
}

pub async fn read_body(response: reqwest::Response) -> Result<Bytes, String> {
    read_within(response, MAX_RESPONSE_SIZE).await
}

async fn read_within(mut response: reqwest::Response, limit: usize) -> Result<Bytes, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > limit {
            return Err(format!("the response is over {limit} bytes"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.into())
}

/// Leaves out the URL, which may hold a token.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

pub fn url(text: &str) -> Result<Url, &'static str> {
    Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("expected an http:// or https:// URL")
}

/// GET when none is named.
pub fn method(text: &str) -> Result<Method, &'static str> {
    if text.is_empty() {
        Ok(Method::GET)
    } else {
        text.to_ascii_uppercase().parse().map_err(|_| "expected an HTTP method")
    }
}

pub fn header_name(text: &str) -> Result<HeaderName, &'static str> {
    text.parse().map_err(|_| "expected a header's name")
}

/// For any list of headers that a document gives. A `HeaderMap` panics when it outgrows its index.
pub fn check_header_count(count: usize) -> Result<(), &'static str> {
    if count > 1000 { Err("expected at most 1000 headers") } else { Ok(()) }
}

pub fn headers(given: &BTreeMap<String, String>) -> Result<HeaderMap, Invalid> {
    check_header_count(given.len())?;
    let header = |(name, value): (&String, &String)| {
        let parsed = header_name(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        parsed.ok_or_else(|| Invalid::new(name, "expected a header's name, and a value on one line"))
    };
    given.iter().map(header).collect()
}
