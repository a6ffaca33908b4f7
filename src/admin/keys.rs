//! `/tyk/keys`.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::reply::{self, AdminError, JsonBody, PathParams, QueryParams, Reply};
use crate::access::{self, KeyRecord, Session};
use crate::base::document::{self, AtField, Invalid};
use crate::base::{clock, hash};
use crate::gateway::{Gateway, Snapshot};
use crate::report::events::Handlers;
use crate::store::{self, Unavailable};

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/tyk/keys", get(list).post(create))
        .route("/tyk/keys/create", post(create))
        .route("/tyk/keys/preview", post(preview))
        .route("/tyk/keys/policy/{*id}", post(set_policies))
        // A token in base64 may have a slash in it.
        .route("/tyk/keys/{*name}", get(read).post(create_named).put(update).delete(delete))
}

async fn list(State(gateway): super::State, query: QueryParams) -> Reply {
    let config = &gateway.config;
    if config.hash_keys && !config.enable_hashed_keys_listing {
        return Err(AdminError::not_found("Hashed key listing is disabled in config (enable_hashed_keys_listing)"));
    }
    let mut ids = gateway.keys.ids().await?;
    if let Some(org) = query.get("filter").filter(|_| !config.hash_keys) {
        ids.retain(|token| token.starts_with(&org) || access::org_of(token).as_ref() == Some(&org));
    }
    if let Some(api) = query.get("api_id") {
        let snapshot = gateway.snapshot();
        let mut with_access = Vec::new();
        for id in ids {
            let session = gateway.keys.by_id(&id).await?.session().and_then(Result::ok);
            let rights = session
                .and_then(|session| access::merge(session, &snapshot.policies).ok())
                .map(|session| session.access_rights);
            if rights.is_some_and(|rights| rights.contains_key(&api) || (rights.is_empty() && config.allow_master_keys))
            {
                with_access.push(id);
            }
        }
        ids = with_access;
    }
    Ok(Json(json!({ "keys": ids })))
}

async fn create(State(gateway): super::State, query: QueryParams, JsonBody(document): JsonBody) -> Reply {
    add(&gateway, None, &query, &document).await
}

async fn create_named(
    State(gateway): super::State,
    PathParams(name): PathParams,
    query: QueryParams,
    JsonBody(document): JsonBody,
) -> Reply {
    let least = gateway.config.min_token_length;
    if name.len() < least {
        return Err(AdminError::bad_request(format_args!(
            "custom key ID length {} is less than min_token_length ({least})",
            name.len()
        )));
    }
    add(&gateway, Some(&name), &query, &document).await
}

async fn add(gateway: &Arc<Gateway>, name: Option<&str>, query: &QueryParams, document: &Value) -> Reply {
    let mut session = Session::read(document)?;
    let certificate = Some(session.certificate.as_str()).filter(|id| !id.is_empty());
    if let Some(id) = certificate
        && gateway.certificates.text(id).await?.is_none()
    {
        return Err(AdminError::bad_request("Key must be used with an existent certificate"));
    }
    let token = access::mint(&session.org_id, certificate.or(name), &gateway.config);
    session.date_created = clock::rfc_3339_now();
    for _ in 0..store::MAX_ATTEMPTS {
        let record = gateway.keys.by_token(&token).await?;
        let mut session = session.clone();
        if record.stored.is_none() {
            session.start_trial(&gateway.snapshot().policies);
        }
        if save(gateway, &record, name, session, !query.flag("suppress_reset")).await? {
            log_slips(gateway, &record, document.clone()).await;
            announce(gateway, &record, "TokenCreated", "Key generated.");
            let mut answer = reply::done("added", &token)?;
            if gateway.config.hash_keys {
                answer["key_hash"] = record.id().into();
            }
            return Ok(answer);
        }
    }
    Err(Unavailable::contended().into())
}

async fn read(State(gateway): super::State, PathParams(name): PathParams, query: QueryParams) -> Reply {
    let (record, session) = find(&gateway, &name, &query, None).await?.ok_or(AdminError::not_found("Key not found"))?;
    let session = session.map_err(unreadable)?;
    // A key whose policy is gone is shown as it is stored, so that it can be mended.
    let mut effective = access::merge(session.clone(), &gateway.snapshot().policies).unwrap_or(session);
    gateway.keys.report_quotas(record.id(), &mut effective, &gateway.limiter).await?;
    effective.basic_auth_data.password.clear();
    Ok(Json(document::write(&effective)))
}

async fn update(
    State(gateway): super::State,
    PathParams(name): PathParams,
    query: QueryParams,
    JsonBody(document): JsonBody,
) -> Reply {
    let mut session = Session::read(&document)?;
    let resets_quota = !query.flag("suppress_reset");
    for _ in 0..store::MAX_ATTEMPTS {
        let found = find(&gateway, &name, &query, Some(&session.org_id)).await?;
        let (record, old) = found.ok_or(AdminError::not_found("Key is not found"))?;
        let old = old.unwrap_or_default();
        session.date_created = old.date_created;
        if !resets_quota {
            session.quota_renews = old.quota_renews;
            session.last_updated = old.last_updated;
        }
        if save(&gateway, &record, None, session.clone(), resets_quota).await? {
            log_slips(&gateway, &record, document).await;
            announce(&gateway, &record, "TokenUpdated", "Key modified.");
            return reply::done("modified", record.token.as_deref().unwrap_or(&name));
        }
    }
    Err(Unavailable::contended().into())
}

async fn delete(State(gateway): super::State, PathParams(name): PathParams, query: QueryParams) -> Reply {
    let (record, session) =
        find(&gateway, &name, &query, None).await?.ok_or(AdminError::not_found("There is no such key found"))?;
    remove(&gateway, &record, session.unwrap_or_default()).await?;
    reply::done("deleted", record.token.as_deref().unwrap_or(&name))
}

pub async fn remove(gateway: &Gateway, record: &KeyRecord, session: Session) -> Result<(), AdminError> {
    gateway.keys.delete(record).await?;
    let effective = access::merge(session.clone(), &gateway.snapshot().policies).unwrap_or(session);
    gateway.keys.reset_quota(record, &effective, &gateway.limiter).await?;
    announce(gateway, record, "TokenDeleted", "Key deleted.");
    Ok(())
}

async fn preview(State(gateway): super::State, JsonBody(document): JsonBody) -> Reply {
    let mut session = Session::read(&document)?;
    session.date_created = clock::rfc_3339_now();
    session.last_updated = clock::unix_now().to_string();
    Ok(Json(document::write(&enforceable(&gateway, &session).await?)))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PolicyChange {
    policy: String,
    apply_policies: Vec<String>,
}

async fn set_policies(State(gateway): super::State, PathParams(id): PathParams, JsonBody(document): JsonBody) -> Reply {
    let PolicyChange { policy, mut apply_policies } = document::read(&document)?;
    apply_policies.extend(Some(policy).filter(|policy| !policy.is_empty()));
    for _ in 0..store::MAX_ATTEMPTS {
        let record = gateway.keys.by_id(&id).await?;
        let mut session = record.session().ok_or(AdminError::not_found("Key not found"))?.map_err(unreadable)?;
        session.apply_policies.clone_from(&apply_policies);
        session.apply_policy_id.clear();
        session.last_updated = clock::unix_now().to_string();
        require_rights(&gateway, &session, &enforceable(&gateway, &session).await?)?;
        let lifetime = record.stored.as_ref().and_then(|stored| stored.lifetime);
        if gateway.keys.replace(&record, &session, lifetime).await? {
            return reply::done("updated", &id);
        }
    }
    Err(Unavailable::contended().into())
}

async fn log_slips(gateway: &Arc<Gateway>, record: &KeyRecord, document: Value) {
    let label = access::label_of(record.id(), &gateway.config);
    gateway.blocking(move |gateway| access::slips::log(&label, gateway.snapshot().slips_in_key(&document))).await;
}

/// To the configuration's handlers, since a key belongs to no one API.
pub fn announce(gateway: &Gateway, record: &KeyRecord, kind: &'static str, message: &str) {
    let meta = || json!({ "Message": message, "Key": access::label_of(record.id(), &gateway.config) });
    gateway.events.raise(&Handlers::default(), kind, meta);
}

fn unreadable(invalid: Invalid) -> AdminError {
    AdminError::new(StatusCode::CONFLICT, format_args!("The stored key cannot be read: {invalid}"))
}

/// A key with a chosen name is looked for in the organisation that the request names, or else in the only one.
async fn find(
    gateway: &Gateway,
    name: &str,
    query: &QueryParams,
    body_org: Option<&str>,
) -> Result<Option<(KeyRecord, Result<Session, Invalid>)>, AdminError> {
    let record = if query.flag("hashed") {
        if !gateway.config.hash_keys {
            return Err(AdminError::bad_request("Key requested by hash but key hashing is not enabled"));
        }
        Some(gateway.keys.by_id(name).await?)
    } else {
        let snapshot = gateway.snapshot();
        let named_org = query.get("org_id");
        let api_org = query.get("api_id").and_then(|id| snapshot.catalog.api(&id)).map(|api| api.org_id.as_str());
        let all: BTreeSet<_> = snapshot.catalog.apis().map(|api| api.org_id.as_str()).collect();
        let only = all.first().copied().filter(|_| all.len() == 1);
        gateway.keys.by_name(name, api_org.or(named_org.as_deref()).or(body_org).or(only).unwrap_or_default()).await?
    };
    Ok(record.and_then(|record| record.session().map(|session| (record, session))))
}

/// The session with its policies applied, once it is known to be sound.
pub async fn enforceable(gateway: &Arc<Gateway>, session: &Session) -> Result<Session, AdminError> {
    let session = session.clone();
    gateway
        .blocking(move |gateway| {
            let snapshot = gateway.snapshot();
            session.validate()?;
            check_mcp_settings(&session, &snapshot)?;
            Ok(session.enforced(&snapshot.policies, &gateway.config)?)
        })
        .await
}

pub fn check_mcp_settings(session: &Session, snapshot: &Snapshot) -> Result<(), AdminError> {
    let is_plain = |id: &str| snapshot.catalog.api(id).is_some_and(|api| api.mcp.is_none());
    match session.access_rights.iter().find(|(id, right)| right.has_mcp_settings() && is_plain(id)) {
        Some((id, _)) => Err(AdminError::bad_request(format_args!(
            "MCP fields can only be configured on MCP Proxies, API {id:?} is not an MCP Proxy"
        ))),
        None => Ok(()),
    }
}

pub fn require_rights(gateway: &Gateway, session: &Session, effective: &Session) -> Result<(), AdminError> {
    let is_master = gateway.config.allow_master_keys && session.policy_ids().is_empty();
    if effective.access_rights.is_empty() && !is_master {
        return Err(AdminError::bad_request(
            "Failed to create key, keys must have at least one Access Rights record set.",
        ));
    }
    Ok(())
}

/// That is done with an inactive key whose name is the subject's MD5.
fn switches_a_subject_off(session: &Session, name: Option<&str>, snapshot: &Snapshot) -> bool {
    let is_digest = name.is_some_and(|name| name.len() == 32 && hex::decode(name).is_ok());
    session.is_inactive && is_digest && snapshot.apis_of(session).iter().any(|api| api.authentication.uses_jwt())
}

/// Stores the session as it was given. Its policies are applied each time it is read.
/// Returns false if the record has changed meanwhile.
async fn save(
    gateway: &Arc<Gateway>,
    record: &KeyRecord,
    name: Option<&str>,
    mut session: Session,
    resets_quota: bool,
) -> Result<bool, AdminError> {
    let old = record.session().and_then(Result::ok).unwrap_or_default();
    session.inherit_from(&old);
    if record.stored.is_none() && switches_a_subject_off(&session, name, &gateway.snapshot()) {
        session.sluice_subject = record.token.clone().unwrap_or_default();
    }
    let effective = enforceable(gateway, &session).await?;
    require_rights(gateway, &session, &effective)?;
    let given = std::mem::take(&mut session.basic_auth_data);
    session.basic_auth_data =
        gateway.blocking(|_| given.hashed(old.basic_auth_data)).await.at("basic_auth_data.password")?;
    if session.hmac_enabled && session.hmac_string.is_empty() {
        session.hmac_string = if old.hmac_string.is_empty() { hash::random_id() } else { old.hmac_string };
    }
    let snapshot = gateway.snapshot();
    let apis = snapshot.apis_of(&effective);
    if resets_quota {
        session.last_updated = clock::unix_now().to_string();
        if apis.is_empty() || apis.iter().any(|api| !api.keeps_quota_on_update) {
            session.quota_renews = clock::unix_now().saturating_add(effective.quota_renewal_rate.max(0));
            gateway.keys.reset_quota(record, &effective, &gateway.limiter).await?;
        }
    }
    Ok(gateway.keys.replace(record, &session, snapshot.lifetime_of(&effective, &gateway.config)).await?)
}
