//! One deadline for each request, which moves as the request goes through its phases.
//!
//! Pingora has one timeout for every read from an upstream, so it cannot tell the wait for a first byte from a
//! quiet stream, and it has none for a whole header. So each request's future runs under [`supervise`].

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::os::fd::RawFd;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use pingora::upstreams::peer::{Tracer, Tracing};
use tokio::sync::oneshot;

tokio::task_local! {
    static WATCH: Watch;
}

/// How long a request gets to answer, once its upstream connection has been cut.
const TIME_TO_ANSWER: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Watch {
    deadline: Cell<Option<Instant>>,
    /// An HTTP/1 connection that this request alone is using. Cleared before the descriptor is closed or pooled.
    upstream: Cell<Option<RawFd>>,
    has_expired: Cell<bool>,
    was_request_unread: Cell<bool>,
    is_ending: Cell<bool>,
    revocation: RefCell<Option<oneshot::Receiver<()>>>,
}

/// Runs `request` with `timeout` as its first deadline.
///
/// At a deadline the upstream connection is shut down, so that the request fails by itself and can answer 504.
/// Where there is none to shut down, the request is dropped and the result is `None`.
pub async fn supervise<T>(timeout: Duration, request: impl Future<Output = T>) -> Option<T> {
    let first = Instant::now() + timeout;
    let watched = async {
        let (mut request, mut alarm) = (pin!(request), pin!(tokio::time::sleep_until(first.into())));
        poll_fn(|context| {
            if let Poll::Ready(output) = request.as_mut().poll(context) {
                return Poll::Ready(Some(output));
            }
            if WATCH.with(|watch| watch.is_revoked(context)) {
                return Poll::Ready(None);
            }
            while let Some(deadline) = WATCH.with(|watch| watch.deadline.get()) {
                // Moving the alarm costs more than moving the deadline, so a later deadline waits for it to ring.
                if alarm.deadline() > deadline.into() || (alarm.is_elapsed() && alarm.deadline() < deadline.into()) {
                    alarm.as_mut().reset(deadline.into());
                }
                std::task::ready!(alarm.as_mut().poll(context));
                if alarm.deadline() == deadline.into() && !WATCH.with(Watch::expire) {
                    return Poll::Ready(None);
                }
            }
            Poll::Pending
        })
        .await
    };
    WATCH.scope(Watch { deadline: Cell::new(Some(first)), ..Watch::default() }, watched).await
}

impl Watch {
    fn is_revoked(&self, context: &mut Context<'_>) -> bool {
        let mut revocation = self.revocation.borrow_mut();
        let Some(Poll::Ready(sent)) = revocation.as_mut().map(|receiver| Pin::new(receiver).poll(context)) else {
            return false;
        };
        *revocation = None;
        sent.is_ok()
    }

    /// Returns whether the request is left to end by itself.
    fn expire(&self) -> bool {
        self.has_expired.set(true);
        self.deadline.set(Some(Instant::now() + TIME_TO_ANSWER));
        self.upstream.take().map(socket::shut_down).is_some()
    }
}

fn with<T: Default>(action: impl FnOnce(&Watch) -> T) -> T {
    WATCH.try_with(action).unwrap_or_default()
}

pub fn expect_progress_by(deadline: Instant) {
    with(|watch| {
        if !watch.has_expired.get() {
            watch.deadline.set(Some(deadline));
        }
    });
}

/// Sending on the result drops the request, from any task.
pub fn lifeline() -> oneshot::Sender<()> {
    let (lifeline, revocation) = oneshot::channel();
    with(|watch| watch.revocation.replace(Some(revocation)));
    lifeline
}

/// For phases that bound their own time.
pub fn relax() {
    with(|watch| watch.deadline.set(None));
}

/// Promises that all that is still to be written is the rest of a chunked response, with no wait before its end.
pub fn set_ending(is_ending: bool) {
    with(|watch| watch.is_ending.set(is_ending));
}

pub fn is_ending() -> bool {
    with(|watch| watch.is_ending.get())
}

pub fn has_expired() -> bool {
    with(|watch| watch.has_expired.get())
}

pub fn use_upstream(connection: Option<RawFd>) {
    with(|watch| watch.upstream.set(connection));
}

/// Whether the upstream connection that just failed had been closed before it took in the whole request.
pub fn was_request_unread() -> bool {
    with(|watch| watch.was_request_unread.take())
}

/// Must be on every upstream connection that is passed to [`use_upstream`].
pub fn tracer() -> Tracer {
    Tracer(Box::new(Closing))
}

/// Pingora calls this as it drops a connection, just before the descriptor closes.
#[derive(Debug, Clone)]
struct Closing;

impl Tracing for Closing {
    fn on_connected(&self) {}

    fn on_disconnected(&self) {
        with(|watch| watch.was_request_unread.set(watch.upstream.take().is_some_and(socket::has_unacknowledged_bytes)));
    }

    fn boxed_clone(&self) -> Box<dyn Tracing> {
        Box::new(Self)
    }
}

#[allow(unsafe_code, reason = "Pingora gives only the raw descriptor of an upstream connection")]
mod socket {
    use std::os::fd::RawFd;

    pub fn shut_down(socket: RawFd) {
        // SAFETY: the call takes no pointer, and `Watch::upstream` only ever holds an open descriptor.
        unsafe { libc::shutdown(socket, libc::SHUT_RDWR) };
    }

    /// A peer that reads a request and then closes acknowledges all of it with its FIN.
    pub fn has_unacknowledged_bytes(socket: RawFd) -> bool {
        let mut queued: libc::c_int = 0;
        // SAFETY: TIOCOUTQ writes one int through the pointer, which is to a live local.
        let status = unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut queued) };
        status == 0 && queued > 0
    }
}
