//! The token endpoint: what a client can exchange for an access token.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::{Error, Form, OauthEndpoints};
use crate::access::{Password, Session};
use crate::base::{document, hash};
use crate::config::Secret;
use crate::identity::auth;
use crate::identity::oauth::{OauthClient, TokenRecord};
use crate::refusal::Refusal;

const INVALID_GRANT: Error =
    Error::Oauth("invalid_grant", "The grant is invalid, expired or used, or it belongs to another client.");

impl OauthEndpoints<'_> {
    pub(super) async fn redeem(self, client: &OauthClient, form: &Form) -> Result<Value, Error> {
        let allows = |grant: &str| self.server.flows.allowed_access_types.iter().any(|allowed| allowed == grant);
        let grant = form.get("grant_type");
        let fresh = || TokenRecord { scope: form.get("scope").to_owned(), ..TokenRecord::new(client, Duration::ZERO) };
        let (session, record) = match Some(grant).filter(|grant| allows(grant)) {
            Some("authorization_code") => self.redeem_code(client, form).await?,
            Some("refresh_token") => self.redeem_refresh_token(client, form).await?,
            Some("password") => (self.session_of_user(client, form).await?, fresh()),
            Some("client_credentials") => {
                (Session { sluice_identity: format!("client:{}", client.id), ..self.session(client, "")? }, fresh())
            }
            _ => return Err(Error::Oauth("unsupported_grant_type", "This API does not allow the grant_type.")),
        };
        let answer = self.issue(session, &record, grant != "client_credentials" && allows("refresh_token")).await?;

        if let Some((url, secret)) = &self.server.listener {
            let text = |name| answer[name].as_str().unwrap_or_default();
            let news = json!({
                "auth_code": form.get("code"), "new_oauth_token": text("access_token"),
                "refresh_token": text("refresh_token"), "old_refresh_token": form.get("refresh_token"),
                "notification_type": if grant == "refresh_token" { "refresh" } else { "new" },
            });
            self.gateway.events.post(url.clone(), ("x-tyk-shared-secret", secret), news);
        }
        Ok(answer)
    }

    /// The session that a token starts from: the login page's `key_rules`, or else the client's policy.
    pub(super) fn session(self, client: &OauthClient, key_rules: &str) -> Result<Session, Error> {
        let by_policy = || Session { apply_policies: vec![client.policyid.clone()], ..Session::default() };
        let mut session = match (key_rules, client.policyid.as_str()) {
            ("", "") => {
                return Err(Error::Oauth("invalid_request", "The client has no policy, and no key_rules were given."));
            }
            ("", _) => Ok(by_policy()),
            _ => document::parse(key_rules.as_bytes()).and_then(|rules| Session::read(&rules)),
        }
        .and_then(|session| {
            session
                .validate()
                .and(session.enforced(&self.gateway.snapshot().policies, &self.gateway.config))
                .map(|_| session)
        })
        .map_err(|invalid| Refusal::bad_request(format!("The token's rules cannot be used: {invalid}")))?;

        if session.org_id.is_empty() {
            session.org_id.clone_from(&self.api.org_id);
        }
        session.oauth_client_id.clone_from(&client.id);
        session.meta_data.extend(client.meta_data.as_object().cloned().unwrap_or_default());
        Ok(session)
    }

    async fn redeem_code(self, client: &OauthClient, form: &Form) -> Result<(Session, TokenRecord), Error> {
        let verifier = form.get("code_verifier");
        let kind = if verifier.is_empty() { "authorize" } else { "authorize-pkce" };
        let record = self
            .store
            .record(kind, form.get("code"))
            .await?
            .filter(|record| record.client.id == client.id)
            .ok_or(INVALID_GRANT)?;
        let challenge = match record.code_challenge_method.as_str() {
            "S256" => BASE64_URL_SAFE_NO_PAD.encode(hash::sha256(verifier.as_bytes())),
            _ => verifier.to_owned(),
        };
        let is_verified = (verifier.is_empty() && record.code_challenge.is_empty())
            || Secret::from(challenge).matches(record.code_challenge.as_bytes());
        let redirect = client.redirect(form.get("redirect_uri"), &self.gateway.config);
        // A wrong verifier uses the code up, so that verifiers cannot be guessed.
        if !(self.store.forget(kind, form.get("code")).await?
            && is_verified
            && redirect.is_some_and(|uri| record.redirect_uri.parse() == Ok(uri)))
        {
            return Err(INVALID_GRANT);
        }
        Ok((self.session(client, &record.user_data)?, record))
    }

    /// The new token takes over from the old one as that is now, so that a refresh undoes no operator's change.
    async fn redeem_refresh_token(self, client: &OauthClient, form: &Form) -> Result<(Session, TokenRecord), Error> {
        let token = form.get("refresh_token");
        let record = self
            .store
            .record("refresh", token)
            .await?
            .filter(|record| record.client.id == client.id)
            .ok_or(INVALID_GRANT)?;
        if !form
            .get("scope")
            .split_whitespace()
            .all(|scope| record.scope.split([' ', ',']).any(|granted| granted == scope))
        {
            return Err(Error::Oauth("invalid_scope", "The scope is wider than the one that was granted."));
        }
        let old = self.gateway.keys.by_token(&record.access_token).await?;
        let session = self.session(client, old.stored.as_ref().map_or(&record.user_data, |stored| &stored.value))?;
        if session.is_inactive || !self.store.forget("refresh", token).await? {
            return Err(INVALID_GRANT);
        }
        self.store.delete_access_token(&client.id, old.id()).await?;
        Ok((session, record))
    }

    async fn session_of_user(self, client: &OauthClient, form: &Form) -> Result<Session, Error> {
        let policies = self.gateway.snapshot().policies.clone();
        let user =
            match self.gateway.keys.grant(form.get("username"), &self.api.org_id, &policies, Instant::now()).await {
                Err(Refusal::StoreDown) => return Err(Refusal::StoreDown.into()),
                user => user.ok().filter(|user| user.check_validity().is_ok()).ok_or(INVALID_GRANT)?,
            };
        if !auth::check_password(&self.api.id, &user, form.get("password").to_owned(), Duration::ZERO).await {
            return Err(INVALID_GRANT);
        }
        let session = user.stored_session().ok_or(INVALID_GRANT)?;
        let session =
            Session { basic_auth_data: Password::default(), sluice_identity: user.identity.clone(), ..session };
        self.session(client, &document::write(&session).to_string())
    }
}
