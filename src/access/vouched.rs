//! A caller whom an authentication hook has let in, with the session that the hook gave it.

use std::sync::Arc;

use serde_json::Value;

use super::Session;
use crate::base::document::{self, Invalid};
use crate::base::hash;
use crate::config::Secret;

/// It is no key: nothing is stored for it but its counters, and its token is good only where the hook says so.
#[derive(Debug)]
pub struct Vouched {
    pub token: Secret,
    /// Names its counters. Tyk's hash would give `user-1` and `user-2` one quota, and one owner of sessions.
    pub(super) id: String,
    /// The API, as a name that no organisation has.
    pub(super) cache_name: String,
    pub(super) session: Arc<str>,
    pub(super) digest: u64,
    /// Until when an `id_extractor` may let the same caller in again.
    pub deadline: i64,
}

impl Vouched {
    pub fn new(api_id: &str, org_id: &str, token: String, document: &Value) -> Result<Self, Invalid> {
        let mut session = Session::read(document)?;
        session.validate()?;
        session.inherit_from(&Session::default());
        session.sluice_identity.clear();
        session.org_id = org_id.to_owned();
        // These differ from one answer to the next, and would have each compiled anew.
        session.rest.clear();
        session.last_updated.clear();
        let session = document::write(&session).to_string();
        let [a, b, c, d, e, f, g, h, ..] = hash::sha256(session.as_bytes());
        Ok(Self {
            id: hex::encode(&hash::sha256(format!("hook {org_id:?} {token}").as_bytes())[..16]),
            token: token.into(),
            cache_name: format!("\0hook {api_id}"),
            digest: u64::from_le_bytes([a, b, c, d, e, f, g, h]),
            session: session.into(),
            deadline: document::member(document, "id_extractor_deadline").and_then(Value::as_f64).unwrap_or_default()
                as i64,
        })
    }
}
