//! `/tyk/apis`, `/tyk/apis/oas` and `/tyk/mcps`. A change is written to disk, and goes live at the next reload.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde_json::Value;

use super::reply::{self, AdminError, JsonBody, PathParams, QueryParams, Reply};
use super::versions;
use crate::base::document::{self, AtField};
use crate::base::hash;
use crate::config::Config;
use crate::definition::{Definition, EXTENSION, Format, Use, folder};
use crate::gateway::{Gateway, Snapshot};

pub fn routes() -> Router<Arc<Gateway>> {
    let formats = [("/tyk/apis", Format::Classic), ("/tyk/apis/oas", Format::Oas), ("/tyk/mcps", Format::Mcp)];
    formats.into_iter().fold(Router::new(), |router, (base, format)| {
        let without_id = |verb| async move || AdminError::bad_request(format_args!("Must specify an apiID to {verb}"));
        let all = get(list).post(create).put(without_id("update")).delete(without_id("delete"));
        let one = get(read).post(create).put(update).delete(delete);
        let one = if format == Format::Oas { one.patch(super::oas::patch) } else { one };
        router.merge(Router::new().route(base, all).route(&format!("{base}/{{id}}"), one).layer(Extension(format)))
    })
}

pub fn not_found() -> AdminError {
    AdminError::not_found("API not found")
}

fn id_field(format: Format) -> String {
    if format == Format::Classic { "api_id".to_owned() } else { format!("{EXTENSION}.info.id") }
}

/// The document in the form that the route speaks. `mode=public` leaves out the gateway's settings.
pub fn shown(definition: &Definition, format: Format, query: &QueryParams) -> Value {
    let Some(mut oas) = definition.oas().filter(|_| format != Format::Classic) else { return definition.classic() };
    if let Some(members) = oas.as_object_mut().filter(|_| query.get("mode").as_deref() == Some("public")) {
        members.retain(|name, _| !name.eq_ignore_ascii_case(EXTENSION));
    }
    oas
}

/// The live definition `id`, if the route can show it.
pub fn find<'a>(snapshot: &'a Snapshot, id: &str, format: Format) -> Result<&'a Definition, AdminError> {
    let definition = snapshot.catalog.definition(id).ok_or_else(not_found)?;
    match (format, definition.format) {
        (Format::Oas, Format::Classic) => Err(AdminError::bad_request(
            "the requested API definition is in Tyk classic format, please use old api endpoint",
        )),
        (Format::Mcp, Format::Classic | Format::Oas) => Err(AdminError::not_found("API is not an MCP Proxy")),
        _ => Ok(definition),
    }
}

async fn list(State(gateway): super::State, Extension(format): Extension<Format>, query: QueryParams) -> Reply {
    let with_mcp = query.get("include_types").is_some_and(|types| types.split(',').any(|name| name.trim() == "mcp"));
    let is_listed = move |definition: &&Arc<Definition>| match format {
        // Its document is not one that these routes could take back.
        _ if definition.api.server.is_some() => false,
        Format::Classic => with_mcp || definition.format != Format::Mcp,
        _ => definition.format == format,
    };
    let all = move |gateway: &Gateway| {
        gateway.snapshot().catalog.definitions().filter(is_listed).map(|one| shown(one, format, &query)).collect()
    };
    Ok(Json(gateway.blocking(all).await))
}

async fn read(
    State(gateway): super::State,
    Extension(format): Extension<Format>,
    PathParams(id): PathParams,
    query: QueryParams,
) -> Reply {
    Ok(Json(shown(find(&gateway.snapshot(), &id, format)?, format, &query)))
}

async fn create(
    State(gateway): super::State,
    Extension(format): Extension<Format>,
    query: QueryParams,
    JsonBody(document): JsonBody,
) -> Reply {
    gateway.edit_files(move |config, snapshot| versions::add(document, format, &query, config, snapshot)).await
}

/// Returns the definition's id, which is made up if it has none.
pub fn add(mut document: Value, format: Format, config: &Config, snapshot: &Snapshot) -> Result<String, AdminError> {
    let holder = if format == Format::Classic {
        Some(&document)
    } else {
        document::member(&document, EXTENSION).and_then(|tyk| document::member(tyk, "info"))
    };
    let id_name = if format == Format::Classic { "api_id" } else { "id" };
    if holder.is_some_and(|holder| holder.is_object() && document::member(holder, id_name).is_none_or(|id| id == "")) {
        *document::member_mut(&mut document, &id_field(format)) = hash::random_id().into();
    }
    let definition = Definition::compile(&document, format, Use::Save, config)?;
    let id = &definition.api.id;
    document::check_id(id).at(id_field(format))?;
    snapshot.catalog.check_editable(id)?;
    folder::save(
        &definition,
        folder::locate(id, &config.app_path, snapshot.catalog.files(id))?.as_ref(),
        &config.app_path,
    )?;
    Ok(id.clone())
}

/// The files of a definition that is live, or that has been added since the last reload.
pub fn existing(id: &str, config: &Config, snapshot: &Snapshot) -> Result<folder::Files, AdminError> {
    snapshot.catalog.check_editable(id)?;
    let loaded = snapshot.catalog.files(id);
    if loaded.is_none() && document::check_id(id).is_err() {
        return Err(AdminError::bad_request("Invalid API ID"));
    }
    folder::locate(id, &config.app_path, loaded)?.ok_or_else(not_found)
}

async fn update(
    State(gateway): super::State,
    Extension(format): Extension<Format>,
    PathParams(id): PathParams,
    JsonBody(document): JsonBody,
) -> Reply {
    gateway.edit_files(move |config, snapshot| replace(&id, &document, format, config, snapshot)).await
}

pub fn replace(id: &str, document: &Value, format: Format, config: &Config, snapshot: &Snapshot) -> Reply {
    let files = existing(id, config, snapshot)?;
    match (format, files.format()) {
        (wanted, stored) if wanted == stored => {}
        (Format::Mcp, _) => return Err(AdminError::not_found("API is not an MCP Proxy")),
        (_, Format::Mcp) => {
            return Err(AdminError::bad_request("this API is an MCP Proxy, please use the /tyk/mcps endpoint"));
        }
        (Format::Oas, _) => {
            return Err(AdminError::bad_request(
                "the supplied API definition is in Tyk classic format, please use OAS format for this API",
            ));
        }
        (Format::Classic, _) => {
            return Err(AdminError::bad_request(
                "this API endpoint only supports Tyk Classic APIs; please use the appropriate Tyk OAS API endpoint",
            ));
        }
    }
    let definition = Definition::compile(document, format, Use::Save, config)?;
    if definition.api.id != id {
        return Err(AdminError::bad_request(
            "Request APIID does not match that in Definition! For Update operations these must match.",
        ));
    }
    folder::save(&definition, Some(&files), &config.app_path)?;
    reply::done("modified", id)
}

async fn delete(
    State(gateway): super::State,
    Extension(format): Extension<Format>,
    PathParams(id): PathParams,
) -> Reply {
    gateway
        .edit_files(move |config, snapshot| {
            let files = existing(&id, config, snapshot)?;
            if format == Format::Mcp && files.format() != Format::Mcp {
                return Err(AdminError::not_found("API is not an MCP Proxy"));
            }
            files.remove()?;
            versions::unlink(&id, config, snapshot)?;
            reply::done("deleted", &id)
        })
        .await
}
