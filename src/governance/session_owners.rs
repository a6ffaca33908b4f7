//! Which identity each MCP session belongs to. The session's id passes unchanged; the store keeps only digests.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;

use crate::base::hash;
use crate::refusal::Refusal;
use crate::store::Store;

/// A session that lies unused for this long is forgotten.
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long a node goes by what it knows, before a request renews the store's record.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(600);
const CACHED_SESSIONS: usize = 100_000;

type Digest = [u8; 32];

/// An identity's hold on one session of one server.
pub struct Ownership {
    session: Digest,
    owner: Digest,
}

impl Ownership {
    pub fn new(server: &str, session_id: &[u8], identity: &str) -> Self {
        Self {
            session: hash::sha256(&[server.as_bytes(), b" ", session_id].concat()),
            owner: hash::sha256(identity.as_bytes()),
        }
    }

    fn name(&self) -> String {
        format!("sluice-mcp-session.{}", hex::encode(self.session))
    }
}

pub struct SessionOwners {
    store: Arc<Store>,
    /// Each owner, with the time when the store last agreed.
    known: Cache<Digest, (Digest, Option<Instant>)>,
}

impl SessionOwners {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, known: Cache::new(CACHED_SESSIONS) }
    }

    /// Returns whether the ownership should be recorded once the server has accepted the request. So it is for a session
    /// that no node has seen opened, which goes to the first who uses it.
    pub async fn check(&self, ownership: &Ownership) -> Result<bool, Refusal> {
        let known = self.known.get(&ownership.session);
        if known.is_some_and(|(owner, agreed)| {
            owner == ownership.owner && agreed.is_some_and(|at| at.elapsed() < RENEWAL_INTERVAL)
        }) {
            return Ok(false);
        }
        let is_own = match (self.store.get(&ownership.name()).await, known) {
            (Ok(Some(stored)), _) => stored.value == hex::encode(ownership.owner),
            (_, Some((owner, _))) => owner == ownership.owner,
            (Ok(None), None) => true,
            (Err(unavailable), None) => return Err(unavailable.into()),
        };
        if is_own { Ok(true) } else { Err(Refusal::UnknownMcpSession) }
    }

    /// While the store is down, the ownership holds on this node, and a later request writes it.
    pub async fn record(&self, ownership: &Ownership) {
        let stored = self.store.set(&ownership.name(), &hex::encode(ownership.owner), Some(LIFETIME)).await;
        self.known.insert(ownership.session, (ownership.owner, stored.ok().map(|()| Instant::now())));
    }

    pub async fn end(&self, ownership: &Ownership) {
        self.known.remove(&ownership.session);
        let _ = self.store.delete(&ownership.name()).await;
    }
}
