//! Choosing and reaching a target.

mod affinity;
mod breaker;
mod check;
mod connection;
mod credential;
mod discovery;
mod failure;
mod handshake;
mod pool;
mod resolver;
mod server;
mod target;
mod token;
mod transport;
mod tunnel;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use serde::Deserialize;

use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::HttpClient;
use crate::config::Includes;
use crate::refusal::Refusal;
pub use affinity::Affinities;
pub use breaker::{Breaker, BreakerRow, Transition};
pub use check::{UptimeCheck, UptimeSettings};
pub use connection::Connection;
pub use credential::{CredentialSettings, UpstreamCredential};
use discovery::{Discovery, DiscoverySettings};
pub use failure::{cause_of, describe_error, describe_status};
pub use pool::Pool;
pub use resolver::Resolver;
pub use server::{Command, Server, ServerKind};
pub use target::{Scheme, Target};
pub use transport::{Transport, TransportSettings};

/// A request is tried this often: on a fresh connection, another address or with another kind of handshake.
pub const ATTEMPTS: usize = 4;

/// A definition's `proxy` section.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ProxySettings {
    pub listen_path: String,
    pub strip_listen_path: bool,
    target_url: String,
    preserve_host_header: bool,
    disable_strip_slash: bool,
    enable_load_balancing: bool,
    target_list: Vec<String>,
    check_host_against_uptime_tests: bool,
    service_discovery: DiscoverySettings,
    pub transport: TransportSettings,
}

#[derive(Debug)]
pub struct Upstream {
    /// What tells this server from others: the address of each of its targets, once.
    addresses: Vec<String>,
    targets: Targets,
    rotation: AtomicUsize,
    pub checks: Vec<UptimeCheck>,
    skips_down_hosts: bool,
    pub transport: Transport,
    pub preserves_host: bool,
    keeps_target_slash: bool,
    /// The server has redirected a request for its own URL to the same with a slash.
    wants_slash: AtomicBool,
}

#[derive(Debug)]
enum Targets {
    Listed(Vec<Arc<Target>>),
    Discovered(Arc<Discovery>),
}

impl Upstream {
    pub fn compile(
        proxy: &ProxySettings,
        transport: Transport,
        checks: Vec<UptimeCheck>,
        includes: &Includes<'_>,
    ) -> Result<Self, Invalid> {
        let parse = |url: &String| {
            let (target, has_user) = Target::parse_without_user(url)?;
            if has_user {
                includes.warn("proxy.target_url", "the user and the password are not sent; put them in upstream_auth");
            }
            Ok(Arc::new(target))
        };
        let targets = match Discovery::compile(&proxy.service_discovery, &proxy.target_url, proxy.enable_load_balancing)
            .at("service_discovery")?
        {
            Some(discovery) => Targets::Discovered(Arc::new(discovery)),
            None if proxy.enable_load_balancing && !proxy.target_list.is_empty() => {
                Targets::Listed(document::each(&proxy.target_list, parse).at("target_list")?)
            }
            None if proxy.target_url.is_empty() => Targets::Listed(Vec::new()),
            None => Targets::Listed(vec![parse(&proxy.target_url).at("target_url")?]),
        };
        let mut addresses = Vec::new();
        match &targets {
            Targets::Listed(targets) => {
                let mut seen = HashSet::new();
                addresses.extend(
                    targets.iter().map(|target| target.address()).filter(|address| seen.insert(address.clone())),
                );
            }
            Targets::Discovered(_) => {
                let named =
                    proxy.target_list.first().filter(|_| proxy.enable_load_balancing).unwrap_or(&proxy.target_url);
                addresses.push(Target::parse(named).map(|target| target.address()).unwrap_or_default());
            }
        }
        Ok(Self {
            addresses,
            targets,
            rotation: AtomicUsize::new(0),
            checks,
            skips_down_hosts: proxy.check_host_against_uptime_tests && proxy.enable_load_balancing,
            transport,
            preserves_host: proxy.preserve_host_header,
            keeps_target_slash: proxy.disable_strip_slash,
            wants_slash: AtomicBool::new(false),
        })
    }

    /// The names under which a session or a task of this server may be known. Two APIs in front of it have the same.
    pub fn server_names(&self) -> &[String] {
        &self.addresses
    }

    /// The one of those for what `target` has opened.
    pub fn server_name(&self, target: &Target) -> &str {
        let own = if self.addresses.len() > 1 {
            self.addresses.iter().find(|address| **address == target.address())
        } else {
            None
        };
        own.or(self.addresses.first()).map_or("", String::as_str)
    }

    pub async fn choose(&self, client: &HttpClient) -> Result<Arc<Target>, Refusal> {
        match &self.targets {
            Targets::Listed(targets) => self.next_of(targets),
            Targets::Discovered(discovery) => self.next_of(&Box::pin(discovery.targets(client)).await?),
        }
    }

    pub fn has_target_ending_in(&self, segment: &str) -> bool {
        let ends_in_it = |target: &Arc<Target>| target.base_path().ends_with(segment);
        matches!(&self.targets, Targets::Listed(targets) if targets.iter().any(ends_in_it))
    }

    pub fn has_no_target(&self) -> bool {
        self.addresses.is_empty()
    }

    pub fn has_several_targets(&self) -> bool {
        self.addresses.len() > 1 || matches!(self.targets, Targets::Discovered(_))
    }

    /// The target at `address`, while it is one and is up.
    pub async fn at(&self, address: &str, client: &HttpClient) -> Option<Arc<Target>> {
        let find = |targets: &[Arc<Target>]| {
            targets.iter().find(|target| target.address() == address && self.is_up(target)).cloned()
        };
        match &self.targets {
            Targets::Listed(targets) => find(targets),
            Targets::Discovered(discovery) => find(&discovery.targets(client).await.ok()?),
        }
    }

    pub fn request_target(&self, target: &Target, path: &str, query: &str) -> String {
        let mut joined = target.request_target(path, query, self.keeps_target_slash);
        if path.len() <= 1 && self.wants_slash.load(Relaxed) {
            let end = joined.find('?').unwrap_or(joined.len());
            if !joined[..end].ends_with('/') {
                joined.insert(end, '/');
            }
        }
        joined
    }

    /// A client cannot spell the difference, since the listen path stands for the target's URL with or without a slash.
    pub fn add_slash_from_now_on(&self) {
        self.wants_slash.store(true, Relaxed);
    }

    /// Whether `target` is this very one of the listed targets, and not one that a rewrite names.
    pub fn has(&self, target: &Arc<Target>) -> bool {
        matches!(&self.targets, Targets::Listed(targets) if targets.iter().any(|own| Arc::ptr_eq(own, target)))
    }

    /// A target to try in place of one that could not be reached.
    pub fn other_than(&self, failed: &Target) -> Option<Arc<Target>> {
        let Targets::Listed(targets) = &self.targets else { return None };
        let after = targets.iter().position(|target| **target == *failed)?;
        let mut others = targets.iter().cycle().skip(after).take(targets.len());
        others
            .find(|target| ***target != *failed && target.is_interchangeable_with(failed) && self.is_up(target))
            .cloned()
    }

    fn next_of(&self, targets: &[Arc<Target>]) -> Result<Arc<Target>, Refusal> {
        let rotation = || if targets.len() > 1 { self.rotation.fetch_add(1, Relaxed) % targets.len() } else { 0 };
        let mut candidates =
            std::iter::repeat_with(rotation).take(targets.len()).map(|index| &targets[index]).chain(targets);
        candidates.find(|target| self.is_up(target)).cloned().ok_or(Refusal::NoTarget)
    }

    fn is_up(&self, target: &Target) -> bool {
        !self.skips_down_hosts || !self.checks.iter().any(|check| check.is_down() && check.concerns(target))
    }
}
