//! Listens to the other nodes' notices, on a connection of its own to any master.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fred::prelude::*;
use fred::types::Message;
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, sleep};

use super::connection::{Connection, PATIENCE, PING_INTERVAL, RETRY_INTERVAL, within};
use super::link::Link;
use super::node::Node;
use crate::store::notice::Codec;
use crate::store::{Notice, Result, Unavailable};

pub const CHANNEL: &str = "tyk.cluster.notifications";

/// A longer burst counts as a gap.
const QUEUED_NOTICES: usize = 1024;
const REFUSAL_PAUSE: Duration = Duration::from_secs(5);

pub struct Subscription {
    link: Arc<Link>,
    codec: Arc<Codec>,
    notices: broadcast::Sender<Notice>,
    is_listening: AtomicBool,
}

struct Listener {
    master: Arc<Node>,
    connection: Connection,
    messages: broadcast::Receiver<Message>,
}

impl Subscription {
    /// Returns after the first attempt.
    pub async fn start(link: Arc<Link>, codec: Arc<Codec>, notices: broadcast::Sender<Notice>) -> Arc<Self> {
        let subscription = Arc::new(Self { link, codec, notices, is_listening: AtomicBool::new(false) });
        let first = subscription.subscribe().await;
        tokio::spawn(subscription.clone().maintain(first));
        subscription
    }

    pub fn is_listening(&self) -> bool {
        self.is_listening.load(Relaxed)
    }

    async fn maintain(self: Arc<Self>, mut attempt: Result<Listener>) {
        let mut has_warned = false;
        loop {
            match attempt {
                Ok(listener) => self.relay(listener).await,
                Err(error) if error.is_refusal => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(
                            error = error.reason,
                            "cannot subscribe to {CHANNEL}; keys are read again every second instead, and no other node's reload is heard"
                        );
                    }
                    sleep(REFUSAL_PAUSE).await;
                }
                Err(_) => {}
            }
            self.is_listening.store(false, Relaxed);
            sleep(RETRY_INTERVAL).await;
            attempt = self.subscribe().await;
            if attempt.is_ok() {
                let _ = self.notices.send(Notice::Gap);
            }
        }
    }

    async fn subscribe(&self) -> Result<Listener> {
        let master = self.link.any_master()?;
        let connection =
            Connection::open_with_room(self.link.settings.for_data(&master.server), QUEUED_NOTICES).await?;
        let messages = connection.client.message_rx();
        within(PATIENCE, connection.client.subscribe(CHANNEL)).await?;
        // `fred` does not wait for the answer to SUBSCRIBE. Only a subscribed connection answers a ping with a list.
        if !connection.ping().await?.is_array() {
            return Err(Unavailable::refusal("Redis refused SUBSCRIBE"));
        }
        self.is_listening.store(true, Relaxed);
        Ok(Listener { master, connection, messages })
    }

    /// Returns when the connection fails, or its server is no longer a master.
    async fn relay(&self, Listener { master, connection, mut messages }: Listener) {
        let relay = async {
            loop {
                let notice = match messages.recv().await {
                    Ok(message) => message.value.as_bytes().and_then(|text| self.codec.decode(text)),
                    Err(RecvError::Lagged(_)) => Some(Notice::Gap),
                    Err(RecvError::Closed) => return,
                };
                if let Some(notice) = notice {
                    let _ = self.notices.send(notice);
                }
            }
        };
        let watch = async {
            let mut pinged = Instant::now();
            while connection.client.is_connected() && self.link.masters().iter().any(|node| Arc::ptr_eq(node, &master))
            {
                sleep(RETRY_INTERVAL).await;
                if pinged.elapsed() >= PING_INTERVAL || !master.is_up() {
                    pinged = Instant::now();
                    connection.ping().await?;
                }
            }
            Result::Ok(())
        };
        tokio::select! {
            () = relay => {}
            _ = watch => {}
        }
    }
}
