//! `/sluice/approvals`: the calls that wait for a person, on any node.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use serde_json::{Value, json};

use super::reply::{AdminError, PathParams, Reply};
use crate::base::clock;
use crate::base::document::{self, Invalid};
use crate::gateway::Gateway;
use crate::governance::approvals::{Decision, WaitingCall};

const MAX_REASON_SIZE: usize = 2000;

pub fn routes() -> Router<Arc<Gateway>> {
    let deciding = |is_approved| post(move |state, id, body| decide(state, id, body, is_approved));
    Router::new()
        .route("/sluice/approvals", get(list))
        .route("/sluice/approvals/{id}/approve", deciding(true))
        .route("/sluice/approvals/{id}/deny", deciding(false))
}

async fn list(State(gateway): super::State) -> Reply {
    Ok(Json(gateway.approvals.waiting().await?.iter().map(row).collect()))
}

async fn decide(State(gateway): super::State, PathParams(id): PathParams, body: Bytes, is_approved: bool) -> Reply {
    let body = if body.is_empty() { Value::Null } else { document::parse_within(&body, 100)? };
    let reason = document::as_text(&body["reason"]).into_owned();
    if reason.len() > MAX_REASON_SIZE {
        return Err(Invalid::new("reason", format_args!("expected at most {MAX_REASON_SIZE} bytes")).into());
    }
    let call = gateway.approvals.decide(&id, &Decision { is_approved, reason }).await?;
    let call = call.ok_or_else(|| {
        AdminError::not_found("no such call waits: it has been decided, has timed out, or its caller has left")
    })?;
    let mut answer = row(&call);
    answer["decision"] = if is_approved { "approved" } else { "denied" }.into();
    Ok(Json(answer))
}

fn row(call: &WaitingCall) -> Value {
    let now = clock::unix_now();
    json!({
        "id": call.id, "server": call.server, "tool": call.tool, "arguments": call.arguments(), "arguments_text": call.arguments_text,
        "caller": call.caller, "key_hash": call.key_hash, "client": call.client,
        "age": now - call.asked_at, "expires_in": call.expires_at - now,
    })
}
