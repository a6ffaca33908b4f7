//! `/sluice/keys`: keys that go by a name, with roles in place of a whole session.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{delete, get};
use axum::{Json, Router};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::keys;
use super::reply::{self, AdminError, JsonBody, PathParams, Reply};
use crate::access::values::{self, KeyValues};
use crate::access::{self, KeyRecord, Session};
use crate::base::{clock, document};
use crate::config::placeholders;
use crate::gateway::{Gateway, Snapshot};
use crate::store::Stored;

/// Comes before a key's name. The value is the key's id.
const NAME_PREFIX: &str = "sluice-key-name.";
const MAX_NAME_LENGTH: usize = 128;
/// Of the keys that were issued in other ways, this many are read.
const MAX_UNNAMED: usize = 2000;

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new().route("/sluice/keys", get(list).post(issue)).route("/sluice/keys/{name}", delete(revoke))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Order {
    name: String,
    roles: Vec<String>,
    values: KeyValues,
    /// In seconds.
    expires_in: u32,
}

impl Order {
    fn session(&self, gateway: &Gateway, snapshot: &Snapshot) -> Result<Session, AdminError> {
        let is_plain = self.name.chars().all(|c| c.is_alphanumeric() || " ._-@+".contains(c));
        if !is_plain || self.name.len() > MAX_NAME_LENGTH || !self.name.starts_with(char::is_alphanumeric) {
            return Err(AdminError::bad_request(format_args!(
                "a key's name starts with a letter or a digit, and has up to {MAX_NAME_LENGTH} of those, spaces and . _ - @ +"
            )));
        }
        if let Some(name) = self.values.keys().find(|name| !placeholders::is_value_name(name)) {
            return Err(AdminError::bad_request(format_args!(
                "{name:?} cannot name a value; use letters, digits, _ and -"
            )));
        }
        let roles: Vec<_> = self.roles.iter().map(|name| role(snapshot, name)).collect::<Result<_, _>>()?;
        let first = roles.first().ok_or(AdminError::bad_request("a key needs a role"))?;
        let mut session = Session {
            alias: self.name.clone(),
            org_id: first.terms.org_id.clone(),
            apply_policies: self.roles.clone(),
            date_created: clock::rfc_3339_now(),
            ..Session::default()
        };
        session.start_trial(&snapshot.policies);
        if self.expires_in > 0 {
            session.expires = clock::unix_now() + i64::from(self.expires_in);
        }
        if !self.values.is_empty() {
            session.sluice_values =
                values::seal(&self.values, &gateway.config).ok_or(crate::refusal::Refusal::Internal)?;
        }
        Ok(session)
    }
}

pub fn role<'a>(snapshot: &'a Snapshot, name: &str) -> Result<&'a access::Policy, AdminError> {
    snapshot.policies.get(name).ok_or_else(|| {
        let known: Vec<_> = snapshot.policies.iter().map(|policy| policy.id.as_str()).collect();
        let choices = document::choices(&known, name);
        AdminError::bad_request(format_args!("there is no role {name:?} (a new one needs `sluice reload`){choices}"))
    })
}

async fn issue(State(gateway): super::State, JsonBody(document): JsonBody) -> Reply {
    let (order, unread) = document::read_noting::<Order>(&document)?;
    unread.refuse_all(&[], &[])?;
    let snapshot = gateway.snapshot();
    let session = order.session(&gateway, &snapshot)?;
    let effective = keys::enforceable(&gateway, &session).await?;
    keys::require_rights(&gateway, &session, &effective)?;

    let taken = || {
        AdminError::new(
            StatusCode::CONFLICT,
            format_args!("there is a key named {:?} already; revoke it, or choose another name", order.name),
        )
    };
    let claim = format!("{NAME_PREFIX}{}", order.name);
    let earlier = gateway.store.get(&claim).await?.map(|stored| stored.value);
    if let Some(id) = &earlier
        && gateway.keys.by_id(id).await?.stored.is_some()
    {
        return Err(taken());
    }
    // The key comes first, since a name whose key is missing counts as free.
    let key = access::mint(&session.org_id, None, &gateway.config);
    let record = gateway.keys.by_token(&key).await?;
    if !gateway.keys.replace(&record, &session, snapshot.lifetime_of(&effective, &gateway.config)).await? {
        return Err(crate::store::Unavailable::contended().into());
    }
    if !gateway.store.swap(&claim, earlier.as_deref(), Some(&Stored::new(record.id(), None))).await? {
        gateway.keys.delete(&record).await?;
        return Err(taken());
    }
    keys::announce(&gateway, &record, "TokenCreated", "Key generated.");

    let mut answer = row(&gateway, &record, &session);
    answer["key"] = key.as_str().into();
    answer["client"] = client_configuration(&gateway, &snapshot, &effective, &key);
    let servers = snapshot.apis_of(&effective).into_iter().filter_map(|api| api.server.as_ref());
    let needed: std::collections::BTreeSet<_> = servers.flat_map(|server| server.needs()).collect();
    answer["missing_values"] = needed.into_iter().filter(|name| !order.values.contains_key(*name)).collect();
    Ok(Json(answer))
}

/// As Claude and Cursor keep it.
fn client_configuration(gateway: &Gateway, snapshot: &Snapshot, effective: &Session, key: &str) -> Value {
    let apis = snapshot.apis_of(effective);
    let entry = |api: &&Arc<crate::definition::Api>| {
        let url = api.url(&gateway.config);
        (
            if api.is_hub() { "sluice".to_owned() } else { api.id.clone() },
            json!({ "type": "http", "url": url, "headers": { "Authorization": format!("Bearer {key}") } }),
        )
    };
    let has_hub = apis.iter().any(|api| api.is_hub());
    let is_listed =
        |api: &&&Arc<crate::definition::Api>| api.is_hub() || (api.mcp.is_some() && !(has_hub && api.server.is_some()));
    json!({ "mcpServers": apis.iter().filter(is_listed).map(entry).collect::<Value>() })
}

async fn list(State(gateway): super::State) -> Reply {
    let mut keys = all(&gateway).await?;
    keys.sort_by(|a, b| a.1.alias.cmp(&b.1.alias));
    Ok(Json(keys.iter().map(|(record, session)| row(&gateway, record, session)).collect()))
}

async fn revoke(State(gateway): super::State, PathParams(name): PathParams) -> Reply {
    let (record, session) = find(&gateway, &name).await?;
    let claim = format!("{NAME_PREFIX}{}", session.alias);
    keys::remove(&gateway, &record, session).await?;
    gateway.store.swap(&claim, Some(record.id()), None).await?;
    reply::done("revoked", &name)
}

/// A key that was issued in another way goes by its alias, or by its hash as a list shows it.
pub async fn find(gateway: &Gateway, name: &str) -> Result<(KeyRecord, Session), AdminError> {
    if let Some(id) = gateway.store.get(&format!("{NAME_PREFIX}{name}")).await?
        && let Some(key) = read(gateway, &id.value).await?
    {
        return Ok(key);
    }
    let is_meant = |(record, session): &(KeyRecord, Session)| {
        session.alias == name || access::label_of(record.id(), &gateway.config) == name
    };
    let (mut meant, others): (Vec<_>, Vec<_>) = all(gateway).await?.into_iter().partition(is_meant);
    if meant.len() > 1 {
        return Err(AdminError::new(
            StatusCode::CONFLICT,
            format_args!("several keys have the alias {name:?}; give one's hash"),
        ));
    }
    let known: Vec<_> =
        others.iter().map(|(_, session)| session.alias.as_str()).filter(|alias| !alias.is_empty()).collect();
    meant.pop().ok_or_else(|| {
        AdminError::not_found(format_args!("there is no key named {name:?}{}", document::choices(&known, name)))
    })
}

/// Those that have a name, and the others where `/tyk/keys` would list them.
async fn all(gateway: &Gateway) -> Result<Vec<(KeyRecord, Session)>, AdminError> {
    let mut ids = std::collections::BTreeSet::new();
    for name in gateway.store.names(NAME_PREFIX).await? {
        ids.extend(gateway.store.get(&format!("{NAME_PREFIX}{name}")).await?.map(|stored| stored.value));
    }
    if !gateway.config.hash_keys || gateway.config.enable_hashed_keys_listing {
        let unnamed: Vec<_> =
            gateway.keys.ids().await?.into_iter().filter(|id| !ids.contains(id)).take(MAX_UNNAMED).collect();
        ids.extend(unnamed);
    }
    let mut keys = Vec::new();
    for id in ids {
        keys.extend(read(gateway, &id).await?);
    }
    Ok(keys)
}

async fn read(gateway: &Gateway, id: &str) -> Result<Option<(KeyRecord, Session)>, AdminError> {
    let record = gateway.keys.by_id(id).await?;
    Ok(record.session().map(|session| (record, session.unwrap_or_default())))
}

/// Has the names of the key's values, and never a value.
fn row(gateway: &Gateway, record: &KeyRecord, session: &Session) -> Value {
    let values = values::open(&session.sluice_values, &gateway.config).unwrap_or_default();
    let expires = jiff::Timestamp::from_second(session.expires).ok().filter(|_| session.expires > 0);
    json!({
        "name": session.alias,
        "roles": session.policy_ids(),
        "values": values.keys().collect::<Vec<_>>(),
        "created": session.date_created.parse::<jiff::Timestamp>().ok().map(|time| format!("{time:.0}")),
        "expires": expires.map(|time| time.to_string()),
        "hash": access::label_of(record.id(), &gateway.config),
    })
}
