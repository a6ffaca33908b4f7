//! Which identities each MCP task belongs to. The store keeps only digests.
//!
//! A task's record lists its owners, since two sessions of one server may each have a task `1`. An owner's record lists its latest tasks, for `tasks/list`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use crate::access::Grant;
use crate::base::hash::{self, HashFunction};
use crate::definition::Api;
use crate::refusal::Refusal;
use crate::store::{self, Store, Stored};
use crate::telemetry::METRICS;

const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// In any one record. An older task can still be fetched, and is no longer listed.
const MAX_ENTRIES: usize = 1000;
const CACHED_TASKS: usize = 100_000;
const MAX_WAITING_WRITES: u32 = 4096;

pub struct TaskOwners {
    store: Arc<Store>,
    /// The tasks that were started through this node, which the store may not have yet, and their owners.
    started: Cache<(String, String), ()>,
    any_started: Cache<String, ()>,
    writes: Arc<Semaphore>,
}

/// One identity's tasks on one server.
pub struct OwnTasks {
    owners: Arc<TaskOwners>,
    /// Each of the server's names, so that its tasks stay known when its targets change.
    servers: Vec<String>,
    owner: String,
    listed: HashSet<String>,
}

fn digest(server: &str, name: &str) -> String {
    hex::encode(&hash::sha256(format!("{server} {name}").as_bytes())[..16])
}

fn task_record(task: &str) -> String {
    format!("sluice-mcp-task.{task}")
}

impl TaskOwners {
    pub fn new(store: Arc<Store>) -> Arc<Self> {
        let writes = Arc::new(Semaphore::new(MAX_WAITING_WRITES as usize));
        Arc::new(Self { store, started: Cache::new(CACHED_TASKS), any_started: Cache::new(CACHED_TASKS), writes })
    }

    /// Callers without a credential count as one identity.
    pub fn of(self: &Arc<Self>, api: &Api, grant: Option<&Grant>) -> OwnTasks {
        let mut servers = api.upstream.server_names().to_vec();
        servers.sort();
        OwnTasks {
            owners: self.clone(),
            servers,
            owner: HashFunction::Sha256.hex(grant.map_or("", |grant| grant.identity())),
            listed: HashSet::new(),
        }
    }

    /// Returns once all that has been started is written.
    pub async fn flush(&self) {
        let _ = self.writes.acquire_many(MAX_WAITING_WRITES).await;
    }

    async fn append(&self, record: &str, entry: &str) -> store::Result<bool> {
        let append = |old: Option<&Stored>| {
            let others = old.into_iter().flat_map(|old| old.value.split(' ')).filter(|other| *other != entry);
            let entries: Vec<_> = [entry].into_iter().chain(others).take(MAX_ENTRIES).collect();
            Some(Stored::new(entries.join(" "), Some(LIFETIME)))
        };
        self.store.update(record, append).await
    }
}

impl OwnTasks {
    fn owner_record(&self, server: &str) -> String {
        format!("sluice-mcp-tasks.{}", digest(server, &self.owner))
    }

    fn has_started(&self, task: &str) -> bool {
        self.owners.started.get(&(task.to_owned(), self.owner.clone())).is_some()
    }

    /// Refuses a task that only others have started. One that no node has seen started passes.
    pub async fn check(&self, id: &str) -> Result<(), Refusal> {
        let mut is_owned = false;
        for task in self.servers.iter().map(|server| digest(server, id)) {
            if self.has_started(&task) {
                return Ok(());
            }
            let owners = self.owners.store.get(&task_record(&task)).await?;
            if owners.as_ref().is_some_and(|owners| owners.value.split(' ').any(|owner| owner == self.owner)) {
                return Ok(());
            }
            is_owned |= owners.is_some() || self.owners.any_started.get(&task).is_some();
        }
        if is_owned { Err(Refusal::UnknownMcpTask) } else { Ok(()) }
    }

    /// Reads the tasks that were started through other nodes, before a list is filtered.
    pub async fn load(&mut self) -> store::Result<()> {
        for server in &self.servers {
            if let Some(tasks) = self.owners.store.get(&self.owner_record(server)).await? {
                self.listed.extend(tasks.value.split(' ').map(String::from));
            }
        }
        Ok(())
    }

    pub fn contains(&self, id: &str) -> bool {
        self.servers
            .iter()
            .map(|server| digest(server, id))
            .any(|task| self.listed.contains(&task) || self.has_started(&task))
    }

    /// Holds on this node at once. The filter cannot wait, so the store is written beside the response.
    pub fn add(&self, id: &str) {
        let Some(server) = self.servers.first() else { return };
        let task = digest(server, id);
        self.owners.started.insert((task.clone(), self.owner.clone()), ());
        self.owners.any_started.insert(task.clone(), ());
        let Ok(room) = self.owners.writes.clone().try_acquire_owned() else { return METRICS.dropped("task").inc() };
        let owners = self.owners.clone();
        let owner = self.owner.clone();
        let owner_record = self.owner_record(server);
        tokio::spawn(async move {
            let task_record = task_record(&task);
            if tokio::try_join!(owners.append(&task_record, &owner), owners.append(&owner_record, &task)).is_err() {
                METRICS.dropped("task").inc();
            }
            drop(room);
        });
    }
}
