//! When a request came, from where, and under which id.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use http::HeaderValue;
use http::header::HeaderMap;
use pingora::protocols::http::ServerSession;

use crate::base::network::Network;
use crate::definition::Api;
use crate::protocol::http::headers::REQUEST_ID;
use crate::traffic;

const NO_ID: HeaderValue = HeaderValue::from_static("");

#[derive(Clone)]
pub struct Arrival {
    started: Instant,
    id: HeaderValue,
    client: IpAddr,
    /// For a request of a batch: the only API that it may reach.
    batch_api: Option<Arc<Api>>,
}

impl Default for Arrival {
    fn default() -> Self {
        Self { started: Instant::now(), id: NO_ID, client: Ipv4Addr::UNSPECIFIED.into(), batch_api: None }
    }
}

impl Arrival {
    pub(super) fn in_batch(api: Arc<Api>) -> Self {
        Self { batch_api: Some(api), ..Self::default() }
    }

    /// Takes the id and the client's address from the request's header.
    pub fn read(&mut self, session: &ServerSession, trusted_proxies: &[Network]) {
        self.id = given_id(&session.req_header().headers).unwrap_or_else(fresh_id);
        self.client = traffic::client_address(session, trusted_proxies);
    }

    pub fn started(&self) -> Instant {
        self.started
    }

    pub fn id(&self) -> &HeaderValue {
        &self.id
    }

    pub fn id_text(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub fn client(&self) -> IpAddr {
        self.client
    }

    pub fn is_in_batch(&self) -> bool {
        self.batch_api.is_some()
    }

    pub fn may_reach(&self, api: &Api) -> bool {
        self.batch_api.as_ref().is_none_or(|own| own.id == api.id)
    }
}

fn given_id(headers: &HeaderMap) -> Option<HeaderValue> {
    let id = headers.get(REQUEST_ID)?;
    let is_plain = (1..=128).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic);
    is_plain.then(|| id.clone())
}

/// A random number for the process, and a count. Cheaper than asking the system for randomness each time.
fn fresh_id() -> HeaderValue {
    static PROCESS: LazyLock<u128> = LazyLock::new(|| uuid::Uuid::new_v4().as_u128());
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let number = PROCESS.wrapping_add(COUNT.fetch_add(1, Relaxed).into());
    let mut digits = [0; 32];
    let _ = hex::encode_to_slice(number.to_be_bytes(), &mut digits);
    HeaderValue::from_bytes(&digits).unwrap_or(NO_ID)
}
