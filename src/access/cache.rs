//! Compiled sessions, kept in the process and read again when they change or age.
//!
//! A change is recorded by raising a version, in a fixed table indexed by the session's id. An entry notes the
//! versions before it reads the store, so a change that races with the read is never lost.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::*;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use smallvec::SmallVec;
use tokio::sync::Semaphore;

use super::packed::{Packed, Packer};
use crate::base::hash;
use crate::config::Config;
use crate::limits::Meters;
use crate::store::{self, Health, Notice, Store};
use crate::telemetry::METRICS;

/// Two ids that share a slot only cost each other a needless read.
const VERSION_SLOTS: usize = 1 << 14;
/// Notices tell of every change but one made in the store by hand, so a large cache need not read all of it often.
const REREADS_PER_SECOND: u32 = 200;
/// How long an entry is trusted while other nodes' notices do not arrive.
const UNSUBSCRIBED_TIMEOUT: Duration = Duration::from_millis(900);

/// Each thread that compiles keeps a megabyte of the allocator's pages, so a flood of new keys gets few.
static COMPILERS: Semaphore = Semaphore::const_new(2);

/// A session's id, and what is stored under it.
pub type StoredText = (Arc<str>, Arc<str>);

/// What a session is compiled from.
pub struct Source<'a> {
    pub id: &'a str,
    pub text: &'a str,
    /// The text again, to be kept.
    pub packed: &'a Arc<Packed>,
    pub meters: &'a Meters,
}

/// How to find and compile one session.
pub trait Lookup {
    type Compiled: Clone + Send + Sync + 'static;

    /// Whether a session's absence is kept too. It must not be where callers choose the name.
    const KEEPS_ABSENCE: bool;
    /// Whether lookups count in the session cache's metrics.
    const IS_SESSION: bool = true;

    /// Where the session may be stored, likeliest first.
    fn record_names(&self) -> Vec<RecordName>;

    /// Changes whenever the same text would compile to something else.
    fn generation(&self) -> u64 {
        0
    }

    /// The id and the text to compile when the store has nothing.
    fn fallback(&self) -> Option<StoredText> {
        None
    }

    fn compiler(&self) -> impl FnOnce(Source<'_>) -> Self::Compiled + Send + 'static;
}

#[derive(Debug, Clone)]
pub struct RecordName {
    pub name: String,
    /// What notices and counters call the session.
    pub id: String,
}

pub struct Cache<T> {
    entries: quick_cache::sync::Cache<Name, Arc<Entry<T>>>,
    packer: Arc<Packer>,
    versions: Box<[AtomicU32]>,
    /// Raised when notices may have been missed.
    epoch: AtomicU32,
    hasher: RandomState,
    timeout: Duration,
    /// Whether the timeout grows with the cache, which it does unless the configuration sets it.
    is_elastic: bool,
    outage_grace: Duration,
}

struct Entry<T> {
    found: Option<Found<T>>,
    generation: u64,
    stamp: ReadStamp,
    is_being_refreshed: AtomicBool,
}

#[derive(Clone)]
struct Found<T> {
    compiled: T,
    id: Arc<str>,
    packed: Arc<Packed>,
    meters: Arc<Meters>,
}

/// The state of things just before an entry was read.
#[derive(Clone)]
struct ReadStamp {
    at: Instant,
    epoch: u32,
    versions: SmallVec<[(u32, u32); 2]>,
    deleted_at: Option<Instant>,
}

/// A digest, which is a fraction of a token's size.
type Name = [u8; 32];

fn name_of((first, second): (&str, &str)) -> Name {
    // No text has this byte.
    hash::sha256_of_parts(&[first.as_bytes(), &[0xFF], second.as_bytes()])
}

impl<T: Clone + Send + Sync + 'static> Cache<T> {
    pub fn new(config: &Config) -> Self {
        let settings = &config.local_session_cache;
        Self {
            entries: quick_cache::sync::Cache::new(settings.max_keys),
            packer: Arc::default(),
            versions: (0..VERSION_SLOTS).map(|_| AtomicU32::new(0)).collect(),
            epoch: AtomicU32::new(0),
            hasher: RandomState::default(),
            timeout: if settings.disable_cached_session_state {
                Duration::ZERO
            } else {
                settings.cached_session_timeout.get()
            },
            is_elastic: !settings.disable_cached_session_state && !settings.cached_session_timeout.is_set(),
            outage_grace: config.storage_outage_grace_period.get(),
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn on_notice(&self, notice: &Notice) {
        match notice {
            Notice::KeysChanged(ids) => {
                for id in ids {
                    self.versions[self.slot(id)].fetch_add(1, Release);
                }
            }
            // Every entry asks the store again, and is still of use in an outage.
            Notice::Gap => _ = self.epoch.fetch_add(1, Release),
            _ => {}
        }
    }

    pub async fn get<L: Lookup<Compiled = T>>(
        &self,
        name: (&str, &str),
        lookup: &L,
        store: &Store,
        now: Instant,
    ) -> store::Result<Option<T>> {
        let name = name_of(name);
        let cached = self.entries.get(&name);
        if let Some(entry) = cached.as_ref().filter(|entry| self.is_fresh(entry, lookup.generation(), store, now)) {
            count::<L>(&METRICS.cache_hits);
            return Ok(entry.compiled());
        }
        Box::pin(self.refresh(name, cached, lookup, store)).await
    }

    fn is_fresh(&self, entry: &Entry<T>, generation: u64, store: &Store, now: Instant) -> bool {
        if self.has_changed(&entry.stamp, now)
            || entry.generation != generation
            || entry.stamp.epoch != self.epoch.load(Acquire)
        {
            return false;
        }
        let age = now.saturating_duration_since(entry.stamp.at);
        if age >= UNSUBSCRIBED_TIMEOUT && store.health() == Health::Unsubscribed {
            return false;
        }
        // One request reads an aged entry again, and the others carry on with it meanwhile.
        let timeout = if age < self.timeout { self.timeout } else { self.stretched_timeout() };
        age < timeout || (age < 2 * timeout && entry.is_being_refreshed.swap(true, Relaxed))
    }

    fn stretched_timeout(&self) -> Duration {
        let for_all = || Duration::from_secs(self.entries.len() as u64) / REREADS_PER_SECOND;
        if self.is_elastic { self.timeout.max(for_all()) } else { self.timeout }
    }

    fn has_changed(&self, stamp: &ReadStamp, now: Instant) -> bool {
        let is_raised = |(slot, version): &(u32, u32)| self.versions[*slot as usize].load(Acquire) != *version;
        stamp.versions.iter().any(is_raised) || stamp.deleted_at.is_some_and(|deleted_at| now >= deleted_at)
    }

    async fn refresh<L: Lookup<Compiled = T>>(
        &self,
        name: Name,
        cached: Option<Arc<Entry<T>>>,
        lookup: &L,
        store: &Store,
    ) -> store::Result<Option<T>> {
        let previous = cached.as_ref().and_then(|entry| entry.found.as_ref());
        let has_changed = cached.as_ref().is_some_and(|entry| self.has_changed(&entry.stamp, Instant::now()));
        let (stamp, stored) = match self.read(lookup, store).await {
            Ok(read) => {
                count::<L>(&METRICS.cache_misses);
                read
            }
            Err(error) => {
                let is_usable = |entry: &&Arc<Entry<T>>| {
                    !has_changed && entry.stamp.at.elapsed() < self.stretched_timeout() + self.outage_grace
                };
                let entry = cached.as_ref().filter(is_usable).ok_or(error)?;
                count::<L>(&METRICS.cache_stale_hits);
                if entry.generation == lookup.generation() {
                    return Ok(entry.compiled());
                }
                (entry.stamp.clone(), previous.and_then(|found| Some((found.id.clone(), found.packed.text()?.into()))))
            }
        };

        let is_same_generation = cached.as_ref().is_some_and(|entry| entry.generation == lookup.generation());
        let found = match (stored, previous) {
            (None, _) => None,
            (Some((id, text)), Some(found))
                if is_same_generation && found.id == id && found.packed.text().as_deref() == Some(&text) =>
            {
                Some(found.clone())
            }
            (Some((id, text)), _) => {
                let compile = lookup.compiler();
                let meters = previous.map(|found| found.meters.clone()).unwrap_or_default();
                let packer = self.packer.clone();
                let turn = COMPILERS.acquire().await;
                // A thousand patterns take milliseconds to compile, which other requests should not wait for.
                let compiled = tokio::task::spawn_blocking(move || {
                    let _turn = turn;
                    let packed = packer.pack(&text);
                    let compiled = compile(Source { id: &id, text: &text, packed: &packed, meters: &meters });
                    Found { compiled, id, packed, meters }
                });
                compiled.await.ok()
            }
        };
        if let Some(found) = found.as_ref().filter(|_| has_changed) {
            found.meters.distrust();
        }
        let entry = Arc::new(Entry {
            found,
            generation: lookup.generation(),
            stamp,
            is_being_refreshed: AtomicBool::new(false),
        });
        if entry.found.is_some() || L::KEEPS_ABSENCE {
            self.entries.insert(name, entry.clone());
        } else if cached.is_some() {
            self.entries.remove(&name);
        }
        Ok(entry.compiled())
    }

    async fn read(&self, lookup: &impl Lookup, store: &Store) -> store::Result<(ReadStamp, Option<StoredText>)> {
        let mut stamp = ReadStamp {
            at: Instant::now(),
            epoch: self.epoch.load(Acquire),
            versions: SmallVec::new(),
            deleted_at: None,
        };
        for record_name in lookup.record_names() {
            let slot = self.slot(&record_name.id);
            stamp.versions.push((slot as u32, self.versions[slot].load(Acquire)));
            if let Some(stored) = store.get(&record_name.name).await? {
                stamp.deleted_at = stored.lifetime.and_then(|lifetime| stamp.at.checked_add(lifetime));
                return Ok((stamp, Some((record_name.id.into(), stored.value.into()))));
            }
        }
        Ok((stamp, lookup.fallback()))
    }

    fn slot(&self, id: &str) -> usize {
        self.hasher.hash_one(id) as usize % VERSION_SLOTS
    }
}

fn count<L: Lookup>(counter: &prometheus::IntCounter) {
    if L::IS_SESSION {
        counter.inc();
    }
}

impl<T: Clone> Entry<T> {
    fn compiled(&self) -> Option<T> {
        self.found.as_ref().map(|found| found.compiled.clone())
    }
}
