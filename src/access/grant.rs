//! A session with its policies, compiled: all that the request path knows of a key.

use std::sync::Arc;

use foldhash::HashMap;

use super::rights::{AccessRight, Limit, NamedLimit};
use super::{Policies, Session, merge, token};
use crate::config::Config;
use crate::document::{self, AtField, Invalid};
use crate::limits::{Meter, Meters, Scope, Throttle};
use crate::mcp::{Kind, RuleSet};
use crate::refusal::Refusal;
use crate::traffic::{Endpoint, Endpoints, Matching};
use crate::{clock, hash};

#[derive(Debug)]
pub struct Grant {
    /// Names the key in logs and events.
    pub label: String,
    pub alias: String,
    expires: i64,
    is_inactive: bool,
    /// A policy grants nothing on another organisation's APIs.
    policy_org: Option<String>,
    /// Sorted by the API's id.
    rights: Vec<(String, Arc<Right>)>,
    /// A master key's right on every API.
    everywhere: Option<Arc<Right>>,
}

/// What a key may do on one API.
#[derive(Debug)]
pub struct Right {
    pub mcp: RuleSet,
    pub quota: Option<Arc<Meter>>,
    pub throttle: Option<Throttle>,
    rate: Option<Arc<Meter>>,
    /// `None` when every URL is allowed.
    urls: Option<Endpoints<()>>,
    endpoint_rates: Endpoints<Option<Arc<Meter>>>,
    named_rates: Option<Box<[HashMap<String, Arc<Meter>>; 4]>>,
}

/// The owner of the counters that a grant is compiled for.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub id: &'a str,
    pub meters: &'a Meters,
    pub config: &'a Config,
}

impl Grant {
    pub fn compile(session: Session, policies: &Policies, owner: Owner<'_>) -> Result<Self, Invalid> {
        let session = merge::apply(session, policies)?;
        let policy_org =
            session.policy_ids().first().and_then(|id| policies.get(id)).map(|policy| policy.terms.org_id.clone());
        let key_limit = session.limit();
        let compile = |(api, right): (&String, &AccessRight)| {
            Right::compile(api, right, &key_limit, owner)
                .map(|right| (api.clone(), right))
                .at(format_args!("access_rights.{api}"))
        };
        let is_master = session.access_rights.is_empty() && policy_org.is_none() && owner.config.allow_master_keys;
        Ok(Self {
            label: token::label_of(owner.id, owner.config),
            rights: session.access_rights.iter().map(compile).collect::<Result<_, _>>()?,
            everywhere: is_master
                .then(|| Right::compile("", &AccessRight::default(), &key_limit, owner))
                .transpose()?,
            policy_org,
            alias: session.alias,
            expires: session.expires,
            is_inactive: session.is_inactive,
        })
    }

    pub fn right_on(&self, api_id: &str, api_org: &str) -> Result<&Arc<Right>, Refusal> {
        if self.is_inactive {
            return Err(Refusal::KeyInactive);
        }
        if self.expires > 0 && clock::unix_now() >= self.expires {
            return Err(Refusal::KeyExpired);
        }
        let listed =
            self.rights.binary_search_by(|(id, _)| id.as_str().cmp(api_id)).ok().map(|place| &self.rights[place].1);
        let is_own_org = self.policy_org.as_ref().is_none_or(|org| org == api_org);
        listed.or(self.everywhere.as_ref()).filter(|_| is_own_org).ok_or(Refusal::NoAccess)
    }
}

impl Right {
    fn compile(api: &str, right: &AccessRight, key_limit: &Limit, owner: Owner<'_>) -> Result<Arc<Self>, Invalid> {
        right.check_size()?;
        let Owner { id, meters, config } = owner;
        let limit = if right.limit.is_empty() { key_limit } else { &right.limit };
        let scope = right.allowance_scope.as_str();
        let rate = |part: &str, limit: &Limit| meters.rate(Scope::KeyRate, &[scope, id, part], limit.as_rate(), config);
        let matching = Matching { anchors: config.anchors(), ignore_case: false };

        let mut mcp = RuleSet::default();
        right.name_lists().into_iter().try_for_each(|(kind, lists)| mcp.set(kind, &lists.allowed, &lists.blocked))?;

        // A pattern that does not compile allows nothing, and leaves the others in force.
        let urls =
            right.allowed_urls.iter().filter_map(|entry| Some((matching.expression(&entry.url, false).ok()?, entry)));
        let urls =
            urls.filter(|(_, entry)| !entry.url.trim_matches(['^', '$']).is_empty()).flat_map(|(expression, entry)| {
                entry
                    .methods
                    .iter()
                    .filter(|method| !method.is_empty())
                    .map(move |method| (expression.clone(), method.clone(), ()))
            });

        let endpoint_rates = document::each(&right.endpoints, |entry| {
            let expression = matching.expression(&entry.path, false).at("path")?;
            let row = |NamedLimit { name, limit, .. }: &NamedLimit| {
                (expression.clone(), name.clone(), rate(&hash::short(&format!("{name}:{}", entry.path)), limit))
            };
            Ok(entry.methods.iter().map(row).collect::<Vec<_>>())
        });

        let mut named_rates: Option<Box<[HashMap<_, _>; 4]>> = None;
        let methods = right.json_rpc_methods.iter().map(|entry| (Kind::Method, entry));
        for (kind, entry) in methods.chain(right.mcp_primitives.iter().filter_map(|entry| Some((entry.kind?, entry)))) {
            let meter = rate(&hash::short(&format!("{api}:{}:{}", kind.noun(), entry.name)), &entry.limit);
            named_rates.get_or_insert_default()[kind as usize].extend(meter.map(|meter| (entry.name.clone(), meter)));
        }

        let retries = u32::try_from(limit.throttle_retry_limit).unwrap_or(0);
        let throttle = Throttle { interval: clock::seconds(limit.throttle_interval), retries };
        Ok(Arc::new(Self {
            mcp,
            quota: meters.quota(Scope::KeyQuota, &[scope, id], limit.as_quota()),
            throttle: (retries > 0 && !throttle.interval.is_zero()).then_some(throttle),
            rate: rate("", limit),
            urls: (!right.allowed_urls.is_empty()).then(|| Endpoints::new(urls)).transpose().at("allowed_urls")?,
            endpoint_rates: Endpoints::new(endpoint_rates.at("endpoints")?.into_iter().flatten())?,
            named_rates,
        }))
    }

    pub fn permit(&self, endpoint: &Endpoint<'_>) -> Result<(), Refusal> {
        self.urls.as_ref().map_or(Some(&()), |urls| urls.find(endpoint)).copied().ok_or(Refusal::UrlForbidden)
    }

    /// An endpoint's own limit takes the place of the key's.
    pub fn rate(&self, endpoint: &Endpoint<'_>) -> Option<&Arc<Meter>> {
        self.endpoint_rates.find(endpoint).unwrap_or(&self.rate).as_ref()
    }

    /// The limit on one JSON-RPC method or MCP primitive, which counts besides the key's.
    pub fn named_rate(&self, kind: Kind, name: &str) -> Option<&Arc<Meter>> {
        self.named_rates.as_ref()?[kind as usize].get(name)
    }
}
