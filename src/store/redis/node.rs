//! One server, with a connection that is kept alive. While the server is away, callers fail at once and nothing queues up.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use fred::prelude::*;
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::connection::{self, Command, Connection, PATIENCE, PING_INTERVAL, RETRY_INTERVAL};
use crate::store::{Result, Unavailable};

/// A server that has stalled still carries out what it was sent, so its answers are of use for this long.
pub const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A name that leads to a replica is looked up again this often, since it may have been moved to the new master.
const REDIAL_INTERVAL: Duration = Duration::from_secs(3);

pub struct Node {
    pub server: Server,
    state: Arc<State>,
    upkeep: AbortHandle,
}

#[derive(Default)]
struct State {
    is_in_cluster: bool,
    client: ArcSwapOption<Client>,
    has_tried: watch::Sender<bool>,
    /// A command failed, so the connection is worth checking now.
    doubt: Notify,
    /// The server has become a replica, which answers a ping all the same.
    is_demoted: AtomicBool,
}

impl Node {
    pub fn start(server: &Server, config: Config, is_in_cluster: bool) -> Arc<Self> {
        let state = Arc::new(State { is_in_cluster, ..State::default() });
        let upkeep = tokio::spawn(state.clone().maintain(server.to_string(), config)).abort_handle();
        Arc::new(Self { server: server.clone(), state, upkeep })
    }

    pub fn is_up(&self) -> bool {
        self.state.client.load().is_some()
    }

    /// Returns after the first attempt to connect, whatever came of it.
    pub async fn tried(&self) {
        let _ = self.state.has_tried.subscribe().wait_for(|has_tried| *has_tried).await;
    }

    /// Waits up to `limit` for the answer. Once it is late, other callers are turned away until the server answers a ping.
    pub async fn call(
        &self,
        limit: Duration,
        command: impl AsyncFnOnce(&Client) -> FredResult<Value>,
    ) -> Result<Value> {
        if !self.is_up() {
            let _ = timeout(PATIENCE, self.tried()).await;
        }
        let away = || Unavailable::unsent(format_args!("no connection to Redis at {}", self.server));
        let client = self.state.client.load_full().ok_or_else(away)?;
        let mut answer = std::pin::pin!(command(&client));
        let Ok(answer) = timeout(PATIENCE, &mut answer).await else {
            self.state.client.compare_and_swap(&Some(client.clone()), None);
            self.state.doubt.notify_one();
            let late = connection::within(limit.saturating_sub(PATIENCE), answer).await;
            return late.map_err(|_| Unavailable::new(format_args!("Redis did not answer within {limit:?}")));
        };
        if answer.as_ref().is_err_and(|error| error.details().contains("READONLY")) {
            self.state.is_demoted.store(true, Relaxed);
            self.state.doubt.notify_one();
        }
        Ok(answer?)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.upkeep.abort();
    }
}

impl State {
    async fn maintain(self: Arc<Self>, server: String, config: Config) {
        let mut last_reported = None;
        loop {
            let error = match Connection::open(config.clone()).await {
                Ok(mut connection) => {
                    let error = self.serve(&mut connection, &server, &mut last_reported).await;
                    tokio::spawn(linger(connection));
                    error
                }
                Err(error) => error,
            };
            self.client.store(None);
            self.has_tried.send_replace(true);
            if last_reported.as_ref() != Some(&error.reason) {
                tracing::error!(server, error = error.reason, "Redis is out of reach; retrying");
                last_reported = Some(error.reason);
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn serve(
        &self,
        connection: &mut Connection,
        server: &str,
        last_reported: &mut Option<String>,
    ) -> Unavailable {
        let opened = Instant::now();
        let client = Arc::new(connection.client.clone());
        self.is_demoted.store(false, Relaxed);
        if self.is_in_cluster && is_cluster_down(connection).await {
            return Unavailable::new(
                "CLUSTERDOWN: a slot has no master, and cluster-require-full-coverage stops the others",
            );
        }
        loop {
            if let Err(error) = connection.ping().await {
                return error;
            }
            self.client.store(Some(client.clone()));
            if !self.has_tried.send_replace(true) || last_reported.take().is_some() {
                tracing::info!(server, "connected to Redis");
            }
            tokio::select! {
                error = connection.closed() => return error,
                _ = timeout(PING_INTERVAL, self.doubt.notified()) => {}
            }
            if self.is_demoted.load(Relaxed) && opened.elapsed() >= REDIAL_INTERVAL {
                return Unavailable::new("the server is no longer the master");
            }
        }
    }
}

/// Such a node answers a ping, and `fred` closes the connection at its answer to anything else.
async fn is_cluster_down(connection: &Connection) -> bool {
    let probe = timeout(PATIENCE, Command::new("GET", ["sluice-probe"]).send(&connection.client)).await;
    let is_answer =
        |error: &Error| ["MOVED", "ASK", "NOPERM", "LOADING"].iter().any(|kind| error.details().starts_with(kind));
    matches!(probe, Ok(Err(error)) if !is_answer(&error))
}

/// Keeps a connection until all that was sent on it has been answered.
async fn linger(connection: Connection) {
    if connection.client.is_connected() {
        let _ = timeout(LONGEST_WAIT, connection.client.ping::<Value>(None)).await;
    }
}
