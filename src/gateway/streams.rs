//! Open streams, looked at again and again so that a change to a key, a policy or a definition reaches them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::base::abort::AbortHandle;
use crate::gateway::api_access::ApiAccess;
use crate::gateway::{Gateway, Snapshot};
use crate::identity::auth::Caller;
use crate::protocol::mcp::Kind;
use crate::refusal::Refusal;

/// With the time that a notice takes, a change arrives within a second.
const REVIEW_INTERVAL: Duration = Duration::from_millis(400);
const CONCURRENT_REVIEWS: usize = 64;

#[derive(Default)]
pub struct Streams {
    open: Mutex<HashMap<u64, Arc<Stream>>>,
    count: AtomicU64,
}

struct Stream {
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
    stream: Arc<Stream>,
}

impl StreamRegistration {
    pub fn accesses(&self) -> Arc<Vec<ApiAccess>> {
        self.stream.accesses.load_full()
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
        let stream = Arc::new(Stream {
            accesses: ArcSwap::from_pointee(accesses.to_vec()),
            abort: Mutex::new(Some(abort)),
            list_changes,
        });
        let id = self.count.fetch_add(1, Relaxed);
        self.open.lock().insert(id, stream.clone());
        StreamRegistration { streams: self.clone(), id, stream }
    }
}

pub async fn review_forever(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        let (open, snapshot): (Vec<_>, _) =
            (gateway.streams.open.lock().values().cloned().collect(), gateway.snapshot());
        let review = async |stream: Arc<Stream>| {
            if let Err(refusal) = stream.review(&gateway, &snapshot).await {
                tracing::info!(cause = refusal.terms().cause, "ended a stream whose caller is no longer admitted");
                if let Some(handle) = stream.abort.lock().take() {
                    handle.abort();
                }
            }
        };
        futures::stream::iter(open).for_each_concurrent(CONCURRENT_REVIEWS, review).await;
    }
}

impl Stream {
    async fn review(&self, gateway: &Gateway, snapshot: &Snapshot) -> Result<(), Refusal> {
        let (before, now, mut after) = (self.accesses.load_full(), Instant::now(), Vec::new());
        for old in before.iter() {
            let mut access = ApiAccess::new(snapshot.catalog.api(&old.api.id).unwrap_or(&old.api));
            if let Some(Caller { grant, claims }) = &old.caller {
                claims.as_ref().map_or(Ok(()), |claims| claims.check_time())?;
                access.admit(Caller {
                    grant: gateway.keys.renew(grant, &snapshot.policies, now).await?,
                    claims: claims.clone(),
                })?;
            }
            if access.api.mcp.is_some() {
                access.pinned =
                    gateway.pinning.documents.get(&access.api.id, now).await.unwrap_or_else(|_| old.pinned.clone());
            }
            after.push(access);
        }
        // The new rules are in force before the caller is told to ask again.
        let after = Arc::new(after);
        self.accesses.store(after.clone());
        if let Some(list_changes) = &self.list_changes {
            let has_changed = |kind: &Kind| {
                before.iter().zip(after.iter()).any(|(old, new)| !old.rules().list_alike(new.rules(), *kind))
            };
            Kind::LISTED.into_iter().filter(has_changed).for_each(|kind| list_changes.add(kind));
        }
        Ok(())
    }
}
