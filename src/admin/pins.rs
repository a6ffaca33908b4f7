//! `/sluice/apis/{id}/pins`: the tool definitions that an API may serve.

use std::collections::HashSet;
use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;

use super::definitions;
use super::reply::{self, AdminError, JsonBody, PathParams, Reply};
use crate::base::document::Invalid;
use crate::definition::Format;
use crate::gateway::Gateway;
use crate::governance::pinning::{self, PinDocument};

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new().route("/sluice/apis/{id}/pins", get(read).put(approve).delete(unpin))
}

async fn read(State(gateway): super::State, PathParams(id): PathParams) -> Reply {
    definitions::find(&gateway.snapshot(), &id, Format::Mcp)?;
    let text = gateway.pins.documents.text(&id).await?;
    let PinDocument { tools, pending } = text.as_deref().map(PinDocument::parse).unwrap_or_default();
    Ok(Json(json!({ "pinned": text.is_some(), "tools": tools, "pending": pending })))
}

/// The list takes the place of the approved one. A change that is not on it stays pending, and so stays refused.
async fn approve(State(gateway): super::State, PathParams(id): PathParams, JsonBody(document): JsonBody) -> Reply {
    definitions::find(&gateway.snapshot(), &id, Format::Mcp)?;
    let tools = document["tools"]
        .as_array()
        .ok_or(Invalid::new("tools", "expected a list of tools, as tools/list gives them"))?;
    let mut names = HashSet::new();
    if let Some(index) =
        tools.iter().position(|tool| !tool["name"].as_str().is_some_and(|name| !name.is_empty() && names.insert(name)))
    {
        return Err(AdminError::from(Invalid::new(
            format!("tools[{index}].name"),
            "expected a name that no other tool has",
        )));
    }
    let approve = |old: Option<&str>| {
        let mut pending = old.map(PinDocument::parse).unwrap_or_default().pending;
        pending.retain(|tool| !pinning::is_among(tool, tools));
        Some(json!(PinDocument { tools: tools.clone(), pending }).to_string())
    };
    gateway.pins.documents.update(&id, approve).await?;
    reply::done("pinned", &id)
}

async fn unpin(State(gateway): super::State, PathParams(id): PathParams) -> Reply {
    if !gateway.pins.documents.delete(&id).await? {
        definitions::find(&gateway.snapshot(), &id, Format::Mcp)?;
    }
    reply::done("unpinned", &id)
}
