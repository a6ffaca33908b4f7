//! A resource of which no one owner, such as an API, gets more than its share.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub struct Shares {
    all: Arc<Semaphore>,
    share: usize,
    /// Only the owners that hold or await something stay alive.
    by_owner: Mutex<BTreeMap<String, Weak<Semaphore>>>,
}

/// Given back when it is dropped.
pub struct Permit {
    own: OwnedSemaphorePermit,
    all: OwnedSemaphorePermit,
}

impl Shares {
    /// Each owner may hold half of `total`.
    pub fn new(total: usize) -> Self {
        Self { all: Arc::new(Semaphore::new(total)), share: total.div_ceil(2), by_owner: Mutex::default() }
    }

    /// Waits for one unit. An owner's backlog waits in its own line, so it keeps no other owner waiting.
    pub async fn acquire(&self, owner: &str) -> Option<Permit> {
        let own = self.line_of(owner).acquire_owned().await.ok()?;
        let all = self.all.clone().acquire_owned().await.ok()?;
        Some(Permit { own, all })
    }

    pub fn try_acquire(&self, owner: &str, units: u32) -> Option<Permit> {
        let own = self.line_of(owner).try_acquire_many_owned(units).ok()?;
        let all = self.all.clone().try_acquire_many_owned(units).ok()?;
        Some(Permit { own, all })
    }

    fn line_of(&self, owner: &str) -> Arc<Semaphore> {
        let mut by_owner = self.by_owner.lock();
        if let Some(line) = by_owner.get(owner).and_then(Weak::upgrade) {
            return line;
        }
        by_owner.retain(|_, line| line.strong_count() > 0);
        let line = Arc::new(Semaphore::new(self.share));
        by_owner.insert(owner.to_owned(), Arc::downgrade(&line));
        line
    }
}

impl Permit {
    /// Both must be of one owner.
    pub fn merge(&mut self, other: Self) {
        self.own.merge(other.own);
        self.all.merge(other.all);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn one_owners_backlog_leaves_room_for_another() {
        let shares = Shares::new(4);
        let held = shares.try_acquire("busy", 2).unwrap();
        let mut waiting = Box::pin(shares.acquire("busy"));
        assert!((&mut waiting).now_or_never().is_none());
        let other = shares.try_acquire("other", 2).unwrap();
        assert!(shares.try_acquire("third", 1).is_none());
        drop((held, other));
        assert!(waiting.await.is_some());
    }
}
