//! The tools that a server listed last. A list rarely changes, and comparing bytes is ten times as fast as scanning.
//!
//! This is exact. An entry is remembered only after the scanner has accepted it, from the start of a list's entry up
//! to and including its comma, and the scanner is in the same state at every such start. So the same bytes at
//! another such start are the same valid entry, with the same name.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

/// The rest of a longer list is scanned.
const MAX_SIZE: usize = 2 << 20;
/// For all APIs together.
const BUDGET: usize = 32 << 20;
static SPENT: AtomicUsize = AtomicUsize::new(0);
/// A server whose list is never the same twice costs one copy of it this often.
const LESSON_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Memory {
    list: ArcSwapOption<Remembered>,
    is_outdated: AtomicBool,
    next_lesson: Mutex<Option<Instant>>,
}

#[derive(Debug, Default)]
pub(super) struct Remembered {
    tools: Vec<Tool>,
    size: usize,
    /// The list went on past what there was room for.
    is_partial: bool,
}

#[derive(Debug)]
pub(super) struct Tool {
    pub bytes: Box<[u8]>,
    pub name: Option<Box<str>>,
    /// For the audience to note its last decision in.
    pub note: AtomicU64,
}

/// One list's dealings with the memory.
pub(super) enum Visit {
    Recalling {
        memory: Arc<Memory>,
        list: Arc<Remembered>,
    },
    /// `entry` is what earlier chunks had of the entry that is being read.
    Learning {
        memory: Arc<Memory>,
        list: Remembered,
        entry: Vec<u8>,
    },
}

impl Memory {
    pub(super) fn visit(self: &Arc<Self>) -> Option<Visit> {
        let (memory, list) = (self.clone(), self.list.load_full());
        if list.is_none() || self.is_outdated.load(Relaxed) {
            let (mut next_lesson, now) = (self.next_lesson.lock(), Instant::now());
            if next_lesson.is_none_or(|due| now >= due) {
                *next_lesson = Some(now + LESSON_INTERVAL);
                return Some(Visit::Learning { memory, list: Remembered::default(), entry: Vec::new() });
            }
        }
        Some(Visit::Recalling { memory, list: list? })
    }
}

impl Remembered {
    /// The tool at `index`, if `input` starts with it.
    pub fn recall(&self, index: usize, input: &[u8], memory: &Memory) -> Option<&Tool> {
        let tool = self.tools.get(index)?;
        let is_same = *input.get(..tool.bytes.len())? == *tool.bytes;
        if !is_same {
            memory.is_outdated.store(true, Relaxed);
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

impl Drop for Remembered {
    fn drop(&mut self) {
        SPENT.fetch_sub(self.size, Relaxed);
    }
}

impl Visit {
    pub fn is_learning(&self) -> bool {
        matches!(self, Self::Learning { list, .. } if !list.is_partial)
    }

    /// More of the entry that is being scanned.
    pub fn read(&mut self, bytes: &[u8]) {
        if let Self::Learning { list, entry, .. } = self
            && !list.is_partial
            && list.make_room(bytes.len())
        {
            entry.extend_from_slice(bytes);
        }
    }

    /// The entry at `index` has been scanned, and read up to and including its comma.
    pub fn accept(&mut self, index: usize, name: Option<&str>) {
        match self {
            Self::Recalling { memory, list } if index >= list.tools.len() && !list.is_partial => {
                memory.is_outdated.store(true, Relaxed)
            }
            Self::Recalling { .. } => {}
            Self::Learning { list, entry, .. } => {
                if !list.is_partial && list.make_room(size_of::<Tool>() + name.map_or(0, str::len)) {
                    list.tools.push(Tool {
                        bytes: std::mem::take(entry).into(),
                        name: name.map(Box::from),
                        note: AtomicU64::new(0),
                    });
                }
            }
        }
    }

    /// The list has ended.
    pub fn leave(self) {
        if let Self::Learning { memory, list, .. } = self {
            memory.list.store(Some(Arc::new(list)));
            memory.is_outdated.store(false, Relaxed);
        }
    }
}
