//! Something that another service tells us, kept until it ages. Requests wait for that service only when what is
//! kept will not do, and never for long.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::Mutex;

/// The longest that a request waits for an answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// The least time between two fetches that are caused by a failure, or by a caller who wants something else.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Polled<T> {
    /// For the log.
    source: &'static str,
    lifetime: Duration,
    shared: Arc<Shared<T>>,
}

#[derive(Debug)]
struct Shared<T> {
    known: ArcSwap<Latest<T>>,
    /// Held during a fetch. It keeps the time of the last one that a caller caused.
    fetching: Arc<Mutex<Option<Instant>>>,
}

#[derive(Debug)]
struct Latest<T> {
    value: Option<Arc<T>>,
    due: Instant,
    has_failed: bool,
}

impl<T> Default for Latest<T> {
    fn default() -> Self {
        Self { value: None, due: Instant::now(), has_failed: false }
    }
}

impl<T: Send + Sync + 'static> Polled<T> {
    pub fn new(source: &'static str, lifetime: Duration) -> Self {
        Self { source, lifetime, shared: Arc::new(Shared { known: ArcSwap::default(), fetching: Arc::default() }) }
    }

    pub fn forget(&self) {
        self.shared.known.store(Arc::default());
    }

    /// Whether `value` is the latest, and has not aged.
    pub fn is_current(&self, value: &Arc<T>, now: Instant) -> bool {
        let known = self.shared.known.load();
        now < known.due && known.value.as_ref().is_some_and(|latest| Arc::ptr_eq(latest, value))
    }

    /// Returns the latest value if it `suffices`, or if the source has just confirmed it. Otherwise the source is down.
    pub async fn get<F>(&self, suffices: impl Fn(&T) -> bool, fetch: impl FnOnce() -> F) -> Option<Arc<T>>
    where
        F: Future<Output = Result<T, String>> + Send + 'static,
    {
        let known = self.shared.known.load_full();
        let now = Instant::now();
        let usable = known.value.clone().filter(|value| suffices(value));
        let is_due = now >= known.due;
        if (is_due || (usable.is_none() && !known.has_failed))
            && let Ok(mut guard) = self.shared.fetching.clone().try_lock_owned()
            && (is_due || guard.is_none_or(|last| now >= last + PAUSE))
        {
            *guard = if is_due { *guard } else { Some(now) };
            let shared = self.shared.clone();
            let source = self.source;
            let lifetime = self.lifetime;
            let fetched = fetch();
            tokio::spawn(async move {
                let fresh =
                    fetched.await.inspect_err(|error| tracing::warn!(error, "{source} failed")).ok().map(Arc::new);
                let (has_failed, lasts) = if fresh.is_some() { (false, lifetime) } else { (true, PAUSE) };
                let value = fresh.or_else(|| shared.known.load().value.clone());
                shared.known.store(Arc::new(Latest { value, due: Instant::now() + lasts, has_failed }));
                drop(guard);
            });
        }
        if usable.is_some() {
            return usable;
        }
        drop(tokio::time::timeout(PATIENCE, self.shared.fetching.lock()).await.ok()?);
        let known = self.shared.known.load();
        known.value.clone().filter(|_| !known.has_failed)
    }
}
