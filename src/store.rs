//! Redis or the embedded store, behind one small interface. Names and values are laid out as Tyk lays them out.

mod counter;
pub mod embedded;
mod mailbox;
mod notice;
mod redis;
mod writes;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::broadcast;

use crate::base::document::Invalid;
use crate::config::{Config, Storage};
use crate::telemetry::METRICS;

pub use counter::{Counter, LeaseReply, LeaseRequest, LeaseReturn, Sharing, Standing, Window};
pub use mailbox::{Mailbox, Mailboxes};
pub use notice::Notice;
use writes::Writes;

#[derive(Debug, Clone, thiserror::Error)]
#[error("the store is unavailable: {reason}")]
pub struct Unavailable {
    reason: String,
    /// The store answered, and did not do what was asked.
    pub is_refusal: bool,
    /// Otherwise it is certain that nothing was done.
    pub may_have_run: bool,
}

/// How often a read, change and write starts over because another writer came between.
pub const MAX_ATTEMPTS: usize = 100;

impl Unavailable {
    fn new(reason: impl std::fmt::Display) -> Self {
        Self { reason: reason.to_string(), is_refusal: false, may_have_run: true }
    }

    fn unsent(reason: impl std::fmt::Display) -> Self {
        Self { may_have_run: false, ..Self::new(reason) }
    }

    fn refusal(reason: &str) -> Self {
        Self { is_refusal: true, ..Self::unsent(reason) }
    }
    /// For when those attempts are used up.
    pub fn contended() -> Self {
        Self::new("the record is being changed by too many writers at once")
    }
}

const EMBEDDED_FILE: &str = "sluice.db";

pub type Result<T> = std::result::Result<T, Unavailable>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stored {
    pub value: String,
    /// How long until the store deletes it.
    pub lifetime: Option<Duration>,
}

impl Stored {
    pub fn new(value: impl Into<String>, lifetime: Option<Duration>) -> Self {
        Self { value: value.into(), lifetime }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Down,
    /// Commands work, but other nodes' notices do not arrive.
    Unsubscribed,
    Up,
}

/// A change to a set whose members each have a score.
#[derive(Debug, Clone)]
pub enum ScoreChange {
    Add(String, i64),
    Remove(String),
    RemoveUpTo(i64),
}

#[async_trait]
trait Backend: Send + Sync {
    async fn get(&self, name: &str) -> Result<Option<Stored>>;
    async fn set(&self, name: &str, value: &str, lifetime: Option<Duration>) -> Result<()>;
    async fn swap(&self, name: &str, expected: Option<&str>, new: Option<&Stored>) -> Result<bool>;
    async fn delete(&self, name: &str) -> Result<bool>;
    async fn names(&self, prefix: &str) -> Result<Vec<String>>;
    async fn change_scores(&self, set: &str, change: ScoreChange) -> Result<()>;
    async fn members_above(&self, set: &str, above: i64) -> Result<Vec<(String, i64)>>;
    async fn append(&self, list: &str, records: Vec<Bytes>, lifetime: Duration) -> Result<()>;
    async fn lease(&self, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply>;
    async fn publish(&self, notice: &Notice) -> Result<()>;
    async fn count_rolling(&self, counter: &Counter) -> Result<u64>;
    fn patience(&self) -> Duration;
    fn health(&self) -> Health;

    /// Before the process ends.
    async fn close(&self) -> Result<()> {
        Ok(())
    }

    fn lacks_a_shard(&self) -> bool {
        false
    }
}

pub struct Store {
    backend: Arc<dyn Backend>,
    kind: &'static str,
    writes: Arc<Writes>,
    notices: broadcast::Sender<Notice>,
}

impl Store {
    /// Starts the store's upkeep on the current runtime. A Redis that is down is no error: it is waited for.
    pub async fn open(config: &Config) -> std::result::Result<Self, Invalid> {
        let notices = broadcast::channel(4096).0;
        let (kind, backend): (_, Arc<dyn Backend>) = if config.storage.is_redis() {
            ("redis", redis::Redis::start(config, notices.clone()).await?)
        } else {
            ("embedded", embedded::Embedded::start(&config.state_path.join(EMBEDDED_FILE), notices.clone())?)
        };
        Ok(Self { writes: Writes::watch(Arc::downgrade(&backend)), backend, kind, notices })
    }

    /// Creates and migrates nothing, so it is safe beside a gateway of any release. `None` when there is no store yet.
    pub async fn open_to_read(config: &Config) -> std::result::Result<Option<Self>, Invalid> {
        if config.storage.is_redis() {
            return Self::open(config).await.map(Some);
        }
        let file = config.state_path.join(EMBEDDED_FILE);
        if !file.exists() {
            return Ok(None);
        }
        let backend = Arc::new(embedded::Embedded::open_to_read(&file)?);
        Ok(Some(Self { backend, kind: "embedded", writes: Arc::default(), notices: broadcast::channel(1).0 }))
    }

    /// Writes the embedded store as it is at one moment to a new file. Blocks.
    pub fn back_up(config: &Config, copy: &std::path::Path) -> std::result::Result<(), String> {
        if config.storage.is_redis() {
            return Err("the store is Redis, which has its own means: see BGSAVE".to_owned());
        }
        let file = config.state_path.join(EMBEDDED_FILE);
        embedded::schema::back_up(&file, copy)
            .map_err(|error| format!("cannot copy {} to {}: {error}", file.display(), copy.display()))
    }

    pub async fn close(&self) {
        if let Err(error) = self.backend.close().await {
            tracing::warn!(%error, "the latest changes are still in {EMBEDDED_FILE}-wal, which belongs with {EMBEDDED_FILE}");
        }
    }

    /// Finds the faults in the settings that show without connecting.
    pub fn check(storage: &Storage) -> std::result::Result<(), Invalid> {
        if storage.is_redis() { redis::Settings::compile(storage).map(drop) } else { Ok(()) }
    }

    pub fn kind(&self) -> &'static str {
        self.kind
    }

    pub fn health(&self) -> Health {
        self.backend.health()
    }

    /// What is amiss with a store that is not down. Anyone may read this, so the details are left to the log.
    pub fn impairment(&self) -> Option<&'static str> {
        if self.writes.are_refused() {
            Some("the store refuses writes")
        } else if self.backend.lacks_a_shard() {
            Some("a shard is out of reach")
        } else {
            (self.health() == Health::Unsubscribed).then_some("other nodes' notices do not arrive")
        }
    }

    pub fn refuses_writes(&self) -> bool {
        self.writes.are_refused()
    }

    /// How long a request should wait for a lease, whose answer may come much later.
    pub fn patience(&self) -> Duration {
        self.backend.patience()
    }

    /// A counter as it stands, for when no lease can be written.
    pub async fn count(&self, counter: &Counter) -> Result<LeaseReply> {
        let (used, lifetime) = match counter.window {
            Window::Rolling => (measured("get", self.backend.count_rolling(counter)).await?, None),
            Window::Fixed => self
                .get(&counter.name)
                .await?
                .map_or((0, None), |count| (count.value.parse().unwrap_or(0), count.lifetime)),
        };
        let resets_in = lifetime.unwrap_or(counter.period);
        Ok(LeaseReply { granted: 0, used, resets_in, block: 0, sharing: Sharing::Unchanged })
    }

    pub async fn get(&self, name: &str) -> Result<Option<Stored>> {
        measured("get", self.backend.get(name)).await
    }

    /// For a value that does not depend on what was there. Any other goes through [`Self::swap`].
    pub async fn set(&self, name: &str, value: &str, lifetime: Option<Duration>) -> Result<()> {
        self.writes.note(measured("set", self.backend.set(name, value, lifetime)).await)
    }

    /// Writes `new`, or deletes for `None`, only if the value is now `expected`. Of several nodes that try, one succeeds.
    pub async fn swap(&self, name: &str, expected: Option<&str>, new: Option<&Stored>) -> Result<bool> {
        self.writes.note(measured("set", self.backend.swap(name, expected, new)).await)
    }

    /// Reads, changes and writes, and starts over if another writer came between. `change` gives `None` to leave things as they are.
    /// Returns whether it wrote.
    pub async fn update(&self, name: &str, mut change: impl FnMut(Option<&Stored>) -> Option<Stored>) -> Result<bool> {
        for _ in 0..MAX_ATTEMPTS {
            let old = self.get(name).await?;
            let Some(new) = change(old.as_ref()) else { return Ok(false) };
            if self.swap(name, old.as_ref().map(|old| old.value.as_str()), Some(&new)).await? {
                return Ok(true);
            }
        }
        Err(Unavailable::contended())
    }

    /// Of several nodes that delete one name, only one is told that it existed.
    pub async fn delete(&self, name: &str) -> Result<bool> {
        measured("delete", self.backend.delete(name)).await
    }

    /// What follows `prefix` in each name that starts with it, sorted.
    pub async fn names(&self, prefix: &str) -> Result<Vec<String>> {
        let names = measured("list", self.backend.names(prefix)).await?;
        let mut rests: Vec<_> = names.iter().filter_map(|name| name.strip_prefix(prefix)).map(str::to_owned).collect();
        rests.sort_unstable();
        rests.dedup();
        Ok(rests)
    }

    pub async fn change_scores(&self, set: &str, change: ScoreChange) -> Result<()> {
        self.writes.note(measured("set", self.backend.change_scores(set, change)).await)
    }

    /// The members whose score is higher than `above`, lowest first.
    pub async fn members_above(&self, set: &str, above: i64) -> Result<Vec<(String, i64)>> {
        measured("list", self.backend.members_above(set, above)).await
    }

    /// For another program to take. The list is deleted `lifetime` after the last addition.
    pub async fn append(&self, list: &str, records: Vec<Bytes>, lifetime: Duration) -> Result<()> {
        measured("append", self.backend.append(list, records, lifetime)).await
    }

    pub async fn lease(&self, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
        self.writes.note(measured("lease", self.backend.lease(counter, request)).await)
    }

    /// Tells the other nodes. The caller acts on the notice itself, so that it holds when this returns.
    pub async fn publish(&self, notice: &Notice) -> Result<()> {
        measured("publish", self.backend.publish(notice)).await
    }

    pub fn notices(&self) -> broadcast::Receiver<Notice> {
        self.notices.subscribe()
    }
}

async fn measured<T>(operation: &'static str, work: impl Future<Output = Result<T>>) -> Result<T> {
    let started = Instant::now();
    let result = work.await;
    METRICS.store_operation(operation, result.is_ok(), started.elapsed());
    result
}
