//! `/tyk/oauth`: clients, and the tokens that they hold.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use bytes::Bytes;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::reply::{self, AdminError, JsonBody, PathParams, QueryParams, Reply};
use crate::base::{document, hash};
use crate::config::Secret;
use crate::definition::Api;
use crate::gateway::{Gateway, Snapshot};
use crate::identity::oauth::{OauthClient, OauthStore};

const PAGE_SIZE: usize = 100;

type Ids = PathParams<(String, String)>;

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/tyk/oauth/clients/create", post(create))
        .route("/tyk/oauth/clients/apis/{client}", get(apis_of_client))
        .route("/tyk/oauth/clients/{api}", get(list))
        .route("/tyk/oauth/clients/{api}/{client}", get(read).put(update).delete(delete_client))
        .route("/tyk/oauth/clients/{api}/{client}/rotate", put(rotate))
        .route("/tyk/oauth/clients/{api}/{client}/tokens", get(tokens))
        .route("/tyk/oauth/refresh/{token}", delete(invalidate_refresh_token))
        .route("/tyk/oauth/revoke", post(revoke))
        .route("/tyk/oauth/revoke_all", post(revoke_all))
        .route("/tyk/oauth/tokens", delete(purge))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Registration {
    client_id: String,
    secret: Secret,
    api_id: String,
    policy_id: String,
    redirect_uri: String,
    description: String,
    meta_data: Option<Map<String, Value>>,
}

impl Registration {
    fn apply_to(&self, client: &mut OauthClient) {
        client.redirecturi.clone_from(&self.redirect_uri);
        client.policyid.clone_from(&self.policy_id);
        client.description.clone_from(&self.description);
        client.meta_data = json!(self.meta_data);
    }
}

fn shown(client: &OauthClient) -> Value {
    let mut shown = json!({
        "client_id": client.id, "secret": client.secret, "redirect_uri": client.redirecturi,
        "policy_id": client.policyid, "description": client.description, "meta_data": client.meta_data,
    });
    if let Some(members) = shown.as_object_mut() {
        members.retain(|name, value| name == "redirect_uri" || !(value.is_null() || value == ""));
    }
    shown
}

fn fresh_secret() -> Secret {
    (hash::random_id() + &hash::random_id()).into()
}

/// A JWT may name a client whose policy it gets, so such an API has clients too.
fn has_clients(api: &Api) -> bool {
    api.oauth.is_some() || api.authentication.uses_jwt()
}

fn stores<'a>(gateway: &'a Gateway, snapshot: &'a Snapshot) -> Vec<OauthStore<'a>> {
    snapshot.catalog.apis().filter(|api| has_clients(api)).map(|api| gateway.oauth_store(api)).collect()
}

fn no_client() -> AdminError {
    AdminError::not_found("OAuth Client ID not found")
}

async fn find<'a>(
    gateway: &'a Gateway,
    snapshot: &'a Snapshot,
    (api, id): &(String, String),
) -> Result<(OauthStore<'a>, OauthClient), AdminError> {
    let store = gateway.oauth_store(snapshot.catalog.api(api).ok_or_else(no_client)?);
    Ok((store, store.client(id).await?.ok_or_else(no_client)?))
}

/// Each API's record of the client with this id.
async fn everywhere<'a>(
    gateway: &'a Gateway,
    snapshot: &'a Snapshot,
    id: &str,
    org: Option<String>,
) -> Result<Vec<(OauthStore<'a>, OauthClient)>, AdminError> {
    let mut found = Vec::new();
    for store in stores(gateway, snapshot) {
        if org.as_ref().is_none_or(|org| *org == store.org_id) {
            found.extend(store.client(id).await?.map(|client| (store, client)));
        }
    }
    Ok(found)
}

/// Without an `api_id`, the client is for every API of its policy.
async fn create(State(gateway): super::State, JsonBody(document): JsonBody) -> Reply {
    let snapshot = gateway.snapshot();
    let wanted = document::read::<Registration>(&document)?;
    let policy = snapshot.policies.get(&wanted.policy_id);
    let ids = match policy {
        None if wanted.api_id.is_empty() || !wanted.policy_id.is_empty() => {
            return Err(AdminError::bad_request("Policy doesn't exist"));
        }
        Some(policy) if wanted.api_id.is_empty() => policy.rights().keys().collect(),
        _ => vec![&wanted.api_id],
    };
    let mut apis: Vec<_> = ids
        .into_iter()
        .map(|id| snapshot.catalog.api(id))
        .collect::<Option<_>>()
        .ok_or(AdminError::bad_request("API doesn't exist"))?;
    apis.retain(|api| has_clients(api));
    if apis.is_empty() {
        return Err(AdminError::bad_request("API is not OAuth2"));
    }
    let id = if wanted.client_id.is_empty() { hash::random_id() } else { wanted.client_id.clone() };
    let secret = if wanted.secret.is_empty() { fresh_secret() } else { wanted.secret.clone() };
    let mut client = OauthClient { id, secret, ..OauthClient::default() };
    wanted.apply_to(&mut client);
    for api in apis {
        let store = gateway.oauth_store(api);
        // An earlier client with this id may have been deleted by a node that left its tokens.
        if !wanted.client_id.is_empty() && store.client(&client.id).await?.is_none() {
            store.revoke_all(&client.id).await?;
        }
        store.save_client(&client).await?;
    }
    Ok(Json(shown(&client)))
}

async fn list(State(gateway): super::State, PathParams(id): PathParams) -> Reply {
    let snapshot = gateway.snapshot();
    let api = snapshot.catalog.api(&id).ok_or(AdminError::not_found("OAuth client not found"))?;
    Ok(Json(gateway.oauth_store(api).clients().await?.iter().map(shown).collect()))
}

async fn read(State(gateway): super::State, PathParams(ids): Ids) -> Reply {
    Ok(Json(shown(&find(&gateway, &gateway.snapshot(), &ids).await?.1)))
}

async fn update(State(gateway): super::State, PathParams(ids): Ids, JsonBody(document): JsonBody) -> Reply {
    let snapshot = gateway.snapshot();
    let wanted = document::read::<Registration>(&document)?;
    let (store, old) = find(&gateway, &snapshot, &ids).await?;
    if !wanted.policy_id.is_empty() {
        let policy = snapshot.policies.get(&wanted.policy_id).ok_or(AdminError::not_found("Policy doesn't exist"))?;
        if !policy.rights().contains_key(store.api_id) {
            return Err(AdminError::bad_request(
                "Policy access rights doesn't contain API this OAuth client belongs to",
            ));
        }
    }
    let client = store.amend_client(&old.id, |client| wanted.apply_to(client)).await?.ok_or_else(no_client)?;
    Ok(Json(shown(&client)))
}

/// The old secret stops working on every API that shared it.
async fn rotate(State(gateway): super::State, PathParams(ids): Ids) -> Reply {
    let snapshot = gateway.snapshot();
    let secret = fresh_secret();
    let (own, old) = find(&gateway, &snapshot, &ids).await?;
    for (store, client) in everywhere(&gateway, &snapshot, &old.id, None).await? {
        if client.secret == old.secret && store.api_id != own.api_id {
            store.amend_client(&old.id, |client| client.secret = secret.clone()).await?;
        }
    }
    let client = own.amend_client(&old.id, |client| client.secret = secret.clone()).await?;
    Ok(Json(shown(&client.ok_or_else(no_client)?)))
}

async fn delete_client(State(gateway): super::State, PathParams(ids): Ids) -> Reply {
    let snapshot = gateway.snapshot();
    find(&gateway, &snapshot, &ids).await?.0.delete_client(&ids.1).await?;
    reply::done("deleted", &ids.1)
}

async fn apis_of_client(State(gateway): super::State, PathParams(id): PathParams, query: QueryParams) -> Reply {
    Ok(Json(
        everywhere(&gateway, &gateway.snapshot(), &id, query.get("orgID"))
            .await?
            .iter()
            .map(|(store, _)| store.api_id)
            .collect(),
    ))
}

async fn tokens(State(gateway): super::State, PathParams(ids): Ids, query: QueryParams) -> Reply {
    let snapshot = gateway.snapshot();
    let all = find(&gateway, &snapshot, &ids).await?.0.tokens(&ids.1).await?;
    let shown = all.iter().map(|(code, expires)| json!({ "code": code, "expires": expires }));
    let Some(page) = query.get("page").map(|page| page.parse().unwrap_or(1_usize).max(1)) else {
        return Ok(Json(shown.collect()));
    };
    let pagination = json!({ "page_num": page, "page_total": all.len().div_ceil(PAGE_SIZE), "page_size": PAGE_SIZE });
    Ok(Json(
        json!({ "Pagination": pagination, "Tokens": shown.skip((page - 1).saturating_mul(PAGE_SIZE)).take(PAGE_SIZE).collect::<Value>() }),
    ))
}

async fn invalidate_refresh_token(
    State(gateway): super::State,
    PathParams(token): PathParams,
    query: QueryParams,
) -> Reply {
    let snapshot = gateway.snapshot();
    let id = query.get("api_id").ok_or(AdminError::bad_request("Missing parameter api_id"))?;
    let api = snapshot.catalog.api(&id).ok_or(AdminError::not_found("API for this refresh token not found"))?;
    api.oauth.as_ref().ok_or(AdminError::bad_request("OAuth is not enabled on this API"))?;
    gateway.oauth_store(api).forget("refresh", &token).await?;
    reply::done("deleted", &token)
}

async fn revoke(State(gateway): super::State, form: Bytes) -> Reply {
    let snapshot = gateway.snapshot();
    let form = QueryParams::of_form(&form);
    let token = form.require("token", StatusCode::BAD_REQUEST)?;
    let id = form.require("client_id", StatusCode::BAD_REQUEST)?;
    let found = everywhere(&gateway, &snapshot, &id, form.get("org_id")).await?;
    found.first().ok_or(AdminError::bad_request("oauth client doesn't exist"))?;
    for (store, _) in found {
        store.revoke(&id, &token).await?;
    }
    reply::ok("token revoked successfully")
}

async fn revoke_all(State(gateway): super::State, form: Bytes) -> Reply {
    let snapshot = gateway.snapshot();
    let form = QueryParams::of_form(&form);
    let id = form.require("client_id", StatusCode::UNAUTHORIZED)?;
    let secret = form.require("client_secret", StatusCode::UNAUTHORIZED)?;
    let mut found = everywhere(&gateway, &snapshot, &id, form.get("org_id")).await?;
    found.first().ok_or(AdminError::not_found("oauth client doesn't exist"))?;
    found.retain(|(_, client)| client.secret.matches(secret.as_bytes()));
    found.first().ok_or(AdminError::new(StatusCode::UNAUTHORIZED, "client secret is wrong"))?;
    for (store, _) in found {
        store.revoke_all(&id).await?;
    }
    reply::ok("tokens revoked successfully")
}

async fn purge(State(gateway): super::State, query: QueryParams) -> Reply {
    match query.get("scope").as_deref() {
        None => return Err(AdminError::new(StatusCode::UNPROCESSABLE_ENTITY, "scope parameter is required")),
        Some("lapsed") => {}
        Some(_) => return Err(AdminError::bad_request("unknown scope")),
    }
    for store in stores(&gateway, &gateway.snapshot()) {
        for client in store.clients().await? {
            store.purge_lapsed(&client.id).await?;
        }
    }
    reply::ok("lapsed tokens purged")
}
