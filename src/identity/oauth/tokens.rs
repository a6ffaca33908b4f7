//! Storing, listing and revoking tokens. An access token is a key like any other.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{OauthClient, OauthStore};
use crate::access::Session;
use crate::base::{clock, document};
use crate::store::{self, ScoreChange};

/// A code or a token, as Tyk stores it.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct TokenRecord {
    pub client: OauthClient,
    pub access_token: String,
    pub refresh_token: String,
    pub expires_in: u64,
    pub scope: String,
    pub redirect_uri: String,
    pub created_at: String,
    /// A session as JSON, or nothing for the client's policy.
    pub user_data: String,
    pub code_challenge: String,
    pub code_challenge_method: String,
    /// Set when the access token's key is kept for as long as it can be refreshed. If it is gone, it was deleted.
    pub sluice_key_outlasts: bool,
}

impl TokenRecord {
    pub fn new(client: &OauthClient, lifetime: Duration) -> Self {
        Self {
            client: client.clone(),
            expires_in: lifetime.as_secs(),
            created_at: clock::rfc_3339_now(),
            ..Self::default()
        }
    }
}

impl OauthStore<'_> {
    /// Stores an access token as a key that lasts for `key_lifetime`, and its refresh token if it has one.
    pub async fn add_token(self, record: &TokenRecord, session: &Session, key_lifetime: Duration) -> store::Result<()> {
        let key = self.keys.by_token(&record.access_token).await?;
        self.keys.put(&key, session, Some(key_lifetime)).await?;
        self.keep("access", key.id(), record, self.config.oauth_token_expire.get()).await?;
        let listed = ScoreChange::Add(key.id().to_owned(), session.expires);
        self.store.change_scores(&self.name("client-tokens", &record.client.id), listed).await?;
        self.purge_lapsed(&record.client.id).await?;
        if !record.refresh_token.is_empty() {
            self.keep("refresh", &record.refresh_token, record, self.config.oauth_refresh_token_expire.get()).await?;
        }
        // A deletion of the client that came meanwhile may have missed this token.
        if self.client(&record.client.id).await?.is_none() {
            self.delete_access_token(&record.client.id, key.id()).await?;
        }
        Ok(())
    }

    /// The ids of the client's access tokens that have not expired, each with the time when it will.
    pub async fn tokens(self, client: &str) -> store::Result<Vec<(String, i64)>> {
        self.purge_lapsed(client).await?;
        self.store.members_above(&self.name("client-tokens", client), clock::unix_now()).await
    }

    pub async fn purge_lapsed(self, client: &str) -> store::Result<()> {
        let period = match self.config.oauth_token_expired_retain_period {
            ..=0 => self.config.oauth_refresh_token_expire.get().as_secs() as i64,
            period => period,
        };
        self.store
            .change_scores(&self.name("client-tokens", client), ScoreChange::RemoveUpTo(clock::unix_now() - period))
            .await
    }

    /// Takes either kind of token, which takes the other along, and leaves another client's alone.
    pub async fn revoke(self, client: &str, token: &str) -> store::Result<()> {
        let refreshed = self.record("refresh", token).await?.filter(|record| record.client.id == client);
        if refreshed.is_some() {
            self.forget("refresh", token).await?;
        }
        let key = self.keys.by_token(refreshed.as_ref().map_or(token, |record| &record.access_token)).await?;
        match key.session() {
            Some(Ok(session)) if session.oauth_client_id == client => {
                if let Some(record) = self.record("access", key.id()).await? {
                    self.forget("refresh", &record.refresh_token).await?;
                }
                self.delete_access_token(client, key.id()).await
            }
            _ => Ok(()),
        }
    }

    pub async fn revoke_all(self, client: &str) -> store::Result<()> {
        for token in self.store.names(&self.name("refresh", "")).await? {
            self.revoke(client, &token).await?;
        }
        for kind in ["authorize", "authorize-pkce"] {
            for code in self.store.names(&self.name(kind, "")).await? {
                if self.record(kind, &code).await?.is_some_and(|record| record.client.id == client) {
                    self.forget(kind, &code).await?;
                }
            }
        }
        // Also those that are listed as expired, since an operator may have given them more time.
        for (id, _) in self.store.members_above(&self.name("client-tokens", client), 0).await? {
            self.delete_access_token(client, &id).await?;
        }
        Ok(())
    }

    pub async fn delete_access_token(self, client: &str, id: &str) -> store::Result<()> {
        self.keys.delete(&self.keys.by_id(id).await?).await?;
        self.forget("access", id).await?;
        self.store.change_scores(&self.name("client-tokens", client), ScoreChange::Remove(id.to_owned())).await
    }

    pub async fn record(self, kind: &str, id: &str) -> store::Result<Option<TokenRecord>> {
        let stored = self.store.get(&self.name(kind, id)).await?;
        Ok(stored.and_then(|stored| document::read(&document::parse(stored.value.as_bytes()).ok()?).ok()))
    }

    pub async fn keep(self, kind: &str, id: &str, record: &TokenRecord, lifetime: Duration) -> store::Result<()> {
        self.store.set(&self.name(kind, id), &document::write(record).to_string(), Some(lifetime)).await
    }

    /// True for only one of several nodes that try at once, which is what makes a code work once.
    pub async fn forget(self, kind: &str, id: &str) -> store::Result<bool> {
        self.store.delete(&self.name(kind, id)).await
    }

    pub fn name(self, kind: &str, id: &str) -> String {
        format!("oauth-data.{}.oauth-{kind}.{id}", self.api_id)
    }
}
