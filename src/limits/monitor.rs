//! Notices when the use of a quota passes one of its owner's thresholds.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::QuotaStatus;

#[derive(Debug, Default)]
pub struct Monitor {
    /// In percent, lowest first.
    thresholds: Box<[f64]>,
    passed: AtomicUsize,
}

impl Monitor {
    pub fn new(thresholds: impl IntoIterator<Item = f64>) -> Self {
        let mut thresholds: Vec<_> = thresholds.into_iter().filter(|percent| *percent > 0.0).collect();
        thresholds.sort_by(f64::total_cmp);
        Self { thresholds: thresholds.into(), passed: AtomicUsize::new(0) }
    }

    pub fn is_idle(&self) -> bool {
        self.thresholds.is_empty()
    }

    /// The highest threshold that has been passed since the last look.
    pub fn observe(&self, quota: QuotaStatus) -> Option<f64> {
        let used = || 100.0 * quota.limit.saturating_sub(quota.remaining) as f64 / quota.limit as f64;
        self.thresholds.first()?;
        let passed = self.thresholds.partition_point(|threshold| *threshold <= used());
        (self.passed.swap(passed, Relaxed) < passed).then(|| self.thresholds[passed - 1])
    }
}
