//! Rates, quotas, throttling and smoothing, counted in the store and spent from leases.

mod lease;
mod meter;
mod monitor;
mod smoothing;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::base::panic;
use crate::store::Store;

pub use meter::{LimitKind, Meter, Meters, Quota, Rate};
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

pub struct Limiter {
    store: Arc<Store>,
    /// The meters that hold permits, or that owe the store some.
    unsettled: Mutex<Vec<Arc<Meter>>>,
}

impl Limiter {
    /// Starts returning idle leases on the current runtime.
    pub fn start(store: Arc<Store>) -> Arc<Self> {
        let limiter = Arc::new(Self { store, unsettled: Mutex::default() });
        let sweeper = limiter.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                let _ = panic::contain(sweeper.sweep(false)).await;
            }
        });
        limiter
    }

    /// Takes the whole bill or none of it.
    pub async fn charge(&self, bill: &Bill<'_>, mut now: Instant, status: &mut LimitStatus) -> Result<(), Exceeded> {
        let mut throttle = bill.throttle;
        loop {
            let outcome = self.charge_once(bill, now, status).await;
            match (&outcome, &mut throttle) {
                (
                    Err(Exceeded { kind: LimitKind::KeyRate, .. }),
                    Some(Throttle { interval, retries: retries @ 1.. }),
                ) => {
                    *retries -= 1;
                    Box::pin(tokio::time::sleep(*interval)).await;
                    now = Instant::now();
                }
                _ => return outcome,
            }
        }
    }

    async fn charge_once(&self, bill: &Bill<'_>, mut now: Instant, status: &mut LimitStatus) -> Result<(), Exceeded> {
        let mut receipts = SmallVec::<[_; 4]>::new();
        for &(meter, permits) in &bill.items {
            let taken = match meter.take_leased(permits, now, status) {
                Some(taken) => taken,
                // Boxed, so that the common path's future stays small.
                None => {
                    let taken = Box::pin(meter.take_from_store(permits, self, status)).await;
                    now = Instant::now();
                    taken
                }
            };
            match taken {
                Ok(receipt) => receipts.push(receipt),
                Err(exceeded) => {
                    for ((meter, _), receipt) in bill.items.iter().zip(receipts) {
                        meter.put_back(receipt, self);
                    }
                    return Err(exceeded);
                }
            }
        }
        Ok(())
    }

    /// Returns every lease and writes back every debt, so that the store's counts are exact for this node.
    pub async fn settle(&self) {
        self.sweep(true).await;
    }

    /// Like [`Self::settle`], for the counters whose name holds `key_id`.
    pub async fn settle_key(&self, key_id: &str) {
        let meters: Vec<_> =
            self.unsettled.lock().iter().filter(|meter| meter.name().contains(key_id)).cloned().collect();
        for meter in meters {
            meter.settle(&self.store, true).await;
        }
    }

    async fn sweep(&self, everything: bool) {
        let meters = self.unsettled.lock().clone();
        let settle = async |meter: Arc<Meter>| meter.settle(&self.store, everything).await;
        futures::stream::iter(meters).for_each_concurrent(CONCURRENT_RETURNS, settle).await;
        self.unsettled.lock().retain(|meter| meter.stays_watched());
    }
}
