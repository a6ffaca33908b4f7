//! A meter is one limit as this node counts it: a counter in the store, and the lease on it.

use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::lease::{Lease, Receipt, Taken};
use super::smoothing::{Allowance, Smoothing, SmoothingStep};
use super::unsettled::Listed;
use super::{Exceeded, LimitStatus, Limiter, QuotaStatus};
use crate::base::clock::{self, CENTURY};
use crate::config::Config;
use crate::store::{self, Counter, Health, LeaseReply, LeaseRequest, LeaseReturn, Standing, Store, Window};

const RATE_BLOCK: Standing = Standing::Block { divisor: NonZeroU32::new(16).unwrap() };
/// Far smaller, since people and Tyk nodes read a quota's count.
const QUOTA_BLOCK: Standing = Standing::Block { divisor: NonZeroU32::new(1024).unwrap() };
/// In a shorter window, a key is either busy or has too few requests to gain from a block.
const LEAST_BLOCK_PERIOD: Duration = Duration::from_secs(5);
/// A shorter window would be over before a recall is answered.
const LEAST_SHARE_PERIOD: Duration = Duration::from_secs(1);
/// Of a lower limit, even one permit is too much for a crash to waste.
const LEAST_SHARE_LIMIT: u64 = 8;
/// How often the store is asked again while recalled blocks come back.
const RECALL_INTERVAL: Duration = Duration::from_millis(50);
const REFUND_PATIENCE: Duration = Duration::from_secs(60);
const REFUND_INTERVAL: Duration = Duration::from_millis(100);

/// Whose limit a meter counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LimitKind {
    KeyRate,
    KeyQuota,
    ApiRate,
    OrgRate,
    OrgQuota,
}

/// `rate` requests in `per` seconds. Unless both are above zero, there is no limit.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rate {
    pub rate: f64,
    pub per: f64,
    pub smoothing: Option<Smoothing>,
}

/// Unless `max` is above zero there is no limit, and unless `renewal` is, the quota never renews.
#[derive(Debug, Clone, Copy)]
pub struct Quota {
    pub max: i64,
    pub renewal: i64,
}

/// The meters of one owner. Asking twice for the same limit gives the same meter, and so the same lease.
#[derive(Debug, Default)]
pub struct Meters(Mutex<SmallVec<[Arc<Meter>; 2]>>);

impl Meters {
    /// `parts` name the counter, as Tyk names it.
    pub fn rate(&self, kind: LimitKind, parts: &[&str], rate: Rate, config: &Config) -> Option<Arc<Meter>> {
        if rate.rate <= 0.0 || rate.per <= 0.0 {
            return None;
        }
        let smoothing = rate.smoothing.filter(|smoothing| config.enable_rate_limit_smoothing && smoothing.is_active());
        let is_rolling =
            config.enable_redis_rolling_limiter || config.enable_sentinel_rate_limiter || smoothing.is_some();
        // Tyk keeps a sorted set under the plain name, so a fixed window's integer needs another.
        let (window, suffix) = if is_rolling { (Window::Rolling, "") } else { (Window::Fixed, ".WINDOW") };
        let period = clock::seconds(rate.per / rate.rate.min(1.0)).max(Duration::from_millis(1));
        let limit = (rate.rate as u64).clamp(1, MAX_LIMIT);
        let standing = match window {
            Window::Fixed if period >= LEAST_BLOCK_PERIOD => RATE_BLOCK,
            Window::Fixed if period >= LEAST_SHARE_PERIOD && limit >= LEAST_SHARE_LIMIT => Standing::Share,
            _ => Standing::Never,
        };
        let name = (name("rate-limit", parts) + suffix).into();
        Some(self.meter(kind, Counter { name, window, limit, period, standing }, smoothing))
    }

    pub fn quota(&self, kind: LimitKind, parts: &[&str], quota: Quota) -> Option<Arc<Meter>> {
        let limit = u64::try_from(quota.max).ok().filter(|max| *max > 0)?.min(MAX_LIMIT);
        let period = if quota.renewal > 0 { clock::seconds(quota.renewal as f64) } else { CENTURY };
        let standing = if period >= LEAST_BLOCK_PERIOD { QUOTA_BLOCK } else { Standing::Never };
        let name = Quota::counter_name(parts).into();
        Some(self.meter(kind, Counter { name, window: Window::Fixed, limit, period, standing }, None))
    }

    /// Makes each meter ask the store before it admits or refuses again.
    pub fn distrust(&self) {
        let mut meters = self.0.lock();
        for meter in meters.iter() {
            meter.state.lock().lease.distrust(Instant::now());
        }
        meters.retain(|meter| Arc::strong_count(meter) > 1);
    }

    fn meter(&self, kind: LimitKind, counter: Counter, smoothing: Option<Smoothing>) -> Arc<Meter> {
        let smoothing = smoothing.map(Box::new);
        let mut meters = self.0.lock();
        if let Some(meter) = meters.iter().find(|meter| meter.counter == counter && meter.smoothing == smoothing) {
            return meter.clone();
        }

        let meter = Arc::new(Meter {
            kind,
            counter_id: id_of(&counter.name),
            counter,
            smoothing,
            state: Mutex::default(),
            round_trip: Default::default(),
            awaited: AtomicU64::new(0),
        });
        meters.push(meter.clone());
        meter
    }
}

/// The largest whole number that Redis's scripts count exactly.
const MAX_LIMIT: u64 = 1 << 53;

impl Quota {
    pub fn counter_name(parts: &[&str]) -> String {
        name("quota", parts)
    }
}

/// The same for all meters of one counter.
pub(super) fn id_of(name: &str) -> u64 {
    static HASHER: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);
    HASHER.hash_one(name)
}

fn name(prefix: &str, parts: &[&str]) -> String {
    parts.iter().filter(|part| !part.is_empty()).fold(prefix.to_owned(), |name, part| name + "-" + part)
}

#[derive(Debug)]
pub struct Meter {
    kind: LimitKind,
    counter_id: u64,
    counter: Counter,
    smoothing: Option<Box<Smoothing>>,
    state: Mutex<State>,
    /// Held for the length of a round trip to the store, so that one serves all who wait.
    round_trip: tokio::sync::Mutex<Option<Box<Allowance>>>,
    /// The permits that requests are waiting for.
    awaited: AtomicU64,
}

/// One request's part of [`Meter::awaited`], which ends also when its client leaves.
struct Awaiting<'a>(&'a AtomicU64, u64);

impl<'a> Awaiting<'a> {
    fn new(awaited: &'a AtomicU64, permits: u64) -> Self {
        awaited.fetch_add(permits, Relaxed);
        Self(awaited, permits)
    }
}

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

#[derive(Debug, Default)]
struct State {
    lease: Lease,
    listed: Listed,
    /// The end of the window in seconds since 1970, as the store last gave it.
    renews_at: i64,
}

impl Meter {
    pub(super) fn counter_id(&self) -> u64 {
        self.counter_id
    }

    pub(super) fn with_lease<T>(&self, work: impl FnOnce(&mut Lease, &mut Listed) -> T) -> T {
        let State { lease, listed, .. } = &mut *self.state.lock();
        work(lease, listed)
    }

    pub(super) fn is_far_from_limit(&self, now: Instant) -> bool {
        self.smoothing.is_none() && self.state.lock().lease.is_far_from_limit(&self.counter, now)
    }

    pub(super) fn take_leased(
        &self,
        permits: u64,
        now: Instant,
        status: &mut LimitStatus,
    ) -> Option<Result<Receipt, Exceeded>> {
        let mut state = self.state.lock();
        // Smoothing steers by the store's count, so its permits are never taken ahead.
        if self.smoothing.is_none() {
            state.lease.note_demand(&self.counter, permits, now);
        }
        let taken = state.lease.take(permits, now)?;
        Some(self.report(&state, taken, status))
    }

    pub(super) async fn take_from_store(
        self: &Arc<Self>,
        permits: u64,
        limiter: &Limiter,
        status: &mut LimitStatus,
    ) -> Result<Receipt, Exceeded> {
        let arrived = Instant::now();
        // A meter from before the limit was changed may hold what would now be missed.
        if !self.state.lock().lease.has_met_store() {
            limiter.settle_counter(&self.counter.name).await;
        }
        let awaiting = Awaiting::new(&self.awaited, permits);
        let mut allowance = self.round_trip.lock().await;
        drop(awaiting);
        let fetched_meanwhile = self.state.lock().lease.take_after_waiting(permits, arrived, Instant::now());
        let taken = match (fetched_meanwhile, &self.smoothing) {
            (Some(taken), _) => taken,
            (None, None) => loop {
                let (taken, _) = self.ask_store(limiter, permits, self.counter.limit).await;
                if taken.is_ok() || !self.state.lock().lease.awaits_returns(Instant::now()) {
                    break taken;
                }
                tokio::time::sleep(RECALL_INTERVAL).await;
            },
            (None, Some(smoothing)) => {
                let store = &limiter.store;
                let counter = &self.counter;
                let allowance = allowance.get_or_insert_with(|| Box::new(Allowance::new(smoothing)));
                allowance.refresh(store, counter, smoothing).await;
                let (taken, used) = self.ask_store(limiter, permits, allowance.current(counter)).await;
                if let Some(used) = used {
                    status.step = allowance.adjust(store, counter, smoothing, used).await;
                }
                match (taken, status.step) {
                    (Err(_), Some(SmoothingStep::Up)) => {
                        self.ask_store(limiter, permits, allowance.current(counter)).await.0
                    }
                    _ => taken,
                }
            }
        };
        limiter.unsettled.watch(self, Instant::now());
        self.report(&self.state.lock(), taken, status)
    }

    pub(super) fn put_back(self: &Arc<Self>, receipt: Receipt, limiter: &Limiter) {
        self.state.lock().lease.put_back(receipt);
        limiter.unsettled.watch(self, Instant::now());
    }

    pub(super) async fn settle(self: &Arc<Self>, limiter: &Limiter, even_if_in_use: bool) {
        let store = &limiter.store;
        let is_due = || {
            let lease = &self.state.lock().lease;
            if even_if_in_use { !lease.is_settled(Instant::now()) } else { lease.is_due(Instant::now()) }
        };
        // A debt is written back when the store takes writes again.
        if is_due() && store.health() != Health::Down && (even_if_in_use || !store.refuses_writes()) {
            let _round_trip = self.round_trip.lock().await;
            if is_due() {
                let _ = self.ask_store(limiter, 0, self.counter.limit).await;
                limiter.unsettled.watch(self, Instant::now());
            }
        }
    }

    /// Also returns the store's count, if it answered.
    async fn ask_store(self: &Arc<Self>, limiter: &Limiter, need: u64, limit: u64) -> (Taken, Option<u64>) {
        let store = &limiter.store;
        let sent = Instant::now();
        let mut request = self.state.lock().lease.request(&self.counter, need, limiter.hears_recalls(), sent);
        request.limit = limit;
        if need > 0 {
            request.due = need + self.awaited.load(Relaxed).min(LeaseRequest::MAX_ROLLING_BLOCK.saturating_sub(need));
            request.want = request.want.max(request.due);
        }
        let reply = self.lease_in_time(store, &request).await;
        let failure = reply.as_ref().and_then(|reply| reply.as_ref().err());
        let did_nothing = failure.is_some_and(|error| !error.may_have_run);
        if need > 0
            && failure.is_some_and(|error| error.is_refusal)
            && let Ok(count) = store.count(&self.counter).await
        {
            self.state.lock().lease.observe(limit, count, Instant::now());
        }
        let reply = reply.and_then(Result::ok);
        if reply.is_some_and(|reply| {
            self.state.lock().lease.calls_for_recall(&self.counter, &request, reply, Instant::now())
        }) {
            limiter.recall(&self.counter.name);
        }

        let mut state = self.state.lock();
        let now = Instant::now();
        let taken = match reply {
            Some(reply) => state.lease.answered(&self.counter, &request, reply, sent, now),
            None => state.lease.unanswered(&self.counter, &request, now),
        };
        if did_nothing {
            state.lease.keep_return(request, sent);
        }
        if let Some((_, resets_at)) = state.lease.remaining_until().filter(|_| self.counter.renews()) {
            state.renews_at =
                clock::whole_seconds(clock::since_epoch() + resets_at.saturating_duration_since(now)) as i64;
        }
        (taken, reply.map(|reply| reply.used))
    }

    /// `None` when the answer is late. A store that has stalled still counts what it was sent, so that is put right when it answers.
    async fn lease_in_time(
        self: &Arc<Self>,
        store: &Arc<Store>,
        request: &LeaseRequest,
    ) -> Option<store::Result<LeaseReply>> {
        let meter = self.clone();
        let own_store = store.clone();
        let own_request = request.clone();
        let mut trip = Box::pin(async move { (own_store.lease(&meter.counter, &own_request).await, own_request) });
        if let Ok((reply, _)) = tokio::time::timeout(store.patience(), &mut trip).await {
            return Some(reply);
        }
        let meter = self.clone();
        let store = store.clone();
        tokio::spawn(async move {
            let (Ok(reply), request) = trip.await else { return };
            let round_trip = meter.round_trip.lock().await;
            let returning = meter.state.lock().lease.answered_late(&meter.counter, &request, reply);
            drop(round_trip);
            if let Some(returning) = returning {
                meter.refund(&store, &returning, &request).await;
            }
        });
        None
    }

    /// A late answer can come before there is a connection to send on.
    async fn refund(&self, store: &Store, returning: &LeaseReturn, request: &LeaseRequest) {
        let began = Instant::now();
        while began.elapsed() < REFUND_PATIENCE {
            let returning = returning.after(began.elapsed());
            let refund =
                LeaseRequest { limit: request.limit, hold: request.hold, returning, ..LeaseRequest::default() };
            match store.lease(&self.counter, &refund).await {
                Err(error) if !error.may_have_run => tokio::time::sleep(REFUND_INTERVAL).await,
                _ => return,
            }
        }
    }

    fn report(&self, state: &State, taken: Taken, status: &mut LimitStatus) -> Result<Receipt, Exceeded> {
        let quota = |(remaining, _)| QuotaStatus { limit: self.counter.limit, remaining, renews_at: state.renews_at };
        match self.kind {
            LimitKind::KeyQuota => status.quota = state.lease.remaining_until().map(quota),
            LimitKind::OrgQuota => status.org_quota = state.lease.remaining_until().map(quota),
            _ => {}
        }
        taken.map_err(|wait| Exceeded { kind: self.kind, retry_after: self.counter.renews().then_some(wait) })
    }
}
