//! A gateway that runs from a `sluice.yaml`, a scripted MCP server with sessions, and a client.

use std::collections::HashSet;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::*;

impl Gateway {
    /// Writes the file in JSON's spelling, which is YAML too, and starts nothing.
    pub fn declare(file: Value) -> Self {
        let gateway = Self::configure(merged(json!({"hash_key_function": "sha256"}), file));
        std::fs::rename(gateway.path("tyk.conf"), gateway.path("sluice.yaml")).unwrap();
        gateway
    }

    pub fn serve(file: Value) -> Self {
        let gateway = Self::declare(file);
        gateway.launch(&mut gateway.command(&[]));
        gateway
    }

    /// The role `r` has `rules` for each server.
    pub fn before(servers: Value, rules: Value) -> Self {
        Self::serve(json!({"servers": servers, "roles": {"r": {"servers": rules}}}))
    }

    pub fn edit(&self, changes: Value) {
        self.write("sluice.yaml", merged(self.settings.clone(), changes).to_string());
    }

    /// What the command prints with `--json`, or its error.
    pub fn cli(&self, line: &str) -> Result<Value, String> {
        let output = self.command(&line.split(' ').collect::<Vec<_>>()).arg("--json").output().unwrap();
        let parsed = || serde_json::from_slice(&output.stdout).unwrap();
        output.status.success().then(parsed).ok_or_else(|| String::from_utf8_lossy(&output.stderr).into_owned())
    }

    /// `options` start with the role.
    #[track_caller]
    pub fn issue(&self, options: &str) -> String {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        text(&self.cli(&format!("keys add key{} --role {options}", COUNT.fetch_add(1, Relaxed))).unwrap()["key"])
    }

    /// With a new key of the role `r`, and a session.
    #[track_caller]
    pub fn client(&self, path: &str) -> Client {
        Client::new(self, path, &self.issue("r")).open()
    }
}

#[derive(Clone)]
pub struct Client(pub Request);

impl Client {
    pub fn new(gateway: &Gateway, path: &str, key: &str) -> Self {
        Self(gateway.request("POST", path).key(key).header("Accept", "application/json, text/event-stream"))
    }

    #[track_caller]
    pub fn open(self) -> Self {
        let hello = json!({"protocolVersion": "2025-06-18", "capabilities": {"elicitation": {}, "roots": {}}, "clientInfo": {"name": "t", "version": "1"}});
        let response = self.request("initialize", hello).send();
        assert!(response.json()["result"].is_object(), "{}", response.text());
        Self(
            self.0
                .header("Mcp-Session-Id", response.header("Mcp-Session-Id"))
                .header("MCP-Protocol-Version", "2025-06-18"),
        )
    }

    pub fn on(&self, gateway: &Gateway) -> Self {
        let mut request = self.0.clone();
        request.port = gateway.port;
        Self(request)
    }

    pub fn post(&self, message: Value) -> Request {
        self.0.clone().json(merged(json!({"jsonrpc": "2.0"}), message))
    }

    pub fn request(&self, method: &str, params: Value) -> Request {
        self.post(json!({"id": 7, "method": method, "params": params}))
    }

    #[track_caller]
    pub fn names(&self) -> Vec<String> {
        self.request("tools/list", json!({})).send().tool_names()
    }

    pub fn calling(&self, tool: &str, arguments: Value) -> Request {
        self.request("tools/call", json!({"name": tool, "arguments": arguments}))
    }

    /// The result's text, or the error's message.
    #[track_caller]
    pub fn call(&self, tool: &str) -> String {
        words(&self.calling(tool, json!({})).send().json())
    }
}

pub fn words(answer: &Value) -> String {
    answer["result"]["content"][0]["text"]
        .as_str()
        .or(answer["error"]["message"].as_str())
        .unwrap_or_default()
        .to_owned()
}

pub fn said(id: &Value, words: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "result": {"content": [{"type": "text", "text": words}]}})
}

/// Lists two tools to a page. A tool whose name starts with `get` is read-only, and each answers with its name.
#[derive(Clone)]
pub struct McpServer {
    pub http: Upstream,
    pub tools: Arc<Mutex<Vec<Value>>>,
    pub sessions: Arc<Mutex<HashSet<String>>>,
}

impl McpServer {
    pub fn start(names: &[&str]) -> Self {
        let tool = |name: &&str| json!({"name": name, "inputSchema": {}, "annotations": {"readOnlyHint": name.starts_with("get")}});
        let server = Self {
            http: Upstream::start(),
            tools: Arc::new(Mutex::new(names.iter().map(tool).collect())),
            sessions: Arc::default(),
        };
        server.script(|_| None);
        server
    }

    /// `special` may answer a message in the server's place.
    pub fn script(&self, special: impl Fn(&Value) -> Option<Reply> + Send + Sync + 'static) {
        let server = self.clone();
        self.http.answer(move |seen| match (&*seen.method, &*seen.path) {
            ("POST", "/mcp") => special(&seen.json()).unwrap_or_else(|| server.answer(seen)),
            _ => Reply::new(405, ""),
        });
    }

    pub fn entry(&self) -> Value {
        json!({"url": format!("{}/mcp", self.http.url)})
    }

    /// The requests that had this method.
    pub fn got(&self, method: &str) -> Vec<Message> {
        self.http.seen().into_iter().filter(|seen| seen.method == "POST" && seen.json()["method"] == method).collect()
    }

    pub fn answer(&self, seen: &Message) -> Reply {
        let message = seen.json();
        let params = &message["params"];
        let reply = |result: Value| Reply::json(&json!({"jsonrpc": "2.0", "id": message["id"], "result": result}));
        let mut sessions = self.sessions.lock().unwrap();
        if message["method"] == "initialize" {
            let session = fastrand::u64(..).to_string();
            sessions.insert(session.clone());
            let offered = json!({"tools": {}, "prompts": {}, "resources": {}});
            return reply(
                json!({"protocolVersion": "2025-06-18", "capabilities": offered, "instructions": "Be kind."}),
            )
            .header("Mcp-Session-Id", &session);
        }
        if !sessions.contains(seen.header("Mcp-Session-Id")) {
            return Reply::new(404, "");
        }
        match message["method"].as_str().filter(|_| !message["id"].is_null()) {
            None => Reply::new(202, ""),
            Some("tools/list") => {
                let tools = self.tools.lock().unwrap();
                let start = params["cursor"].as_str().map_or(0, |cursor| cursor.parse().unwrap());
                let more = (start + 2 < tools.len()).then(|| (start + 2).to_string());
                reply(json!({"tools": tools.iter().skip(start).take(2).collect::<Vec<_>>(), "nextCursor": more}))
            }
            Some("tools/call") => Reply::json(&said(&message["id"], &text(&params["name"]))),
            Some("prompts/list") => reply(json!({"prompts": [{"name": "greet"}]})),
            Some("resources/list") => reply(json!({"resources": [{"uri": "file:///a"}, {"uri": "file:///secret"}]})),
            Some("resources/read") => {
                reply(json!({"contents": [{"uri": params["uri"], "text": params["uri"]}, {"uri": "file:///secret"}]}))
            }
            Some(_) => reply(json!({})),
        }
    }
}
