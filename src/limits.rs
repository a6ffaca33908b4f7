//! Rates, quotas, throttling and smoothing, counted in the store and spent from leases.

mod demand;
mod lease;
mod meter;
mod meters;
mod monitor;
mod queue;
mod smoothing;
mod unsettled;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use lease::Receipt;
use smallvec::SmallVec;
use unsettled::Unsettled;

use crate::base::clock::Moment;
use crate::base::panic;
use crate::store::{Health, Notice, Store};

pub use meter::{LimitKind, Meter};
pub use meters::{Meters, Quota, Rate};
pub use monitor::Monitor;
pub use smoothing::{Smoothing, SmoothingStep};

/// How often leases are looked at, to return those that lie idle.
const SWEEP_INTERVAL: Duration = Duration::from_millis(40);
const CONCURRENT_RETURNS: usize = 64;

/// What one request costs, on each meter that counts it.
#[derive(Default)]
pub struct Bill<'a> {
    items: SmallVec<[(&'a Arc<Meter>, u64); 4]>,
    pub throttle: Option<Throttle>,
}

/// The counters that one request has been counted on.
#[derive(Default)]
pub struct Charged(SmallVec<[u64; 4]>);

impl<'a> Bill<'a> {
    pub fn add(&mut self, meter: Option<&'a Arc<Meter>>, permits: u64) {
        let Some(meter) = meter else { return };
        match self.items.iter_mut().find(|(billed, _)| Arc::ptr_eq(billed, meter)) {
            Some((_, total)) => *total += permits,
            None => self.items.push((meter, permits)),
        }
    }

    /// Takes off what the same request has paid before, and notes the rest as paid.
    pub fn deduct(&mut self, charged: &mut Charged) {
        self.items.retain(|(meter, _)| !charged.0.contains(&meter.counter_id()));
        charged.0.extend(self.items.iter().map(|(meter, _)| meter.counter_id()));
    }
}

/// Waiting for a key's rate to have room, instead of being refused at once.
#[derive(Debug, Clone, Copy)]
pub struct Throttle {
    pub interval: Duration,
    pub retries: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Exceeded {
    pub kind: LimitKind,
    /// `None` for a quota that never renews.
    pub retry_after: Option<Duration>,
}

/// What charging brought to light, whether or not the request was admitted.
#[derive(Debug, Default, Clone, Copy)]
pub struct LimitStatus {
    pub quota: Option<QuotaStatus>,
    pub org_quota: Option<QuotaStatus>,
    pub step: Option<SmoothingStep>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QuotaStatus {
    pub limit: u64,
    pub remaining: u64,
    /// In seconds since 1970. Zero if it never does.
    pub renews_at: i64,
}

impl LimitStatus {
    fn or(self, other: Self) -> Self {
        Self {
            quota: self.quota.or(other.quota),
            org_quota: self.org_quota.or(other.org_quota),
            step: self.step.or(other.step),
        }
    }
}

pub struct Limiter {
    store: Arc<Store>,
    unsettled: Unsettled,
}

type Receipts<'a> = SmallVec<[(&'a Arc<Meter>, Receipt); 4]>;

impl Limiter {
    /// Starts returning idle leases on the current runtime.
    pub fn start(store: Arc<Store>) -> Arc<Self> {
        let limiter = Arc::new(Self { store, unsettled: Unsettled::new() });
        let sweeper = limiter.clone();
        tokio::spawn(async move {
            for shard in (0..unsettled::SHARDS).cycle() {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                sweeper.unsettled.review(shard, !sweeper.hears_recalls(), Moment::now());
                let _ = panic::contain(sweeper.sweep(false)).await;
            }
        });
        limiter
    }

    /// Takes the whole bill or none of it.
    pub async fn charge(&self, bill: &Bill<'_>, now: Instant, status: &mut LimitStatus) -> Result<(), Exceeded> {
        let mut now = Moment::from(now);
        let mut throttle = bill.throttle;
        loop {
            let mut receipts = Receipts::new();
            let Err(exceeded) = self.take_all(bill, now, &mut receipts, status).await else { return Ok(()) };
            for (meter, receipt) in receipts {
                meter.put_back(receipt, self);
            }
            match (exceeded.kind, &mut throttle) {
                (LimitKind::KeyRate, Some(Throttle { interval, retries: retries @ 1.. })) => {
                    *retries -= 1;
                    Box::pin(tokio::time::sleep(*interval)).await;
                    now = Moment::now();
                }
                _ => return Err(exceeded),
            }
        }
    }

    /// Limits that are far off share one visit to the store. One that may well refuse is asked before those after it.
    async fn take_all<'a>(
        &self,
        bill: &Bill<'a>,
        mut now: Moment,
        receipts: &mut Receipts<'a>,
        status: &mut LimitStatus,
    ) -> Result<(), Exceeded> {
        let mut wanted = Vec::new();
        for &(meter, permits) in &bill.items {
            if let Some(taken) = meter.take_leased(permits, now, status) {
                receipts.push((meter, taken?));
                continue;
            }
            wanted.push((meter, permits));
            if !meter.is_far_from_limit(now) {
                // Boxed, so that the common path's future stays small.
                Box::pin(self.visit(std::mem::take(&mut wanted), receipts, status)).await?;
                now = Moment::now();
            }
        }
        if wanted.is_empty() { Ok(()) } else { Box::pin(self.visit(wanted, receipts, status)).await }
    }

    async fn visit<'a>(
        &self,
        wanted: Vec<(&'a Arc<Meter>, u64)>,
        receipts: &mut Receipts<'a>,
        status: &mut LimitStatus,
    ) -> Result<(), Exceeded> {
        let mut visits = Vec::new();
        for (meter, permits) in wanted {
            visits.push(async move {
                let mut own = LimitStatus::default();
                (meter, meter.take_from_store(permits, self, &mut own).await, own)
            });
        }
        let mut outcome = Ok(());
        for (meter, taken, own) in futures::future::join_all(visits).await {
            *status = own.or(*status);
            outcome = outcome.and(taken.map(|receipt| receipts.push((meter, receipt))));
        }
        outcome
    }

    /// A recall names its counter as a change names a key.
    pub fn on_notice(&self, notice: &Notice) {
        let now = Moment::now();
        match notice {
            Notice::KeysChanged(names) => {
                names.iter().for_each(|name| drop(self.unsettled.recall(meter::id_of(name), now)))
            }
            _ => self.unsettled.recall_all(now),
        }
    }

    /// Returns every lease and writes back every debt, so that the store's counts are exact for this node.
    pub async fn settle(&self) {
        self.unsettled.recall_all(Moment::now());
        self.sweep(true).await;
    }

    /// Like [`Self::settle`], for one counter.
    pub async fn settle_counter(&self, name: &str) {
        for meter in self.unsettled.recall(meter::id_of(name), Moment::now()) {
            meter.settle(self, true).await;
        }
    }

    /// Has every node return its standing blocks of a counter.
    fn recall(&self, name: &str) {
        let notice = Notice::KeysChanged(vec![name.to_owned()]);
        self.on_notice(&notice);
        let store = self.store.clone();
        tokio::spawn(async move { store.publish(&notice).await });
    }

    fn hears_recalls(&self) -> bool {
        self.store.health() != Health::Unsubscribed
    }

    async fn sweep(&self, everything: bool) {
        let settle = async |meter: Arc<Meter>| meter.settle(self, everything).await;
        futures::stream::iter(self.unsettled.brief(Moment::now()))
            .for_each_concurrent(CONCURRENT_RETURNS, settle)
            .await;
    }
}
