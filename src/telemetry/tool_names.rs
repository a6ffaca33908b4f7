//! Calls by tool. A tool gets a label of its own once the upstream has listed it, so callers cannot invent labels.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::RwLock;
use prometheus::{IntCounter, IntCounterVec};

use crate::base::clock;

const MAX_TOOLS: usize = 1000;
const MAX_NAME_LENGTH: usize = 128;
/// Learning from every list would slow them all, and lists seldom change.
const LISTS_PER_MINUTE: u64 = 16;
const UNLISTED: &str = "(other)";

/// Counters for refused and admitted calls, each made when it is first needed.
type Outcomes = [OnceLock<IntCounter>; 2];

#[derive(Debug)]
pub struct ToolNames {
    api: String,
    calls: IntCounterVec,
    listed: RwLock<HashMap<String, Outcomes>>,
    unlisted: Outcomes,
    minute: AtomicU64,
    lists_this_minute: AtomicU64,
}

impl ToolNames {
    pub(super) fn new(api: &str, calls: IntCounterVec) -> Self {
        let (minute, lists_this_minute) = Default::default();
        Self {
            api: api.to_owned(),
            calls,
            listed: RwLock::default(),
            unlisted: Outcomes::default(),
            minute,
            lists_this_minute,
        }
    }

    /// Whether the names in the next list should be passed to [`Self::learn`].
    pub fn wants_a_list(&self) -> bool {
        let minute = clock::since_epoch().as_secs() / 60;
        if self.minute.swap(minute, Relaxed) != minute {
            self.lists_this_minute.store(0, Relaxed);
        }
        self.lists_this_minute.fetch_add(1, Relaxed) < LISTS_PER_MINUTE
    }

    pub fn learn(&self, name: &str) {
        let has_room = |listed: &HashMap<String, Outcomes>| listed.len() < MAX_TOOLS && !listed.contains_key(name);
        if name.len() <= MAX_NAME_LENGTH && has_room(&self.listed.read()) {
            self.listed.write().entry(name.to_owned()).or_default();
        }
    }

    pub fn called(&self, name: &str, is_admitted: bool) {
        let listed = self.listed.read();
        let (label, outcomes) = listed.get(name).map_or((UNLISTED, &self.unlisted), |outcomes| (name, outcomes));
        let labels = [self.api.as_str(), label, if is_admitted { "admitted" } else { "refused" }];
        outcomes[usize::from(is_admitted)].get_or_init(|| self.calls.with_label_values(&labels)).inc();
    }
}
