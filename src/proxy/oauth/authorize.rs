//! The two halves of an authorization: sending the user to the operator's login page, and that page's word that the
//! user agrees.

use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode, header};
use serde_json::{Value, json};
use url::Url;

use super::{Error, Form, OauthEndpoints, UNKNOWN_CLIENT};
use crate::base::{document, hash};
use crate::identity::oauth::{OauthClient, TokenRecord};
use crate::protocol::http::{headers, query};

const CODE_LIFETIME: Duration = Duration::from_secs(250);

impl OauthEndpoints<'_> {
    pub(super) async fn send_to_login(self, form: &Form) -> Result<Response<Bytes>, Error> {
        self.check_authorization(form).await?;
        // The login page posts back what it is given, and there `key_rules` is the operator's word.
        if form.0.keys().any(|name| query::is_name_like(name, "key_rules")) {
            return Err(Error::Oauth("invalid_request", "Only the login page may give key_rules."));
        }
        let mut login = self.server.flows.auth_login_redirect.clone();
        login.push(if login.contains('?') { '&' } else { '?' });
        let start = login.len();
        let mut parameters = Vec::from_iter(&form.0);
        parameters.sort();
        form_urlencoded::Serializer::for_suffix(&mut login, start).extend_pairs(parameters);

        let mut response = Response::new(Bytes::new());
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
        response.headers_mut().insert(header::LOCATION, headers::value(&login));
        Ok(response)
    }

    pub(super) async fn authorize(self, form: &Form) -> Result<Value, Error> {
        let (client, mut redirect) = self.check_authorization(form).await?;
        let record = TokenRecord {
            redirect_uri: redirect.to_string(),
            scope: form.get("scope").to_owned(),
            user_data: form.get("key_rules").to_owned(),
            code_challenge: form.get("code_challenge").to_owned(),
            code_challenge_method: form.get("code_challenge_method").to_owned(),
            ..TokenRecord::new(&client, CODE_LIFETIME)
        };
        let session = self.session(&client, &record.user_data)?;

        let is_implicit = form.get("response_type") == "token";
        let mut answer = if is_implicit {
            self.issue(session, &record, false).await?
        } else {
            let code = hash::random_id();
            // A Tyk node would redeem a code without its verifier, so such a code is kept where Tyk does not look.
            self.store
                .keep(
                    if record.code_challenge.is_empty() { "authorize" } else { "authorize-pkce" },
                    &code,
                    &record,
                    CODE_LIFETIME,
                )
                .await?;
            json!({ "code": code })
        };
        if !form.get("state").is_empty() {
            answer["state"] = form.get("state").into();
        }
        let pairs = answer.as_object().into_iter().flatten().map(|(name, value)| (name, document::as_text(value)));
        if is_implicit {
            redirect.set_fragment(Some(&form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()));
        } else {
            redirect.query_pairs_mut().extend_pairs(pairs);
        }
        answer["redirect_to"] = redirect.as_str().into();
        Ok(answer)
    }

    async fn check_authorization(self, form: &Form) -> Result<(OauthClient, Url), Error> {
        let client = self.store.client(form.get("client_id")).await?.ok_or(UNKNOWN_CLIENT)?;
        let redirect = client.redirect(form.get("redirect_uri"), &self.gateway.config);
        let redirect =
            redirect.ok_or(Error::Oauth("invalid_request", "The redirect_uri is not registered for the client."))?;
        let kind = form.get("response_type");
        if !matches!(kind, "code" | "token")
            || !self.server.flows.allowed_authorize_types.iter().any(|allowed| allowed == kind)
        {
            return Err(Error::Oauth("unsupported_response_type", "This API does not allow the response_type."));
        }
        match (form.get("code_challenge").len(), form.get("code_challenge_method")) {
            (0, "") | (43..=128, "" | "plain" | "S256") => Ok((client, redirect)),
            _ => Err(Error::Oauth(
                "invalid_request",
                "Expected a code_challenge of 43 to 128 characters, by the method S256 or plain.",
            )),
        }
    }
}
