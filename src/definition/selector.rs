//! Where a request names the version that it wants.

use regex_automata::meta::Regex;
use serde::Deserialize;

use crate::base::document::{AtField, Invalid};
use crate::base::{outbound, pattern};
use crate::protocol::http::headers::{self, Headers};
use crate::protocol::http::query;
use crate::refusal::Refusal;
use crate::traffic::InboundRequest;

/// A classic definition's `definition`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct SelectorSettings {
    /// Set when the versions are APIs of their own.
    pub enabled: bool,
    pub name: String,
    pub default: String,
    pub versions: std::collections::BTreeMap<String, String>,
    pub fallback_to_default: bool,
    location: String,
    key: String,
    strip_path: bool,
    strip_versioning_data: bool,
    url_versioning_pattern: String,
}

#[derive(Debug)]
pub struct Selector {
    source: VersionSource,
    strips: bool,
}

#[derive(Debug)]
enum VersionSource {
    Header(http::HeaderName),
    Parameter(String),
    /// The first segment below the listen path, if it matches.
    Path(Option<Regex>),
}

impl Selector {
    pub fn compile(settings: &SelectorSettings) -> Result<Self, Invalid> {
        let key = if settings.key.is_empty() { "x-api-version" } else { &settings.key };
        let pattern = Some(&settings.url_versioning_pattern).filter(|pattern| !pattern.is_empty());
        let source = match settings.location.as_str() {
            "header" | "" => VersionSource::Header(outbound::header_name(key).at("key")?),
            "url-param" => VersionSource::Parameter(key.to_owned()),
            "url" => {
                VersionSource::Path(pattern.map(|text| pattern::regex(text)).transpose().at("url_versioning_pattern")?)
            }
            _ => return Err(Invalid::new("location", "expected header, url-param or url")),
        };
        Ok(Self {
            strips: settings.strip_versioning_data || (settings.strip_path && matches!(source, VersionSource::Path(_))),
            source,
        })
    }

    pub fn read(&self, request: &InboundRequest<'_>) -> Result<Option<String>, Refusal> {
        let only = |mut names: Vec<String>| {
            names.dedup();
            if names.len() > 1 {
                Err(Refusal::bad_request("The request names more than one version"))
            } else {
                Ok(names.pop())
            }
        };
        let name = match &self.source {
            VersionSource::Header(name) => only(request.headers().get_all(name).iter().map(headers::text).collect())?,
            VersionSource::Parameter(name) => {
                only(query::values_like(&request.query, name).map(String::from).collect())?
            }
            VersionSource::Path(pattern) => first_segment(request)
                .filter(|name| pattern.as_ref().is_none_or(|pattern| pattern.is_match(*name)))
                .map(String::from),
        };
        Ok(name.filter(|name| !name.is_empty()))
    }

    /// For a request that names a version. A segment that stays in the path is looked past only if it `is_known`.
    pub fn consume(&self, request: &mut InboundRequest<'_>, is_known: bool) -> Result<(), Refusal> {
        match (&self.source, self.strips) {
            (VersionSource::Header(name), true) => request.unset(name),
            (VersionSource::Parameter(name), true) => request.query = query::without_parameter(&request.query, name),
            (VersionSource::Path(_), strips) if strips || is_known => {
                let rest = request.below.tail(1 + first_segment(request).map_or(0, str::len));
                if strips { request.move_to(rest)? } else { request.unversioned = Some(rest) }
            }
            _ => {}
        }
        Ok(())
    }
}

fn first_segment<'a>(request: &'a InboundRequest<'_>) -> Option<&'a str> {
    request.below.encoded().split('/').nth(1)
}
