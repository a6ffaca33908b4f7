//! What one caller's rights make of the items of a list.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::ApiAccess;
use crate::governance::pinning::PinStore;
use crate::governance::task_owners::OwnTasks;
use crate::protocol::mcp::filter::{Audience, ListCache};
use crate::protocol::mcp::{self, Kind};

/// The caller's tasks, for a response that may tell of some.
pub struct TaskScope {
    pub own: OwnTasks,
    /// Otherwise a task's id in a result is not news of its start.
    pub may_start: bool,
    /// Nor is the id of one that the request asks about.
    pub asked: Vec<String>,
}

/// Counts the items that it is asked about.
pub struct CallerAudience<'a> {
    pub accesses: &'a [ApiAccess],
    pub pins: &'a PinStore,
    pub learns_tools: bool,
    pub tasks: Option<&'a TaskScope>,
    pub kept: u64,
    pub hidden: u64,
}

impl CallerAudience<'_> {
    fn count(&mut self, is_seen: bool) -> bool {
        if is_seen {
            self.kept += 1;
        } else {
            self.hidden += 1;
        }
        is_seen
    }
}

impl Audience for CallerAudience<'_> {
    fn restricts(&self, kind: Kind) -> bool {
        self.accesses.iter().any(|access| access.rules().govern(kind)) || (kind == Kind::Tool && self.learns_tools)
    }

    /// Pins and annotations have their say in [`Self::approves`], which must also get to see a tool that is withheld.
    fn sees(&mut self, kind: Kind, name: &str) -> bool {
        if let Some(access) = self.accesses.last().filter(|_| kind == Kind::Tool && self.learns_tools) {
            access.api.metrics.tools.learn(name);
        }
        self.count(self.accesses.iter().all(|access| access.rules().decide_by_name(kind, name).allowed))
    }

    fn has_own_tasks(&self) -> bool {
        self.tasks.is_some()
    }

    fn sees_task(&mut self, id: &str) -> bool {
        self.count(self.tasks.is_none_or(|tasks| tasks.own.contains(id)))
    }

    fn got_task(&mut self, id: &str) {
        if let Some(tasks) = self.tasks
            && tasks.may_start
            && !tasks.asked.iter().any(|asked| asked == id)
        {
            tasks.own.add(id);
        }
    }

    fn cache(&self) -> Option<&Arc<ListCache>> {
        let [only] = self.accesses else { return None };
        Some(&only.api.mcp.as_ref().filter(|_| !self.learns_tools)?.cache)
    }

    /// The note holds the serials of the two sets of rules that were asked last, and then a bit for their answer.
    fn sees_cached(&mut self, name: &str, note: &AtomicU64) -> bool {
        let serial = |access: &ApiAccess| {
            [access.rules().definition, access.rules().key].map(|set| u32::try_from(set.serial(Kind::Tool) + 1).ok())
        };
        let Some([Some(definition @ ..0x8000_0000), Some(key)]) = self.accesses.first().map(serial) else {
            return self.sees(Kind::Tool, name);
        };
        let rules = u64::from(definition) << 32 | u64::from(key);
        let noted = note.load(Relaxed);
        if noted >> 1 == rules {
            return self.count(noted & 1 == 1);
        }
        let is_seen = self.sees(Kind::Tool, name);
        note.store(rules << 1 | u64::from(is_seen), Relaxed);
        is_seen
    }

    fn is_offered(&self, capability: &str) -> bool {
        self.accesses.iter().all(|access| access.rules().offer(capability))
    }

    fn inspects_tools(&self) -> bool {
        self.accesses.iter().any(|access| access.rules().inspect_tools())
    }

    fn approves(&mut self, name: &str, tool: &[u8]) -> bool {
        let is_approved = self.accesses.iter().all(|access| {
            access.pinned.as_ref().is_none_or(|pinned| self.pins.inspect(&access.api, pinned, name, tool))
                && (!access.rules().key.is_read_only || mcp::is_read_only(tool))
        });
        if !is_approved && !tool.is_empty() {
            self.kept = self.kept.saturating_sub(1);
            self.hidden += 1;
        }
        is_approved
    }
}
