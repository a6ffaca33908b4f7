//! Whether the store takes writes. A Redis that is out of memory, or a full disk, still answers everything else.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::{Backend, Counter, LeaseRequest, Result, Standing, Window};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Writes {
    are_refused: AtomicBool,
}

impl Writes {
    /// Starts looking out for the end of a refusal, on the current runtime.
    pub(super) fn watch(backend: Weak<dyn Backend>) -> Arc<Self> {
        let writes = Arc::new(Self::default());
        tokio::spawn(writes.clone().probe(backend));
        writes
    }

    pub fn are_refused(&self) -> bool {
        self.are_refused.load(Relaxed)
    }

    pub fn note<T>(&self, result: Result<T>) -> Result<T> {
        if let Some(error) =
            result.as_ref().err().filter(|error| error.is_refusal && !error.reason.starts_with("TRYAGAIN"))
            && !self.are_refused.swap(true, Relaxed)
        {
            tracing::error!(
                error = error.reason,
                "the store refuses writes; each node counts limits on from what it can read"
            );
        }
        result
    }

    /// One write that succeeds proves little: a delete needs no memory, and an ACL may forbid only scripts.
    async fn probe(self: Arc<Self>, backend: Weak<dyn Backend>) {
        let counter = Counter {
            name: "sluice-probe".into(),
            standing: Standing::Never,
            window: Window::Fixed,
            limit: 1 << 32,
            period: PROBE_INTERVAL,
        };
        let request = LeaseRequest { limit: counter.limit, need: 1, want: 1, ..LeaseRequest::default() };
        loop {
            tokio::time::sleep(PROBE_INTERVAL).await;
            let Some(backend) = backend.upgrade() else { return };
            if self.are_refused() && backend.lease(&counter, &request).await.is_ok() {
                self.are_refused.store(false, Relaxed);
                tracing::info!("the store takes writes again");
            }
        }
    }
}
