//! The token endpoint: what a client can exchange for an access token.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::{Error, Form, OauthEndpoints};
use crate::access::{self, KeyRecord, Password, Session};
use crate::base::{clock, document, hash};
use crate::config::Secret;
use crate::identity::auth;
use crate::identity::oauth::{OauthClient, TokenRecord};
use crate::refusal::Refusal;
use crate::store::{self, Unavailable};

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
        session.inherit_from(&Session::default());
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
        let mut is_spent = false;
        for _ in 0..store::MAX_ATTEMPTS {
            let old = self.gateway.keys.by_token(&record.access_token).await?;
            let session = self.successor(client, &record, &old).await?;
            if !is_spent && !self.store.forget("refresh", token).await? {
                return Err(INVALID_GRANT);
            }
            is_spent = true;
            if self.gateway.keys.take(&old).await? {
                self.store.delete_access_token(&client.id, old.id()).await?;
                return Ok((session, record));
            }
        }
        Err(Unavailable::contended().into())
    }

    /// The session that follows the access token in `old`.
    async fn successor(self, client: &OauthClient, record: &TokenRecord, old: &KeyRecord) -> Result<Session, Error> {
        let text = match &old.stored {
            Some(stored) => &stored.value,
            None if self.has_lapsed(record) => &record.user_data,
            None => return Err(INVALID_GRANT),
        };
        let mut session = self.session(client, text)?;
        let before: Session = document::parse(text.as_bytes()).and_then(|old| document::read(&old)).unwrap_or_default();
        session.inherit_from(&before);
        session.sluice_counters = before.counter_id(old.id()).to_owned();
        if session.is_inactive {
            return Err(INVALID_GRANT);
        }
        if !session.sluice_user.is_empty() {
            let user = self.gateway.keys.by_id(&session.sluice_user).await?.session().and_then(Result::ok);
            let user = user.filter(|user| password_digest(user) == session.sluice_user_password);
            let user =
                user.and_then(|user| self.gateway.keys.try_out("", user, &self.gateway.snapshot().policies).ok());
            if user.is_none_or(|user| user.check_validity().is_err()) {
                return Err(INVALID_GRANT);
            }
        }
        Ok(session)
    }

    /// Whether the store has dropped the token's key by itself, as it may one that Tyk or an earlier release issued.
    fn has_lapsed(self, record: &TokenRecord) -> bool {
        let snapshot = self.gateway.snapshot();
        let session = document::parse(record.user_data.as_bytes()).and_then(|session| Session::read(&session));
        let effective = session.and_then(|session| access::merge(session, &snapshot.policies)).unwrap_or_default();
        let lifetime = snapshot.lifetime_of(&effective, &self.gateway.config);
        let issued = record.created_at.parse::<jiff::Timestamp>().map_or(0, |time| time.as_second());
        !record.sluice_key_outlasts
            && lifetime.is_some_and(|lifetime| issued + lifetime.as_secs() as i64 <= clock::unix_now())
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
        let sluice_user_password = password_digest(&session);
        let session =
            Session { basic_auth_data: Password::default(), sluice_identity: user.identity().to_owned(), ..session };
        let session = self.session(client, &document::write(&session).to_string())?;
        Ok(Session { sluice_user: user.id.expose().to_owned(), sluice_user_password, ..session })
    }
}

fn password_digest(user: &Session) -> String {
    hash::short(&user.basic_auth_data.password)
}
