//! Responses kept in memory, each for the one caller that got it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header};
use quick_cache::Weighter;
use regex_automata::meta::Regex;
use serde::Deserialize;

use super::{Endpoints, InboundRequest, MatchOptions, endpoint_row};
use crate::base::document::{self, AtField, Invalid};
use crate::base::{clock, hash, outbound, pattern};
use crate::protocol::http::headers;

pub const MAX_ENTRY_SIZE: usize = 2 << 20;
const DEFAULT_TIMEOUT: f64 = 60.0;
const UPSTREAM_CONSENT: &str = "x-tyk-cache-action-set";
const UPSTREAM_TIMEOUT: &str = "x-tyk-cache-action-set-ttl";

endpoint_row!(CacheRow { cache_key_regex: String, cache_response_codes: Vec<u16>, timeout: f64 });

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct CacheOptions {
    enable_cache: bool,
    cache_timeout: f64,
    cache_all_safe_requests: bool,
    cache_response_codes: Vec<u16>,
    enable_upstream_cache_control: bool,
    cache_control_ttl_header: String,
    cache_by_headers: Vec<String>,
}

/// Which requests of one version are cached, and how.
#[derive(Debug)]
pub struct Caching {
    detailed: Endpoints<Arc<CacheRule>>,
    listed: Endpoints<Arc<CacheRule>>,
    for_safe_requests: Option<Arc<CacheRule>>,
}

#[derive(Debug, Clone)]
pub struct CacheRule {
    timeout: Duration,
    /// When empty, every success.
    statuses: Vec<u16>,
    headers: Vec<HeaderName>,
    /// The part of the body that tells requests apart, when not all of it does.
    body_pattern: Option<Regex>,
    /// Set when the upstream decides: the header in which it gives the timeout.
    timeout_header: Option<HeaderName>,
}

/// What an API's `cache_options` say for all of its versions.
pub struct CachePlan {
    rule: Arc<CacheRule>,
    covers_safe_requests: bool,
}

impl CachePlan {
    pub fn compile(options: &CacheOptions) -> Result<Option<Self>, Invalid> {
        let named = Some(options.cache_control_ttl_header.as_str()).filter(|name| !name.is_empty());
        let timeout_header = outbound::header_name(named.unwrap_or(UPSTREAM_TIMEOUT)).at("cache_control_ttl_header")?;
        let rule = CacheRule {
            timeout: clock::seconds(if options.cache_timeout > 0.0 { options.cache_timeout } else { DEFAULT_TIMEOUT }),
            statuses: options.cache_response_codes.clone(),
            headers: document::each(&options.cache_by_headers, |name| Ok(outbound::header_name(name)?))
                .at("cache_by_headers")?,
            body_pattern: None,
            timeout_header: options.enable_upstream_cache_control.then_some(timeout_header),
        };
        Ok(options
            .enable_cache
            .then(|| Self { rule: Arc::new(rule), covers_safe_requests: options.cache_all_safe_requests }))
    }
}

impl Caching {
    pub fn compile(
        plan: Option<&CachePlan>,
        paths: &[String],
        rows: &[CacheRow],
        matching: MatchOptions,
    ) -> Result<Option<Self>, Invalid> {
        let Some(CachePlan { rule, covers_safe_requests }) = plan else { return Ok(None) };
        // Each version has rules of its own, since a rule's address is part of a response's key.
        let rule = &Arc::new(CacheRule::clone(rule));
        let paths = document::each(paths, |path| matching.expression(path, false)).at("extended_paths.cache")?;
        let safe = paths
            .iter()
            .flat_map(|path| ["GET", "HEAD", "OPTIONS"].map(|method| (path.clone(), method.to_owned(), rule.clone())));
        Ok(Some(Self {
            detailed: matching
                .compile(rows, |row| rule.refined(row).map(Arc::new))
                .at("extended_paths.advance_cache_config")?,
            listed: Endpoints::new(matching.purpose, safe)?,
            for_safe_requests: covers_safe_requests.then(|| rule.clone()),
        }))
    }

    pub fn rule(&self, request: &InboundRequest<'_>) -> Option<&Arc<CacheRule>> {
        let is_safe = matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS);
        let endpoint = request.endpoint();
        self.detailed
            .find(&endpoint)
            .or_else(|| self.listed.find(&endpoint))
            .or(self.for_safe_requests.as_ref().filter(|_| is_safe))
    }
}

impl CacheRule {
    fn refined(&self, row: &CacheRow) -> Result<Self, Invalid> {
        Ok(Self {
            timeout: if row.timeout > 0.0 { clock::seconds(row.timeout) } else { self.timeout },
            statuses: if row.cache_response_codes.is_empty() { &self.statuses } else { &row.cache_response_codes }
                .clone(),
            body_pattern: (!row.cache_key_regex.is_empty())
                .then(|| pattern::regex(&row.cache_key_regex))
                .transpose()
                .at("cache_key_regex")?,
            ..self.clone()
        })
    }

    /// `owner` tells APIs and callers apart. The request's body must have been read.
    pub fn key(self: &Arc<Self>, owner: &str, request: &InboundRequest<'_>) -> CacheKey {
        let body = request.body_read().map_or(&[][..], |body| body);
        let telling = self
            .body_pattern
            .as_ref()
            .and_then(|pattern| pattern.find(body))
            .map_or(body, |found| &body[found.range()]);
        let always = [header::AUTHORIZATION, header::COOKIE, header::ACCEPT_ENCODING, header::RANGE];
        let values = values_of(always.iter().chain(&self.headers), request.headers());
        let name = (
            owner,
            Arc::as_ptr(self),
            &request.method,
            headers::host(request.session.req_header()),
            request.url(),
            values,
            hash::sha256(telling),
        );
        CacheKey {
            digest: hash::sha256(format!("{name:?}").as_bytes()),
            rule: self.clone(),
            request: request.headers().clone(),
        }
    }
}

/// As bytes, since the text form of a header's value hides one that is marked sensitive.
fn values_of<'a>(names: impl Iterator<Item = &'a HeaderName>, headers: &HeaderMap) -> Vec<Vec<Vec<u8>>> {
    names.map(|name| headers.get_all(name).iter().map(|value| value.as_bytes().to_vec()).collect()).collect()
}

/// Where one request's response is looked for, and kept.
pub struct CacheKey {
    digest: [u8; 32],
    rule: Arc<CacheRule>,
    request: HeaderMap,
}

impl CacheKey {
    /// `None` for a response that must not be kept.
    pub fn lifetime(&self, status: http::StatusCode, response: &HeaderMap) -> Option<Duration> {
        let is_listed =
            self.rule.statuses.contains(&status.as_u16()) || (self.rule.statuses.is_empty() && status.is_success());
        let is_personal = response.contains_key(header::SET_COOKIE)
            || headers::tokens(response, header::VARY).any(|name| name == b"*");
        if !is_listed || is_personal || headers::is_event_stream(response) {
            return None;
        }
        let Some(name) = &self.rule.timeout_header else { return Some(self.rule.timeout) };
        let own = response.get(name).and_then(|seconds| seconds.to_str().ok()?.parse().ok()).map(clock::seconds);
        response
            .get(UPSTREAM_CONSENT)
            .filter(|consent| *consent == "1" || *consent == "true")
            .map(|_| own.unwrap_or(self.rule.timeout))
    }

    fn variant(&self, response: &HeaderMap) -> [u8; 32] {
        let names: Vec<_> =
            headers::tokens(response, header::VARY).filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
        hash::sha256(format!("{:?}", values_of(names.iter(), &self.request)).as_bytes())
    }
}

pub struct ResponseCache(quick_cache::sync::Cache<[u8; 32], Arc<Entry>, BySize>);

struct Entry {
    response: Response<Bytes>,
    /// Of the request's headers that the response varies by.
    variant: [u8; 32],
    until: Instant,
}

#[derive(Clone)]
struct BySize;

impl Weighter<[u8; 32], Arc<Entry>> for BySize {
    fn weight(&self, _: &[u8; 32], entry: &Arc<Entry>) -> u64 {
        let headers: usize =
            entry.response.headers().iter().map(|(name, value)| 128 + name.as_str().len() + value.len()).sum();
        (512 + headers + entry.response.body().len()) as u64
    }
}

impl ResponseCache {
    pub fn new(size: u64) -> Self {
        // Each shard gets an equal part of the size, and must have room for the largest entry.
        let shards = (size / (8 * MAX_ENTRY_SIZE as u64)).clamp(1, 64) as usize;
        let options = quick_cache::OptionsBuilder::new()
            .estimated_items_capacity(1 + size as usize / 4096)
            .weight_capacity(size)
            .shards(shards)
            .build();
        let options = options.expect("both capacities are set");
        Self(quick_cache::sync::Cache::with_options(options, BySize, Default::default(), Default::default()))
    }

    pub fn get(&self, key: &CacheKey) -> Option<Response<Bytes>> {
        let is_usable =
            |entry: &Arc<Entry>| Instant::now() < entry.until && entry.variant == key.variant(entry.response.headers());
        let mut response = self.0.get(&key.digest).filter(is_usable)?.response.clone();
        response.headers_mut().insert("x-tyk-cached-response", HeaderValue::from_static("1"));
        Some(response)
    }

    pub fn put(&self, key: &CacheKey, response: &Response<Bytes>) {
        let Some(lifetime) =
            key.lifetime(response.status(), response.headers()).filter(|_| response.body().len() <= MAX_ENTRY_SIZE)
        else {
            return;
        };
        // Copies, since the originals may each be a slice that keeps a whole read buffer alive.
        let mut kept = Response::new(Bytes::copy_from_slice(response.body()));
        *kept.status_mut() = response.status();
        kept.headers_mut().extend(
            response
                .headers()
                .iter()
                .filter_map(|(name, value)| Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))),
        );
        self.0.insert(
            key.digest,
            Arc::new(Entry { variant: key.variant(kept.headers()), response: kept, until: Instant::now() + lifetime }),
        );
    }
}
