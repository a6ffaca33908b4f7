//! From a rate or a quota, as a document states it, to the meter that counts it.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{LimitKind, Meter, Smoothing};
use crate::base::clock::{self, CENTURY, Moment};
use crate::config::Config;
use crate::store::{Counter, Standing, Window};

const RATE_BLOCK: Standing = Standing::Block { divisor: NonZeroU16::new(16).unwrap() };
/// Far smaller, since people and Tyk nodes read a quota's count.
const QUOTA_BLOCK: Standing = Standing::Block { divisor: NonZeroU16::new(1024).unwrap() };
/// In a shorter window, a key is either busy or has too few requests to gain from a block.
const LEAST_BLOCK_PERIOD: Duration = Duration::from_secs(5);
/// A shorter window would be over before a recall is answered.
const LEAST_SHARE_PERIOD: Duration = Duration::from_secs(1);
/// Of a lower limit, even one permit is too much for a crash to waste.
const LEAST_SHARE_LIMIT: u64 = 8;
/// The largest whole number that Redis's scripts count exactly.
const MAX_LIMIT: u64 = 1 << 53;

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
            meter.with_lease(|lease, _| lease.distrust(Moment::now()));
        }
        meters.retain(|meter| Arc::strong_count(meter) > 1);
    }

    fn meter(&self, kind: LimitKind, counter: Counter, smoothing: Option<Smoothing>) -> Arc<Meter> {
        let mut meters = self.0.lock();
        if let Some(meter) = meters.iter().find(|meter| meter.counts(&counter, smoothing)) {
            return meter.clone();
        }
        let meter = Arc::new(Meter::new(kind, counter, smoothing));
        meters.push(meter.clone());
        meter
    }
}

impl Quota {
    pub fn counter_name(parts: &[&str]) -> String {
        name("quota", parts)
    }
}

fn name(prefix: &str, parts: &[&str]) -> String {
    parts.iter().filter(|part| !part.is_empty()).fold(prefix.to_owned(), |name, part| name + "-" + part)
}
