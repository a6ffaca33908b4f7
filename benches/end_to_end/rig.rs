//! The processes. The proxy that is measured has one core to itself; clients, origin and Redis share the other.

use std::fs;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::data;
use crate::support::pki::Identity;
use crate::support::{
    Api, BINARY, Connection, Gateway, Redis, Request, Upstream, Value, eventually, free_port, json, merged,
};

/// So many lists take turns that none is like the last.
pub const FRESH_LISTS: usize = 16;
const LOAD_CORE: &str = "0";
const PROXY_CORE: &str = "1";

pub struct Rig {
    folder: TempDir,
    /// Only its URL is used, which is the origin's.
    pub upstream: Upstream,
    origin: Nginx,
    pub proxy: Nginx,
}

impl Rig {
    pub fn start() -> Self {
        let pinned = Command::new("taskset")
            .args(["-pc", LOAD_CORE, &std::process::id().to_string()])
            .stdout(Stdio::null())
            .status();
        assert!(pinned.is_ok_and(|status| status.success()), "cannot run taskset");
        let folder = TempDir::new().unwrap();
        let write = |name: &str, text: String| fs::write(folder.path().join(name), text).unwrap();
        write(
            "small.json",
            json!({"jsonrpc": "2.0", "id": 7, "result": {"content": [{"type": "text", "text": "x".repeat(950)}]}})
                .to_string(),
        );
        write("117.sse", format!("event: message\ndata: {}\n\n", data::list(117).collect::<String>()));
        let list: Value = serde_json::from_str(&data::list(117).collect::<String>()).unwrap();
        let document = serde_json::to_string_pretty(&list).unwrap();
        let result = json!({"content": [{"type": "text", "text": document}]});
        write("large.json", json!({"jsonrpc": "2.0", "id": 7, "result": result}).to_string());
        for number in 0..FRESH_LISTS {
            let mut list = list.clone();
            let tools = list["result"]["tools"].as_array_mut().unwrap();
            fastrand::Rng::with_seed(number as u64).shuffle(tools);
            tools.iter_mut().for_each(|tool| tool["title"] = number.to_string().into());
            write(&format!("fresh-{number}.json"), list.to_string());
        }
        [100, 117, 125, 1000, 10_000]
            .into_iter()
            .for_each(|tools| write(&format!("{tools}.json"), data::list(tools).collect()));

        let files = "sendfile on; open_file_cache max=32; types { application/json json; text/event-stream sse; }";
        let origin = Nginx::start(
            &folder,
            LOAD_CORE,
            files,
            "",
            &format!("root {}; error_page 405 =200 $uri;", folder.path().display()),
        );

        let mut upstream = Upstream::start();
        upstream.url = format!("http://127.0.0.1:{}", origin.port);
        Self { proxy: Nginx::proxy(&folder, &origin, "", ""), upstream, origin, folder }
    }

    /// Through nginx.
    pub fn request(&self, file: &str, method: &str) -> Request {
        with_call(Request::new(self.proxy.port, "GET", &format!("/{file}")), method)
    }

    pub fn file(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    /// The list as the read-only key must get it.
    pub fn filtered(&self, name: &str) -> String {
        let text = self.file(name);
        let whole = &text[text.find('{').unwrap()..=text.rfind('}').unwrap()];
        let mut list: Value = serde_json::from_str(whole).unwrap();
        let has = |name: &str, patterns: &[&str]| {
            patterns.iter().any(|pattern| name.contains(pattern.trim_matches(['.', '*'])))
        };
        let is_kept = |name: &str| has(name, &data::ALLOWED) && !has(name, &data::BLOCKED);
        list["result"]["tools"].as_array_mut().unwrap().retain(|tool| is_kept(tool["name"].as_str().unwrap()));
        text.replace(whole, &list.to_string())
    }
}

pub struct Nginx {
    pub port: u16,
    process: Child,
}

impl Nginx {
    pub fn proxy_with_tls(rig: &Rig, identity: &Identity) -> Self {
        let [certificate, key] = [&identity.cert_file, &identity.key_file].map(|file| file.display());
        let settings = format!("ssl_protocols TLSv1.3; ssl_certificate {certificate}; ssl_certificate_key {key};");
        Self::proxy(&rig.folder, &rig.origin, "ssl http2", &settings)
    }

    fn proxy(folder: &TempDir, origin: &Self, listen: &str, settings: &str) -> Self {
        let pool = format!(
            "upstream origin {{ server 127.0.0.1:{}; keepalive 64; keepalive_requests 100000000; }}",
            origin.port
        );
        let pass = "location / { proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ''; proxy_buffer_size 64k; proxy_buffers 32 64k; }";
        Self::start(folder, PROXY_CORE, &pool, listen, &format!("{settings} {pass}"))
    }

    fn start(folder: &TempDir, core: &str, http: &str, listen: &str, server: &str) -> Self {
        let port = free_port();
        let (conf, scratch) = (folder.path().join(format!("{port}.conf")), folder.path().display());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {scratch}/{name};"))
            .concat();
        let http = format!(
            "http {{ access_log off; keepalive_requests 100000000; {temporary} {http} server {{ listen 127.0.0.1:{port} {listen}; {server} }} }}"
        );
        fs::write(
            &conf,
            format!(
                "daemon off; master_process off; pid {scratch}/{port}.pid; events {{ worker_connections 4096; }} {http}"
            ),
        )
        .unwrap();
        let process =
            Command::new("taskset").args(["-c", core, "nginx", "-e", "/dev/null", "-c"]).arg(conf).spawn().unwrap();
        let nginx = Self { port, process };
        eventually(|| Connection::socket(port).is_ok());
        nginx
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// A gateway with a Redis of its own.
pub struct Node {
    pub gateway: Gateway,
    pub redis: Redis,
}

/// A plain API and an MCP API, each with a key that has a rate and a quota.
pub struct Callers<'a> {
    pub rest: (Api<'a>, String),
    pub mcp: (Api<'a>, String),
}

impl Node {
    pub fn start(binary: &str, settings: Value) -> Self {
        let redis = Redis::start(&["--save", ""]);
        Self { gateway: launch(binary, merged(redis.settings(), settings)), redis }
    }

    /// Its Redis lies idle.
    pub fn embedded(binary: &str) -> Self {
        Self { gateway: launch(binary, json!({})), redis: Redis::start(&["--save", ""]) }
    }

    /// Another process of this build, with the same APIs and keys.
    pub fn another(&self, settings: Value) -> Gateway {
        let apps = json!({"app_path": self.gateway.path("apps")});
        launch(BINARY, merged(merged(self.redis.settings(), apps), settings))
    }

    pub fn pids(&self) -> Vec<u32> {
        vec![self.gateway.pid() as u32, self.redis.pid()]
    }

    pub fn callers(&self, rig: &Rig) -> Callers<'_> {
        let (rest, mcp) = (self.gateway.api(&rig.upstream, json!({})), self.gateway.mcp(&rig.upstream, json!({})));
        let keys = (rest.key(json!({}), limits()), mcp.key(allowing(data::ALLOWED.map(String::from)), limits()));
        Callers { rest: (rest, keys.0), mcp: (mcp, keys.1) }
    }
}

fn launch(binary: &str, settings: Value) -> Gateway {
    let base = json!({"worker_threads": 1, "log_level": "error", "app_path": "apps", "policies": {"policy_source": "file", "policy_path": "policies"}, "max_idle_connections_per_host": 500});
    let (configure, conf): (fn(Value) -> Gateway, _) = if settings["servers"].is_null() {
        (Gateway::configure, "tyk.conf")
    } else {
        (Gateway::declare, "sluice.yaml")
    };
    let gateway = configure(merged(base, settings));
    ["apps", "policies"].into_iter().for_each(|folder| fs::create_dir(gateway.path(folder)).unwrap());
    let binary = fs::canonicalize(binary).unwrap();
    let mut command = Command::new("taskset");
    gateway.launch(command.args(["-c", PROXY_CORE]).arg(binary).args(["--conf", conf]).current_dir(gateway.path("")));
    gateway
}

impl Callers<'_> {
    pub fn request(&self, file: &str, method: &str) -> Request {
        let (api, key) = if method.is_empty() { &self.rest } else { &self.mcp };
        with_call(api.get(file, key), method)
    }

    /// The same call with each of `count` new keys.
    pub fn with_new_keys(&self, file: &str, method: &str, count: usize) -> Vec<Request> {
        let (api, _) = &self.mcp;
        let key = || api.key(allowing(data::ALLOWED.map(String::from)), usual_limits());
        (0..count).map(|_| with_call(api.get(file, &key()), method)).collect()
    }
}

/// What a quiet key might have.
pub fn usual_limits() -> Value {
    json!({"rate": 600, "per": 60, "quota_max": 100_000, "quota_renewal_rate": 86_400})
}

/// Counted on every request, and never reached.
pub fn limits() -> Value {
    json!({"rate": 10_000_000, "per": 1, "quota_max": 1_000_000_000_000_u64, "quota_renewal_rate": 86_400})
}

pub fn allowing(patterns: impl IntoIterator<Item = String>) -> Value {
    json!({"mcp_access_rights": {"tools": {"allowed": Value::from_iter(patterns), "blocked": data::BLOCKED}}})
}

pub fn with_call(request: Request, method: &str) -> Request {
    let params =
        if method == "tools/call" { json!({"name": "get_me", "arguments": {"q": "x".repeat(200)}}) } else { json!({}) };
    if method.is_empty() {
        request
    } else {
        request.method("POST").json(json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params}))
    }
}

pub fn memory_kib(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse().ok()).unwrap()
}
