//! APIs that are versions of a base API, which lists them.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::definitions;
use super::reply::{self, AdminError, PathParams, QueryParams, Reply};
use crate::base::document::{self, member_mut};
use crate::config::Config;
use crate::definition::{Api, EXTENSION, Format, VersionEntry};
use crate::gateway::{Gateway, Snapshot};

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new().route("/tyk/apis/{id}/versions", get(list)).route("/tyk/apis/oas/{id}/versions", get(list))
}

async fn list(State(gateway): super::State, PathParams(id): PathParams, query: QueryParams) -> Reply {
    let snapshot = gateway.snapshot();
    let base = snapshot.catalog.api(&id).ok_or_else(definitions::not_found)?;
    let search = query.get("searchText").unwrap_or_default().to_lowercase();
    let access = query.get("accessType");
    let mut listed = Vec::new();
    for (table, (name, entry)) in
        base.versions.table.iter().flat_map(|table| table.entries.iter().map(move |entry| (table, entry)))
    {
        let Some(definition) = snapshot.catalog.definition(if let VersionEntry::Api(id) = entry { id } else { &id })
        else {
            continue;
        };
        let api = &definition.api;
        if name.to_lowercase().contains(&search)
            && access.as_ref().is_none_or(|access| api.is_internal == (access == "internal"))
        {
            listed.push(json!({
                "id": api.id, "name": api.name, "versionName": name, "internal": api.is_internal,
                "expirationDate": document::as_text(&definition.classic()["expiration"]), "isDefaultVersion": *name == table.default,
            }));
        }
    }
    Ok(Json(json!({ "status": "success", "apis": listed })))
}

/// Adds a definition, and with `base_api_id` makes it a version of that API.
pub fn add(document: Value, format: Format, query: &QueryParams, config: &Config, snapshot: &Snapshot) -> Reply {
    let Some(base_id) = query.get("base_api_id") else {
        return reply::done("added", &definitions::add(document, format, config, snapshot)?);
    };
    let name = query.get("new_version_name").ok_or(AdminError::bad_request("The new version should have a name"))?;
    let mut base = Base::load(&base_id, config, snapshot)?;
    let settings = base.settings();
    if document::member(settings, "name").is_none_or(|own| own == "") {
        *member_mut(settings, "name") = query
            .get("base_api_version_name")
            .ok_or(AdminError::bad_request("A new name should be given for the base API's version"))?
            .into();
    }
    *member_mut(settings, "enabled") = true.into();
    for (field, usual) in [("key", "x-api-version"), ("location", "header"), ("default", "self")] {
        if document::member(settings, field).is_none_or(|own| own == "") {
            *member_mut(settings, field) = usual.into();
        }
    }
    if query.flag("set_default") {
        *member_mut(settings, "default") = name.clone().into();
    }
    let id = definitions::add(document, format, config, snapshot)?;
    base.edit_versions(|versions| {
        versions.retain(|(own, _)| *own != name);
        versions.push((name, id.clone()));
    });
    base.save(config, snapshot).and(reply::done("added", &id))
}

/// Takes a deleted API off its base's list.
pub fn unlink(id: &str, config: &Config, snapshot: &Snapshot) -> Result<(), AdminError> {
    let lists_it = |api: &&Arc<Api>| {
        api.versions
            .table
            .iter()
            .flat_map(|table| table.entries.values())
            .any(|entry| matches!(entry, VersionEntry::Api(own) if own == id))
    };
    for mut base in
        snapshot.catalog.apis().filter(lists_it).filter_map(|api| Base::load(&api.id, config, snapshot).ok())
    {
        let mut gone = Vec::new();
        base.edit_versions(|versions| {
            gone.extend(versions.extract_if(.., |(_, own)| own == id).map(|(name, _)| Value::from(name)))
        });
        let default = member_mut(base.settings(), "default");
        if gone.contains(default) {
            *default = "self".into();
        }
        base.save(config, snapshot)?;
    }
    Ok(())
}

struct Base {
    id: String,
    format: Format,
    document: Value,
}

impl Base {
    fn load(id: &str, config: &Config, snapshot: &Snapshot) -> Result<Self, AdminError> {
        let files = definitions::existing(id, config, snapshot)
            .map_err(|_| AdminError::bad_request("The base API does not exist"))?;
        Ok(Self { id: id.to_owned(), format: files.format(), document: files.load()? })
    }

    fn settings(&mut self) -> &mut Value {
        let field = if self.format == Format::Classic {
            "definition".to_owned()
        } else {
            format!("{EXTENSION}.info.versioning")
        };
        member_mut(&mut self.document, &field)
    }

    /// As names with ids, which a classic definition holds as an object and an OAS one as a list.
    fn edit_versions(&mut self, edit: impl FnOnce(&mut Vec<(String, String)>)) {
        let is_classic = self.format == Format::Classic;
        let text = |value: &Value| document::as_text(value).into_owned();
        let stored = member_mut(self.settings(), "versions");
        let listed =
            stored.as_array().into_iter().flatten().map(|version| (text(&version["name"]), text(&version["id"])));
        let mut versions =
            listed.chain(stored.as_object().into_iter().flatten().map(|(name, id)| (name.clone(), text(id)))).collect();
        edit(&mut versions);
        *stored = if is_classic {
            versions.into_iter().collect()
        } else {
            versions.iter().map(|(name, id)| json!({ "name": name, "id": id })).collect()
        };
    }

    fn save(&self, config: &Config, snapshot: &Snapshot) -> Result<(), AdminError> {
        definitions::replace(&self.id, &self.document, self.format, config, snapshot).map(drop)
    }
}
