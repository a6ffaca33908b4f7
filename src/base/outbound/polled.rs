//! Something that another service tells us, kept until it ages. Requests wait for that service only when what is
//! kept will not do, and never for long.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::JoinHandle;

/// The longest that a request waits for an answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// The least time between two fetches that are caused by a failure, or by callers who want something else.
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
    /// When the source was last asked.
    asked: Option<Instant>,
    due: Instant,
    has_failed: bool,
}

impl<T> Default for Latest<T> {
    fn default() -> Self {
        Self { value: None, asked: None, due: Instant::now(), has_failed: false }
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

    /// Returns the latest value if it `suffices`, or else one that was asked for after this call began. `None` when the source is down.
    pub async fn get<F>(&self, suffices: impl Fn(&T) -> bool, fetch: impl FnOnce() -> F) -> Option<Arc<T>>
    where
        F: Future<Output = Result<T, String>> + Send + 'static,
    {
        let arrived = Instant::now();
        let known = self.shared.known.load_full();
        if let Some(usable) = known.value.clone().filter(|value| suffices(value)) {
            if arrived >= known.due
                && let Ok(turn) = self.shared.fetching.clone().try_lock_owned()
            {
                self.start(fetch(), turn);
            }
            return Some(usable);
        }
        let fetching = self.shared.fetching.clone().lock_owned();
        let mut turn = tokio::time::timeout(PATIENCE + self.pause_left(&known, arrived), fetching).await.ok()?;
        let known = self.shared.known.load_full();
        let is_answer =
            known.asked.is_some_and(|asked| asked >= arrived) || known.value.as_deref().is_some_and(&suffices);
        let has_just_failed = known.has_failed && Instant::now() < known.due;
        if !is_answer && !has_just_failed {
            if let Some(last) = *turn {
                tokio::time::sleep_until((last + PAUSE).into()).await;
            }
            *turn = known.value.is_some().then(Instant::now);
            tokio::time::timeout(PATIENCE, self.start(fetch(), turn)).await.ok()?.ok()?;
        }
        let known = self.shared.known.load();
        known.value.clone().filter(|_| !known.has_failed)
    }

    /// How long another caller may be waiting before it asks.
    fn pause_left(&self, known: &Latest<T>, now: Instant) -> Duration {
        known.asked.map_or(Duration::ZERO, |asked| (asked + PAUSE).saturating_duration_since(now))
    }

    /// In a task of its own, so that it goes on when its caller leaves.
    fn start(
        &self,
        fetched: impl Future<Output = Result<T, String>> + Send + 'static,
        turn: OwnedMutexGuard<Option<Instant>>,
    ) -> JoinHandle<()> {
        let shared = self.shared.clone();
        let source = self.source;
        let lifetime = self.lifetime;
        tokio::spawn(async move {
            let asked = Some(Instant::now());
            let fresh = fetched.await.inspect_err(|error| tracing::warn!(error, "{source} failed")).ok().map(Arc::new);
            let has_failed = fresh.is_none();
            let due = Instant::now() + if has_failed { PAUSE } else { lifetime };
            let value = fresh.or_else(|| shared.known.load().value.clone());
            shared.known.store(Arc::new(Latest { value, asked, due, has_failed }));
            drop(turn);
        })
    }
}
