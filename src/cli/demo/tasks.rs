//! The demo's second server: an HTTP API that knows nothing of MCP, with its OpenAPI document.

use axum::Json;
use axum::routing::get;
use serde_json::json;

pub const DOCUMENT: &str = "\
openapi: 3.1.0
paths:
  /tasks:
    get: { operationId: list_tasks, summary: Lists the open tasks. }
    delete: { operationId: clear_tasks, summary: Deletes every task. }
";

/// Returns the API's URL.
pub async fn serve() -> std::io::Result<String> {
    let tasks = std::sync::Arc::new(parking_lot::Mutex::new(vec!["Renew the certificate."]));
    let listed = tasks.clone();
    let routes = get(async move || Json(json!(*listed.lock()))).delete(async move || tasks.lock().clear());
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", socket.local_addr()?);
    tokio::spawn(axum::serve(socket, axum::Router::new().route("/tasks", routes)).into_future());
    Ok(url)
}
