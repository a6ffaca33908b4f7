//! `/tyk/policies`. A change is written to disk, and goes live at the next reload.

use std::path::Path;
use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use http::Method;
use serde_json::Value;

use super::keys::check_mcp_settings;
use super::reply::{self, AdminError, JsonBody, PathParams, Reply};
use crate::access::Policy;
use crate::base::document::{self, AtField};
use crate::gateway::Gateway;

pub fn routes() -> Router<Arc<Gateway>> {
    let without_id = |verb| async move || AdminError::bad_request(format_args!("Must specify an apiID to {verb}"));
    Router::new()
        .route("/tyk/policies", get(list).post(create).put(without_id("update")).delete(without_id("delete")))
        .route("/tyk/policies/{id}", get(read).post(write).put(write).delete(delete))
}

/// In the single-file form, a policy's id may stand only outside it.
fn with_id(policy: &Policy) -> Value {
    let mut document = policy.document.clone();
    *document::member_mut(&mut document, "id") = policy.id.as_str().into();
    document
}

async fn list(State(gateway): super::State) -> Reply {
    Ok(Json(gateway.snapshot().policies.iter().map(with_id).collect()))
}

async fn read(State(gateway): super::State, PathParams(id): PathParams) -> Reply {
    gateway.snapshot().policies.get(&id).map(with_id).map(Json).ok_or(AdminError::not_found("Policy not found"))
}

async fn create(state: super::State, document: JsonBody) -> Reply {
    write(state, PathParams(String::new()), Method::POST, document).await
}

async fn write(
    State(gateway): super::State,
    PathParams(id): PathParams,
    method: Method,
    JsonBody(document): JsonBody,
) -> Reply {
    gateway
        .edit_files(move |config, snapshot| {
            let policy = Policy::read(&document, &id, Path::new(""))?;
            if method == Method::PUT && policy.id != id {
                return Err(AdminError::bad_request(
                    "Request ID does not match that in policy! For Update operations these must match.",
                ));
            }
            document::check_id(&policy.id).at("id")?;
            policy.terms.validate()?;
            check_mcp_settings(&policy.terms, snapshot)?;
            snapshot.policies.store(&policy.id, Some(&with_id(&policy)), &config.policies)?;
            reply::done(reply::action(&method), &policy.id)
        })
        .await
}

async fn delete(State(gateway): super::State, PathParams(id): PathParams) -> Reply {
    gateway
        .edit_files(move |config, snapshot| {
            let is_nameable = snapshot.policies.get(&id).is_some() || document::check_id(&id).is_ok();
            if !(is_nameable && snapshot.policies.store(&id, None, &config.policies)?) {
                return Err(AdminError::not_found("Policy not found"));
            }
            reply::done("deleted", &id)
        })
        .await
}
