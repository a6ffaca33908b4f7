//! Keeps two connections to Redis alive: one for commands and one for notices.
//!
//! While Redis is away there is no client, so callers fail at once and nothing queues up. No command is sent
//! twice, since a repeated one could hand out a permit twice.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use fred::prelude::*;
use tokio::sync::{Notify, broadcast, oneshot};
use tokio::time::{sleep, timeout};

use crate::store::notice::Codec;
use crate::store::{Health, Notice, Result, Unavailable};

pub const CHANNEL: &str = "tyk.cluster.notifications";

/// Short enough that a caller hears of an outage within a second.
const COMMAND_TIMEOUT: Duration = Duration::from_millis(800);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// A longer burst counts as a gap. `fred` gives each of its eight channels this room, and fills it in at once.
const QUEUED_NOTICES: usize = 1024;
const FEW_EVENTS: usize = 32;

pub struct Link {
    config: Config,
    client: ArcSwapOption<Client>,
    is_listening: AtomicBool,
    /// A command failed, so the connection is worth checking now.
    doubt: Notify,
    /// The server has become a replica, which answers a ping all the same.
    is_demoted: AtomicBool,
}

impl Link {
    /// Returns after the first attempt to connect, whatever came of it.
    pub async fn start(config: Config, codec: Arc<Codec>, notices: broadcast::Sender<Notice>) -> Arc<Self> {
        let link = Arc::new(Self {
            config,
            client: ArcSwapOption::empty(),
            is_listening: AtomicBool::new(false),
            doubt: Notify::new(),
            is_demoted: AtomicBool::new(false),
        });
        let (tried, first_attempt) = oneshot::channel();
        tokio::spawn(link.clone().maintain(codec, notices, tried));
        let _ = first_attempt.await;
        link
    }

    pub fn health(&self) -> Health {
        match (self.client.load().is_some(), self.is_listening.load(Relaxed)) {
            (false, _) => Health::Down,
            (true, false) => Health::Unsubscribed,
            (true, true) => Health::Up,
        }
    }

    pub async fn call<T>(&self, command: impl AsyncFnOnce(&Client) -> FredResult<T>) -> Result<T> {
        self.call_within(COMMAND_TIMEOUT, command).await
    }

    pub async fn call_within<T>(
        &self,
        limit: Duration,
        command: impl AsyncFnOnce(&Client) -> FredResult<T>,
    ) -> Result<T> {
        let client = self.client.load_full().ok_or_else(|| Unavailable("no connection to Redis".into()))?;
        within(limit, command(&client)).await.inspect_err(|error| {
            self.is_demoted.fetch_or(error.0.contains("READONLY"), Relaxed);
            self.doubt.notify_one();
        })
    }

    async fn maintain(
        self: Arc<Self>,
        codec: Arc<Codec>,
        notices: broadcast::Sender<Notice>,
        tried: oneshot::Sender<()>,
    ) {
        let mut tried = Some(tried);
        let mut last_reported = None;
        loop {
            let Err(error) = self.serve(&codec, &notices, &mut tried, &mut last_reported).await;
            self.client.store(None);
            self.is_listening.store(false, Relaxed);
            if last_reported.as_ref() != Some(&error.0) {
                tracing::error!(%error, "Redis is out of reach; retrying");
                last_reported = Some(error.0);
            }
            drop(tried.take());
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Connects, and relays notices until either connection fails.
    async fn serve(
        &self,
        codec: &Codec,
        notices: &broadcast::Sender<Notice>,
        tried: &mut Option<oneshot::Sender<()>>,
        last_reported: &mut Option<String>,
    ) -> Result<std::convert::Infallible> {
        let (mut commands, mut listener) = tokio::try_join!(self.connect(FEW_EVENTS), self.connect(QUEUED_NOTICES))?;
        within(COMMAND_TIMEOUT, commands.client.ping::<()>(None)).await?;
        let mut messages = listener.client.message_rx();
        let subscribed = within(COMMAND_TIMEOUT, listener.client.subscribe(CHANNEL)).await;
        if let Err(error) = &subscribed {
            tracing::warn!(%error, "cannot subscribe to {CHANNEL}; keys are read again every second instead");
        }
        self.is_listening.store(subscribed.is_ok(), Relaxed);
        self.is_demoted.store(false, Relaxed);
        self.client.store(Some(Arc::new(commands.client.clone())));
        if tried.take().is_none() {
            let _ = notices.send(Notice::Gap);
        }
        *last_reported = None;
        tracing::info!("connected to Redis");

        let relay = async {
            loop {
                let notice = match messages.recv().await {
                    Ok(message) => message.value.as_bytes().and_then(|text| codec.decode(text)),
                    Err(broadcast::error::RecvError::Lagged(_)) => Some(Notice::Gap),
                    Err(broadcast::error::RecvError::Closed) => return,
                };
                if let Some(notice) = notice {
                    let _ = notices.send(notice);
                }
            }
        };
        let closed = || Unavailable("Redis closed the connection".into());
        tokio::select! {
            error = self.check([&commands.client, &listener.client]) => Err(error),
            () = relay => Err(closed()),
            _ = &mut commands.task => Err(closed()),
            _ = &mut listener.task => Err(closed()),
        }
    }

    async fn check(&self, clients: [&Client; 2]) -> Unavailable {
        loop {
            let _ = timeout(PING_INTERVAL, self.doubt.notified()).await;
            if self.is_demoted.load(Relaxed) {
                return Unavailable("the server is no longer the master".into());
            }
            let [commands, listener] = clients.map(|client| within(COMMAND_TIMEOUT, client.ping::<Value>(None)));
            if let Err(error) = tokio::try_join!(commands, listener) {
                return error;
            }
        }
    }

    async fn connect(&self, broadcast_channel_capacity: usize) -> Result<Connection> {
        let tcp = TcpConfig { nodelay: Some(true), ..TcpConfig::default() };
        let connection = ConnectionConfig { tcp, max_command_attempts: 1, ..ConnectionConfig::default() };
        let performance = PerformanceConfig { broadcast_channel_capacity, ..PerformanceConfig::default() };
        let client = Client::new(self.config.clone(), Some(performance), Some(connection), None);
        let connection = Connection { task: client.connect(), client };
        within(CONNECT_TIMEOUT, connection.client.wait_for_connect()).await?;
        Ok(connection)
    }
}

struct Connection {
    client: Client,
    task: fred::types::ConnectHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn within<T>(limit: Duration, command: impl Future<Output = FredResult<T>>) -> Result<T> {
    match timeout(limit, command).await {
        Ok(result) => result.map_err(|error| Unavailable(error.to_string())),
        Err(_) => Err(Unavailable(format!("Redis did not answer within {limit:?}"))),
    }
}
