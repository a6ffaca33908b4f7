//! A meter is one limit as this node counts it: a counter in the store, and the lease on it.

use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::lease::{Lease, Receipt, Taken};
use super::queue::Queue;
use super::smoothing::{Allowance, Smoothing, SmoothingStep};
use super::unsettled::Listed;
use super::{Exceeded, LimitStatus, Limiter, QuotaStatus};
use crate::base::clock::{self, Moment};
use crate::store::{self, Counter, Health, LeaseReply, LeaseRequest, LeaseReturn, Store};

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

/// The same for all meters of one counter.
pub(super) fn id_of(name: &str) -> u64 {
    static HASHER: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);
    HASHER.hash_one(name)
}

#[derive(Debug)]
pub struct Meter {
    counter_id: u64,
    counter: Counter,
    smoothed: Option<Box<Smoothed>>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct Smoothed {
    smoothing: Smoothing,
    allowance: tokio::sync::Mutex<Allowance>,
}

#[derive(Debug)]
struct State {
    kind: LimitKind,
    lease: Lease,
    listed: Listed,
    queue: Queue,
    /// The end of the window in seconds since 1970, as the store last gave it.
    renews_at: i64,
}

impl Meter {
    pub(super) fn new(kind: LimitKind, counter: Counter, smoothing: Option<Smoothing>) -> Self {
        let smoothed = |smoothing| Box::new(Smoothed { smoothing, allowance: Allowance::new(&smoothing).into() });
        let state =
            State { kind, lease: Lease::default(), listed: Listed::default(), queue: Queue::default(), renews_at: 0 };
        Self { counter_id: id_of(&counter.name), counter, smoothed: smoothing.map(smoothed), state: state.into() }
    }

    pub(super) fn counts(&self, counter: &Counter, smoothing: Option<Smoothing>) -> bool {
        self.counter == *counter && self.smoothed.as_ref().map(|smoothed| smoothed.smoothing) == smoothing
    }

    pub(super) fn counter_id(&self) -> u64 {
        self.counter_id
    }

    pub(super) fn with_lease<T>(&self, work: impl FnOnce(&mut Lease, &mut Listed) -> T) -> T {
        let State { lease, listed, .. } = &mut *self.state.lock();
        work(lease, listed)
    }

    pub(super) fn is_far_from_limit(&self, now: Moment) -> bool {
        self.smoothed.is_none() && self.state.lock().lease.is_far_from_limit(&self.counter, now)
    }

    pub(super) fn take_leased(
        &self,
        permits: u64,
        now: Moment,
        status: &mut LimitStatus,
    ) -> Option<Result<Receipt, Exceeded>> {
        let mut state = self.state.lock();
        // Smoothing steers by the store's count, so its permits are never taken ahead.
        if self.smoothed.is_none() {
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
        let arrived = Moment::now();
        // A meter from before the limit was changed may hold what would now be missed.
        if !self.state.lock().lease.has_met_store() {
            limiter.settle_counter(&self.counter.name).await;
        }
        let take = async {
            let fetched_meanwhile = self.state.lock().lease.take_after_waiting(permits, arrived, Moment::now());
            let taken = match (fetched_meanwhile, &self.smoothed) {
                (Some(taken), _) => taken,
                (None, None) => self.fetch(permits, limiter).await,
                (None, Some(smoothed)) => self.fetch_smoothed(permits, limiter, smoothed, status).await,
            };
            limiter.unsettled.watch(self, Moment::now());
            self.report(&self.state.lock(), taken, status)
        };
        self.in_turn(permits, take).await
    }

    /// One round trip to the store at a time. `permits` are fetched by whoever goes before.
    async fn in_turn<T>(&self, permits: u64, work: impl Future<Output = T>) -> T {
        let waiting = self.state.lock().queue.join();
        let turn = waiting.turn(permits).await;
        let outcome = work.await;
        drop(turn);
        drop(waiting);
        self.state.lock().queue.close_if_empty();
        outcome
    }

    async fn fetch(self: &Arc<Self>, permits: u64, limiter: &Limiter) -> Taken {
        loop {
            let (taken, _) = self.ask_store(limiter, permits, self.counter.limit).await;
            if taken.is_ok() || !self.state.lock().lease.awaits_returns(Moment::now()) {
                return taken;
            }
            tokio::time::sleep(RECALL_INTERVAL).await;
        }
    }

    async fn fetch_smoothed(
        self: &Arc<Self>,
        permits: u64,
        limiter: &Limiter,
        Smoothed { smoothing, allowance }: &Smoothed,
        status: &mut LimitStatus,
    ) -> Taken {
        let store = &limiter.store;
        let counter = &self.counter;
        let mut allowance = allowance.lock().await;
        allowance.refresh(store, counter, smoothing).await;
        let (taken, used) = self.ask_store(limiter, permits, allowance.current(counter)).await;
        if let Some(used) = used {
            status.step = allowance.adjust(store, counter, smoothing, used).await;
        }
        match (taken, status.step) {
            (Err(_), Some(SmoothingStep::Up)) => self.ask_store(limiter, permits, allowance.current(counter)).await.0,
            _ => taken,
        }
    }

    pub(super) fn put_back(self: &Arc<Self>, receipt: Receipt, limiter: &Limiter) {
        self.state.lock().lease.put_back(receipt);
        limiter.unsettled.watch(self, Moment::now());
    }

    pub(super) async fn settle(self: &Arc<Self>, limiter: &Limiter, even_if_in_use: bool) {
        let store = &limiter.store;
        let is_due = || {
            let lease = &self.state.lock().lease;
            if even_if_in_use { !lease.is_settled(Moment::now()) } else { lease.is_due(Moment::now()) }
        };
        // A debt is written back when the store takes writes again.
        if is_due() && store.health() != Health::Down && (even_if_in_use || !store.refuses_writes()) {
            let settle = async {
                if is_due() {
                    let _ = self.ask_store(limiter, 0, self.counter.limit).await;
                    limiter.unsettled.watch(self, Moment::now());
                }
            };
            self.in_turn(0, settle).await;
        }
    }

    /// Also returns the store's count, if it answered.
    async fn ask_store(self: &Arc<Self>, limiter: &Limiter, need: u64, limit: u64) -> (Taken, Option<u64>) {
        let store = &limiter.store;
        let sent = Moment::now();
        let mut request = self.state.lock().lease.request(&self.counter, need, limiter.hears_recalls(), sent);
        request.limit = limit;
        if need > 0 {
            let awaited = self.state.lock().queue.permits_awaited();
            request.due = need + awaited.min(LeaseRequest::MAX_ROLLING_BLOCK.saturating_sub(need));
            request.want = request.want.max(request.due);
        }
        let reply = self.lease_in_time(store, &request).await;
        let failure = reply.as_ref().and_then(|reply| reply.as_ref().err());
        let did_nothing = failure.is_some_and(|error| !error.may_have_run);
        if need > 0
            && failure.is_some_and(|error| error.is_refusal)
            && let Ok(count) = store.count(&self.counter).await
        {
            self.state.lock().lease.observe(limit, count, Moment::now());
        }
        let reply = reply.and_then(Result::ok);
        if reply.is_some_and(|reply| {
            self.state.lock().lease.calls_for_recall(&self.counter, &request, reply, Moment::now())
        }) {
            limiter.recall(&self.counter.name);
        }

        let mut state = self.state.lock();
        let now = Moment::now();
        let taken = match reply {
            Some(reply) => state.lease.answered(&self.counter, &request, reply, sent, now),
            None => state.lease.unanswered(&self.counter, &request, now),
        };
        if did_nothing {
            state.lease.keep_return(request, sent);
        }
        if let Some((_, resets_at)) = state.lease.remaining_until().filter(|_| self.counter.renews()) {
            state.renews_at = clock::whole_seconds(clock::since_epoch() + (resets_at - now)) as i64;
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
            let note = async { meter.state.lock().lease.answered_late(&meter.counter, &request, reply) };
            if let Some(returning) = meter.in_turn(0, note).await {
                meter.refund(&store, &returning, &request).await;
            }
        });
        None
    }

    /// A late answer can come before there is a connection to send on.
    async fn refund(&self, store: &Store, returning: &LeaseReturn, request: &LeaseRequest) {
        let began = Moment::now();
        while Moment::now() < began + REFUND_PATIENCE {
            let returning = returning.after(Moment::now() - began);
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
        match state.kind {
            LimitKind::KeyQuota => status.quota = state.lease.remaining_until().map(quota),
            LimitKind::OrgQuota => status.org_quota = state.lease.remaining_until().map(quota),
            _ => {}
        }
        taken.map_err(|wait| Exceeded { kind: state.kind, retry_after: self.counter.renews().then_some(wait) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A key has two, and the allocator's next size is a quarter more.
    #[test]
    fn a_meter_with_its_reference_counts_fits_in_256_bytes() {
        assert!(size_of::<Meter>() + 2 * size_of::<usize>() <= 256, "{}", size_of::<Meter>());
    }
}
