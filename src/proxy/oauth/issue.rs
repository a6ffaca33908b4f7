//! Makes an access token of a session that has been granted.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Error, OauthEndpoints};
use crate::access::{self, Session};
use crate::base::{clock, document, hash};
use crate::identity::oauth::TokenRecord;
use crate::refusal::Refusal;

impl OauthEndpoints<'_> {
    /// Returns the token endpoint's answer.
    pub(super) async fn issue(
        self,
        mut session: Session,
        granted: &TokenRecord,
        is_refreshable: bool,
    ) -> Result<Value, Error> {
        let config = &self.gateway.config;
        let snapshot = self.gateway.snapshot();
        let lifetime = config.oauth_token_expire.get();
        session.expires = clock::unix_now() + lifetime.as_secs() as i64;
        session.date_created = clock::rfc_3339_now();
        session.last_updated = clock::unix_now().to_string();
        if session.sluice_identity.is_empty() {
            session.sluice_identity = hash::random_id();
        }
        let effective = access::merge(session.clone(), &snapshot.policies).map_err(|_| Refusal::UnusableKey)?;
        if let Some(shorter) = snapshot.lifetime_of(&effective, config).filter(|own| *own < lifetime) {
            session.expires = clock::unix_now() + shorter.as_secs() as i64;
        }
        let record = TokenRecord {
            access_token: access::mint(&session.org_id, None, config),
            refresh_token: if is_refreshable { hash::random_id() + &hash::random_id() } else { String::new() },
            scope: granted.scope.clone(),
            redirect_uri: granted.redirect_uri.clone(),
            user_data: document::write(&session).to_string(),
            sluice_key_outlasts: true,
            ..TokenRecord::new(&granted.client, lifetime)
        };

        // A refresh starts from the key, so that stays for as long. Otherwise it stays to be told apart from an unknown one.
        let least = if is_refreshable { lifetime + config.oauth_refresh_token_expire.get() } else { Duration::ZERO };
        let key_lifetime = snapshot.lifetime_of(&effective, config).unwrap_or(2 * lifetime).max(least);
        self.store.add_token(&record, &session, key_lifetime).await?;
        let mut answer =
            json!({ "access_token": record.access_token, "token_type": "bearer", "expires_in": record.expires_in });
        if is_refreshable {
            answer["refresh_token"] = record.refresh_token.into();
        }
        if !record.scope.is_empty() {
            answer["scope"] = record.scope.into();
        }
        Ok(answer)
    }
}
