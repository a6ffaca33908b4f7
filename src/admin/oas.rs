//! Importing, patching and exporting OAS definitions.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::header;
use serde_json::Value;

use super::reply::{AdminError, JsonBody, PathParams, QueryParams, Reply};
use super::{definitions, versions};
use crate::base::document;
use crate::definition::{EXTENSION, Format, import};
use crate::gateway::Gateway;
use crate::protocol::http::headers;

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/tyk/apis/oas/import", post(import))
        .route("/tyk/apis/oas/export", get(export_all))
        .route("/tyk/apis/oas/{id}/export", get(export))
}

async fn import(State(gateway): super::State, query: QueryParams, JsonBody(mut document): JsonBody) -> Reply {
    if document::member(&document, EXTENSION).is_some() {
        return Err(AdminError::bad_request("the import payload should not contain x-tyk-api-gateway"));
    }
    import::extend(&mut document, |name| query.get(name))?;
    gateway.edit_files(move |config, snapshot| versions::add(document, Format::Oas, &query, config, snapshot)).await
}

/// A document without the extension keeps the stored one.
pub async fn patch(
    State(gateway): super::State,
    PathParams(id): PathParams,
    query: QueryParams,
    JsonBody(mut document): JsonBody,
) -> Reply {
    let edit = move |config: &_, snapshot: &_| {
        if document::member(&document, EXTENSION).is_none() {
            let stored = definitions::existing(&id, config, snapshot)?.load()?;
            document[EXTENSION] = document::member(&stored, EXTENSION).cloned().unwrap_or_default();
            // The extension's authentication rests on these, and must not be lost with them.
            for name in ["security", "components.securitySchemes"] {
                if let (None, Some(kept)) = (document::find(&document, name), document::find(&stored, name)) {
                    document::member_mut(&mut document, name).clone_from(kept);
                }
            }
        }
        import::extend(&mut document, |name| query.get(name).filter(|_| name != "apiID"))?;
        definitions::replace(&id, &document, Format::Oas, config, snapshot)
    };
    gateway.edit_files(edit).await
}

async fn export(
    State(gateway): super::State,
    PathParams(id): PathParams,
    query: QueryParams,
) -> Result<Response, AdminError> {
    let document = definitions::shown(definitions::find(&gateway.snapshot(), &id, Format::Oas)?, Format::Oas, &query);
    Ok(attachment(&document, &format!("-{id}"), &query))
}

async fn export_all(State(gateway): super::State, query: QueryParams) -> Response {
    let all = move |gateway: &Gateway| {
        let snapshot = gateway.snapshot();
        let definitions = snapshot.catalog.definitions().filter(|definition| definition.format == Format::Oas);
        attachment(
            &definitions.map(|definition| definitions::shown(definition, Format::Oas, &query)).collect(),
            "",
            &query,
        )
    };
    gateway.blocking(all).await
}

fn attachment(document: &Value, suffix: &str, query: &QueryParams) -> Response {
    let stem = if query.get("mode").as_deref() == Some("public") { "oas" } else { "TykOasApiDef" };
    let disposition = headers::value(&format!("attachment;filename={:?}", format!("{stem}{suffix}.json")));
    ([(header::CONTENT_DISPOSITION, disposition)], format!("{document:#}").into_bytes()).into_response()
}
