//! How many permits a node has been asked for lately, and so how many it should lease.

use std::time::Duration;

use crate::base::clock::Moment;

/// With fewer requests than this in a span, a pace cannot be told.
const BUSY: u32 = 8;
/// Caps a block at this many times the requests seen, so that a short burst is not taken for a fast pace.
const MOST_GROWTH: u64 = 128;

/// The requests of the current span of time, and of the one before.
#[derive(Debug, Clone, Copy)]
pub struct Demand {
    since: Moment,
    requests: u32,
    in_last_span: u32,
}

impl Demand {
    pub fn new(now: Moment) -> Self {
        Self { since: now, requests: 0, in_last_span: 0 }
    }

    pub fn note(&mut self, span: Duration, permits: u64, now: Moment) {
        let elapsed = now - self.since;
        if elapsed >= span {
            *self = Self { in_last_span: if elapsed < 2 * span { self.requests } else { 0 }, ..Self::new(now) };
        }
        self.requests = self.requests.saturating_add(permits.try_into().unwrap_or(u32::MAX));
    }

    pub fn seen(self) -> u64 {
        u64::from(self.requests) + u64::from(self.in_last_span)
    }

    /// What will be asked for within `horizon` at this pace. Zero for a key that is not busy.
    pub fn forecast(self, span: Duration, horizon: Duration, now: Moment) -> u64 {
        let most = self.requests.max(self.in_last_span);
        if most < BUSY {
            return 0;
        }
        let observed = (now - self.since).max(Duration::from_micros(1));
        let recent = if self.requests >= BUSY { f64::from(self.requests) / observed.as_secs_f64() } else { 0.0 };
        let per_second = recent.max(f64::from(self.in_last_span) / span.as_secs_f64());
        ((per_second * horizon.as_secs_f64()) as u64).min(u64::from(most) * MOST_GROWTH)
    }
}
