//! Just enough of an MCP client to read a server's lists. It keeps them as JSON, since a pin must match all of a tool.

use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::{Map, Value, json};

use crate::base::document;
use crate::base::outbound::{self, HttpClient};
use crate::config::HttpClients;
use crate::definition::Api;
use crate::traffic::variables::Variables;
use crate::upstream::Scheme;

const PROTOCOL: &str = "2025-06-18";
const MAX_PAGES: usize = 100;
const LISTS: [(&str, &str); 4] = [
    ("tools/list", "tools"),
    ("prompts/list", "prompts"),
    ("resources/list", "resources"),
    ("resources/templates/list", "resourceTemplates"),
];

/// A target that has no path of its own is also tried at `/mcp`, since clients may be adding that.
pub async fn lists(api: &Api, meta: Map<String, Value>, clients: &HttpClients) -> Result<Value, String> {
    let client = &clients.upstreams;
    let version = api.versions.usual();
    let variables = Variables { meta, ..Variables::default() };
    let target = match &version.target {
        Some(target) => target.clone(),
        None => api.upstream.choose(&clients.registries).await.map_err(|refusal| refusal.to_string())?,
    };
    let mut headers = HeaderMap::new();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(header::ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
    version
        .changes
        .iter()
        .flat_map(|changes| &changes.request.everywhere)
        .for_each(|changes| changes.render(&variables).apply(&mut headers));

    if let Some(credential) = &api.upstream_credential {
        let value = credential.value(&clients.identity_providers).await.map_err(|refusal| refusal.to_string())?;
        headers.insert(&credential.header, value);
    }

    let scheme = if target.scheme == Scheme::Https { "https" } else { "http" };
    let base = if api.strips_listen_path { "" } else { api.mount.listen_path.trim_end_matches('/') };
    let read = async |path: String| {
        let url = outbound::url(&format!("{scheme}://{}{}", target.address(), target.request_target(&path, "", true)))?;
        Conversation { client, url, headers: headers.clone() }.read_all().await
    };
    match read(base.to_owned()).await {
        Err(error) => read(format!("{base}/mcp")).await.map_err(|_| error),
        lists => lists,
    }
}

struct Conversation<'a> {
    client: &'a HttpClient,
    url: url::Url,
    headers: HeaderMap,
}

impl Conversation<'_> {
    async fn read_all(mut self) -> Result<Value, String> {
        let greeting = json!({ "protocolVersion": PROTOCOL, "capabilities": {}, "clientInfo": { "name": "sluice-console", "version": "1" } });
        // A server without sessions may not know this method, and answers the lists all the same.
        if let Ok(agreed) = self.ask("initialize", greeting).await {
            self.headers.insert(
                "mcp-protocol-version",
                crate::protocol::http::headers::value(agreed["protocolVersion"].as_str().unwrap_or(PROTOCOL)),
            );
            self.send(Method::POST, json!({ "jsonrpc": "2.0", "method": "notifications/initialized" }).to_string())
                .await?;
        }
        let mut lists = json!({});
        let mut failures = Vec::new();
        for (method, member) in LISTS {
            lists[member] =
                self.list(method, member).await.map_err(|error| failures.push(error)).unwrap_or_default().into();
        }
        if self.headers.contains_key("mcp-session-id") {
            let _ = self.send(Method::DELETE, String::new()).await;
        }
        if failures.len() == LISTS.len() { Err(failures.swap_remove(0)) } else { Ok(lists) }
    }

    async fn list(&mut self, method: &str, member: &str) -> Result<Vec<Value>, String> {
        let mut items = Vec::new();
        let mut params = json!({});
        for _ in 0..MAX_PAGES {
            let page = self.ask(method, params).await?;
            items.extend(page[member].as_array().cloned().unwrap_or_default());
            let Some(cursor) = page["nextCursor"].as_str() else { break };
            params = json!({ "cursor": cursor });
        }
        Ok(items)
    }

    async fn ask(&mut self, method: &str, params: Value) -> Result<Value, String> {
        let response = self
            .send(
                Method::POST,
                json!({ "jsonrpc": "2.0", "id": method, "method": method, "params": params }).to_string(),
            )
            .await?;
        if let Some(id) = response.headers().get("mcp-session-id") {
            self.headers.insert("mcp-session-id", id.clone());
        }
        let status = response.status();
        let text = String::from_utf8_lossy(&outbound::read_body(response).await?).replace("\r\n", "\n");
        let events = text
            .split("\n\n")
            .map(|event| event.lines().filter_map(|line| line.strip_prefix("data:")).collect::<String>());
        let mut messages =
            std::iter::once(text.clone()).chain(events).filter_map(|data| document::from_json(data).ok());
        messages
            .find_map(|mut message| message.get_mut("result").map(Value::take))
            .ok_or_else(|| format!("it answered {method} with {status} and no result"))
    }

    async fn send(&self, method: Method, body: String) -> Result<reqwest::Response, String> {
        self.client
            .request(method, self.url.clone())
            .await?
            .headers(self.headers.clone())
            .body(body)
            .send()
            .await
            .map_err(outbound::describe)
    }
}
