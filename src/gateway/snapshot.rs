//! The definitions and policies that one reload found.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::access::{Policies, Session};
use crate::base::document::spelling::{self, Nearest};
use crate::base::document::{Diagnostics, Invalid};
use crate::config::Config;
use crate::definition::declared::Declared;
use crate::definition::{Api, Catalog};
use crate::traffic::errors::ErrorPages;

/// Definitions and policies go live together, in one swap.
#[derive(Default)]
pub struct Snapshot {
    pub catalog: Catalog,
    pub policies: Arc<Policies>,
    pub error_pages: ErrorPages,
    /// What `sluice.yaml` said when it was last without an error.
    pub declared: Arc<Declared>,
}

impl Snapshot {
    pub fn reload(&self, config: &Config, diagnostics: &mut Diagnostics) -> Self {
        let declared = self.declared.reload(config, diagnostics).map_or_else(|| self.declared.clone(), Arc::new);
        let snapshot = Self {
            catalog: self.catalog.reload(&declared.servers, config, diagnostics),
            policies: Arc::new(self.policies.reload(&declared.roles, &config.policies, diagnostics)),
            error_pages: ErrorPages::load(config, diagnostics),
            declared,
        };
        for policy in snapshot.policies.iter().filter(|policy| policy.sets_access()) {
            let slips = snapshot.idle_rights(&policy.terms, Some(&policy.terms.org_id));
            diagnostics.warn_all(&policy.file, policy.locate(slips, &config.policies));
        }
        snapshot
    }

    /// The rights that grant nothing with the APIs that are loaded. A policy's hold only within its organisation.
    pub fn idle_rights(&self, terms: &Session, policy_org: Option<&str>) -> Vec<Invalid> {
        let mut slips = Vec::new();
        for (id, right) in &terms.access_rights {
            let problem = match self.catalog.api(id) {
                None => {
                    // Comparing each with every API would make a reload's cost grow with the square.
                    let known =
                        self.catalog.apis().map(|api| api.id.as_str()).take(if slips.len() < 3 { 1000 } else { 0 });
                    format!(
                        "no API that is loaded has this id{}",
                        spelling::suggestion(Nearest::among(known, id).as_ref())
                    )
                }
                Some(api) if policy_org.is_some_and(|org| org != api.org_id) => {
                    format!("this grants nothing, since the API's org_id is {:?} and the policy's is not", api.org_id)
                }
                Some(api) if api.mcp.is_none() && right.has_mcp_settings() => {
                    "these are MCP rules, but the API is not MCP; an MCP definition's file ends in -mcp.json".to_owned()
                }
                Some(_) => continue,
            };
            slips.push(Invalid::new(format!("access_rights.{id}"), problem));
        }
        slips
    }

    pub fn slips_in_key(&self, document: &serde_json::Value) -> Vec<Invalid> {
        let mut found = crate::access::slips::in_key(document);
        found.extend(Session::read(document).map(|session| self.idle_rights(&session, None)).unwrap_or_default());
        found
    }

    /// The loaded APIs that a session, with its policies applied, has rights on.
    pub fn apis_of(&self, effective: &Session) -> Vec<&Arc<Api>> {
        match effective.access_rights.len() {
            0 => self.catalog.apis().collect(),
            _ => effective.access_rights.keys().filter_map(|id| self.catalog.api(id)).collect(),
        }
    }

    pub fn lifetime_of(&self, effective: &Session, config: &Config) -> Option<Duration> {
        effective.lifetime(&self.apis_of(effective).iter().map(|api| api.key_lifetime).collect::<Vec<_>>(), config)
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.catalog.all_files().chain(self.policies.iter().map(|policy| &*policy.file)).map(PathBuf::from).collect()
    }
}
