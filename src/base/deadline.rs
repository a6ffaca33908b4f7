//! One deadline for each request, which moves as the request goes through its phases.
//!
//! Pingora has one timeout for every read from an upstream, so it cannot tell the wait for a first byte from a
//! quiet stream, and it has none for a whole header. So each request's future runs under [`enforce`].

use std::cell::Cell;
use std::future::poll_fn;
use std::os::fd::RawFd;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use pingora::upstreams::peer::{Tracer, Tracing};

tokio::task_local! {
    static DEADLINE: Deadline;
}

/// How long a request gets to answer, once its upstream connection has been cut.
const TIME_TO_ANSWER: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Deadline {
    at: Cell<Option<Instant>>,
    /// An HTTP/1 connection that this request alone is using. Cleared before the descriptor is closed or pooled.
    upstream: Cell<Option<RawFd>>,
    has_expired: Cell<bool>,
    was_request_unread: Cell<bool>,
}

/// Runs `request` with `timeout` as its first deadline.
///
/// At a deadline the upstream connection is shut down, so that the request fails by itself and can answer 504.
/// Where there is none to shut down, the request is dropped and the result is `None`.
pub async fn enforce<T>(timeout: Duration, request: impl Future<Output = T>) -> Option<T> {
    let first = Instant::now() + timeout;
    let enforced = async {
        let mut request = pin!(request);
        let mut alarm = pin!(tokio::time::sleep_until(first.into()));
        poll_fn(|context| {
            if let Poll::Ready(output) = request.as_mut().poll(context) {
                return Poll::Ready(Some(output));
            }
            while let Some(deadline) = DEADLINE.with(|state| state.at.get()) {
                // Moving the alarm costs more than moving the deadline, so a later deadline waits for it to ring.
                if alarm.deadline() > deadline.into() || (alarm.is_elapsed() && alarm.deadline() < deadline.into()) {
                    alarm.as_mut().reset(deadline.into());
                }
                std::task::ready!(alarm.as_mut().poll(context));
                if alarm.deadline() == deadline.into() && !DEADLINE.with(Deadline::expire) {
                    return Poll::Ready(None);
                }
            }
            Poll::Pending
        })
        .await
    };
    DEADLINE.scope(Deadline { at: Cell::new(Some(first)), ..Deadline::default() }, enforced).await
}

impl Deadline {
    /// Returns whether the request is left to end by itself.
    fn expire(&self) -> bool {
        self.has_expired.set(true);
        self.at.set(Some(Instant::now() + TIME_TO_ANSWER));
        let Some(upstream) = self.upstream.take() else { return false };
        socket::shut_down(upstream);
        true
    }
}

fn with<T: Default>(action: impl FnOnce(&Deadline) -> T) -> T {
    DEADLINE.try_with(action).unwrap_or_default()
}

pub fn expect_progress_by(deadline: Instant) {
    with(|state| {
        if !state.has_expired.get() {
            state.at.set(Some(deadline));
        }
    });
}

/// For phases that bound their own time.
pub fn suspend() {
    with(|state| state.at.set(None));
}

pub fn has_expired() -> bool {
    with(|state| state.has_expired.get())
}

pub fn set_upstream_socket(connection: Option<RawFd>) {
    with(|state| state.upstream.set(connection));
}

/// Whether the upstream connection that just failed had been closed before it took in the whole request.
pub fn was_request_unread() -> bool {
    with(|state| state.was_request_unread.take())
}

/// Must be on every upstream connection that is passed to [`set_upstream_socket`].
pub fn tracer() -> Tracer {
    Tracer(Box::new(DisconnectTracer))
}

/// Pingora calls this as it drops a connection, just before the descriptor closes.
#[derive(Debug, Clone)]
struct DisconnectTracer;

impl Tracing for DisconnectTracer {
    fn on_connected(&self) {}

    fn on_disconnected(&self) {
        with(|state| state.was_request_unread.set(state.upstream.take().is_some_and(socket::has_unacknowledged_bytes)));
    }

    fn boxed_clone(&self) -> Box<dyn Tracing> {
        Box::new(Self)
    }
}

#[allow(unsafe_code, reason = "Pingora gives only the raw descriptor of an upstream connection")]
mod socket {
    use std::os::fd::RawFd;

    pub fn shut_down(socket: RawFd) {
        // SAFETY: the call takes no pointer, and `Deadline::upstream` only ever holds an open descriptor.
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
