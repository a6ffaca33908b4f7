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
    place: Place,
    strips: bool,
}

#[derive(Debug)]
enum Place {
    Header(http::HeaderName),
    Parameter(String),
    /// The first segment below the listen path, if it matches.
    Path(Option<Regex>),
}

impl Selector {
    pub fn compile(settings: &SelectorSettings) -> Result<Self, Invalid> {
        let key = if settings.key.is_empty() { "x-api-version" } else { &settings.key };
        let pattern = Some(&settings.url_versioning_pattern).filter(|pattern| !pattern.is_empty());
        let place = match settings.location.as_str() {
            "header" | "" => Place::Header(outbound::header_name(key).at("key")?),
            "url-param" => Place::Parameter(key.to_owned()),
            "url" => Place::Path(pattern.map(|text| pattern::regex(text)).transpose().at("url_versioning_pattern")?),
            _ => return Err(Invalid::new("location", "expected header, url-param or url")),
        };
        Ok(Self {
            strips: settings.strip_versioning_data || (settings.strip_path && matches!(place, Place::Path(_))),
            place,
        })
    }

    pub fn read(&self, request: &InboundRequest<'_>) -> Option<String> {
        let name = match &self.place {
            Place::Header(name) => request.headers().get(name).map(headers::text),
            Place::Parameter(name) => query::parameter(&request.query, name).map(String::from),
            Place::Path(pattern) => first_segment(request)
                .filter(|name| pattern.as_ref().is_none_or(|pattern| pattern.is_match(*name)))
                .map(String::from),
        };
        name.filter(|name| !name.is_empty())
    }

    /// For a request that names a version. A segment that stays in the path is looked past only if it `is_known`.
    pub fn consume(&self, request: &mut InboundRequest<'_>, is_known: bool) -> Result<(), Refusal> {
        match (&self.place, self.strips) {
            (Place::Header(name), true) => request.unset(name),
            (Place::Parameter(name), true) => request.query = query::without_parameter(&request.query, name),
            (Place::Path(_), strips) if strips || is_known => {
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
