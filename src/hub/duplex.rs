//! A transport on which all of a server's messages come in one stream: stdio, and the SSE of revision 2024-11-05.

mod pool;
mod process;
pub mod reaper;
mod sse;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{broadcast, mpsc, watch};

use super::Failure;
use super::connection::declined;
use super::link::Endpoint;
use crate::protocol::mcp::Object;
use crate::protocol::mcp::message::Message;
pub use pool::Pool;

const MAX_IN_FLIGHT: usize = 256;
const QUEUE_LENGTH: usize = 32;
/// A request's queue keeps this much room for its response, whatever else the server sends.
const RESERVED: usize = 8;
/// Queues hold several, so a notification or a server's request must be smaller than a result.
const MAX_ASIDE_SIZE: usize = 1 << 20;
/// A server that sends more lines than this without answering anything is read slowly.
const BURST: u32 = 1000;
const THROTTLE: Duration = Duration::from_millis(100);

/// Ends the process or the stream when it is dropped.
pub struct Duplex(Arc<Router>);

/// Takes each of the server's messages to whoever waits for it.
struct Router {
    outgoing: mpsc::Sender<Bytes>,
    state: Mutex<State>,
    /// Its requests may be those of several clients, which share a key and have no sessions.
    is_shared: bool,
    /// What belongs to no request.
    unasked: broadcast::Sender<Bytes>,
    /// Why it has ended, once it has.
    end: watch::Sender<Option<Failure>>,
}

struct State {
    /// In the order in which they were sent.
    waiting: Vec<Waiter>,
    last_used: Instant,
    /// Lines since the last response.
    asides: u32,
}

struct Waiter {
    id: String,
    /// A client takes part, and so can be asked and told things.
    has_client: bool,
    queue: mpsc::Sender<Bytes>,
}

/// One request in flight.
pub struct Pending {
    router: Arc<Router>,
    id: String,
    queue: mpsc::Receiver<Bytes>,
}

impl Duplex {
    pub async fn open(endpoint: &Arc<Endpoint>) -> Result<Arc<Self>, Failure> {
        let (outgoing, to_send) = mpsc::channel(QUEUE_LENGTH);
        let state = State { waiting: Vec::new(), last_used: Instant::now(), asides: 0 };
        let router = Router {
            outgoing,
            state: Mutex::new(state),
            is_shared: !endpoint.party.is_session,
            unasked: broadcast::channel(QUEUE_LENGTH).0,
            end: watch::Sender::new(None),
        };
        let duplex = Self(Arc::new(router));
        let settings = &endpoint.transports.gateway.config.stdio;
        endpoint.transports.duplexes.admit(
            &endpoint.party.identity,
            &duplex.0,
            settings.max_processes_per_caller,
            settings.max_processes,
        )?;
        match endpoint.command() {
            Some(command) => process::start(endpoint, command, duplex.0.clone(), to_send).await?,
            None => sse::start(endpoint, duplex.0.clone(), to_send).await?,
        }
        tokio::spawn(duplex.0.clone().end_when_idle(settings.idle_timeout.get()));
        Ok(Arc::new(duplex))
    }

    pub async fn request(&self, id: u64, message: Bytes, has_client: bool) -> Result<Pending, Failure> {
        let (sender, queue) = mpsc::channel(QUEUE_LENGTH);
        {
            let mut state = self.0.state.lock();
            if state.waiting.len() >= MAX_IN_FLIGHT {
                return Err(Failure::other(format_args!("it has {MAX_IN_FLIGHT} requests of this caller in flight")));
            }
            state.waiting.push(Waiter { id: id.to_string(), has_client, queue: sender });
        }
        let pending = Pending { router: self.0.clone(), id: id.to_string(), queue };
        self.send(message).await.map(|()| pending)
    }

    pub async fn send(&self, message: Bytes) -> Result<(), Failure> {
        match self.0.outgoing.send(message).await {
            Ok(()) => Ok(()),
            Err(_) => Err(self.0.ended().await),
        }
    }

    /// While somebody listens, it does not count as idle.
    pub fn unasked(&self) -> broadcast::Receiver<Bytes> {
        self.0.unasked.subscribe()
    }

    pub async fn ended(&self) -> Failure {
        self.0.ended().await
    }

    pub fn has_ended(&self) -> bool {
        self.0.has_ended()
    }

    pub fn close(&self) {
        self.0.end_with(Failure::other("its session was ended"));
    }
}

impl Drop for Duplex {
    fn drop(&mut self) {
        self.close();
    }
}

impl Router {
    /// The first reason stands.
    fn end_with(&self, failure: Failure) {
        self.end.send_if_modified(|end| end.is_none() && end.replace(failure).is_none());
    }

    fn has_ended(&self) -> bool {
        self.end.borrow().is_some()
    }

    async fn ended(&self) -> Failure {
        let mut end = self.end.subscribe();
        let failure = end.wait_for(Option::is_some).await.ok().and_then(|end| end.clone());
        failure.unwrap_or_else(|| Failure::other("it has ended"))
    }

    /// `None` while a request is in flight.
    fn idle_since(&self) -> Option<Instant> {
        let state = self.state.lock();
        state.waiting.is_empty().then_some(state.last_used)
    }

    async fn end_when_idle(self: Arc<Self>, timeout: Duration) {
        while tokio::time::timeout(timeout / 4, self.ended()).await.is_err() {
            if self.unasked.receiver_count() == 0 && self.idle_since().is_some_and(|since| since.elapsed() >= timeout) {
                self.end_with(Failure::other("it was idle"));
            }
        }
    }

    /// What is no message, such as a banner, is skipped.
    async fn receive(&self, text: Bytes) {
        let object = Object::from_bytes(&text).unwrap_or_default();
        let message = Message::of(&object);
        if let Some(Message::Result(_) | Message::Error(_)) = message {
            if let Some(queue) = self.queue_of(|waiter| Some(&*waiter.id) == object.get("id"))
                && queue.try_send(text.clone()).is_ok()
            {
                self.state.lock().asides = 0;
                return;
            }
        } else if let Some(message) = message
            && !self.pass_on(&message, &text).await
            && let Message::Request { id, method, .. } = message
        {
            let _ = self.outgoing.try_send(declined(id, &method));
        }
        let is_flooding = {
            let mut state = self.state.lock();
            state.asides = state.asides % BURST + 1;
            state.asides == BURST
        };
        if is_flooding {
            tokio::time::sleep(THROTTLE).await;
        }
    }

    /// The stream does not say which request a question or a log line is about, so it goes to the latest, or to
    /// nobody if that could be another client's.
    async fn pass_on(&self, message: &Message<'_>, text: &Bytes) -> bool {
        let queue = match message {
            _ if text.len() > MAX_ASIDE_SIZE => return false,
            Message::Notification { method, params } if method == "notifications/progress" => {
                let params = Object::parse(params).unwrap_or_default();
                self.queue_of(|waiter| Some(&*waiter.id) == params.get("progressToken"))
            }
            Message::Notification { method, .. } if method != "notifications/message" => None,
            _ if self.is_shared && self.state.lock().waiting.iter().filter(|waiter| waiter.has_client).count() > 1 => {
                return false;
            }
            _ => self.queue_of(|waiter| waiter.has_client),
        };
        let Some(queue) = queue else { return self.unasked.send(text.clone()).is_ok() };
        let room = tokio::time::timeout(THROTTLE, queue.reserve_many(RESERVED + 1)).await;
        room.ok()
            .and_then(Result::ok)
            .and_then(|mut permits| permits.next())
            .map(|permit| permit.send(text.clone()))
            .is_some()
    }

    fn queue_of(&self, is_meant: impl Fn(&Waiter) -> bool) -> Option<mpsc::Sender<Bytes>> {
        self.state.lock().waiting.iter().rev().find(|waiter| is_meant(waiter)).map(|waiter| waiter.queue.clone())
    }
}

impl Pending {
    pub async fn next(&mut self) -> Result<Bytes, Failure> {
        tokio::select! {
            biased;
            Some(message) = self.queue.recv() => Ok(message),
            failure = self.router.ended() => Err(failure),
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let mut state = self.router.state.lock();
        state.waiting.retain(|waiter| waiter.id != self.id);
        state.last_used = Instant::now();
    }
}
