//! Circuit breakers: an endpoint that keeps failing is left alone for a while.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::clock;
use crate::base::document::Invalid;
use crate::traffic::endpoint_row;

/// While the breaker is open, one request this often finds out whether the upstream is back.
const TRIAL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_SAMPLES: usize = 100_000;

endpoint_row!(BreakerRow {
    threshold_percent: f64,
    samples: usize,
    return_to_service_after: f64,
    disable_half_open_state: bool
});

#[derive(Debug)]
pub struct Breaker {
    pub path: String,
    threshold: f64,
    samples: usize,
    rest: Duration,
    allows_trials: bool,
    state: Mutex<State>,
}

#[derive(Debug)]
enum State {
    /// With the latest outcomes, where `true` is a failure.
    Closed {
        outcomes: VecDeque<bool>,
        failures: usize,
    },
    Open {
        since: Instant,
        last_trial: Instant,
    },
}

const CLOSED: State = State::Closed { outcomes: VecDeque::new(), failures: 0 };

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transition {
    Tripped,
    Reset,
}

impl Breaker {
    pub fn compile(row: &BreakerRow) -> Result<Self, Invalid> {
        if !(row.threshold_percent > 0.0 && row.threshold_percent <= 1.0) {
            return Err(Invalid::new("threshold_percent", "expected a share of the requests, above 0 and at most 1"));
        }
        Ok(Self {
            path: row.path.clone(),
            threshold: row.threshold_percent,
            samples: row.samples.clamp(1, MAX_SAMPLES),
            rest: clock::seconds(row.return_to_service_after),
            allows_trials: !row.disable_half_open_state,
            state: Mutex::new(CLOSED),
        })
    }

    /// Whether a request may go, and whether the breaker has just closed.
    pub fn admit(&self, now: Instant) -> (bool, Option<Transition>) {
        let mut state = self.state.lock();
        match &mut *state {
            State::Closed { .. } => (true, None),
            State::Open { since, .. } if now >= *since + self.rest => {
                *state = CLOSED;
                (true, Some(Transition::Reset))
            }
            State::Open { last_trial, .. } if self.allows_trials && now >= *last_trial + TRIAL_INTERVAL => {
                *last_trial = now;
                (true, None)
            }
            State::Open { .. } => (false, None),
        }
    }

    pub fn record(&self, admitted: Instant, has_failed: bool, now: Instant) -> Option<Transition> {
        let mut state = self.state.lock();
        let (next, transition) = match &mut *state {
            // A request from before the breaker opened says nothing about the upstream now.
            State::Open { since, .. } => (!has_failed && admitted > *since).then_some((CLOSED, Transition::Reset))?,
            State::Closed { outcomes, failures } => {
                outcomes.push_back(has_failed);
                *failures += usize::from(has_failed);
                if outcomes.len() > self.samples {
                    *failures -= usize::from(outcomes.pop_front() == Some(true));
                }
                let is_over =
                    outcomes.len() == self.samples && *failures as f64 >= self.threshold * self.samples as f64;
                is_over.then_some((State::Open { since: now, last_trial: now }, Transition::Tripped))?
            }
        };
        *state = next;
        Some(transition)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trips_exactly_when_the_latest_samples_reach_the_threshold() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let samples = random.usize(1..20);
            let now = Instant::now();
            let row =
                BreakerRow { threshold_percent: 0.75, samples, return_to_service_after: 60.0, ..BreakerRow::default() };
            let breaker = Breaker::compile(&row).unwrap();
            let mut outcomes = Vec::new();
            while breaker.admit(now).0 {
                outcomes.push(random.u8(..10) < 6);
                let failures = outcomes.iter().rev().take(samples).filter(|failed| **failed).count();
                let is_due = outcomes.len() >= samples && failures * 4 >= samples * 3;
                assert_eq!(
                    breaker.record(now, outcomes[outcomes.len() - 1], now),
                    is_due.then_some(Transition::Tripped),
                    "seed {seed}"
                );
            }
            let later = now + TRIAL_INTERVAL;
            assert_eq!([breaker.admit(later).0, breaker.admit(later).0], [true, false]);
            assert_eq!(breaker.record(now, false, later), None);
            assert_eq!(breaker.record(later, false, later), Some(Transition::Reset));
        }
    }
}
