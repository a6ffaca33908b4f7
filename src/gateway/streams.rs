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
use crate::gateway::api_access::Pass;
use crate::gateway::{Gateway, Live};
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
    passes: ArcSwap<Vec<Pass>>,
    abort: Mutex<Option<AbortHandle>>,
    news: Option<Arc<News>>,
}

/// Which of a caller's lists have changed since the caller was last told.
#[derive(Default)]
pub struct News {
    kinds: AtomicU8,
    arrival: Notify,
}

impl News {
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
pub struct Reviewed {
    streams: Arc<Streams>,
    id: u64,
    stream: Arc<Stream>,
}

impl Reviewed {
    pub fn passes(&self) -> Arc<Vec<Pass>> {
        self.stream.passes.load_full()
    }
}

impl Drop for Reviewed {
    fn drop(&mut self) {
        self.streams.open.lock().remove(&self.id);
    }
}

impl Streams {
    /// `abort` is used when the caller is no longer admitted.
    pub fn add(self: &Arc<Self>, passes: &[Pass], news: Option<Arc<News>>, abort: AbortHandle) -> Reviewed {
        let stream =
            Arc::new(Stream { passes: ArcSwap::from_pointee(passes.to_vec()), abort: Mutex::new(Some(abort)), news });
        let id = self.count.fetch_add(1, Relaxed);
        self.open.lock().insert(id, stream.clone());
        Reviewed { streams: self.clone(), id, stream }
    }
}

pub async fn review_forever(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        let (open, live): (Vec<_>, _) = (gateway.streams.open.lock().values().cloned().collect(), gateway.live());
        let review = async |stream: Arc<Stream>| {
            if let Err(refusal) = stream.review(&gateway, &live).await {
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
    async fn review(&self, gateway: &Gateway, live: &Live) -> Result<(), Refusal> {
        let (before, now, mut after) = (self.passes.load_full(), Instant::now(), Vec::new());
        for old in before.iter() {
            let mut pass = Pass::new(live.catalog.api(&old.api.id).unwrap_or(&old.api));
            if let Some(Caller { grant, claims }) = &old.caller {
                claims.as_ref().map_or(Ok(()), |claims| claims.check_time())?;
                pass.admit(Caller {
                    grant: gateway.keys.renew(grant, &live.policies, now).await?,
                    claims: claims.clone(),
                })?;
            }
            if pass.api.mcp.is_some() {
                pass.pinned =
                    gateway.pinning.documents.get(&pass.api.id, now).await.unwrap_or_else(|_| old.pinned.clone());
            }
            after.push(pass);
        }
        // The new rules are in force before the caller is told to ask again.
        let after = Arc::new(after);
        self.passes.store(after.clone());
        if let Some(news) = &self.news {
            let has_changed = |kind: &Kind| {
                before.iter().zip(after.iter()).any(|(old, new)| !old.rules().list_alike(new.rules(), *kind))
            };
            Kind::LISTED.into_iter().filter(has_changed).for_each(|kind| news.add(kind));
        }
        Ok(())
    }
}
