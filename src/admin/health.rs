//! Probes, metrics and reloads.

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode, header};
use serde_json::json;

use super::reply::{self, AdminError, QueryParams, Reply};
use crate::gateway::Gateway;
use crate::store::{Health, Notice};
use crate::telemetry::METRICS;

/// The routes that need no secret. Two of them have names that the configuration sets.
#[derive(Clone, Copy)]
pub enum Probe {
    Alive,
    Ready,
    Metrics,
    Greeting,
}

impl Probe {
    pub fn answer(self, gateway: &Gateway, method: &Method) -> Result<Response, AdminError> {
        if !matches!(*method, Method::GET | Method::HEAD) {
            return Err(AdminError::new(StatusCode::METHOD_NOT_ALLOWED, "Method Not Allowed"));
        }
        let is_up = gateway.store.health() != Health::Down;
        let impairment = gateway.store.impairment().filter(|_| is_up);
        let unready = |reason| Err(AdminError::new(StatusCode::SERVICE_UNAVAILABLE, reason));
        match self {
            Self::Greeting => Ok("Hello Tiki".into_response()),
            Self::Metrics => {
                METRICS.store_up.set(is_up.into());
                METRICS.store_impaired.set(impairment.is_some().into());
                METRICS.cached_sessions.set(gateway.keys.cached() as i64);
                Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], METRICS.render()).into_response())
            }
            Self::Ready if gateway.is_draining() => unready("Gateway is shutting down"),
            Self::Ready if !is_up => unready("Redis connection not available"),
            Self::Alive | Self::Ready => {
                let status = match (is_up, &impairment) {
                    (false, _) => "fail",
                    (true, Some(_)) => "warn",
                    (true, None) => "pass",
                };
                let mut store = json!({ "status": status, "componentType": "datastore", "time": format!("{:.0}", jiff::Timestamp::now()) });
                if let Some(impairment) = impairment {
                    store["output"] = impairment.into();
                }
                let details = json!({ gateway.store.kind(): store });
                let version = env!("CARGO_PKG_VERSION");
                Ok(Json(json!({ "status": status, "version": version, "description": "Sluice", "details": details }))
                    .into_response())
            }
        }
    }
}

/// Always waits for the reload, which takes milliseconds. The message names any file that could not be used.
pub async fn reload(State(gateway): super::State) -> Reply {
    reply::ok(gateway.reload().await.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))
}

pub async fn is_reload_due(State(gateway): super::State) -> Reply {
    let is_due = gateway.blocking(|gateway| gateway.snapshot().declared.is_outdated(&gateway.config)).await;
    Ok(Json(json!({ "due": is_due })))
}

/// With any error, the answer lists them and nothing has changed.
pub async fn reload_or_keep(State(gateway): super::State) -> Reply {
    let errors: Vec<_> = gateway.reload_or_keep().await.iter().map(ToString::to_string).collect();
    if !errors.is_empty() {
        return Err(AdminError::new(StatusCode::CONFLICT, errors.join("\n")));
    }
    let snapshot = gateway.snapshot();
    let apis: Vec<_> =
        snapshot.catalog.apis().map(|api| json!({ "name": api.id, "url": api.url(&gateway.config) })).collect();
    Ok(Json(
        json!({ "status": "ok", "apis": apis, "roles": snapshot.policies.iter().map(|role| &role.id).collect::<Vec<_>>() }),
    ))
}

pub async fn reload_group(state: super::State) -> Reply {
    state.store.publish(&Notice::Reload).await?;
    reload(state).await
}

pub async fn traffic_stats(State(gateway): super::State, query: QueryParams) -> Reply {
    if !gateway.config.health_check.enable_health_checks {
        return Err(AdminError::bad_request("Health checks are not enabled for this node"));
    }
    let snapshot = gateway.snapshot();
    let id = query.get("api_id").ok_or(AdminError::bad_request("missing api_id parameter"))?;
    let traffic_stats = snapshot.catalog.api(&id).and_then(|api| api.traffic_stats.as_ref());
    Ok(Json(traffic_stats.ok_or(AdminError::not_found("API ID not found"))?.report()))
}
