//! The requests that wait for one meter's round trip to the store, so that one trip serves them all.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{Mutex, MutexGuard};

/// Takes no room once the last in it has had its turn, and a quiet key's is nearly always empty.
#[derive(Debug, Default)]
pub struct Queue(Option<Arc<Waiting>>);

#[derive(Debug, Default)]
pub struct Waiting {
    turn: Mutex<()>,
    permits: AtomicU64,
}

/// One request's part of the permits that are waited for, which ends also when its client leaves.
struct Awaiting<'a>(&'a AtomicU64, u64);

impl Queue {
    pub fn join(&mut self) -> Arc<Waiting> {
        self.0.get_or_insert_default().clone()
    }

    /// For one who has let go of what [`Self::join`] gave.
    pub fn close_if_empty(&mut self) {
        self.0.take_if(|waiting| Arc::strong_count(waiting) == 1);
    }

    pub fn permits_awaited(&self) -> u64 {
        self.0.as_ref().map_or(0, |waiting| waiting.permits.load(Relaxed))
    }
}

impl Waiting {
    pub async fn turn(&self, permits: u64) -> MutexGuard<'_, ()> {
        self.permits.fetch_add(permits, Relaxed);
        let _awaiting = Awaiting(&self.permits, permits);
        self.turn.lock().await
    }
}

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}
