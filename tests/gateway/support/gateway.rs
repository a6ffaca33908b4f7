//! The gateway's binary, running in a folder of its own, and the APIs and keys that tests give it.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Connection, Message, Request, Upstream, eventually, free_port, merged};

pub const BINARY: &str = env!("CARGO_BIN_EXE_sluice");
pub const SECRET: &str = "test-secret";
pub const ORG: &str = "5e9d9544a1dcd60001d0ed20";

pub struct Gateway {
    pub settings: Value,
    pub port: u16,
    pub control_port: u16,
    folder: TempDir,
    process: Mutex<Option<Child>>,
}

impl Gateway {
    /// Writes the configuration, and starts nothing.
    pub fn configure(settings: Value) -> Self {
        let anchors = json!({"enable_strict_routes": true, "enable_path_prefix_matching": true, "enable_path_suffix_matching": true});
        let base = json!({
            "listen_address": "127.0.0.1", "listen_port": free_port(), "control_api_port": free_port(), "secret": SECRET,
            "pid_file_location": "pid", "hash_keys": true, "hash_key_function": "murmur64", "worker_threads": 2,
            "http_server_options": anchors,
        });
        let settings = merged(base, settings);
        let port = |name| settings[name].as_u64().map(|port| port as u16).filter(|port| *port != 0);
        let (port, control_port) = (port("listen_port").unwrap(), port("control_api_port"));
        let gateway = Self {
            port,
            control_port: control_port.unwrap_or(port),
            settings,
            folder: TempDir::new().unwrap(),
            process: Mutex::default(),
        };
        gateway.write("tyk.conf", gateway.settings.to_string());
        gateway
    }

    pub fn start(settings: Value) -> Self {
        let gateway = Self::configure(settings);
        gateway.launch(&mut gateway.command(&[]));
        gateway
    }

    /// Another node with the same settings, store and files.
    pub fn sibling(&self) -> Self {
        let own = json!({"listen_port": free_port(), "control_api_port": free_port(), "state_path": self.path("")});
        let settings = merged(self.settings.clone(), own);
        if self.path("sluice.yaml").exists() { Self::serve(settings) } else { Self::start(settings) }
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.args(arguments).current_dir(&self.folder);
        command
    }

    pub fn launch(&self, command: &mut Command) {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        *self.process.lock().unwrap() = Some(
            command.stdout(File::create(self.path("output")).unwrap()).stderr(log).process_group(0).spawn().unwrap(),
        );
        eventually(|| {
            assert!(!self.has_exited(), "{}", self.log());
            self.path("pid").exists() && Connection::socket(self.control_port).is_ok()
        });
    }

    /// Kills the gateway and every successor that it started.
    pub fn kill(&self) {
        if let Some(mut process) = self.process.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take() {
            let _ = kill_process_group(Pid::from_child(&process), Signal::KILL);
            let _ = (process.wait(), fs::remove_file(self.path("pid")));
        }
    }

    pub fn crash_and_restart(&self) {
        self.kill();
        self.launch(&mut self.command(&[]));
    }

    /// Of the process that the test started.
    pub fn has_exited(&self) -> bool {
        self.process.lock().unwrap().as_mut().unwrap().try_wait().unwrap().is_some()
    }

    pub fn pid(&self) -> i32 {
        fs::read_to_string(self.path("pid")).unwrap().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid()).unwrap(), signal).unwrap();
    }

    pub fn upgrade(&self) {
        let old = self.pid();
        self.signal(Signal::HUP);
        eventually(|| self.pid() != old);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let file = self.path(name);
        fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(&file, contents)).unwrap();
        file
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.port, method, path)
    }

    pub fn control(&self, method: &str, path: &str) -> Request {
        Request::new(self.control_port, method, path)
    }

    #[track_caller]
    pub fn admin(&self, method: &str, path: &str, body: Value) -> Message {
        let request = self.control(method, path).header("X-Tyk-Authorization", SECRET);
        if body.is_null() { request.send() } else { request.json(body).send() }
    }

    #[track_caller]
    pub fn ok(&self, method: &str, path: &str, body: Value) -> Value {
        let response = self.admin(method, path, body);
        assert_eq!(response.status, 200, "{method} {path}: {}", response.text());
        response.json()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ok("GET", path, Value::Null)
    }

    /// Returns the errors that it reports.
    pub fn reload(&self) -> String {
        self.get("/tyk/reload?block=true")["message"].as_str().unwrap().to_owned()
    }

    /// The sum of the samples whose line holds every one of `words`.
    pub fn metric(&self, words: &[&str]) -> f64 {
        let text = self.control("GET", "/metrics").send().text();
        let lines = text.lines().filter(|line| !line.starts_with('#') && words.iter().all(|word| line.contains(word)));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub fn classic(upstream: &Upstream, fields: Value) -> Value {
        let id = fields["api_id"].as_str().map_or_else(|| unique("api"), str::to_owned);
        let base = json!({
            "api_id": id, "name": id, "org_id": ORG, "active": true, "use_standard_auth": true,
            "version_data": {"not_versioned": true, "versions": {"Default": {"name": "Default", "use_extended_paths": true}}},
            "proxy": {"listen_path": format!("/{id}/"), "target_url": upstream.url, "strip_listen_path": true},
        });
        merged(base, fields)
    }

    pub fn oas(upstream: &Upstream, extension: Value) -> Value {
        let id = unique("oas");
        let server = json!({
            "listenPath": {"value": format!("/{id}/"), "strip": true},
            "authentication": {"enabled": true, "securitySchemes": {"token": {"enabled": true}}},
        });
        let base = json!({"info": {"id": id, "name": id, "orgId": ORG, "state": {"active": true}}, "upstream": {"url": upstream.url}, "server": server});
        json!({
            "openapi": "3.0.3", "info": {"title": id, "version": "1"}, "paths": {}, "security": [{"token": []}],
            "components": {"securitySchemes": {"token": {"type": "apiKey", "in": "header", "name": "Authorization"}}},
            "x-tyk-api-gateway": merged(base, extension),
        })
    }

    #[track_caller]
    pub fn load(&self, route: &str, document: Value) -> Api<'_> {
        let id = self.ok("POST", route, document)["key"].as_str().unwrap().to_owned();
        assert_eq!(self.reload(), "");
        Api { gateway: self, id }
    }

    #[track_caller]
    pub fn api(&self, upstream: &Upstream, fields: Value) -> Api<'_> {
        self.load("/tyk/apis", Self::classic(upstream, fields))
    }

    #[track_caller]
    pub fn open_api(&self, upstream: &Upstream, fields: Value) -> Api<'_> {
        self.api(upstream, merged(json!({"use_keyless": true, "use_standard_auth": false}), fields))
    }

    /// A keyless API with these `extended_paths`.
    #[track_caller]
    pub fn with_paths(&self, upstream: &Upstream, paths: Value) -> Api<'_> {
        self.open_api(upstream, super::paths(paths))
    }

    /// The message with which the definition is refused.
    #[track_caller]
    pub fn rejection(&self, fields: Value) -> String {
        let (status, message) = self.admin("POST", "/tyk/apis", Self::classic(&Upstream::start(), fields)).refusal();
        assert_eq!(status, 400, "{message}");
        message
    }

    #[track_caller]
    pub fn mcp(&self, upstream: &Upstream, extension: Value) -> Api<'_> {
        self.load("/tyk/mcps", Self::oas(upstream, extension))
    }

    #[track_caller]
    pub fn key(&self, session: Value) -> String {
        self.ok("POST", "/tyk/keys", merged(json!({"org_id": ORG}), session))["key"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn policy(&self, policy: Value) -> String {
        let added = self.ok("POST", "/tyk/policies", merged(json!({"id": unique("policy"), "org_id": ORG}), policy));
        self.reload();
        added["key"].as_str().unwrap().to_owned()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

fn unique(prefix: &str) -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("{prefix}{}", COUNT.fetch_add(1, Relaxed))
}

pub struct Api<'a> {
    pub gateway: &'a Gateway,
    pub id: String,
}

impl Api<'_> {
    pub fn on<'b>(&self, gateway: &'b Gateway) -> Api<'b> {
        Api { gateway, id: self.id.clone() }
    }

    /// A session or a policy with `right` on this API.
    pub fn session(&self, right: Value, fields: Value) -> Value {
        merged(json!({"org_id": ORG, "access_rights": {&self.id: merged(json!({"api_id": self.id}), right)}}), fields)
    }

    #[track_caller]
    pub fn key(&self, right: Value, fields: Value) -> String {
        self.gateway.key(self.session(right, fields))
    }

    #[track_caller]
    pub fn policy(&self, right: Value, fields: Value) -> String {
        self.gateway.policy(self.session(right, fields))
    }

    #[track_caller]
    pub fn plain_key(&self) -> String {
        self.key(json!({}), json!({}))
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        self.gateway.request(method, &format!("/{}/{path}", self.id))
    }

    pub fn get(&self, path: &str, key: &str) -> Request {
        self.request("GET", path).key(key)
    }

    pub fn post(&self, key: &str, body: Value) -> Request {
        self.request("POST", "mcp").key(key).header("Accept", "application/json, text/event-stream").json(body)
    }

    pub fn rpc(&self, key: &str, method: &str, params: Value) -> Request {
        self.post(key, json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params}))
    }

    pub fn list(&self, key: &str) -> Request {
        self.rpc(key, "tools/list", json!({}))
    }

    pub fn call(&self, key: &str, tool: &str) -> Request {
        self.rpc(key, "tools/call", json!({"name": tool}))
    }
}
