//! Which identity each MCP session belongs to. The session's id passes unchanged; the store keeps only digests.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::Cache;

use crate::access::Grant;
use crate::base::hash;
use crate::refusal::Refusal;
use crate::store::{Store, Stored};

/// A session that lies unused for this long is forgotten.
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long a node goes by what it knows, before a request renews the store's record.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(600);
const CACHED_SESSIONS: usize = 100_000;
/// A server without sessions accepts any id, so a caller could invent them without end.
const ADOPTIONS_PER_DAY: u32 = 256;
const DAY: Duration = Duration::from_secs(24 * 3600);

type Digest = [u8; 32];

/// One session of one server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SessionName(Digest);

impl SessionName {
    pub fn new(server: &str, session_id: &[u8]) -> Self {
        Self(hash::sha256(&[server.as_bytes(), b" ", session_id].concat()))
    }

    fn in_store(self) -> String {
        format!("sluice-mcp-session.{}", hex::encode(self.0))
    }
}

/// What is known of a session that a request names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ownership {
    /// It is the caller's, and the store has said so lately.
    Confirmed,
    /// It is the caller's, and to be written again once the server has accepted the request.
    Due(SessionName),
    /// No node has seen it opened. It goes to the first who uses it.
    Unowned,
}

pub struct SessionOwners {
    store: Arc<Store>,
    /// Each owner, with the time when the store last agreed.
    known: Cache<SessionName, (Digest, Option<Instant>)>,
    /// How many sessions each owner has adopted on this node, and since when.
    adoptions: Cache<Digest, Arc<Mutex<(u32, Instant)>>>,
}

fn owner_of(grant: &Grant) -> Digest {
    hash::sha256(grant.identity().as_bytes())
}

impl SessionOwners {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, known: Cache::new(CACHED_SESSIONS), adoptions: Cache::new(CACHED_SESSIONS) }
    }

    /// `names` has the session's name at each server that it may have been opened on.
    /// Without a grant, as on an endpoint that needs no credential, only an unowned session may be used.
    pub async fn check(&self, names: &[SessionName], grant: Option<&Grant>) -> Result<Ownership, Refusal> {
        let owner = grant.map(owner_of).unwrap_or_default();
        let is_confirmed = |(known, agreed): (Digest, Option<Instant>)| {
            known == owner && agreed.is_some_and(|at| at.elapsed() < RENEWAL_INTERVAL)
        };
        if names.iter().any(|name| self.known.get(name).is_some_and(is_confirmed)) {
            return Ok(Ownership::Confirmed);
        }
        // A record of format 1 knows a JWT's subject without its issuer.
        let own = [owner, hash::sha256(grant.map_or("", Grant::former_identity).as_bytes())].map(hex::encode);
        let read = async |name: &SessionName| self.store.get(&name.in_store()).await;
        let mut outcome = Ok(Ownership::Unowned);
        for (name, stored) in names.iter().zip(futures::future::join_all(names.iter().map(read)).await) {
            let is_own = match (stored, self.known.get(name)) {
                (Ok(Some(stored)), _) => own.contains(&stored.value),
                (_, Some((known, _))) => known == owner,
                (Ok(None), None) => continue,
                (Err(unavailable), None) => {
                    outcome = Err(unavailable.into());
                    continue;
                }
            };
            if is_own {
                return Ok(Ownership::Due(*name));
            }
            outcome = Err(Refusal::UnknownMcpSession);
        }
        outcome
    }

    /// While the store is down, the ownership holds on this node, and a later request writes it.
    pub async fn record(&self, name: SessionName, grant: &Grant) {
        let owner = owner_of(grant);
        let written = self.store.set(&name.in_store(), &hex::encode(owner), Some(LIFETIME)).await;
        self.known.insert(name, (owner, written.ok().map(|()| Instant::now())));
    }

    /// Of two who use an unowned session at once, one gets it.
    pub async fn adopt(&self, name: SessionName, grant: &Grant) {
        let owner = owner_of(grant);
        if !self.may_adopt(owner) {
            return;
        }
        let record = Stored::new(hex::encode(owner), Some(LIFETIME));
        if let Ok(true) = self.store.swap(&name.in_store(), None, Some(&record)).await {
            self.known.insert(name, (owner, Some(Instant::now())));
        }
    }

    fn may_adopt(&self, owner: Digest) -> bool {
        let fresh = || Ok::<_, std::convert::Infallible>(Arc::new(Mutex::new((0, Instant::now()))));
        let Ok(adoptions) = self.adoptions.get_or_insert_with(&owner, fresh);
        let (count, since) = &mut *adoptions.lock();
        if since.elapsed() >= DAY {
            *count = 0;
            *since = Instant::now();
        }
        *count = count.saturating_add(1);
        *count <= ADOPTIONS_PER_DAY
    }

    pub async fn end(&self, name: SessionName) {
        self.known.remove(&name);
        let _ = self.store.delete(&name.in_store()).await;
    }
}
