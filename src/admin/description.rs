//! The management API's own OpenAPI description.

use axum::Json;
use serde_json::{Value, json};

/// Each operation's method, path, query parameters, body and summary. A body names a schema below.
const OPERATIONS: &str = include_str!("description/operations.txt");
const SCHEMAS: &str = include_str!("description/schemas.json");

pub async fn describe() -> Json<Value> {
    let mut paths = json!({});
    for line in OPERATIONS.lines().filter(|line| !line.is_empty()) {
        let [route, query, body, summary] = line.split('|').map(str::trim).collect::<Vec<_>>()[..] else { continue };
        let (method, path) = route.split_once(' ').unwrap_or_default();
        paths[path][method.to_lowercase()] = operation(path, query, body, summary);
    }
    let secret = json!({ "type": "apiKey", "in": "header", "name": "X-Tyk-Authorization" });
    Json(json!({
        "openapi": "3.0.3",
        "info": { "title": "Sluice management API", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "secret": [] }],
        "paths": paths,
        "components": { "securitySchemes": { "secret": secret }, "schemas": serde_json::from_str::<Value>(SCHEMAS).unwrap_or_default() },
    }))
}

fn operation(path: &str, query: &str, body: &str, summary: &str) -> Value {
    let content =
        |kind: &str, schema: &str| json!({ kind: { "schema": { "$ref": format!("#/components/schemas/{schema}") } } });
    let parameter = |place: &str, name: &str| json!({ "in": place, "name": name, "required": place == "path", "schema": { "type": "string" } });
    let in_path = path
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
        .map(|name| parameter("path", name));
    let mut operation = json!({
        "summary": summary,
        "parameters": in_path.chain(query.split_whitespace().map(|name| parameter("query", name))).collect::<Value>(),
        "responses": { "200": { "description": "Done" }, "default": { "description": "Refused", "content": content("application/json", "Failure") } },
    });
    let kind = match body {
        "Pem" => "text/plain",
        "Revocation" => "application/x-www-form-urlencoded",
        _ => "application/json",
    };
    if !body.is_empty() {
        operation["requestBody"] = json!({ "required": true, "content": content(kind, body) });
    }
    if !super::is_guarded(path) || path.ends_with("/hello") {
        operation["security"] = json!([]);
    }
    operation
}
