//! Ends a request from another task, by dropping it. Pingora's hooks can end one only while they run, and a quiet
//! stream runs none.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::oneshot;

tokio::task_local! {
    static SIGNAL: RefCell<Option<oneshot::Receiver<()>>>;
}

/// Dropping it leaves the request alone.
pub struct AbortHandle(oneshot::Sender<()>);

impl AbortHandle {
    /// For the innermost [`abortable`] request that is being polled. It replaces that request's earlier handle.
    pub fn for_current_request() -> Self {
        let (sender, receiver) = oneshot::channel();
        let _ = SIGNAL.try_with(|signal| signal.replace(Some(receiver)));
        Self(sender)
    }

    pub fn abort(self) {
        let _ = self.0.send(());
    }
}

/// Runs `request`. The result is `None` if its [`AbortHandle`] was used.
pub fn abortable<T>(mut request: impl Future<Output = T> + Unpin) -> impl Future<Output = Option<T>> {
    let request = poll_fn(move |context| match Pin::new(&mut request).poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending if SIGNAL.with(|signal| has_fired(&mut signal.borrow_mut(), context)) => Poll::Ready(None),
        Poll::Pending => Poll::Pending,
    });
    SIGNAL.scope(RefCell::new(None), request)
}

fn has_fired(signal: &mut Option<oneshot::Receiver<()>>, context: &mut Context<'_>) -> bool {
    let Some(receiver) = signal else { return false };
    let Poll::Ready(sent) = Pin::new(receiver).poll(context) else { return false };
    *signal = None;
    sent.is_ok()
}
