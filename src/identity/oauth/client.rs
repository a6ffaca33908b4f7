//! Registered clients. One that serves several APIs is stored once for each.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::OauthStore;
use crate::access::{CachedDocument, DocumentStore};
use crate::base::document::{self, Rest};
use crate::config::{Config, Secret};
use crate::store;

pub type OauthClients = DocumentStore<OauthClient>;

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct OauthClient {
    pub id: String,
    pub secret: Secret,
    pub redirecturi: String,
    pub policyid: String,
    pub description: String,
    pub meta_data: Value,
    #[serde(rename = "$rest")]
    pub rest: Rest,
}

impl CachedDocument for OauthClient {
    const PREFIX: &str = "oauth-data.";
    const KEEPS_ABSENCE: bool = false;

    fn compile(text: &str, _: &Config) -> Option<Self> {
        document::read(&document::parse(text.as_bytes()).ok()?).ok()
    }
}

pub fn client_id(api_id: &str, client: &str) -> String {
    format!("{api_id}.oauth-clientid.{client}")
}

impl OauthClient {
    /// Where to send the user: `asked`, if that is a registered URI or lies below one, or else the only one there is.
    pub fn redirect(&self, asked: &str, config: &Config) -> Option<Url> {
        let registered: Vec<_> = match config.oauth_redirect_uri_separator.as_str() {
            "" => vec![self.redirecturi.as_str()],
            separator => self.redirecturi.split(separator).collect(),
        };
        let asked = Url::parse(if asked.is_empty() && registered.len() == 1 { registered[0] } else { asked }).ok()?;
        let covers = |base: Url| {
            let is_below = asked
                .path()
                .strip_prefix(base.path().trim_end_matches('/'))
                .is_some_and(|rest| rest.starts_with('/') && !rest.contains(['%', ';']));
            base[..url::Position::BeforePath] == asked[..url::Position::BeforePath]
                && (asked.path() == base.path() || is_below)
        };
        let is_registered = registered.iter().filter_map(|base| Url::parse(base).ok()).any(covers);
        (is_registered && asked.fragment().is_none()).then_some(asked)
    }
}

impl OauthStore<'_> {
    pub async fn client(self, id: &str) -> store::Result<Option<OauthClient>> {
        self.clients.read(&client_id(self.api_id, id)).await
    }

    pub async fn clients(self) -> store::Result<Vec<OauthClient>> {
        let mut clients = Vec::new();
        for id in self.clients.ids(&client_id(self.api_id, "")).await? {
            clients.extend(self.client(&id).await?);
        }
        Ok(clients)
    }

    pub async fn save_client(self, client: &OauthClient) -> store::Result<()> {
        self.clients.put(&client_id(self.api_id, &client.id), &document::write(client).to_string()).await?;
        self.outdate_index().await
    }

    /// Returns the client as it is now, unless it is gone.
    pub async fn amend_client(self, id: &str, change: impl Fn(&mut OauthClient)) -> store::Result<Option<OauthClient>> {
        let mut amended = None;
        let amend = |old: Option<&str>| {
            amended = old.and_then(|old| OauthClient::compile(old, self.config));
            let client = amended.as_mut()?;
            change(client);
            Some(document::write(client).to_string())
        };
        self.clients.update(&client_id(self.api_id, id), amend).await?;
        Ok(amended)
    }

    /// Its tokens go with it.
    pub async fn delete_client(self, id: &str) -> store::Result<bool> {
        let existed = self.clients.delete(&client_id(self.api_id, id)).await?;
        self.revoke_all(id).await?;
        self.outdate_index().await.map(|()| existed)
    }

    /// Tyk lists clients from this index, and builds it again when it is gone.
    async fn outdate_index(self) -> store::Result<()> {
        self.store.delete(&self.name("client-index", self.org_id)).await.map(drop)
    }
}
