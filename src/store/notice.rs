//! What nodes tell each other, in the form of Tyk's cluster notifications.

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::base::hash::{self, HashFunction};
use crate::config::Config;

/// Go's number for SHA-256.
const SHA_256: u8 = 5;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Notice {
    /// The sessions, or other cached documents, with these ids have changed or are gone.
    KeysChanged(Vec<String>),
    Reload,
    /// This API's cached responses are void.
    ForgetResponses(String),
    /// So are the identity providers' keys, for this API or for all.
    ForgetProviderKeys(Option<String>),
    /// Notices may have been missed. Never sent to another node.
    Gap,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
struct Envelope {
    command: String,
    payload: String,
    signature: String,
    algorithm: u8,
    /// Lets a node skip its own notices. Tyk ignores it.
    sluice_node: String,
}

/// Writes and reads one process's notices.
pub struct Codec {
    node: String,
    node_secret: String,
    accepts_unsigned: bool,
}

impl Codec {
    pub fn new(config: &Config) -> Self {
        let node_secret = config.node_secret.expose().to_owned();
        Self { node: hash::random_id(), node_secret, accepts_unsigned: config.allow_insecure_configs }
    }

    pub fn unkeyed() -> Self {
        Self::new(&Config::default())
    }

    pub fn encode(&self, notice: &Notice) -> String {
        let (command, payload) = match notice {
            Notice::KeysChanged(ids) => ("KeySpaceUpdateNotification", ids.join(",")),
            Notice::ForgetResponses(api) => ("DeleteAPICache", api.clone()),
            Notice::ForgetProviderKeys(api) => ("InvalidateJWKSCacheForAPI", api.clone().unwrap_or_default()),
            Notice::Reload | Notice::Gap => ("GroupReload", String::new()),
        };
        let signature = self.sign(command, &payload);
        let envelope = Envelope {
            command: command.into(),
            payload,
            signature,
            algorithm: SHA_256,
            sluice_node: self.node.clone(),
        };
        crate::base::document::write(&envelope).to_string()
    }

    /// `None` for this node's own notices, and for those that do not concern Sluice.
    pub fn decode(&self, text: &[u8]) -> Option<Notice> {
        let envelope =
            serde_json::from_slice::<Envelope>(text).ok().filter(|envelope| envelope.sluice_node != self.node)?;
        let notice = match envelope.command.as_str() {
            // Reading a key again is always safe, so a wrong signature must not keep a deleted one alive.
            "KeySpaceUpdateNotification" => return Some(Notice::KeysChanged(ids(&envelope.payload))),
            "GroupReload" | "ApiUpdated" | "ApiAdded" | "ApiRemoved" | "PolicyChanged" => Notice::Reload,
            "DeleteAPICache" => Notice::ForgetResponses(envelope.payload.clone()),
            "InvalidateJWKSCacheForAPI" => {
                Notice::ForgetProviderKeys(Some(envelope.payload.clone()).filter(|api| !api.is_empty()))
            }
            _ => return None,
        };
        let is_signed = self.sign(&envelope.command, &envelope.payload).as_bytes().ct_eq(envelope.signature.as_bytes());
        if !bool::from(is_signed) && !self.accepts_unsigned {
            tracing::warn!(command = envelope.command, "ignored a notice that was not signed with this node_secret");
            return None;
        }
        Some(notice)
    }

    fn sign(&self, command: &str, payload: &str) -> String {
        HashFunction::Sha256.hex(&format!("{command}{payload}{}", self.node_secret))
    }
}

/// A payload lists `id` or `id:detail`, with commas between. An unhashed key may itself hold either sign.
fn ids(payload: &str) -> Vec<String> {
    let listed = payload.split(',').flat_map(|entry| [entry, entry.split_once(':').map_or(entry, |(id, _)| id)]);
    let mut ids: Vec<_> = std::iter::once(payload).chain(listed).map(str::to_owned).collect();
    ids.dedup();
    ids
}
