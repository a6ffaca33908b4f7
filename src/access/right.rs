//! What a key may do on one API, compiled.

use std::sync::Arc;

use foldhash::HashMap;

use super::grant::CounterOwner;
use super::rights::{AccessRight, Limit, NamedLimit};
use crate::base::document::{self, AtField, Invalid};
use crate::base::pattern::{Rule, RuleList};
use crate::base::{clock, hash};
use crate::limits::{LimitKind, Meter, Throttle};
use crate::protocol::graphql;
use crate::protocol::mcp::{Kind, RuleSet};
use crate::refusal::Refusal;
use crate::traffic::{Endpoint, Endpoints, MatchOptions, Purpose};

/// For each [`Kind`], by name.
type NamedRates = [HashMap<String, Arc<Meter>>; 4];

#[derive(Debug)]
pub struct Right {
    pub mcp: RuleSet,
    pub quota: Option<Arc<Meter>>,
    rate: Option<Arc<Meter>>,
    /// `None` for a master key.
    versions: Option<Box<[Box<str>]>>,
    extras: Option<Box<Extras>>,
}

/// What many rights have none of, and need no room for.
#[derive(Debug)]
struct Extras {
    throttle: Option<Throttle>,
    /// `None` when every URL is allowed.
    urls: Option<Box<Endpoints<String>>>,
    endpoint_rates: Option<Box<Endpoints<Option<Arc<Meter>>>>>,
    named_rates: Option<Box<NamedRates>>,
    graphql: Option<Arc<graphql::Rights>>,
}

impl Extras {
    const NONE: &Self = &Self { throttle: None, urls: None, endpoint_rates: None, named_rates: None, graphql: None };

    fn is_empty(&self) -> bool {
        matches!(self, Self { throttle: None, urls: None, endpoint_rates: None, named_rates: None, graphql: None })
    }
}

impl Right {
    pub(super) fn compile(
        api: &str,
        right: &AccessRight,
        key_limit: &Limit,
        owner: CounterOwner<'_>,
    ) -> Result<Arc<Self>, Invalid> {
        right.check_size()?;
        let CounterOwner { id, meters, config } = owner;
        let limit = if right.limit.is_empty() { key_limit } else { &right.limit };
        let scope = right.allowance_scope.as_str();
        let rate =
            |part: &str, limit: &Limit| meters.rate(LimitKind::KeyRate, &[scope, id, part], limit.as_rate(), config);
        let matching = MatchOptions {
            anchors: config.anchors(),
            ignore_case: config.ignore_endpoint_case,
            purpose: Purpose::Guard,
        };
        let for_urls = MatchOptions { ignore_case: false, purpose: Purpose::Permit, ..matching };

        let mut mcp = RuleSet::default();
        right.name_lists().into_iter().try_for_each(|(kind, lists)| mcp.set(kind, &lists.allowed, &lists.blocked))?;
        mcp.arguments = right.compile_argument_rules()?;
        mcp.is_read_only = right.mcp_read_only;
        let approvals: Vec<_> = right.mcp_approval_rules.iter().map(|rule| rule.pattern().clone()).collect();
        mcp.approvals = crate::base::pattern::NameRules::compile(&[], &approvals).at("mcp_approval_rules")?;
        let graphql = graphql::Rights {
            allowed_types: right.allowed_types.clone(),
            restricted_types: right.restricted_types.clone(),
            field_limits: right.field_access_rights.clone(),
            max_depth: limit.max_query_depth.max(0),
            disable_introspection: right.disable_introspection,
        };

        // A pattern that does not compile allows nothing, and leaves the others in force.
        let urls =
            right.allowed_urls.iter().filter_map(|entry| Some((for_urls.expression(&entry.url, false).ok()?, entry)));
        let urls =
            urls.filter(|(_, entry)| !entry.url.trim_matches(['^', '$']).is_empty()).flat_map(|(expression, entry)| {
                entry
                    .methods
                    .iter()
                    .filter(|method| !method.is_empty())
                    .map(move |method| (expression.clone(), method.clone(), entry.url.clone()))
            });

        let endpoint_rates = document::each(&right.endpoints, |entry| {
            let expression = matching.expression(&entry.path, false).at("path")?;
            let row = |NamedLimit { name, limit, .. }: &NamedLimit| {
                (expression.clone(), name.clone(), rate(&hash::short(&format!("{name}:{}", entry.path)), limit))
            };
            Ok(entry.methods.iter().map(row).collect::<Vec<_>>())
        });

        let endpoint_rates = endpoint_rates.at("endpoints")?;
        let mut named_rates: Option<Box<NamedRates>> = None;
        let methods = right.json_rpc_methods.iter().map(|entry| (Kind::Method, entry));
        for (kind, entry) in methods.chain(right.mcp_primitives.iter().filter_map(|entry| Some((entry.kind?, entry)))) {
            let meter = rate(&hash::short(&format!("{api}:{}:{}", kind.noun(), entry.name)), &entry.limit);
            named_rates.get_or_insert_default()[kind as usize].extend(meter.map(|meter| (entry.name.clone(), meter)));
        }

        let retries = u32::try_from(limit.throttle_retry_limit).unwrap_or(0);
        let throttle = Throttle { interval: clock::seconds(limit.throttle_interval), retries };
        let extras = Extras {
            throttle: (retries > 0 && !throttle.interval.is_zero()).then_some(throttle),
            urls: (!right.allowed_urls.is_empty())
                .then(|| Endpoints::new(Purpose::Permit, urls).map(Box::new))
                .transpose()
                .at("allowed_urls")?,
            endpoint_rates: (!endpoint_rates.is_empty())
                .then(|| Endpoints::new(Purpose::Guard, endpoint_rates.into_iter().flatten()).map(Box::new))
                .transpose()?,
            named_rates,
            graphql: (!document::is_default(&graphql)).then(|| Arc::new(graphql)),
        };
        Ok(Arc::new(Self {
            mcp,
            quota: meters.quota(LimitKind::KeyQuota, &[scope, id], limit.as_quota()),
            rate: rate("", limit),
            versions: (!api.is_empty()).then(|| right.versions.iter().map(|name| name.as_str().into()).collect()),
            extras: (!extras.is_empty()).then(|| Box::new(extras)),
        }))
    }

    fn extras(&self) -> &Extras {
        self.extras.as_deref().unwrap_or(Extras::NONE)
    }

    pub fn throttle(&self) -> Option<Throttle> {
        self.extras().throttle
    }

    pub fn graphql(&self) -> Option<&Arc<graphql::Rights>> {
        self.extras().graphql.as_ref()
    }

    pub(super) fn pattern_memory(&self) -> usize {
        let urls = self.extras().urls.as_deref().map_or(0, Endpoints::pattern_memory);
        urls + self.extras().endpoint_rates.as_deref().map_or(0, Endpoints::pattern_memory) + self.mcp.pattern_memory()
    }

    /// `version` is `None` on an API that has no versions.
    pub fn permit(&self, endpoint: &Endpoint<'_>, version: Option<&str>) -> Result<(), Refusal> {
        if version
            .zip(self.versions.as_ref())
            .is_some_and(|(version, listed)| !listed.iter().any(|name| **name == *version))
        {
            return Err(Refusal::NoAccess);
        }
        if self.url_rule(endpoint).is_some_and(|rule| rule.pattern.is_none()) {
            Err(Refusal::UrlForbidden)
        } else {
            Ok(())
        }
    }

    pub fn lists_urls(&self) -> bool {
        self.extras().urls.is_some()
    }

    /// The entry of `allowed_urls` that the endpoint falls under, if there is such a list.
    pub fn url_rule(&self, endpoint: &Endpoint<'_>) -> Option<Rule<'_>> {
        self.extras()
            .urls
            .as_ref()
            .map(|urls| Rule { list: RuleList::Allowed, pattern: urls.find(endpoint).map(String::as_str) })
    }

    /// An endpoint's own limit takes the place of the key's.
    pub fn rate(&self, endpoint: &Endpoint<'_>) -> Option<&Arc<Meter>> {
        self.extras().endpoint_rates.as_ref().and_then(|rates| rates.find(endpoint)).unwrap_or(&self.rate).as_ref()
    }

    /// The limit on one JSON-RPC method or MCP primitive, which counts besides the key's.
    pub fn named_rate(&self, kind: Kind, name: &str) -> Option<&Arc<Meter>> {
        let rates = Some(&self.extras().named_rates.as_ref()?[kind as usize]).filter(|rates| !rates.is_empty())?;
        kind.find_by_any_spelling(name, |spelling| rates.get(spelling))
    }
}
