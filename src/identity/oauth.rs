//! An OAuth 2.0 authorization server's settings, and its clients and tokens in the records that Tyk keeps.

mod client;
mod tokens;

use serde::Deserialize;

use crate::access::KeyStore;
use crate::base::document::{AtField, Invalid};
use crate::base::outbound;
use crate::config::{Config, Secret};
use crate::store::Store;
pub use client::{OauthClient, OauthClients, client_id};
pub use tokens::TokenRecord;

/// The members of a classic definition that concern its authorization server.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Settings {
    oauth_meta: Flows,
    notifications: NotificationSettings,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Flows {
    pub allowed_access_types: Vec<String>,
    pub allowed_authorize_types: Vec<String>,
    pub auth_login_redirect: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct NotificationSettings {
    shared_secret: Secret,
    oauth_on_keychange_url: String,
}

#[derive(Debug)]
pub struct OauthServer {
    pub flows: Flows,
    /// Who is told of new tokens.
    pub listener: Option<(url::Url, Secret)>,
}

impl OauthServer {
    pub fn compile(Settings { oauth_meta, notifications }: &Settings) -> Result<Self, Invalid> {
        let mut listener = None;
        if !notifications.oauth_on_keychange_url.is_empty() {
            let url =
                outbound::url(&notifications.oauth_on_keychange_url).at("notifications.oauth_on_keychange_url")?;
            listener = Some((url, notifications.shared_secret.clone()));
        }
        Ok(Self { flows: oauth_meta.clone(), listener })
    }
}

/// One API's clients and tokens in the store.
#[derive(Clone, Copy)]
pub struct OauthStore<'a> {
    pub api_id: &'a str,
    pub org_id: &'a str,
    pub store: &'a Store,
    pub keys: &'a KeyStore,
    pub clients: &'a OauthClients,
    pub config: &'a Config,
}
