//! Host names, looked up off the proxy's threads and again as they age.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures::future::BoxFuture;
use quick_cache::sync::Cache;
use tokio::sync::Mutex;

use super::Target;
use crate::refusal::Refusal;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// After a failure, how long until the name is looked up again.
const RETRY_AFTER: Duration = Duration::from_secs(1);

type Lookup = Arc<dyn Fn(String) -> BoxFuture<'static, io::Result<Vec<IpAddr>>> + Send + Sync>;

pub struct Resolver {
    names: Cache<String, Arc<Name>>,
    ttl: Duration,
    lookup: Lookup,
}

#[derive(Default)]
struct Name {
    known: ArcSwapOption<Addresses>,
    /// Held during a lookup, so that there is one at a time.
    lookup: Arc<Mutex<()>>,
    /// Which address is in use. It moves on when one cannot be reached.
    rotation: AtomicUsize,
}

struct Addresses {
    addresses: Vec<IpAddr>,
    until: Instant,
}

impl Resolver {
    pub fn new(ttl: Duration) -> Self {
        let system = |host: String| -> BoxFuture<'static, _> {
            Box::pin(async { Ok(tokio::net::lookup_host((host, 0)).await?.map(|address| address.ip()).collect()) })
        };
        Self { names: Cache::new(4096), ttl, lookup: Arc::new(system) }
    }

    /// Waits only for a name that has no known address. An aged one is used while it is looked up again.
    pub async fn address(&self, target: &Target) -> Result<SocketAddr, Refusal> {
        if let Some(ip) = target.ip {
            return Ok(SocketAddr::new(ip, target.port));
        }
        let Ok(name) =
            self.names.get_or_insert_with(&target.host, || Ok::<_, std::convert::Infallible>(Arc::default()));
        if name.known.load().as_ref().is_none_or(|known| Instant::now() >= known.until)
            && let Ok(guard) = name.lookup.clone().try_lock_owned()
        {
            let name = name.clone();
            let host = target.host.clone();
            let ttl = self.ttl;
            let lookup = self.lookup.clone();
            tokio::spawn(async move {
                name.refresh(&host, lookup(host.clone()).await, ttl);
                drop(guard);
            });
        }
        if name.current().is_none() {
            let _ = tokio::time::timeout(LOOKUP_TIMEOUT, name.lookup.lock()).await;
        }
        name.current().map(|ip| SocketAddr::new(ip, target.port)).ok_or(Refusal::UpstreamUnresolved)
    }

    /// Moves on from an address that could not be reached. Returns whether there is another to try.
    pub fn avoid(&self, target: &Target, failed: IpAddr) -> bool {
        let Some(name) = self.names.get(&target.host) else { return false };
        if name.current() == Some(failed) {
            name.rotation.fetch_add(1, Relaxed);
        }
        name.current() != Some(failed)
    }
}

impl Name {
    fn current(&self) -> Option<IpAddr> {
        let known = self.known.load();
        let addresses = &known.as_ref()?.addresses;
        addresses.get(self.rotation.load(Relaxed).checked_rem(addresses.len())?).copied()
    }

    /// A failed lookup leaves the last addresses in use.
    fn refresh(&self, host: &str, found: io::Result<Vec<IpAddr>>, ttl: Duration) {
        let (addresses, lasts) = found.map(|addresses| (addresses, ttl)).unwrap_or_else(|error| {
            tracing::warn!(host, %error, "could not look up an upstream");
            (self.known.load().as_ref().map_or_else(Vec::new, |known| known.addresses.clone()), RETRY_AFTER)
        });
        self.known.store(Some(Arc::new(Addresses { addresses, until: Instant::now() + lasts })));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn follows_a_name_as_it_changes_and_outlasts_a_failed_lookup() {
        let [first, second, third] = [1, 2, 3].map(|last| IpAddr::from([127, 0, 0, last]));
        let answers =
            parking_lot::Mutex::new(vec![Err(io::Error::other("down")), Ok(vec![second, third]), Ok(vec![first])]);
        let lookup = move |_| -> BoxFuture<'static, _> { Box::pin(std::future::ready(answers.lock().pop().unwrap())) };
        let resolver = Resolver { lookup: Arc::new(lookup), ..Resolver::new(Duration::ZERO) };
        let target = Target::parse("http://upstream.test").unwrap();

        let mut seen = Vec::new();
        for _ in 0..4 {
            seen.push(resolver.address(&target).await.unwrap().ip());
            tokio::task::yield_now().await;
        }
        assert_eq!(seen, [first, first, second, second]);
        assert!(resolver.avoid(&target, second));
        assert_eq!(resolver.address(&target).await.unwrap().ip(), third);
    }
}
