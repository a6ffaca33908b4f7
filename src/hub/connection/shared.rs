//! A server's session, written down so that the client's next request finds it on any node.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{Connection, Wire};
use crate::base::{document, hash};
use crate::hub::link::Endpoint;
use crate::hub::sessions;
use crate::hub::streamable::Streamable;
use crate::store::Stored;

impl Connection {
    /// The session that some node has opened for the same client. `http` is without one.
    pub(super) async fn resume(http: &Streamable) -> Option<Arc<Self>> {
        let endpoint = &http.endpoint;
        let stored = endpoint.transports.gateway.store.get(&record_name(endpoint)?).await.ok()??;
        let mut record = document::parse(stored.value.as_bytes()).ok()?;
        let header = |name: &str| record[name].as_str().and_then(|text| text.parse().ok());
        let http = Streamable { session_id: Some(header("session_id")?), revision: header("revision"), ..http.clone() };
        Some(Self::new(endpoint, Wire::Http(http), false, json!({ "capabilities": record["capabilities"].take() })))
    }

    /// Of two nodes that open a session at once, both go on with the first. Without the store, it is this node's alone.
    pub(super) async fn share(self: Arc<Self>) -> Arc<Self> {
        let (Some((name, record)), Wire::Http(http)) = (self.record(), &self.wire) else { return self };
        let stored = Stored::new(record, Some(sessions::LIFETIME));
        if let Ok(false) = self.endpoint.transports.gateway.store.swap(&name, None, Some(&stored)).await
            && let Some(first) = Self::resume(http).await
        {
            http.end_session().await;
            return first;
        }
        self
    }

    /// For a session that the server no longer knows. Another node may have replaced it already.
    pub async fn forget(&self) {
        if let Some((name, record)) = self.record() {
            let _ = self.endpoint.transports.gateway.store.swap(&name, Some(&record), None).await;
        }
        self.is_closed.store(true, std::sync::atomic::Ordering::Relaxed);
    }

    pub async fn end(&self) {
        self.forget().await;
        match &self.wire {
            Wire::Http(http) => http.end_session().await,
            Wire::Duplex(duplex) => duplex.close(),
            Wire::Rest(_) => {}
        }
    }

    fn record(&self) -> Option<(String, String)> {
        let Wire::Http(Streamable { session_id: Some(id), revision, .. }) = &self.wire else { return None };
        let revision = revision.as_ref().and_then(|revision| revision.to_str().ok());
        let capabilities: &Value = &self.greeting["capabilities"];
        let record = json!({ "session_id": id.to_str().ok()?, "revision": revision, "capabilities": capabilities });
        Some((record_name(&self.endpoint)?, record.to_string()))
    }
}

fn record_name(endpoint: &Endpoint) -> Option<String> {
    let server = endpoint.api.server.as_ref().filter(|_| endpoint.party.is_session)?;
    let parts =
        [endpoint.party.name.as_bytes(), &server.digest, document::write(&endpoint.values).to_string().as_bytes()]
            .concat();
    Some(format!("sluice-hub-link.{}", hex::encode(&hash::sha256(&parts)[..16])))
}
