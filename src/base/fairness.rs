//! Makes a request with a long body take turns with the others on its thread.
//!
//! While its sockets are ready, Pingora's task wakes itself every few chunks, and Tokio looks for new input only once
//! in 61 such wakes. By then megabytes have passed, while a small call's bytes lay unread.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::ready;

/// What one read from an upstream brings at most. Less would not shorten a turn.
const TURN_SIZE: usize = 256 << 10;

thread_local! {
    /// By the request that is being polled, and its subrequests.
    static HANDLED: Cell<usize> = const { Cell::new(0) };
}

pub fn count(bytes: usize) {
    HANDLED.set(HANDLED.get().saturating_add(bytes));
}

/// For a loop that would not wait for anything while its sockets are ready.
pub async fn end_turn_if_due() {
    if HANDLED.get() >= TURN_SIZE {
        tokio::task::yield_now().await;
    }
}

/// Once `request` has handled a turn's worth of bytes, lets the thread look for new input before it goes on.
pub fn take_turns<T>(mut request: impl Future<Output = T> + Unpin) -> impl Future<Output = T> {
    let mut handled = 0;
    poll_fn(move |context| {
        // A yield from inside the request would not do: its other half would wake the task at once.
        if handled >= TURN_SIZE {
            handled = 0;
            ready!(pin!(tokio::task::yield_now()).poll(context));
        }
        let progress = Pin::new(&mut request).poll(context);
        handled += HANDLED.take();
        progress
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::task::Poll;

    use super::*;

    #[tokio::test]
    async fn new_input_waits_for_one_turn_only() {
        let (sender, receiver) = tokio::net::UnixStream::pair().unwrap();
        sender.writable().await.unwrap();
        let turns = Arc::new(AtomicUsize::new(0));
        let seen = turns.clone();
        let small = tokio::spawn(async move { receiver.readable().await.map(|()| seen.load(Relaxed)) });
        let long = tokio::spawn(take_turns(poll_fn(move |context| {
            count(TURN_SIZE);
            context.waker().wake_by_ref();
            match turns.fetch_add(1, Relaxed) {
                0 => sender.try_write(b"!").map(drop).unwrap(),
                100 => return Poll::Ready(()),
                _ => {}
            }
            Poll::Pending
        })));
        assert!(small.await.unwrap().unwrap() <= 2);
        long.await.unwrap();
    }
}
