//! Idle HTTP/1 connections to upstreams.
//!
//! Pingora's pool starts a task for each connection that it is given, and asks the kernel about each that it hands
//! out. This one looks at a connection when it is taken, and at all of them twice a second.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures::FutureExt;
use parking_lot::Mutex;
use pingora::connectors::{ConnectorOptions, TransportConnector};
use pingora::protocols::Stream;
use pingora::upstreams::peer::{HttpPeer, Peer};
use pingora::{ErrorType, OrErr, Result};
use tokio::io::AsyncReadExt;
use tokio::sync::OnceCell;

use super::Connection;
use crate::config::Config;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub struct Pool {
    /// One for each thread, since a socket's events go to the thread that opened it.
    shards: Box<[Mutex<Shard>]>,
    /// For one peer, in one shard.
    capacity: usize,
    ca_file: PathBuf,
    /// Built when first used, since loading the system's certificates costs time and memory.
    connector: OnceCell<TransportConnector>,
}

/// By peer, the oldest first.
type Shard = HashMap<u64, VecDeque<Idle>>;

struct Idle {
    stream: Stream,
    until: Instant,
}

impl Pool {
    /// Starts closing stale connections on the current runtime.
    pub fn start(config: &Config) -> Arc<Self> {
        let threads = config.worker_threads.max(1);
        let pool = Arc::new(Self {
            shards: (0..threads).map(|_| Mutex::default()).collect(),
            capacity: config.max_idle_connections_per_host.div_ceil(threads),
            ca_file: config.proxy_ssl_ca_file.clone(),
            connector: OnceCell::new(),
        });
        tokio::spawn(Self::sweep(Arc::downgrade(&pool)));
        pool
    }

    pub async fn connect(&self, peer: &HttpPeer) -> Result<Connection> {
        if let Some(stream) = self.take(peer.reuse_hash()) {
            return Ok(Connection::new(stream, true));
        }
        let open = async {
            let connector = self.connector.get_or_try_init(|| self.build(TransportConnector::new)).await?;
            connector.new_stream(peer).await
        };
        Ok(Connection::new(Box::pin(open).await.map_err(|error| error.into_up())?, false))
    }

    /// Closes a connection that cannot carry another request.
    pub fn release(&self, connection: Connection, peer: &HttpPeer) {
        let Some(stream) = connection.into_reusable() else { return };
        let until = Instant::now() + peer.idle_timeout().unwrap_or_default();
        let mut shard = self.shards[self.own_shard()].lock();
        let idle = shard.entry(peer.reuse_hash()).or_default();
        idle.push_back(Idle { stream, until });
        if idle.len() > self.capacity {
            idle.pop_front();
        }
    }

    /// One of Pingora's connectors, which trusts what this pool does.
    pub async fn build<C: Send + 'static>(&self, connector: fn(Option<ConnectorOptions>) -> C) -> Result<C> {
        let mut options = ConnectorOptions::new(self.capacity);
        options.ca_file = Some(self.ca_file.to_string_lossy().into_owned()).filter(|file| !file.is_empty());
        let built = tokio::task::spawn_blocking(move || connector(Some(options))).await;
        built.or_err(ErrorType::InternalError, "the trusted certificates cannot be loaded")
    }

    /// Another thread's connection is still cheaper than a new one.
    fn take(&self, peer: u64) -> Option<Stream> {
        let (before, from_own) = self.shards.split_at(self.own_shard());
        let now = Instant::now();
        from_own.iter().chain(before).find_map(|shard| {
            let mut shard = shard.lock();
            let idle = shard.get_mut(&peer)?;
            std::iter::from_fn(|| idle.pop_back()).find_map(|mut idle| idle.is_usable(now).then_some(idle.stream))
        })
    }

    fn own_shard(&self) -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        THREAD.with(|thread| thread % self.shards.len())
    }

    async fn sweep(pool: Weak<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let Some(pool) = pool.upgrade() else { return };
            let now = Instant::now();
            for shard in &pool.shards {
                shard.lock().retain(|_, idle| {
                    idle.retain_mut(|idle| idle.is_usable(now));
                    !idle.is_empty()
                });
            }
        }
    }
}

impl Idle {
    /// Anything to read means that the server has closed the connection, or has said what nobody asked.
    fn is_usable(&mut self, now: Instant) -> bool {
        now < self.until && tokio::task::unconstrained(self.stream.read(&mut [0])).now_or_never().is_none()
    }
}
