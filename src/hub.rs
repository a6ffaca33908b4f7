//! The gateway as an MCP client of its servers, and as the one server that stands for them all.
//!
//! A client's [`Request`] belongs to a [`party`]. Each party has a [`link`] to each of its servers, which holds one
//! [`connection`] at a time, over [`streamable`] HTTP, a [`duplex`] stream or a [`rest`] API.

mod connection;
mod duplex;
mod failure;
mod forward;
mod http_client;
mod link;
mod listen;
mod listing;
mod lookup;
mod members;
mod merge;
mod names;
mod party;
mod questions;
mod request;
mod rest;
mod results;
mod sessions;
mod streamable;

use std::sync::Arc;

use quick_cache::sync::Cache;

use crate::access::values::KeyValues;
use crate::definition::Api;
use crate::gateway::Gateway;
use crate::refusal::Refusal;
pub use duplex::reaper;
pub use failure::Failure;
use http_client::HttpClient;
use link::{Endpoint, Link};
pub use lookup::Inventory;
use party::Party;
pub use request::{Outlet, Reply, Request};

/// Past this many, the one that is least used is closed, and opened again when it is needed.
const MAX_LINKS: usize = 20_000;

pub struct Hub {
    pub gateway: Arc<Gateway>,
    transports: Arc<Transports>,
    sessions: sessions::Sessions,
    parked: questions::ParkedCalls,
    /// By the party's name and the API's id.
    links: Cache<(Arc<str>, String), Arc<Link>>,
}

/// The means of reaching servers, which all links share.
struct Transports {
    gateway: Arc<Gateway>,
    http: HttpClient,
    duplexes: duplex::Pool,
}

impl Hub {
    pub fn new(gateway: Arc<Gateway>) -> Arc<Self> {
        let transports = Arc::new(Transports {
            gateway: gateway.clone(),
            http: HttpClient::default(),
            duplexes: Default::default(),
        });
        Arc::new(Self {
            sessions: sessions::Sessions::start(&gateway),
            parked: Default::default(),
            gateway,
            transports,
            links: Cache::new(MAX_LINKS),
        })
    }

    /// Counts and logs a failure, and says it to the caller.
    fn report(&self, api: &Api, failure: &Failure) -> Refusal {
        api.metrics.upstream_failed(if matches!(failure, Failure::Silent(_)) { "timeout" } else { "exchange" });
        tracing::warn!(server = api.id, reason = failure.to_string(), "a server failed");
        api.note_failure(|| failure.for_operators().to_string());
        failure.naming(api)
    }

    /// `values` are those of the caller's key.
    fn link(&self, party: &Arc<Party>, api: &Arc<Api>, values: &KeyValues) -> Result<Arc<Link>, Refusal> {
        let name = (party.name.clone(), api.id.clone());
        let known = self.links.get(&name);
        if let Some(link) = known.as_ref().filter(|link| link.endpoint.is_for(api, values)) {
            return Ok(link.clone());
        }
        let fresh = || Ok(Link::new(Endpoint::new(&self.transports, party, api, values)?));
        if known.is_some() {
            self.links.remove_if(&name, |link| !link.endpoint.is_for(api, values));
        }
        self.links.get_or_insert_with(&name, fresh)
    }
}
