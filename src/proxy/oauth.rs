//! The endpoints of an API's OAuth 2.0 authorization server.

mod authorize;
mod grants;
mod issue;

use std::collections::HashMap;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use serde_json::{Value, json};

use crate::definition::Api;
use crate::gateway::Gateway;
use crate::identity::auth;
use crate::identity::oauth::{OauthClient, OauthServer, OauthStore};
use crate::protocol::http::{headers, query};
use crate::refusal::{Denial, Refusal, json_response};
use crate::traffic::InboundRequest;

const MAX_FORM_SIZE: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub struct OauthEndpoints<'a> {
    gateway: &'a Gateway,
    api: &'a Api,
    server: &'a OauthServer,
    store: OauthStore<'a>,
}

/// An error in OAuth's own terms, or a refusal like any other.
enum Error {
    Oauth(&'static str, &'static str),
    Refused(Refusal),
}

impl<R: Into<Refusal>> From<R> for Error {
    fn from(refusal: R) -> Self {
        Self::Refused(refusal.into())
    }
}

const UNKNOWN_CLIENT: Error = Error::Oauth("unauthorized_client", "The client is unknown, or its secret is wrong.");

/// The parameters of the query and of the body.
struct Form(HashMap<String, String>);

impl Form {
    async fn read(request: &mut InboundRequest<'_>) -> Result<Self, Refusal> {
        let body = request.body_within(MAX_FORM_SIZE).await?;
        let mut pairs = query::pairs([request.query.as_bytes(), &body])?;
        if request.media_type() == "application/json" {
            let members: HashMap<String, String> = serde_json::from_slice(&body).unwrap_or_default();
            pairs = query::pairs([request.query.as_bytes()])?;
            pairs.extend(members.into_iter().map(|(name, value)| (name.into(), value.into())));
        }
        let mut form = HashMap::new();
        for (name, value) in pairs {
            // RFC 8707 lets `resource` repeat. Any other would have two readings.
            if form.insert(name.to_string(), value.to_string()).is_some_and(|earlier| earlier != value)
                && name != "resource"
            {
                return Err(Refusal::bad_request("A parameter is repeated"));
            }
        }
        Ok(Self(form))
    }

    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }
}

impl<'a> OauthEndpoints<'a> {
    pub fn new(gateway: &'a Gateway, api: &'a Api, server: &'a OauthServer) -> Self {
        Self { gateway, api, server, store: gateway.oauth_store(api) }
    }

    /// `None` when the request is for none of the server's endpoints.
    pub async fn answer(self, request: &mut InboundRequest<'_>) -> Result<Option<Response<Bytes>>, Refusal> {
        let endpoints =
            ["/oauth/authorize", "/tyk/oauth/authorize-client", "/oauth/token", "/oauth/revoke", "/oauth/revoke_all"];
        let Some(endpoint) = endpoints.into_iter().find(|path| *path == request.below.decoded().trim_end_matches('/'))
        else {
            return Ok(None);
        };
        if endpoint.starts_with("/tyk/")
            && !self.gateway.config.secret.matches(request.session.get_header_bytes("x-tyk-authorization"))
        {
            return Err(Denial::Secret.into());
        }
        if request.method != Method::POST
            && !(request.method == Method::GET && matches!(endpoint, "/oauth/authorize" | "/oauth/token"))
        {
            return Err(Refusal::MethodNotAllowed);
        }
        let form = Form::read(request).await?;
        let ok = |body: Value| json_response(StatusCode::OK, &body);
        let outcome = match endpoint {
            "/oauth/authorize" => self.send_to_login(&form).await,
            "/tyk/oauth/authorize-client" => self.authorize(&form).await.map(ok),
            _ => match self.authenticate(&form, request).await {
                Ok(client) if endpoint == "/oauth/token" => self.redeem(&client, &form).await.map(ok),
                Ok(client) => self.revoke_for_client(&client, &form, endpoint.ends_with("_all")).await.map(ok),
                Err(error) => Err(error),
            },
        };
        let mut response = match outcome {
            Ok(response) => response,
            Err(Error::Refused(refusal)) => return Err(refusal),
            Err(Error::Oauth(error, description)) => {
                let status =
                    StatusCode::from_u16(self.gateway.config.oauth_error_status_code).unwrap_or(StatusCode::FORBIDDEN);
                json_response(status, &json!({ "error": error, "error_description": description }))
            }
        };
        response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Ok(Some(response))
    }

    async fn authenticate(self, form: &Form, request: &InboundRequest<'_>) -> Result<OauthClient, Error> {
        let basic = request
            .headers()
            .get(header::AUTHORIZATION)
            .and_then(|credential| auth::decode_basic(&headers::text(credential)).ok());
        let (id, secret) =
            basic.unwrap_or_else(|| (form.get("client_id").to_owned(), form.get("client_secret").to_owned()));
        // The RFC has both form-encoded within the header, and many clients leave them as they are.
        let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let client = self.store.client(&decoded(&id)).await?;
        client
            .filter(|client| [decoded(&secret), secret].iter().any(|secret| client.secret.matches(secret.as_bytes())))
            .ok_or(UNKNOWN_CLIENT)
    }

    async fn revoke_for_client(self, client: &OauthClient, form: &Form, is_for_all: bool) -> Result<Value, Error> {
        match form.get("token") {
            _ if is_for_all => self.store.revoke_all(&client.id).await?,
            "" => return Err(Refusal::bad_request("token is required").into()),
            token => self.store.revoke(&client.id, token).await?,
        }
        Ok(
            json!({ "status": "ok", "message": if is_for_all { "tokens revoked successfully" } else { "token revoked successfully" } }),
        )
    }
}
