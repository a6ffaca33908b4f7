//! Allowed, blocked and ignored endpoints.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{Endpoint, Endpoints, Matching, Row, endpoint_row};
use crate::document::{self, AtField, Invalid};
use crate::refusal::Refusal;

endpoint_row!(ListRow { method_actions: BTreeMap<String, MethodAction> });

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct MethodAction {
    action: String,
    code: u16,
}

impl ListRow {
    /// An entry of the older `paths` section, which is a pattern alone.
    pub fn for_every_method(pattern: &str) -> Self {
        Self { path: pattern.to_owned(), ..Self::default() }
    }
}

#[derive(Debug, Default)]
pub struct PathLists {
    ignored: Endpoints<()>,
    blocked: Endpoints<()>,
    allowed: Endpoints<()>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Passage {
    Checked,
    /// The endpoint needs no credential.
    Open,
}

impl PathLists {
    pub fn compile([ignored, blocked, allowed]: [&[ListRow]; 3], matching: Matching) -> Result<Self, Invalid> {
        Ok(Self {
            ignored: list(ignored, matching).at("ignored")?,
            blocked: list(blocked, matching).at("black_list")?,
            allowed: list(allowed, matching).at("white_list")?,
        })
    }

    /// A block wins over everything else.
    pub fn judge(&self, endpoint: &Endpoint<'_>) -> Result<Passage, Refusal> {
        if self.is_blocked(endpoint) {
            Err(Refusal::EndpointForbidden)
        } else if self.ignored.find(endpoint).is_some() {
            Ok(Passage::Open)
        } else if self.allowed.is_empty() || self.allowed.find(endpoint).is_some() {
            Ok(Passage::Checked)
        } else {
            Err(Refusal::EndpointForbidden)
        }
    }

    /// Many servers take `/secret/` for `/secret`.
    fn is_blocked(&self, endpoint: &Endpoint<'_>) -> bool {
        let trimmed = endpoint.paths.iter().filter_map(|path| path.strip_suffix('/'));
        let both =
            || Endpoint { method: endpoint.method, paths: endpoint.paths.iter().copied().chain(trimmed).collect() };
        !self.blocked.is_empty() && self.blocked.find(&both()).is_some()
    }
}

fn list(rows: &[ListRow], matching: Matching) -> Result<Endpoints<()>, Invalid> {
    let compiled = document::each(rows, |row| {
        let Some((pattern, ignore_case)) = row.pattern() else { return Ok(Vec::new()) };
        let expression = matching.expression(pattern, ignore_case).at("path")?;
        if row.method_actions.is_empty() {
            return Ok(vec![(expression, row.method.clone(), ())]);
        }
        let entry = |(method, action): (&String, &MethodAction)| match action.action.as_str() {
            "no_action" | "" => Ok((expression.clone(), method.clone(), ())),
            _ => Err(Invalid::unsupported_guard(format!("method_actions.{method}.action"))),
        };
        row.method_actions.iter().map(entry).collect()
    })?;
    Endpoints::new(compiled.into_iter().flatten())
}
