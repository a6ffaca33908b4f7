//! Allowed, blocked, ignored and internal endpoints.

use std::collections::BTreeMap;

use http::Method;
use serde::Deserialize;

use super::mock::Mock;
use super::{Endpoint, Endpoints, MatchOptions, Purpose, Row, endpoint_row};
use crate::base::document::{self, AtField, Invalid};
use crate::base::pattern::{Rule, RuleList};
use crate::refusal::Refusal;

endpoint_row!(ListRow { method_actions: BTreeMap<String, MethodAction> });

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct MethodAction {
    action: String,
    code: u16,
    data: String,
    headers: BTreeMap<String, String>,
}

impl ListRow {
    /// An entry of the older `paths` section, which is a pattern alone.
    pub fn for_every_method(pattern: &str) -> Self {
        Self { path: pattern.to_owned(), ..Self::default() }
    }
}

/// An entry on any list may carry a reply, which is sent in place of what the list would do.
type Entries = Endpoints<(String, Option<Mock>)>;

#[derive(Debug, Default)]
pub struct PathLists {
    ignored: Entries,
    blocked: Entries,
    allowed: Entries,
    internal: Entries,
    pub has_replies: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum EndpointAccess<'a> {
    Checked,
    /// The endpoint needs no credential.
    Open,
    Mocked(&'a Mock),
}

impl PathLists {
    pub fn compile(
        [ignored, blocked, allowed, internal]: [&[ListRow]; 4],
        matching: MatchOptions,
    ) -> Result<Self, Invalid> {
        let rows = [ignored, blocked, allowed].into_iter().flatten();
        Ok(Self {
            has_replies: rows.flat_map(|row| row.method_actions.values()).any(|entry| entry.action == "reply"),
            ignored: list(ignored, matching.to(Purpose::Open)).at("ignored")?,
            blocked: list(blocked, matching.to(Purpose::Guard)).at("black_list")?,
            allowed: list(allowed, matching.to(Purpose::Permit)).at("white_list")?,
            internal: list(internal, matching.to(Purpose::Guard)).at("internal")?,
        })
    }

    /// The entry that [`Self::judge`] goes by, for a request from a client.
    pub fn rule(&self, endpoint: &Endpoint<'_>) -> Option<Rule<'_>> {
        let blocked = self.internal.find(endpoint).or_else(|| self.blocked.find(endpoint));
        let (list, entry) = match blocked {
            Some(entry) => (RuleList::Blocked, Some(entry)),
            None => (RuleList::Allowed, self.ignored.find(endpoint).or_else(|| self.allowed.find(endpoint))),
        };
        (entry.is_some() || !self.allowed.is_empty())
            .then(|| Rule { list, pattern: entry.map(|(pattern, _)| pattern.as_str()) })
    }

    /// For an OPTIONS request that goes upstream without a credential. `asked` is the method that it asks about.
    pub fn judge_preflight(&self, endpoint: &Endpoint<'_>, asked: Option<&Method>) -> Result<(), Refusal> {
        let is_guarded = |method| {
            let endpoint = Endpoint { method, ..*endpoint };
            self.internal.find(&endpoint).is_some() || self.blocked.find(&endpoint).is_some()
        };
        let is_listed = self.allowed.is_empty()
            || self.allowed.has_for_any_method(endpoint)
            || self.ignored.has_for_any_method(endpoint);
        if !is_listed || is_guarded(endpoint.method) || asked.is_some_and(is_guarded) {
            return Err(Refusal::EndpointForbidden);
        }
        Ok(())
    }

    pub fn check_blocks(&self, endpoint: &Endpoint<'_>, has_looped: bool) -> Result<(), Refusal> {
        let is_blocked =
            self.blocked.find(endpoint).is_some() || (!has_looped && self.internal.find(endpoint).is_some());
        if is_blocked { Err(Refusal::EndpointForbidden) } else { Ok(()) }
    }

    /// A block wins over everything else. An internal endpoint is reached only by a loop.
    pub fn judge(&self, endpoint: &Endpoint<'_>, has_looped: bool) -> Result<EndpointAccess<'_>, Refusal> {
        let is_internal = self.internal.find(endpoint).is_some();
        if is_internal && !has_looped {
            return Err(Refusal::EndpointForbidden);
        }
        let (reply, otherwise) = if let Some((_, reply)) = self.blocked.find(endpoint) {
            (reply, Err(Refusal::EndpointForbidden))
        } else if let Some((_, reply)) = self.ignored.find(endpoint) {
            (reply, Ok(EndpointAccess::Open))
        } else if let Some((_, reply)) = self.allowed.find(endpoint) {
            (reply, Ok(EndpointAccess::Checked))
        } else {
            return if self.allowed.is_empty() || is_internal {
                Ok(EndpointAccess::Checked)
            } else {
                Err(Refusal::EndpointForbidden)
            };
        };
        reply.as_ref().map_or(otherwise, |mock| Ok(EndpointAccess::Mocked(mock)))
    }
}

fn list(rows: &[ListRow], matching: MatchOptions) -> Result<Entries, Invalid> {
    let compiled = document::each(rows, |row| {
        let Some((pattern, ignore_case)) = row.pattern() else { return Ok(Vec::new()) };
        let expression = matching.expression(pattern, ignore_case).at("path")?;
        if row.method_actions.is_empty() {
            return Ok(vec![(expression, row.method.clone(), (row.path.clone(), None))]);
        }
        let entry = |(method, action): (&String, &MethodAction)| {
            let reply = match action.action.as_str() {
                "no_action" | "" => Ok(None),
                "reply" => Mock::new(action.code, &action.headers, &action.data).map(Some),
                _ => Err(Invalid::new("action", "expected no_action or reply")),
            };
            Ok((
                expression.clone(),
                method.clone(),
                (row.path.clone(), reply.at(format_args!("method_actions.{method}"))?),
            ))
        };
        row.method_actions.iter().map(entry).collect()
    })?;
    Endpoints::new(matching.purpose, compiled.into_iter().flatten())
}
