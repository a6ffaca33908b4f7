//! Slow work on a request, taken off the threads that serve connections.

use std::sync::LazyLock;

use super::panic::Panicked;
use super::share::Shares;

/// A tree can be many times the size of its body, so few large ones are built at once.
static SLOTS: LazyLock<Shares> = LazyLock::new(|| Shares::new(4));

/// Runs `work` here if it is quick, and otherwise on another thread, within `owner`'s share of those.
pub async fn run<T: Send + 'static>(
    owner: &str,
    is_quick: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Panicked> {
    if is_quick {
        return Ok(work());
    }
    let elsewhere = async {
        let slot = SLOTS.acquire(owner).await;
        let job = tokio::task::spawn_blocking(move || {
            let _slot = slot;
            work()
        });
        job.await.map_err(|_| Panicked)
    };
    Box::pin(elsewhere).await
}
