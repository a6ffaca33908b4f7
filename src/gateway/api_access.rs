//! What one caller may do on one API. A request has one for each API that it goes through.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::access::{AccessRight, Grant, Policies, Right};
use crate::base::pattern::{Rule, RuleList};
use crate::definition::{Api, McpApi};
use crate::governance::offers::Offer;
use crate::governance::pinning::ApiPins;
use crate::identity::auth::Caller;
use crate::protocol::mcp::{Decision, Kind, RuleSet, RuleSource, Rules, Ruling};
use crate::refusal::Refusal;

#[derive(Debug, Clone)]
pub struct ApiAccess {
    pub api: Arc<Api>,
    /// `None` on a keyless API or endpoint, and until the caller is known.
    pub caller: Option<Caller>,
    pub right: Option<Arc<Right>>,
    pub pinned: Option<Arc<ApiPins>>,
    /// Set once a rule has needed to know what the server offers.
    pub offer: Option<Arc<Offer>>,
}

impl ApiAccess {
    pub fn new(api: &Arc<Api>) -> Self {
        Self { api: api.clone(), caller: None, right: None, pinned: None, offer: None }
    }

    /// The caller is kept also when it has no right, so that the refusal can name it.
    pub fn admit(&mut self, caller: Caller) -> Result<&Right, Refusal> {
        let api = &self.api;
        let grant = &self.caller.insert(caller).grant;
        let right = match grant.right_on(&api.id, &api.org_id) {
            // A server that none of the caller's roles names does not exist for it.
            Err(Refusal::NoAccess) if api.server.is_some() => return Err(Refusal::NoRoute),
            right => right?,
        };
        if api.mcp.is_none()
            && !(right.mcp.hides_nothing() && right.mcp.arguments.is_empty() && right.mcp.approvals.is_none())
        {
            tracing::warn!(
                key = grant.label,
                api = api.id,
                "a key is refused: it has MCP rules on an API that is not MCP"
            );
            return Err(Refusal::UnusableKey);
        }
        Ok(self.right.insert(right.clone()))
    }

    pub fn grant(&self) -> Option<&Grant> {
        self.caller.as_ref().map(|caller| &*caller.grant)
    }

    pub fn rules(&self) -> Rules<'_> {
        Rules {
            definition: self.api.mcp.as_ref().map_or(RuleSet::NONE, |mcp| &mcp.rules),
            key: self.right.as_ref().map_or(RuleSet::NONE, |right| &right.mcp),
            pins: self.pinned.as_ref().map(|pinned| &pinned.pins),
            read_only_tools: self.offer.as_ref().map(|offer| &offer.read_only_tools),
        }
    }

    /// Like [`Rules::decide`], and names the rule by which a permitted tool's calls wait for a person.
    pub fn decide(&self, kind: Kind, name: &str) -> Decision<'_> {
        let decision = self.rules().decide(kind, name);
        self.rules().approval(name).filter(|_| decision.allowed && kind == Kind::Tool).unwrap_or(decision)
    }

    /// The rule that decided, with the policy, key or definition that it stands in.
    pub fn describe(&self, kind: Kind, decision: Decision<'_>, policies: &Policies) -> Value {
        let Some((source, rule @ Rule { list, pattern })) = decision.by else { return Value::Null };
        let pattern = pattern.map(if source == RuleSource::Definition { McpApi::as_written } else { str::to_owned });
        let source = match source {
            RuleSource::Definition => "definition".to_owned(),
            RuleSource::Pins => "pins".to_owned(),
            RuleSource::Key => self.source_of(policies, |right| holds(right, kind, rule)),
        };
        json!({ "source": source, "list": list, "pattern": pattern })
    }

    pub fn source_of(&self, policies: &Policies, holds: impl Fn(&AccessRight) -> bool) -> String {
        self.caller.as_ref().map(|caller| caller.grant.source_of(policies, &self.api.id, holds)).unwrap_or_default()
    }
}

fn holds(right: &AccessRight, kind: Kind, Rule { list, pattern }: Rule<'_>) -> bool {
    let names = right.name_lists()[kind as usize].1;
    let is_it = |text: &String| pattern.is_none_or(|pattern| pattern == text);
    match list {
        RuleList::Allowed => names.allowed.iter().any(is_it),
        RuleList::Arguments => right.mcp_argument_rules.iter().any(|rule| is_it(&rule.tool)),
        RuleList::Approve => right.mcp_approval_rules.iter().any(|rule| is_it(rule.pattern())),
        RuleList::ReadOnly => right.mcp_read_only,
        RuleList::Blocked | RuleList::Approved => names.blocked.iter().any(is_it),
    }
}

pub fn check_ruling(Ruling { kind, name, decision, objection }: Ruling<'_>) -> Result<(), Refusal> {
    match objection {
        _ if decision.allowed => Ok(()),
        Some(objection) => Err(Refusal::Arguments { tool: name.to_owned(), objection }),
        None => Err(Refusal::NotAvailable { kind, name: name.to_owned() }),
    }
}

impl super::Gateway {
    /// What the same caller would be admitted with now. A JWT's times are not looked at.
    pub async fn readmit(&self, accesses: &[ApiAccess]) -> Result<Vec<ApiAccess>, Refusal> {
        let snapshot = self.snapshot();
        let now = std::time::Instant::now();
        let mut renewed = Vec::new();
        for old in accesses {
            let mut access = ApiAccess::new(snapshot.catalog.api(&old.api.id).unwrap_or(&old.api));
            if let Some(caller) = &old.caller {
                access.admit(caller.renew(self.auth_context(&old.api, &snapshot.policies, now)).await?)?;
            }
            if self.config.enforce_org_quotas && !access.api.org_id.is_empty() {
                self.keys.org(&access.api.org_id, now).await?;
            }
            if access.api.mcp.is_some() {
                access.pinned =
                    self.pins.documents.get(&access.api.id, now).await.unwrap_or_else(|_| old.pinned.clone());
            }
            renewed.push(access);
        }
        Ok(renewed)
    }
}

pub fn check_token_times(accesses: &[ApiAccess]) -> Result<(), Refusal> {
    let mut claims = accesses.iter().filter_map(|access| access.caller.as_ref()?.claims.as_ref());
    Ok(claims.try_for_each(|claims| claims.check_time())?)
}
