//! Smoothing: a rate's allowance starts at a threshold, and follows the traffic up and down in steps.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock;
use crate::base::document::Invalid;
use crate::store::{Counter, Store, Stored};

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Smoothing {
    pub enabled: bool,
    pub threshold: u64,
    pub trigger: f64,
    pub step: u64,
    /// Seconds between two steps.
    pub delay: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SmoothingStep {
    Up,
    Down,
}

impl Smoothing {
    pub fn validate(&self) -> Result<(), Invalid> {
        let terms = [
            ("threshold", self.threshold > 0),
            ("trigger", self.trigger > 0.0),
            ("step", self.step > 0),
            ("delay", self.delay > 0),
        ];
        match terms.into_iter().find(|(_, is_sound)| self.enabled && !is_sound) {
            Some((field, _)) => Err(Invalid::new(field, "expected a number above zero")),
            None => Ok(()),
        }
    }

    pub(super) fn is_active(&self) -> bool {
        self.enabled && self.validate().is_ok()
    }

    /// The allowance that follows `current` when `used` permits are in the window.
    fn next(&self, current: u64, used: u64, limit: u64) -> u64 {
        let margin = self.trigger * self.step as f64;
        let room = current as f64 - used as f64;
        if room <= margin {
            current.saturating_add(self.step).min(limit)
        } else if room >= self.step as f64 + margin {
            current.saturating_sub(self.step).max(self.threshold.min(limit))
        } else {
            current
        }
    }
}

/// The allowance that all nodes share, as this one last saw it.
#[derive(Debug)]
pub struct Allowance {
    level: Level,
    /// The level's text in the store.
    stored: Option<String>,
}

#[derive(Debug, Clone, Copy, Deserialize, Serialize)]
struct Level {
    permits: u64,
    /// No step is taken before this time since 1970.
    held_until: Duration,
}

impl Allowance {
    pub fn new(smoothing: &Smoothing) -> Self {
        Self { level: Level { permits: smoothing.threshold, held_until: Duration::ZERO }, stored: None }
    }

    pub fn current(&self, counter: &Counter) -> u64 {
        self.level.permits.min(counter.limit)
    }

    /// Reads the level once another node could have changed it. With the store away, the last one stands.
    pub async fn refresh(&mut self, store: &Store, counter: &Counter, smoothing: &Smoothing) {
        if self.is_held() {
            return;
        }
        let Ok(stored) = store.get(&name(counter)).await else { return };
        self.stored = stored.map(|stored| stored.value);
        match self.stored.as_deref().and_then(|text| serde_json::from_str(text).ok()) {
            Some(level) => self.level = level,
            None => drop(self.replace(store, counter, smoothing, smoothing.threshold).await),
        }
    }

    /// Takes a step if one is due. Only the node whose step counts is told of it.
    pub async fn adjust(
        &mut self,
        store: &Store,
        counter: &Counter,
        smoothing: &Smoothing,
        used: u64,
    ) -> Option<SmoothingStep> {
        let current = self.current(counter);
        let next = smoothing.next(current, used, counter.limit);
        let has_stepped = !self.is_held() && next != current && self.replace(store, counter, smoothing, next).await;
        has_stepped.then_some(if next > current { SmoothingStep::Up } else { SmoothingStep::Down })
    }

    fn is_held(&self) -> bool {
        clock::since_epoch() < self.level.held_until
    }

    async fn replace(&mut self, store: &Store, counter: &Counter, smoothing: &Smoothing, permits: u64) -> bool {
        let delay = clock::seconds(smoothing.delay as f64);
        let level = Level { permits, held_until: clock::since_epoch() + delay };
        let text = crate::base::document::write(&level).to_string();
        // Long enough to step all the way down. An allowance that is forgotten starts again at the threshold.
        let lifetime = clock::seconds(delay.as_secs_f64() * (2 + permits / smoothing.step) as f64) + counter.period;
        let is_replaced = store
            .swap(&name(counter), self.stored.as_deref(), Some(&Stored::new(&text, Some(lifetime))))
            .await
            .unwrap_or(false);
        if is_replaced {
            *self = Self { level, stored: Some(text) };
        }
        is_replaced
    }
}

fn name(counter: &Counter) -> String {
    format!("{}.ALLOWANCE", counter.name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_at_the_triggers_and_stays_between_threshold_and_rate() {
        let smoothing = Smoothing { enabled: true, threshold: 400, trigger: 0.5, step: 100, delay: 1 };
        assert_eq!([450, 451, 549, 550].map(|used| smoothing.next(600, used, 1000)), [500, 600, 600, 700]);
        assert_eq!((smoothing.next(600, 600, 650), smoothing.next(450, 0, 1000)), (650, 400));
    }
}
