//! The tools that a server listed last. A list rarely changes, and comparing bytes is ten times as fast as scanning.
//!
//! This is exact. An entry is cached only after the scanner has accepted it, from the start of a list's entry up
//! to and including its comma, and the scanner is in the same state at every such start. So the same bytes at
//! another such start are the same valid entry, with the same name.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

/// The rest of a longer list is scanned.
const MAX_SIZE: usize = 2 << 20;
/// For all APIs together.
const BUDGET: usize = 32 << 20;
static SPENT: AtomicUsize = AtomicUsize::new(0);
/// A server whose list is never the same twice costs one copy of it this often.
const REFILL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct ListCache {
    list: ArcSwapOption<CachedList>,
    is_outdated: AtomicBool,
    next_refill: Mutex<Option<Instant>>,
}

#[derive(Debug, Default)]
pub(super) struct CachedList {
    tools: Vec<CachedTool>,
    size: usize,
    /// The list went on past what there was room for.
    is_partial: bool,
}

#[derive(Debug)]
pub(super) struct CachedTool {
    pub bytes: Box<[u8]>,
    pub name: Option<Box<str>>,
    pub name_at: Range<usize>,
    /// For the audience to note its last decision in.
    pub note: AtomicU64,
}

/// One list's dealings with the cache.
pub(super) enum CacheAccess {
    Reading {
        cache: Arc<ListCache>,
        list: Arc<CachedList>,
    },
    /// `entry` is what earlier chunks had of the entry that is being read.
    Filling {
        cache: Arc<ListCache>,
        list: CachedList,
        entry: Vec<u8>,
    },
}

impl ListCache {
    pub(super) fn access(self: &Arc<Self>) -> Option<CacheAccess> {
        let cache = self.clone();
        let list = self.list.load_full();
        if list.is_none() || self.is_outdated.load(Relaxed) {
            let mut next_refill = self.next_refill.lock();
            let now = Instant::now();
            if next_refill.is_none_or(|due| now >= due) {
                *next_refill = Some(now + REFILL_INTERVAL);
                return Some(CacheAccess::Filling { cache, list: CachedList::default(), entry: Vec::new() });
            }
        }
        Some(CacheAccess::Reading { cache, list: list? })
    }
}

impl CachedList {
    /// The tool at `index`, if `input` starts with it.
    pub fn look_up(&self, index: usize, input: &[u8], cache: &ListCache) -> Option<&CachedTool> {
        let tool = self.tools.get(index)?;
        let is_same = *input.get(..tool.bytes.len())? == *tool.bytes;
        if !is_same {
            cache.is_outdated.store(true, Relaxed);
        }
        is_same.then_some(tool)
    }

    fn make_room(&mut self, size: usize) -> bool {
        let spend = |spent| Some(spent + size).filter(|total| *total <= BUDGET);
        self.is_partial |= self.size + size > MAX_SIZE || SPENT.fetch_update(Relaxed, Relaxed, spend).is_err();
        self.size += if self.is_partial { 0 } else { size };
        !self.is_partial
    }
}

impl Drop for CachedList {
    fn drop(&mut self) {
        SPENT.fetch_sub(self.size, Relaxed);
    }
}

impl CacheAccess {
    pub fn is_filling(&self) -> bool {
        matches!(self, Self::Filling { list, .. } if !list.is_partial)
    }

    /// More of the entry that is being scanned.
    pub fn read(&mut self, bytes: &[u8]) {
        if let Self::Filling { list, entry, .. } = self
            && !list.is_partial
            && list.make_room(bytes.len())
        {
            entry.extend_from_slice(bytes);
        }
    }

    /// The entry at `index` has been scanned, and read up to and including its comma.
    pub fn accept(&mut self, index: usize, name: Option<&str>, name_at: Range<usize>) {
        match self {
            Self::Reading { cache, list } if index >= list.tools.len() && !list.is_partial => {
                cache.is_outdated.store(true, Relaxed)
            }
            Self::Reading { .. } => {}
            Self::Filling { list, entry, .. } => {
                if !list.is_partial && list.make_room(size_of::<CachedTool>() + name.map_or(0, str::len)) {
                    list.tools.push(CachedTool {
                        bytes: std::mem::take(entry).into(),
                        name: name.map(Box::from),
                        name_at,
                        note: AtomicU64::new(0),
                    });
                }
            }
        }
    }

    /// The list has ended.
    pub fn finish(self) {
        if let Self::Filling { cache, list, .. } = self {
            cache.list.store(Some(Arc::new(list)));
            cache.is_outdated.store(false, Relaxed);
        }
    }
}
