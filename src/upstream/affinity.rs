//! Which of several targets opened each MCP session, so that every node sends the session's requests there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;

use crate::base::hash;
use crate::store::Store;

/// A session that lies unused for this long goes to any target.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(600);
const CACHED_SESSIONS: usize = 100_000;

pub struct Affinities {
    store: Arc<Store>,
    /// Each target's address, with the time when it was last written.
    known: Cache<[u8; 32], (Arc<str>, Instant)>,
}

fn digest(api_id: &str, session_id: &[u8]) -> [u8; 32] {
    hash::sha256(&[api_id.as_bytes(), b" ", session_id].concat())
}

fn in_store(session: [u8; 32]) -> String {
    format!("sluice-mcp-target.{}", hex::encode(session))
}

impl Affinities {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, known: Cache::new(CACHED_SESSIONS) }
    }

    pub async fn address(&self, api_id: &str, session_id: &[u8]) -> Option<Arc<str>> {
        let session = digest(api_id, session_id);
        let address = match self.known.get(&session) {
            Some((address, written)) if written.elapsed() < RENEWAL_INTERVAL => return Some(address),
            Some((address, _)) => address,
            None => self.store.get(&in_store(session)).await.ok()??.value.into(),
        };
        self.record(api_id, session_id, address.clone()).await;
        Some(address)
    }

    /// While the store is down, this holds on this node only.
    pub async fn record(&self, api_id: &str, session_id: &[u8], address: Arc<str>) {
        let session = digest(api_id, session_id);
        self.known.insert(session, (address.clone(), Instant::now()));
        let _ = self.store.set(&in_store(session), &address, Some(LIFETIME)).await;
    }
}
