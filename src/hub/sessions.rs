//! The sessions that clients have with the gateway itself. They are in the store, so that any node can go on with one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::error::RecvError;

use super::party::{Hello, Party};
use crate::access::{CachedDocument, DocumentStore};
use crate::base::{clock, document, hash};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::refusal::Refusal;
use crate::store::{self, Stored};

/// A session that lies unused for about this long is forgotten.
pub const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
const RENEWAL_INTERVAL: i64 = 24 * 3600;
/// Past this many of one identity, its oldest is ended.
const MAX_SESSIONS: usize = 1000;

#[derive(Deserialize, Serialize)]
struct Record {
    hello: Hello,
    renewed: i64,
}

pub struct Session(Record);

impl CachedDocument for Session {
    const PREFIX: &str = "sluice-hub-session.";
    const KEEPS_ABSENCE: bool = false;
    const LIFETIME: Option<Duration> = Some(LIFETIME);

    fn compile(text: &str, _: &Config) -> Option<Self> {
        document::read(&document::parse(text.as_bytes()).ok()?).ok().map(Self)
    }
}

pub struct Sessions(Arc<DocumentStore<Session>>);

/// The identity and the API are part of it, so the same id is no session to any other.
pub fn name_of(identity: &str, api_id: &str, session_id: &[u8]) -> String {
    hex::encode(&hash::sha256(&[identity.as_bytes(), api_id.as_bytes(), session_id].join(&0))[..16])
}

impl Sessions {
    /// Starts following other nodes' notices on the current runtime.
    pub fn start(gateway: &Gateway) -> Self {
        let documents = Arc::new(DocumentStore::new(gateway.store.clone(), gateway.config.clone()));
        let mut notices = gateway.store.notices();
        let cached = documents.clone();
        tokio::spawn(async move {
            loop {
                match notices.recv().await {
                    Ok(notice) => cached.on_notice(&notice),
                    Err(RecvError::Lagged(_)) => cached.on_notice(&store::Notice::Gap),
                    Err(RecvError::Closed) => return,
                }
            }
        });
        Self(documents)
    }
    pub async fn open(&self, party: &Party) -> store::Result<()> {
        self.write(&party.name, &party.hello).await?;
        let mut surplus = Vec::new();
        let enter = |old: Option<&Stored>| {
            let mut names: Vec<_> = std::iter::once(&*party.name)
                .chain(old.into_iter().flat_map(|old| old.value.split_whitespace()))
                .collect();
            surplus = names.split_off(names.len().min(MAX_SESSIONS)).into_iter().map(String::from).collect();
            Some(Stored::new(names.join(" "), Some(LIFETIME)))
        };
        self.0.store.update(&roster_of(party), enter).await?;
        for name in surplus {
            self.0.delete(&name).await?;
        }
        Ok(())
    }

    pub async fn find(&self, name: &str, now: Instant) -> Result<Hello, Refusal> {
        let session = self.0.get(name, now).await?.ok_or(Refusal::UnknownMcpSession)?;
        let Record { hello, renewed } = &session.0;
        if clock::unix_now() - renewed > RENEWAL_INTERVAL {
            // A store that is down is tried again by the next request.
            let _ = Box::pin(self.write(name, hello)).await;
        }
        Ok(hello.clone())
    }

    pub async fn end(&self, party: &Party) -> store::Result<()> {
        self.0.delete(&party.name).await?;
        let leave = |old: Option<&Stored>| {
            let others: Vec<_> = old?.value.split_whitespace().filter(|name| *name != &*party.name).collect();
            Some(Stored::new(others.join(" "), Some(LIFETIME)))
        };
        self.0.store.update(&roster_of(party), leave).await.map(drop)
    }

    async fn write(&self, name: &str, hello: &Hello) -> store::Result<()> {
        self.0
            .put(name, &document::write(&Record { hello: hello.clone(), renewed: clock::unix_now() }).to_string())
            .await
    }
}

/// Lists an identity's sessions, the latest first.
fn roster_of(party: &Party) -> String {
    format!("sluice-hub-sessions.{}", name_of(&party.identity, "", b""))
}
