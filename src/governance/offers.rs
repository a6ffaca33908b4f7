//! The tools that each server offers, as the gateway itself last found them listed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::protocol::mcp::{self, Kind, ReadOnlyTools};

/// Nothing goes by an older record.
const LIFETIME: Duration = Duration::from_secs(60);
/// For all records together. One that does not fit serves only the request that asked for it.
const BUDGET: usize = 64 << 20;

/// One item of a server's list, in the server's own bytes.
#[derive(Debug)]
pub struct Listed {
    pub name: String,
    pub definition: Box<[u8]>,
}

#[derive(Debug)]
pub struct Offer {
    pub tools: Vec<Listed>,
    pub read_only_tools: ReadOnlyTools,
    /// Why the server gave no list, in plain words.
    pub failure: Option<String>,
    fetched: Instant,
    size: usize,
    is_unseen_by_pins: AtomicBool,
}

impl Offer {
    pub fn new(listed: Result<Vec<Listed>, String>) -> Self {
        let failure = listed.as_ref().err().cloned();
        let tools = listed.unwrap_or_default();
        let (reading, others): (Vec<_>, Vec<_>) = tools.iter().partition(|tool| mcp::is_read_only(&tool.definition));
        let mut read_only_tools: ReadOnlyTools = reading.iter().map(|tool| tool.name.clone()).collect();
        // A name that is listed twice only reads if both say so.
        for tool in others {
            read_only_tools.remove(&tool.name);
        }
        let size =
            size_of::<Self>() + tools.iter().map(|tool| tool.definition.len() + 2 * tool.name.len()).sum::<usize>();
        Self {
            tools,
            read_only_tools,
            failure,
            fetched: Instant::now(),
            size,
            is_unseen_by_pins: AtomicBool::new(true),
        }
    }

    /// True for the first who asks.
    pub fn take_unseen_by_pins(&self) -> bool {
        self.is_unseen_by_pins.swap(false, Relaxed)
    }

    pub fn age(&self) -> Duration {
        self.fetched.elapsed()
    }
}

/// The serial of the link that fetched a list, since a server may offer each credential another, and the list's kind.
/// Prompts are recorded only to read their shortened names.
pub type OfferKey = (u64, Kind);
#[derive(Default)]
pub struct Offers(Mutex<HashMap<OfferKey, Arc<Offer>>>);

impl Offers {
    pub fn get(&self, key: OfferKey) -> Option<Arc<Offer>> {
        self.0.lock().get(&key).cloned()
    }

    pub fn record(&self, key: OfferKey, offer: &Arc<Offer>) {
        let mut offers = self.0.lock();
        offers.retain(|other, offer| *other != key && offer.age() < LIFETIME);
        if offer.size + offers.values().map(|other| other.size).sum::<usize>() <= BUDGET {
            offers.insert(key, offer.clone());
        }
    }
}
