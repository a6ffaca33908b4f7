//! The streams that are open, each with the rights that it runs under now.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::base::abort::AbortHandle;
use crate::gateway::ApiAccess;
use crate::protocol::mcp::Kind;

#[derive(Default)]
pub struct Streams {
    open: Mutex<HashMap<u64, Arc<OpenStream>>>,
    count: AtomicU64,
}

pub struct OpenStream {
    accesses: ArcSwap<Vec<ApiAccess>>,
    abort: Mutex<Option<AbortHandle>>,
    list_changes: Option<Arc<ListChanges>>,
}

/// Which of a caller's lists have changed since the caller was last told.
#[derive(Default)]
pub struct ListChanges {
    kinds: AtomicU8,
    arrival: Notify,
}

impl ListChanges {
    pub async fn next(&self) -> impl Iterator<Item = Kind> + use<> {
        self.arrival.notified().await;
        let kinds = self.kinds.swap(0, Relaxed);
        Kind::LISTED.into_iter().filter(move |kind| kinds & (1 << *kind as u8) != 0)
    }

    fn add(&self, kind: Kind) {
        self.kinds.fetch_or(1 << kind as u8, Relaxed);
        self.arrival.notify_one();
    }
}

/// Keeps a stream under review for as long as it lives.
pub struct StreamRegistration {
    streams: Arc<Streams>,
    id: u64,
    stream: Arc<OpenStream>,
}

impl StreamRegistration {
    pub fn accesses(&self) -> Arc<Vec<ApiAccess>> {
        self.stream.accesses()
    }
}

impl Drop for StreamRegistration {
    fn drop(&mut self) {
        self.streams.open.lock().remove(&self.id);
    }
}

impl Streams {
    /// `abort` is used when the caller is no longer admitted.
    pub fn add(
        self: &Arc<Self>,
        accesses: &[ApiAccess],
        list_changes: Option<Arc<ListChanges>>,
        abort: AbortHandle,
    ) -> StreamRegistration {
        let stream = Arc::new(OpenStream {
            accesses: ArcSwap::from_pointee(accesses.to_vec()),
            abort: Mutex::new(Some(abort)),
            list_changes,
        });
        let id = self.count.fetch_add(1, Relaxed);
        self.open.lock().insert(id, stream.clone());
        StreamRegistration { streams: self.clone(), id, stream }
    }

    pub fn all(&self) -> Vec<Arc<OpenStream>> {
        self.open.lock().values().cloned().collect()
    }
}

impl OpenStream {
    pub fn accesses(&self) -> Arc<Vec<ApiAccess>> {
        self.accesses.load_full()
    }

    /// Whether it carries the result of an MCP call, and so ends by itself.
    pub fn is_call(&self) -> bool {
        self.list_changes.is_none() && self.accesses().iter().any(|access| access.api.mcp.is_some())
    }

    /// The new rules are in force before the caller is told to ask again.
    pub fn update(&self, accesses: Vec<ApiAccess>) {
        let after = Arc::new(accesses);
        let before = self.accesses.swap(after.clone());
        let Some(list_changes) = &self.list_changes else { return };
        for kind in Kind::LISTED {
            if before.iter().zip(after.iter()).any(|(old, new)| !old.rules().list_alike(new.rules(), kind)) {
                list_changes.add(kind);
            }
        }
    }

    pub fn abort(&self) {
        if let Some(handle) = self.abort.lock().take() {
            handle.abort();
        }
    }
}
