//! A definition's versions, each with its own endpoint settings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::api::{Api, ApiMeters, parse_expiry};
use super::changes::Changes;
use super::checks::RequestChecks;
use super::classic::{Classic, OasOnly};
use super::paths::{RateRow, TimeoutRow, VersionSettings};
use super::selector::Selector;
use crate::base::clock;
use crate::base::document::{AtField, Invalid};
use crate::config::Includes;
use crate::limits::Meter;
use crate::refusal::Refusal;
use crate::traffic::cache::{CachePlan, Caching};
use crate::traffic::header_changes::HeaderChanges;
use crate::traffic::hooks::HookLoader;
use crate::traffic::lists::{EndpointAccess, ListRow, PathLists};
use crate::traffic::mock::Mock;
use crate::traffic::{Endpoint, Endpoints, InboundRequest, MatchOptions, Purpose};
use crate::upstream::{Breaker, Target};

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct VersionData {
    not_versioned: bool,
    default_version: String,
    pub(super) versions: BTreeMap<String, VersionSettings>,
}

#[derive(Debug)]
pub struct Versions {
    /// At least one.
    own: Vec<Version>,
    /// `None` when the API has no versions.
    pub table: Option<Box<VersionTable>>,
}

#[derive(Debug)]
pub struct VersionTable {
    selector: Selector,
    pub entries: BTreeMap<String, VersionEntry>,
    pub default: String,
    falls_back: bool,
}

#[derive(Debug)]
pub enum VersionEntry {
    Own(usize),
    /// The version is the API with this id.
    Api(String),
}

pub enum VersionChoice<'a> {
    Own(&'a Version),
    Api(&'a str),
}

#[derive(Debug)]
pub struct Version {
    /// Set when a key must list the version to use it.
    pub name: Option<String>,
    pub expires_at: Option<i64>,
    pub target: Option<Arc<Target>>,
    pub lists: PathLists,
    pub mocks: Endpoints<Mock>,
    /// An endpoint's limit for all callers, in place of the API's.
    pub rates: Endpoints<Option<Arc<Meter>>>,
    pub checks: Option<Box<RequestChecks>>,
    pub changes: Option<Box<Changes>>,
    pub caching: Option<Box<Caching>>,
    pub timeouts: Endpoints<Duration>,
    pub timeout: Duration,
    pub breakers: Endpoints<Arc<Breaker>>,
    /// The pattern that analytics show in place of the path.
    pub tracked: Endpoints<String>,
    pub untracked: Endpoints<()>,
}

/// What all versions of one definition are compiled with.
#[derive(Clone, Copy)]
pub(super) struct CompileContext<'a> {
    pub classic: &'a Classic,
    pub oas_only: &'a OasOnly,
    /// These two are compiled once, for all versions.
    pub caching: Option<&'a CachePlan>,
    pub processors: &'a [Arc<HeaderChanges>],
    pub meters: &'a ApiMeters<'a>,
    pub includes: &'a Includes<'a>,
    pub hooks: &'a HookLoader<'a>,
}

impl Versions {
    pub(super) fn compile(context: CompileContext<'_>) -> Result<Self, Invalid> {
        let VersionData { not_versioned, default_version, versions } = &context.classic.version_data;
        let selector = &context.classic.definition;
        let compile = |name: &String, settings, is_named: bool| {
            Version::compile(is_named.then_some(name), settings, context)
                .at(format_args!("version_data.versions.{name}"))
        };
        let table = |entries, default: &str| {
            let falls_back = selector.fallback_to_default;
            Ok::<_, Invalid>(Box::new(VersionTable {
                selector: Selector::compile(selector).at("definition")?,
                entries,
                default: default.to_owned(),
                falls_back,
            }))
        };
        if !not_versioned && !versions.is_empty() {
            let entries =
                versions.keys().enumerate().map(|(index, name)| (name.clone(), VersionEntry::Own(index))).collect();
            let own =
                versions.iter().map(|(name, settings)| compile(name, settings, true)).collect::<Result<_, _>>()?;
            return Ok(Self { own, table: Some(table(entries, default_version)?) });
        }

        let only = match versions.iter().collect::<Vec<_>>()[..] {
            [] => compile(default_version, &VersionSettings::default(), false),
            [(name, settings)] => compile(name, settings, false),
            _ => {
                let usual = [default_version.as_str(), "Default", "default", ""]
                    .into_iter()
                    .find_map(|name| versions.get_key_value(name));
                let (name, settings) = usual
                    .ok_or(Invalid::new("version_data.default_version", "expected the name of one of the versions"))?;
                compile(name, settings, false)
            }
        };
        let others = selector.versions.iter().map(|(name, id)| (name.clone(), VersionEntry::Api(id.clone())));
        let entries = others.chain([(selector.name.clone(), VersionEntry::Own(0))]).collect();
        let default = if selector.default == "self" { &selector.name } else { &selector.default };
        Ok(Self { own: vec![only?], table: selector.enabled.then(|| table(entries, default)).transpose()? })
    }

    pub fn choose(&self, request: &mut InboundRequest<'_>) -> Result<VersionChoice<'_>, Refusal> {
        let Some(table) = &self.table else { return self.named(None) };
        let named = table.selector.read(request)?;
        if let Some(name) = &named {
            table.selector.consume(request, table.entries.contains_key(name))?;
        }
        self.named(named.as_deref())
    }

    pub fn named(&self, name: Option<&str>) -> Result<VersionChoice<'_>, Refusal> {
        let Some(table) = &self.table else { return Ok(VersionChoice::Own(&self.own[0])) };
        let default = table.entries.get(&table.default);
        let entry = match name {
            Some(name) => {
                table.entries.get(name).or(default.filter(|_| table.falls_back)).ok_or(Refusal::VersionUnknown)
            }
            None => default.ok_or(Refusal::VersionMissing),
        };
        match entry? {
            VersionEntry::Api(id) => Ok(VersionChoice::Api(id)),
            VersionEntry::Own(index)
                if self.own[*index].expires_at.is_some_and(|expiry| clock::unix_now() >= expiry) =>
            {
                Err(Refusal::VersionExpired)
            }
            VersionEntry::Own(index) => Ok(VersionChoice::Own(&self.own[*index])),
        }
    }

    /// Whether some request could be answered without the API's own target.
    pub(super) fn may_answer(&self) -> bool {
        let may_answer = |version: &Version| {
            let has_replies = version.lists.has_replies || !version.mocks.is_empty();
            has_replies || version.changes.is_some() || version.target.is_some() || self.table.is_some()
        };
        self.own.iter().any(may_answer)
    }

    /// For a request that the gateway makes by itself.
    pub fn usual(&self) -> &Version {
        if let Ok(VersionChoice::Own(version)) = self.named(None) { version } else { &self.own[0] }
    }
}

impl Version {
    /// A classic definition's mocks need no credential. Those of an OAS definition do, and so come later.
    pub fn judge(&self, api: &Api, endpoint: &Endpoint<'_>, has_looped: bool) -> Result<EndpointAccess<'_>, Refusal> {
        match self.mocks.find(endpoint).filter(|_| !api.is_oas) {
            Some(mock) => Ok(EndpointAccess::Mocked(mock)),
            None => self.lists.judge(endpoint, has_looped),
        }
    }

    fn compile(
        name: Option<&String>,
        settings: &VersionSettings,
        context: CompileContext<'_>,
    ) -> Result<Self, Invalid> {
        let config = context.includes.config;
        let matching = MatchOptions {
            anchors: config.anchors(),
            ignore_case: settings.ignore_endpoint_case || config.ignore_endpoint_case,
            purpose: Purpose::Route,
        };
        let plain = &settings.paths;
        let paths = &settings.extended_paths;
        let plain = [&plain.ignored, &plain.black_list, &plain.white_list]
            .map(|patterns| patterns.iter().map(|pattern| ListRow::for_every_method(pattern)).collect::<Vec<_>>());
        let lists = if settings.use_extended_paths || plain.iter().all(Vec::is_empty) {
            PathLists::compile([&paths.ignored, &paths.black_list, &paths.white_list, &paths.internal], matching)
                .at("extended_paths")?
        } else {
            PathLists::compile([&plain[0], &plain[1], &plain[2], &paths.internal], matching).at("paths")?
        };
        let rate = |row: &RateRow| {
            Ok(context.meters.rate(
                &format!("{}{}:{}", name.map_or("", String::as_str), row.method, row.path),
                row.rate,
                row.per,
            ))
        };
        let timeout = |row: &TimeoutRow| {
            let exact = clock::parse_duration(&row.duration).at("duration")?;
            Ok(if exact.is_zero() { clock::seconds(row.timeout) } else { exact })
        };
        let global_timeout =
            if settings.global_enforce_timeout_disabled { "" } else { &settings.global_enforce_timeout };
        let target =
            Some(&settings.override_target).filter(|url| !url.is_empty()).map(|url| Target::parse(url).map(Arc::new));
        let caching = Caching::compile(context.caching, &paths.cache, &paths.advance_cache_config, matching)?;
        Ok(Self {
            name: name.cloned(),
            expires_at: parse_expiry(if name.is_some() { &settings.expires } else { "" }).at("expires")?,
            target: target.transpose().at("override_target")?,
            lists,
            mocks: matching
                .to(Purpose::Reply)
                .compile(&paths.mock_response, Mock::of_row)
                .at("extended_paths.mock_response")?,
            rates: matching.to(Purpose::Guard).compile(&paths.rate_limit, rate).at("extended_paths.rate_limit")?,
            checks: RequestChecks::compile(settings, matching.to(Purpose::Guard), context)?.map(Box::new),
            changes: Changes::compile(settings, matching, context)?.map(Box::new),
            caching: caching.map(Box::new),
            timeouts: matching.compile(&paths.hard_timeouts, timeout).at("extended_paths.hard_timeouts")?,
            timeout: clock::parse_duration(global_timeout).at("global_enforce_timeout")?,
            breakers: matching
                .compile(&paths.circuit_breakers, |row| Breaker::compile(row).map(Arc::new))
                .at("extended_paths.circuit_breakers")?,
            tracked: matching
                .compile(&paths.track_endpoints, |row| Ok(row.path.clone()))
                .at("extended_paths.track_endpoints")?,
            untracked: matching
                .compile(&paths.do_not_track_endpoints, |_| Ok(()))
                .at("extended_paths.do_not_track_endpoints")?,
        })
    }
}
