//! `/tyk/org/keys`: the limits that all of an organisation's keys share.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use http::Method;
use serde_json::json;

use super::reply::{self, AdminError, JsonBody, PathParams, QueryParams, Reply};
use crate::access::Session;
use crate::base::{clock, document};
use crate::gateway::Gateway;

pub fn routes() -> Router<Arc<Gateway>> {
    ["/tyk/org/keys", "/tyk/orgs/keys"].into_iter().fold(Router::new(), |router, base| {
        router.route(base, get(list)).route(&format!("{base}/{{org}}"), get(read).post(write).put(write).delete(delete))
    })
}

async fn list(State(gateway): super::State, query: QueryParams) -> Reply {
    let mut orgs = gateway.keys.org_ids().await?;
    let prefix = query.get("filter").unwrap_or_default();
    orgs.retain(|org| org.starts_with(&prefix));
    Ok(Json(json!({ "keys": orgs })))
}

async fn read(State(gateway): super::State, PathParams(org): PathParams) -> Reply {
    let record = gateway.keys.org_record(&org).await?;
    let mut session = record.session().ok_or(AdminError::not_found("Org not found"))??;
    gateway.keys.report_quotas(record.id(), &mut session, &gateway.limiter).await?;
    Ok(Json(document::write(&session)))
}

async fn write(
    State(gateway): super::State,
    PathParams(org): PathParams,
    method: Method,
    query: QueryParams,
    JsonBody(document): JsonBody,
) -> Reply {
    let mut session: Session = document::read(&document)?;
    session.limit().validate()?;
    session.last_updated = clock::unix_now().to_string();
    let record = gateway.keys.org_record(&org).await?;
    if query.flag("reset_quota") {
        session.quota_renews = clock::unix_now().saturating_add(session.quota_renewal_rate.max(0));
        gateway.keys.reset_quota(&record, &session, &gateway.limiter).await?;
    }
    gateway.keys.put(&record, &session, None).await?;
    reply::done(reply::action(&method), &org)
}

async fn delete(State(gateway): super::State, PathParams(org): PathParams) -> Reply {
    if !gateway.keys.delete(&gateway.keys.org_record(&org).await?).await? {
        return Err(AdminError::not_found("Org not found"));
    }
    reply::done("deleted", &org)
}
