//! The definitions and policies that one reload found.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::access::{Policies, Session};
use crate::base::document::Diagnostics;
use crate::config::Config;
use crate::definition::{Api, Catalog};

/// Definitions and policies go live together, in one swap.
#[derive(Default)]
pub struct Snapshot {
    pub catalog: Catalog,
    pub policies: Arc<Policies>,
}

impl Snapshot {
    pub fn reload(&self, config: &Config, diagnostics: &mut Diagnostics) -> Self {
        Self {
            catalog: self.catalog.reload(config, diagnostics),
            policies: Arc::new(self.policies.reload(&config.policies, diagnostics)),
        }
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
