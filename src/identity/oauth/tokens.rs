//! Issuing, listing and revoking tokens. An access token is a key like any other.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Error, OauthClient, Server};
use crate::access::{self, Session};
use crate::base::{clock, document, hash};
use crate::refusal::Refusal;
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

impl Server<'_> {
    /// Returns the token endpoint's answer.
    pub(super) async fn issue(
        self,
        mut session: Session,
        granted: &TokenRecord,
        is_refreshable: bool,
    ) -> Result<Value, Error> {
        let (gateway, config, snapshot) = (self.gateway, &self.gateway.config, self.gateway.snapshot());
        let (lifetime, refresh_lifetime) = (config.oauth_token_expire.get(), config.oauth_refresh_token_expire.get());
        session.expires = clock::unix_now() + lifetime.as_secs() as i64;
        (session.date_created, session.last_updated) = (clock::rfc_3339_now(), clock::unix_now().to_string());
        if session.sluice_identity.is_empty() {
            session.sluice_identity = hash::random_id();
        }
        let effective = access::merge(session.clone(), &snapshot.policies).map_err(|_| Refusal::UnusableKey)?;
        let record = TokenRecord {
            access_token: access::mint(&session.org_id, None, config),
            refresh_token: if is_refreshable { hash::random_id() + &hash::random_id() } else { String::new() },
            scope: granted.scope.clone(),
            redirect_uri: granted.redirect_uri.clone(),
            user_data: document::write(&session).to_string(),
            ..TokenRecord::new(&granted.client, lifetime)
        };

        // The key stays for as long as it can be refreshed, and no longer unless the API says so.
        let key = gateway.keys.by_token(&record.access_token).await?;
        gateway
            .keys
            .save(&key, &session, snapshot.lifetime_of(&effective, config).or(Some(lifetime + refresh_lifetime)))
            .await?;
        self.keep("access", key.id(), &record, lifetime).await?;
        gateway
            .store
            .change_scores(
                &self.name("client-tokens", &record.client.id),
                ScoreChange::Add(key.id().to_owned(), session.expires),
            )
            .await?;
        self.purge_lapsed(&record.client.id).await?;

        let mut answer =
            json!({ "access_token": record.access_token, "token_type": "bearer", "expires_in": record.expires_in });
        if is_refreshable {
            self.keep("refresh", &record.refresh_token, &record, refresh_lifetime).await?;
            answer["refresh_token"] = record.refresh_token.into();
        }
        if !record.scope.is_empty() {
            answer["scope"] = record.scope.into();
        }
        Ok(answer)
    }

    /// The ids of the client's access tokens that have not expired, each with the time when it will.
    pub async fn tokens(self, client: &str) -> store::Result<Vec<(String, i64)>> {
        self.purge_lapsed(client).await?;
        self.gateway.store.members_above(&self.name("client-tokens", client), clock::unix_now()).await
    }

    /// Without `oauth_token_expired_retain_period`, expired tokens stay on the list for good.
    pub async fn purge_lapsed(self, client: &str) -> store::Result<()> {
        match self.gateway.config.oauth_token_expired_retain_period {
            ..=0 => Ok(()),
            period => {
                self.gateway
                    .store
                    .change_scores(
                        &self.name("client-tokens", client),
                        ScoreChange::RemoveUpTo(clock::unix_now() - period),
                    )
                    .await
            }
        }
    }

    /// Takes either kind of token, and leaves another client's alone. A refresh token takes its access token along.
    pub async fn revoke(self, client: &str, token: &str) -> store::Result<()> {
        let refreshed = self.record("refresh", token).await?.filter(|record| record.client.id == client);
        if refreshed.is_some() {
            self.forget("refresh", token).await?;
        }
        let key = self.gateway.keys.by_token(refreshed.as_ref().map_or(token, |record| &record.access_token)).await?;
        match key.session() {
            Some(Ok(session)) if session.oauth_client_id == client => self.delete_access_token(client, key.id()).await,
            _ => Ok(()),
        }
    }

    pub async fn revoke_all(self, client: &str) -> store::Result<()> {
        for token in self.gateway.store.names(&self.name("refresh", "")).await? {
            self.revoke(client, &token).await?;
        }
        for (id, _) in self.tokens(client).await? {
            self.delete_access_token(client, &id).await?;
        }
        Ok(())
    }

    pub(super) async fn delete_access_token(self, client: &str, id: &str) -> store::Result<()> {
        self.gateway.keys.delete(&self.gateway.keys.by_id(id).await?).await?;
        self.forget("access", id).await?;
        self.gateway.store.change_scores(&self.name("client-tokens", client), ScoreChange::Remove(id.to_owned())).await
    }

    pub(super) async fn record(self, kind: &str, id: &str) -> store::Result<Option<TokenRecord>> {
        let stored = self.gateway.store.get(&self.name(kind, id)).await?;
        Ok(stored.and_then(|stored| document::read(&document::parse(stored.value.as_bytes()).ok()?).ok()))
    }

    pub(super) async fn keep(
        self,
        kind: &str,
        id: &str,
        record: &TokenRecord,
        lifetime: Duration,
    ) -> store::Result<()> {
        self.gateway.store.set(&self.name(kind, id), &document::write(record).to_string(), Some(lifetime)).await
    }

    /// True for only one of several nodes that try at once, which is what makes a code work once.
    pub async fn forget(self, kind: &str, id: &str) -> store::Result<bool> {
        self.gateway.store.delete(&self.name(kind, id)).await
    }

    pub(super) fn name(self, kind: &str, id: &str) -> String {
        format!("oauth-data.{}.oauth-{kind}.{id}", self.api.id)
    }
}
