//! Policies, from a folder with a file for each or from one file with all.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Session;
use super::rights::{AccessRights, Limit};
use crate::base::document::{self, AtField, Diagnostics, Invalid};
use crate::config::PolicySource;

#[derive(Debug, Clone, PartialEq)]
pub struct Policy {
    pub id: String,
    pub partitions: Partitions,
    pub key_expires_in: i64,
    /// The fields that a policy shares with a session.
    pub terms: Session,
    pub document: Value,
    pub file: PathBuf,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Heading {
    id: String,
    #[serde(rename = "_id")]
    database_id: String,
    partitions: Partitions,
    key_expires_in: i64,
}

/// Which parts of a key a policy sets. With none named, it sets all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Partitions {
    pub acl: bool,
    pub rate_limit: bool,
    pub quota: bool,
    pub complexity: bool,
    pub per_api: bool,
}

impl Partitions {
    pub fn is_partial(self) -> bool {
        self.acl || self.rate_limit || self.quota || self.complexity
    }
}

impl Policy {
    /// `fallback_id` names a policy that does not name itself.
    pub fn read(document: &Value, fallback_id: &str, file: &Path) -> Result<Self, Invalid> {
        let Heading { id, database_id, partitions, key_expires_in } = document::read(document)?;
        if partitions.per_api && partitions.is_partial() {
            return Err(Invalid::new("partitions.per_api", "expected either per_api or the other partitions"));
        }
        let id = [id, database_id].into_iter().find(|id| !id.is_empty()).unwrap_or_else(|| fallback_id.to_owned());
        Ok(Self {
            id,
            partitions,
            key_expires_in,
            terms: Session::read(document)?,
            document: document.clone(),
            file: file.to_owned(),
        })
    }

    pub fn sets_access(&self) -> bool {
        !self.partitions.is_partial() || self.partitions.acl
    }

    pub fn rights(&self) -> &AccessRights {
        &self.terms.access_rights
    }

    pub fn limit(&self) -> Limit {
        self.terms.limit()
    }
}

#[derive(Debug, Default)]
pub struct Policies {
    by_id: BTreeMap<String, Arc<Policy>>,
    /// Differs between any two sets that differ.
    generation: u64,
}

impl Policies {
    pub fn get(&self, id: &str) -> Option<&Policy> {
        self.by_id.get(id).map(Arc::as_ref)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Policy> {
        self.by_id.values().map(Arc::as_ref)
    }

    /// The same policies with one of them replaced, to try a change out.
    pub fn with(&self, policy: Policy) -> Self {
        let mut by_id = self.by_id.clone();
        by_id.insert(policy.id.clone(), Arc::new(policy));
        Self { by_id, generation: 0 }
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Reads the policies anew. A file that has broken keeps its last good ones.
    pub fn reload(&self, source: &PolicySource, diagnostics: &mut Diagnostics) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(1);
        let kept = |place: &Path| {
            self.by_id.values().filter(|policy| policy.file.starts_with(place)).cloned().collect::<Vec<_>>()
        };
        let (files, mut policies) = match source.single_file() {
            Some(file) => (Vec::from_iter(file.exists().then(|| file.to_owned())), Vec::new()),
            None => {
                document::json_files(&source.policy_path).map(|files| (files, Vec::new())).unwrap_or_else(|error| {
                    diagnostics.error(&source.policy_path, format!("cannot read the folder: {error}"));
                    (Vec::new(), kept(&source.policy_path))
                })
            }
        };
        for file in files {
            let entries = document::load(&file).and_then(|document| entries(&document, &file, source));
            for entry in entries.unwrap_or_else(|invalid| vec![Err((None, invalid))]) {
                match entry {
                    Ok(policy) => policies.push(Arc::new(policy)),
                    Err((id, invalid)) => {
                        let is_affected = |policy: &Arc<Policy>| id.as_ref().is_none_or(|id| policy.id == *id);
                        policies.extend(
                            kept(&file)
                                .into_iter()
                                .filter(|policy| is_affected(policy) && !invalid.is_unsupported_guard()),
                        );
                        diagnostics.error(&file, invalid);
                    }
                }
            }
        }
        let mut by_id = BTreeMap::<String, Arc<Policy>>::new();
        for policy in policies {
            match by_id.get(&policy.id) {
                Some(other) => diagnostics
                    .error(&policy.file, Invalid::new("id", format_args!("{} has the same id", other.file.display()))),
                None => drop(by_id.insert(policy.id.clone(), policy)),
            }
        }
        let generation = if by_id == self.by_id { self.generation } else { GENERATIONS.fetch_add(1, Relaxed) };
        Self { by_id, generation }
    }

    /// Writes a policy where the next reload will find it. `None` deletes it. Returns whether it was there before.
    pub fn store(&self, id: &str, document: Option<&Value>, source: &PolicySource) -> io::Result<bool> {
        let Some(file) = source.single_file() else {
            let file = self
                .get(id)
                .map_or_else(|| source.policy_path.join(format!("{id}.json")), |policy| policy.file.clone());
            let existed = file.exists();
            return document
                .map_or_else(|| document::remove_file(&file), |document| document::save(&file, document))
                .map(|()| existed);
        };
        let all = if file.exists() { document::load(file) } else { Ok(json!({})) };
        let mut all: Map<String, Value> = all.and_then(|all| document::read(&all)).map_err(io::Error::other)?;
        let existed = match document {
            Some(document) => all.insert(id.to_owned(), document.clone()),
            None => all.shift_remove(id),
        };
        document::save(file, &all.into()).map(|()| existed.is_some())
    }
}

/// A policy, or a fault with the id that it concerns. No id means the whole file.
type Entry = Result<Policy, (Option<String>, Invalid)>;

fn entries(document: &Value, file: &Path, source: &PolicySource) -> Result<Vec<Entry>, Invalid> {
    if source.single_file().is_none() {
        let policy = Policy::read(document, &file.file_stem().unwrap_or_default().to_string_lossy(), file)?;
        return Ok(vec![Ok(policy)]);
    }
    let entry = |(id, document): (String, Value)| match Policy::read(&document, &id, file).at(&id) {
        Ok(policy) => Ok(Policy { id, ..policy }),
        Err(invalid) => Err((Some(id), invalid)),
    };
    Ok(document::read::<Map<String, Value>>(document)?.into_iter().map(entry).collect())
}

impl PolicySource {
    fn single_file(&self) -> Option<&Path> {
        document::is_default(&self.policy_path).then_some(&self.policy_record_name)
    }
}
