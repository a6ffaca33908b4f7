//! A definition's versions, each with its own endpoint settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::api::ApiMeters;
use super::classic::Classic;
use crate::config::Config;
use crate::document::{AtField, Invalid};
use crate::limits::Meter;
use crate::traffic::lists::{ListRow, PathLists};
use crate::traffic::{Endpoints, Matching, endpoint_row};

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct VersionData {
    not_versioned: bool,
    default_version: String,
    versions: BTreeMap<String, VersionSettings>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct VersionSettings {
    expires: String,
    use_extended_paths: bool,
    ignore_endpoint_case: bool,
    paths: PlainPaths,
    extended_paths: ExtendedPaths,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct PlainPaths {
    ignored: Vec<String>,
    black_list: Vec<String>,
    white_list: Vec<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct ExtendedPaths {
    ignored: Vec<ListRow>,
    black_list: Vec<ListRow>,
    white_list: Vec<ListRow>,
    rate_limit: Vec<RateRow>,
}

endpoint_row!(RateRow { rate: f64, per: f64 });

#[derive(Debug)]
pub struct Versions(Version);

#[derive(Debug)]
pub struct Version {
    pub lists: PathLists,
    /// An endpoint's limit for all callers, in place of the API's.
    pub rates: Endpoints<Option<Arc<Meter>>>,
}

impl Versions {
    pub(super) fn compile(classic: &Classic, meters: &ApiMeters<'_>, config: &Config) -> Result<Self, Invalid> {
        let VersionData { not_versioned, default_version, versions } = &classic.version_data;
        if !not_versioned && !versions.is_empty() {
            return Err(Invalid::unsupported_guard("version_data.not_versioned"));
        }
        let (name, settings) = match versions.iter().collect::<Vec<_>>()[..] {
            [] => return Version::compile(&VersionSettings::default(), meters, config).map(Self),
            [only] => only,
            _ => [default_version.as_str(), "Default", "default", ""]
                .into_iter()
                .find_map(|name| versions.get_key_value(name))
                .ok_or(Invalid::new("version_data.default_version", "expected the name of one of the versions"))?,
        };
        Version::compile(settings, meters, config).at(format_args!("version_data.versions.{name}")).map(Self)
    }

    pub fn only(&self) -> &Version {
        &self.0
    }
}

impl Version {
    fn compile(settings: &VersionSettings, meters: &ApiMeters<'_>, config: &Config) -> Result<Self, Invalid> {
        let matching = Matching {
            anchors: config.anchors(),
            ignore_case: settings.ignore_endpoint_case || config.ignore_endpoint_case,
        };
        let (plain, extended) = (&settings.paths, &settings.extended_paths);
        let plain = [&plain.ignored, &plain.black_list, &plain.white_list]
            .map(|patterns| patterns.iter().map(|pattern| ListRow::for_every_method(pattern)).collect::<Vec<_>>());
        let lists = if settings.use_extended_paths || plain.iter().all(Vec::is_empty) {
            PathLists::compile([&extended.ignored, &extended.black_list, &extended.white_list], matching)
                .at("extended_paths")?
        } else {
            PathLists::compile(plain.each_ref().map(Vec::as_slice), matching).at("paths")?
        };
        let rate = |row: &RateRow| Ok(meters.rate(&format!("{}:{}", row.method, row.path), row.rate, row.per));
        Ok(Self { lists, rates: matching.compile(&extended.rate_limit, rate).at("extended_paths.rate_limit")? })
    }
}
