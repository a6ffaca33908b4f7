//! Sends each command to the master that holds its name, and follows the masters as they change.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use fred::prelude::*;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

use super::connection::{Command, RETRY_INTERVAL};
use super::node::Node;
use super::settings::{self, Settings};
use super::topology::{Shard, Topology};
use crate::store::{Result, Unavailable};

const MAX_REDIRECTIONS: usize = 5;
/// A server that a slot is moving to may not be a master of any yet.
const UNLISTED_LIFETIME: Duration = Duration::from_secs(30);

pub struct Link {
    pub settings: Arc<Settings>,
    /// Sorted by slot.
    shards: ArcSwap<Vec<(Shard, Arc<Node>)>>,
    /// Each with the time when it was last named.
    nodes: Mutex<Vec<(Arc<Node>, Instant)>>,
    /// A command failed or was redirected, so the masters may have changed.
    doubt: Notify,
}

impl Link {
    /// Returns after the first attempt to connect, whatever came of it.
    pub async fn start(settings: Settings) -> Arc<Self> {
        let link = Arc::new(Self {
            settings: Arc::new(settings),
            shards: ArcSwap::default(),
            nodes: Mutex::default(),
            doubt: Notify::new(),
        });
        let (tried, first_attempt) = oneshot::channel();
        tokio::spawn(link.clone().follow_masters(tried));
        let _ = first_attempt.await;
        for master in link.masters() {
            master.tried().await;
        }
        link
    }

    pub fn is_any_master_up(&self) -> bool {
        self.shards.load().iter().any(|(_, master)| master.is_up())
    }

    /// Each once.
    pub fn masters(&self) -> Vec<Arc<Node>> {
        let mut masters: Vec<_> = self.shards.load().iter().map(|(_, master)| master.clone()).collect();
        masters.sort_by(|a, b| a.server.cmp(&b.server));
        masters.dedup_by(|a, b| a.server == b.server);
        masters
    }

    pub fn any_master(&self) -> Result<Arc<Node>> {
        self.masters().into_iter().find(|master| master.is_up()).ok_or_else(no_connection)
    }

    /// A redirected command has not run, so sending it on repeats nothing.
    pub async fn send(&self, name: &str, command: Command, limit: Duration) -> Result<Value> {
        let mut node = self.master_of(name)?;
        let mut is_asking = false;
        for _ in 0..MAX_REDIRECTIONS {
            let command = command.clone();
            let send = async |client: &Client| {
                if is_asking { command.send_asking(client).await } else { command.send(client).await }
            };
            let error = match node.call(limit, send).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let Some((kind, mut server)) = redirection(&error.reason).filter(|_| self.is_cluster()) else {
                if !node.is_up() {
                    self.doubt.notify_one();
                }
                return Err(error);
            };
            if server.host.is_empty() {
                server.host = node.server.host.clone();
            }
            is_asking = kind == "ASK";
            if !is_asking {
                self.doubt.notify_one();
            }
            node = self.node(&server);
        }
        Err(Unavailable::new("the cluster's nodes send a command round in circles"))
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.settings.layout, settings::Layout::Cluster)
    }

    fn master_of(&self, name: &str) -> Result<Arc<Node>> {
        let shards = self.shards.load();
        let slot = if self.is_cluster() { fred::util::redis_keyslot(name.as_bytes()) } else { 0 };
        let found = shards.get(shards.partition_point(|(shard, _)| shard.last < slot));
        found.filter(|(shard, _)| shard.first <= slot).map(|(_, master)| master.clone()).ok_or_else(no_connection)
    }

    fn node(&self, server: &Server) -> Arc<Node> {
        let mut nodes = self.nodes.lock();
        if let Some((node, named)) = nodes.iter_mut().find(|(node, _)| node.server == *server) {
            *named = Instant::now();
            return node.clone();
        }
        let node = Node::start(server, self.settings.for_data(server), self.is_cluster());
        nodes.push((node.clone(), Instant::now()));
        node
    }

    async fn follow_masters(self: Arc<Self>, tried: oneshot::Sender<()>) {
        let mut topology = Topology::new(&self.settings);
        let mut tried = Some(tried);
        let mut last_reported = None;
        loop {
            match topology.shards(&self.masters()).await {
                Ok(shards) => {
                    self.adopt(shards);
                    last_reported = None;
                }
                Err(error) if last_reported.as_ref() == Some(&error.reason) => {}
                Err(error) => {
                    tracing::error!(error = error.reason, "cannot find out which Redis is the master; retrying");
                    last_reported = Some(error.reason);
                }
            }
            drop(tried.take());
            sleep(RETRY_INTERVAL).await;
            if last_reported.is_none() && self.masters().iter().all(|master| master.is_up()) {
                let _ = timeout(topology.interval().saturating_sub(RETRY_INTERVAL), self.doubt.notified()).await;
            }
        }
    }

    fn adopt(&self, shards: Vec<Shard>) {
        let with_node = |shard: Shard| {
            let node = self.node(&shard.master);
            (shard, node)
        };
        self.shards.store(Arc::new(shards.into_iter().map(with_node).collect()));
        self.nodes.lock().retain(|(_, named)| named.elapsed() < UNLISTED_LIFETIME);
    }
}

/// Reads `MOVED 3999 host:port` and `ASK 3999 host:port`.
fn redirection(error: &str) -> Option<(&str, Server)> {
    let mut words = error.split(' ');
    let kind = words.next().filter(|kind| matches!(*kind, "MOVED" | "ASK"))?;
    Some((kind, settings::parse_server(words.nth(1)?)?))
}

fn no_connection() -> Unavailable {
    Unavailable::unsent("no connection to Redis")
}
