//! Tyk's `upstream_auth`: what the gateway shows an upstream, for every caller.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderName, HeaderValue, header};
use serde::Deserialize;

use super::token::{TokenRequest, TokenSource};
use crate::base::document::{AtField, Invalid};
use crate::base::outbound::{self, HttpClient};
use crate::config::{Config, Secret};
use crate::refusal::Refusal;
use crate::traffic::variables::{VariableText, Variables};

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct CredentialSettings {
    enabled: bool,
    basic_auth: BasicSettings,
    oauth: OauthSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct BasicSettings {
    enabled: bool,
    username: String,
    password: Secret,
    header: HeaderSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct OauthSettings {
    enabled: bool,
    allowed_authorize_types: Vec<String>,
    client_credentials: GrantSettings,
    password: GrantSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct GrantSettings {
    client_id: String,
    client_secret: Secret,
    username: String,
    password: Secret,
    token_url: String,
    scopes: Vec<String>,
    header: HeaderSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct HeaderSettings {
    enabled: bool,
    name: String,
}

#[derive(Debug)]
pub struct UpstreamCredential {
    pub header: HeaderName,
    source: Source,
}

#[derive(Debug)]
enum Source {
    Fixed(HeaderValue),
    Fetched(Arc<TokenSource>),
}

impl UpstreamCredential {
    pub fn compile(settings: &CredentialSettings, config: &Config) -> Result<Option<Self>, Invalid> {
        match (settings.basic_auth.enabled, settings.oauth.enabled) {
            _ if !settings.enabled => Ok(None),
            (false, false) => Ok(None),
            (true, false) => Self::basic(&settings.basic_auth, config).at("basic_auth").map(Some),
            (false, true) => Self::oauth(&settings.oauth, config).at("oauth").map(Some),
            (true, true) => Err("expected either basic or OAuth authentication".into()),
        }
    }

    fn basic(settings: &BasicSettings, config: &Config) -> Result<Self, Invalid> {
        let password = reveal(&settings.password, config).at("password")?;
        let value = basic(&settings.username, password.expose());
        Ok(Self { header: settings.header.compile()?, source: Source::Fixed(value) })
    }

    fn oauth(settings: &OauthSettings, config: &Config) -> Result<Self, Invalid> {
        let (grant_type, grant) = match &settings.allowed_authorize_types[..] {
            [only] if only == "clientCredentials" => ("client_credentials", &settings.client_credentials),
            [only] if only == "password" => ("password", &settings.password),
            _ => {
                return Err(Invalid::new(
                    "allowed_authorize_types",
                    "expected [\"clientCredentials\"] or [\"password\"]",
                ));
            }
        };
        let source = TokenSource::new(grant.compile(grant_type, config).at(grant_type)?);
        Ok(Self { header: grant.header.compile().at(grant_type)?, source: Source::Fetched(source) })
    }

    pub async fn value(&self, client: &HttpClient) -> Result<HeaderValue, Refusal> {
        match &self.source {
            Source::Fixed(value) => Ok(value.clone()),
            Source::Fetched(tokens) => tokens.get(client).await.ok_or(Refusal::ProviderDown),
        }
    }

    /// Why [`Self::value`] has failed.
    pub fn failure(&self) -> String {
        let Source::Fetched(tokens) = &self.source else { return String::new() };
        format!("its token_url gave no token: {}", tokens.failure.lock())
    }

    /// The upstream has answered 401.
    pub fn was_refused(&self) {
        if let Source::Fetched(tokens) = &self.source {
            tokens.distrust();
        }
    }
}

impl GrantSettings {
    fn compile(&self, grant_type: &'static str, config: &Config) -> Result<TokenRequest, Invalid> {
        let mut form = vec![("grant_type", grant_type.to_owned().into())];
        if grant_type == "password" {
            form.push(("username", self.username.clone().into()));
            form.push(("password", reveal(&self.password, config).at("password")?));
        }
        if !self.scopes.is_empty() {
            form.push(("scope", self.scopes.join(" ").into()));
        }
        Ok(TokenRequest {
            url: outbound::url(&self.token_url).at("token_url")?,
            client_id: self.client_id.clone(),
            client_secret: reveal(&self.client_secret, config).at("client_secret")?,
            form,
        })
    }
}

impl HeaderSettings {
    fn compile(&self) -> Result<HeaderName, Invalid> {
        if self.enabled && !self.name.is_empty() {
            outbound::header_name(&self.name).at("header.name")
        } else {
            Ok(header::AUTHORIZATION)
        }
    }
}

/// Fills in `$secret_env.NAME` and `$secret_conf.NAME`.
fn reveal(secret: &Secret, config: &Config) -> Result<Secret, Invalid> {
    Ok(VariableText::compile(secret.expose(), config)?.render(&Variables::default()).into())
}

pub(super) fn basic(user: &str, password: &str) -> HeaderValue {
    let mut value = crate::protocol::http::headers::value(&format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("{user}:{password}"))
    ));
    value.set_sensitive(true);
    value
}
