//! A queue of records for something slow, bounded in bytes. Adding never waits: what does not fit is counted as lost.

use std::sync::Arc;

use bytes::Bytes;
use prometheus::IntCounter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::METRICS;

const SIZE: u32 = 16 << 20;
const BATCH_LENGTH: usize = 2000;

type Entry = (Bytes, OwnedSemaphorePermit);

#[derive(Clone)]
pub struct Backlog {
    entries: mpsc::UnboundedSender<Entry>,
    room: Arc<Semaphore>,
    lost: IntCounter,
}

pub struct Drain {
    entries: mpsc::UnboundedReceiver<Entry>,
    lost: IntCounter,
}

impl Backlog {
    /// `name` is its label in `sluice_dropped_total`.
    pub fn new(name: &'static str) -> (Self, Drain) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let lost = METRICS.dropped(name);
        (
            Self { entries: sender, room: Arc::new(Semaphore::new(SIZE as usize)), lost: lost.clone() },
            Drain { entries: receiver, lost },
        )
    }

    pub fn add(&self, record: impl Into<Bytes>) {
        let record = record.into();
        let room = self.room.clone().try_acquire_many_owned(record.len().try_into().unwrap_or(u32::MAX)).ok();
        if room.and_then(|room| self.entries.send((record, room)).ok()).is_none() {
            self.lost.inc();
        }
    }

    /// Returns once nothing waits to be delivered.
    pub async fn flush(&self) {
        let _ = self.room.acquire_many(SIZE).await;
    }
}

impl Drain {
    /// Hands the records over in batches. `deliver` returns whether it could.
    pub async fn run<F: Future<Output = bool>>(mut self, mut deliver: impl FnMut(Vec<Bytes>) -> F) {
        let mut batch = Vec::new();
        while self.entries.recv_many(&mut batch, BATCH_LENGTH).await > 0 {
            let (records, room): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            if !deliver(records).await {
                self.lost.inc_by(room.len() as u64);
            }
        }
    }
}
