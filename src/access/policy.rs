//! Policies, from a folder with a file for each or from one file with all.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::rights::{AccessRights, Limit};
use super::{Session, slips};
use crate::base::document::{self, AtField, Diagnostic, Diagnostics, Invalid};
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
    /// It is a role of `sluice.yaml`.
    pub is_role: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Heading {
    id: String,
    #[serde(rename = "_id")]
    database_id: String,
    pub(super) partitions: Partitions,
    key_expires_in: i64,
}
impl Heading {
    fn id_or<'a>(&'a self, fallback: &'a str) -> &'a str {
        [self.id.as_str(), &self.database_id].into_iter().find(|id| !id.is_empty()).unwrap_or(fallback)
    }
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
        let heading: Heading = document::read(document)?;
        let Heading { partitions, key_expires_in, .. } = heading;
        if partitions.per_api && partitions.is_partial() {
            return Err(Invalid::new("partitions.per_api", "expected either per_api or the other partitions"));
        }
        let id = heading.id_or(fallback_id).to_owned();
        Ok(Self {
            id,
            partitions,
            key_expires_in,
            terms: Session::read(document)?,
            document: document.clone(),
            file: file.to_owned(),
            is_role: false,
        })
    }

    /// `slips`, named as the policy's file names them.
    pub fn locate(&self, slips: Vec<Invalid>, source: &PolicySource) -> Vec<Invalid> {
        slips
            .into_iter()
            .map(|slip| if source.single_file().is_some() { slip.within(&self.id) } else { slip })
            .collect()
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
    pub fn reload(&self, roles: &[Policy], source: &PolicySource, diagnostics: &mut Diagnostics) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(1);
        let kept = |place: &Path| {
            self.by_id
                .values()
                .filter(|policy| !policy.is_role && policy.file.starts_with(place))
                .cloned()
                .collect::<Vec<_>>()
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
        if source.single_file().is_none() {
            diagnostics.warn_of_skipped_files(&source.policy_path);
        }
        for file in files {
            let entries = diagnostics.load(&file).and_then(|document| entries(&document, &file, source));
            for entry in entries.unwrap_or_else(|invalid| vec![Err((None, invalid))]) {
                match entry {
                    Ok(policy) => {
                        if self.get(&policy.id) != Some(&policy) {
                            diagnostics.warn_all(&file, policy.locate(slips::in_policy(&policy.document), source));
                        }
                        policies.push(Arc::new(policy));
                    }
                    Err((id, invalid)) => {
                        let is_affected = |policy: &Arc<Policy>| id.as_ref().is_none_or(|id| policy.id == *id);
                        policies.extend(
                            kept(&file).into_iter().filter(|policy| is_affected(policy) && !invalid.is_in_guard),
                        );
                        diagnostics.error(&file, invalid);
                    }
                }
            }
        }
        let mut by_id = BTreeMap::<String, Arc<Policy>>::new();
        for policy in roles.iter().cloned().map(Arc::new).chain(policies) {
            match by_id.get(&policy.id) {
                Some(other) => diagnostics
                    .error(&policy.file, Invalid::new("id", format_args!("{} has the same id", other.file.display()))),
                None => drop(by_id.insert(policy.id.clone(), policy)),
            }
        }
        let generation = if by_id == self.by_id { self.generation } else { GENERATIONS.fetch_add(1, Relaxed) };
        Self { by_id, generation }
    }

    /// The policy as its file has it now, which may be a change that waits for a reload.
    pub fn on_disk(&self, id: &str, source: &PolicySource) -> Result<Option<Policy>, Diagnostic> {
        let mut diagnostics = Diagnostics::default();
        let policy = self.reload(&[], source, &mut diagnostics).get(id).cloned();
        // A broken file gives its last good policy, and writing that back would undo the edit that broke it.
        let is_own = |error: &Diagnostic| policy.as_ref().is_some_and(|policy| policy.file == error.file);
        match diagnostics.errors.into_iter().find(is_own) {
            Some(error) if source.single_file().is_none() || error.invalid.field.starts_with(id) => Err(error),
            _ => Ok(policy),
        }
    }

    /// Fails for an id that only an edit of `sluice.yaml` can change.
    pub fn check_editable(&self, id: &str) -> io::Result<()> {
        if self.get(id).is_some_and(|policy| policy.is_role) {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, format!("{id} is a role of sluice.yaml")));
        }
        Ok(())
    }

    /// Writes a policy where the next reload will find it. `None` deletes it. Returns whether it was there before.
    pub fn store(&self, id: &str, document: Option<&Value>, source: &PolicySource) -> io::Result<bool> {
        self.check_editable(id)?;
        let Some(file) = source.single_file() else {
            let own = self.file_of(id, &source.policy_path)?;
            match (document, &own) {
                (Some(document), Some(file)) => document::save(file, document)?,
                (Some(document), None) => document::save(&document::free_name(&source.policy_path, id), document)?,
                (None, Some(file)) => document::remove_file(file)?,
                (None, None) => {}
            }
            return Ok(own.is_some());
        };
        // Text after the JSON is an error here, since writing the file anew would lose it.
        let all = if file.exists() { document::parse(&std::fs::read(file)?) } else { Ok(json!({})) };
        let mut all: Map<String, Value> = all.and_then(|all| document::read(&all)).map_err(io::Error::other)?;
        let existed = match document {
            Some(document) => all.insert(id.to_owned(), document.clone()),
            None => all.shift_remove(id),
        };
        document::save(file, &all.into()).map(|()| existed.is_some())
    }

    /// The file that holds the policy now. A file's name need not be its policy's id.
    fn file_of(&self, id: &str, folder: &Path) -> io::Result<Option<PathBuf>> {
        let loaded = self.get(id).map(|policy| policy.file.clone()).filter(|file| file.exists());
        let holds_it =
            |file: &PathBuf| match document::load(file).and_then(|document| document::read::<Heading>(&document)) {
                Ok(heading) => heading.id_or(&file.file_stem().unwrap_or_default().to_string_lossy()) == id,
                Err(_) => loaded.as_ref() == Some(file),
            };
        match loaded.clone().filter(holds_it) {
            Some(file) => Ok(Some(file)),
            None => Ok(document::json_files(folder)?.into_iter().find(holds_it)),
        }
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
    pub fn folder(&self) -> &Path {
        self.single_file().and_then(Path::parent).unwrap_or(&self.policy_path)
    }
    fn single_file(&self) -> Option<&Path> {
        document::is_default(&self.policy_path).then_some(&self.policy_record_name)
    }
}
