//! Work on a large body, taken off the threads that serve connections.

use tokio::sync::Semaphore;

/// A tree can be twelve times the size of its body, so few large ones are built at once.
static SLOTS: Semaphore = Semaphore::const_new(2);

/// The work panicked.
#[derive(Debug)]
pub struct Panicked;

/// Runs `work` here if it is quick, and otherwise on another thread.
pub async fn run<T: Send + 'static>(is_quick: bool, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Panicked> {
    if is_quick {
        return Ok(work());
    }
    let elsewhere = async {
        let slot = SLOTS.acquire().await;
        let job = tokio::task::spawn_blocking(move || {
            let _slot = slot;
            work()
        });
        job.await.map_err(|_| Panicked)
    };
    Box::pin(elsewhere).await
}
