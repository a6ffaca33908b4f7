//! Keeps a panic within the work that caused it.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;

/// So that a loop which panics at once does not spin.
const RESTART_DELAY: Duration = Duration::from_secs(1);

/// The work panicked. The process's hook has logged where.
#[derive(Debug, PartialEq, Eq)]
pub struct Panicked;

/// What `work` shares with others must be behind locks that are not poisoned, as `parking_lot`'s and Tokio's are.
pub fn contain<T>(work: impl Future<Output = T>) -> impl Future<Output = Result<T, Panicked>> {
    AssertUnwindSafe(work).catch_unwind().map(|outcome| outcome.map_err(|_| Panicked))
}

/// Runs a loop on the current runtime, and starts it again if it panics.
pub fn spawn_restarting<F: Future<Output = ()> + Send>(mut start: impl FnMut() -> F + Send + 'static) {
    tokio::spawn(async move {
        while contain(start()).await.is_err() {
            tokio::time::sleep(RESTART_DELAY).await;
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_ends_only_its_own_work() {
        let work = async |divisor: u32| {
            tokio::task::yield_now().await;
            6 / divisor
        };
        assert_eq!(tokio::join!(contain(work(0)), contain(work(2))), (Err(Panicked), Ok(3)));

        let (started, mut starts) = tokio::sync::mpsc::unbounded_channel();
        let mut divisors = 0..;
        spawn_restarting(move || {
            let started = started.clone();
            work(divisors.next().unwrap()).map(move |quotient| started.send(quotient).unwrap())
        });
        assert_eq!(starts.recv().await, Some(6));
    }
}
