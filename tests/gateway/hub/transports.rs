//! Servers on stdio and on the old SSE transport, and HTTP APIs as tools.

use std::sync::{Mutex, mpsc};

use crate::support::*;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway/hub/server.sh");

fn with_process(settings: Value) -> Gateway {
    let entry = json!({"command": "sh", "args": [SCRIPT], "env": {"OWN": "${key.own}"}});
    let gateway = Gateway::declare(
        json!({"servers": {"s": entry}, "roles": {"r": {"servers": {"s": {"block": "env"}}}, "all": {"servers": {"s": {}}}}, "stdio": settings}),
    );
    gateway.launch(gateway.command(&[]).env("OTHER", "the gateway's own"));
    gateway
}

fn is_running(pid: &str) -> bool {
    std::fs::read_to_string(format!("/proc/{}/status", pid.parse::<u32>().unwrap()))
        .is_ok_and(|status| !status.contains("zombie"))
}

#[test]
fn a_process_is_one_sessions_own_starts_again_and_never_outlives_the_gateway() {
    let gateway = with_process(json!({}));
    let key = gateway.issue("all --set own=mine");
    let one = Client::new(&gateway, "/s/mcp", &key).open();
    let two = Client::new(&gateway, "/mcp", &key).open();
    assert_eq!(one.call("env"), "mine|");
    assert_eq!(Client::new(&gateway, "/s/mcp", &gateway.issue("r --set own=x")).names(), ["pid"]);
    assert_eq!(
        one.calling("hello", json!({})).send().json()["result"]["params"]["capabilities"],
        json!({"elicitation": {}})
    );
    let first = one.call("pid");
    assert!(first == one.call("pid") && first != two.call("s__pid"));

    assert_eq!(one.call("crash"), "The server 's' failed: its process ended (exit status: 3)");
    assert!(one.call("flood").contains("over the limit of 16 MiB"));
    eventually(|| !is_running(&first) && gateway.log().contains("a note for the log"));
    let children = [one.call("pid"), two.call("s__pid")];
    assert!(children.iter().all(|child| is_running(child)));
    gateway.kill();
    eventually(|| !children.iter().any(|child| is_running(child)));
}

#[test]
fn processes_have_a_cap_and_end_when_idle() {
    let gateway = with_process(json!({"max_processes": 2, "max_processes_per_caller": 1, "idle_timeout": 8}));
    let keys = [(); 3].map(|()| gateway.issue("all --set own=x"));
    let pid = |key: &String| Client::new(&gateway, "/s/mcp", key).open().call("pid");
    let [pushed_out, first, second] = [&keys[0], &keys[0], &keys[1]].map(pid);
    assert!(Client::new(&gateway, "/s/mcp", &keys[2]).call("pid").contains("stdio.max_processes, 2"));
    eventually(|| !is_running(&pushed_out));
    eventually(|| !is_running(&first) && !is_running(&second));
    assert!(is_running(&pid(&keys[2])));
}

#[test]
fn the_demo_runs_a_command() {
    let output = std::process::Command::new(BINARY)
        .args(["demo", "--once", "--", "sh", "-c", "echo Error: no token >&2"])
        .output()
        .unwrap();
    assert!(String::from_utf8(output.stderr).unwrap().contains("saying: Error: no token"));
}

#[test]
fn a_server_on_the_old_transport_is_posted_to_only_at_its_own_origin() {
    let upstream = Upstream::start();
    let stream = Mutex::new(mpsc::channel().0);
    upstream.answer(move |seen| {
        if seen.method == "GET" {
            let (sender, receiver) = mpsc::channel();
            let endpoint = if seen.path == "/sse" { "/messages?s=1" } else { "http://127.0.0.1:1/" };
            sender.send(format!("event: endpoint\ndata: {endpoint}\n\n")).unwrap();
            *stream.lock().unwrap() = sender;
            return Reply::events(receiver);
        }
        stream.lock().unwrap().send(event(&said(&seen.json()["id"], &seen.path))).unwrap();
        Reply::new(202, "")
    });
    let entry = |path| json!({"type": "sse", "url": format!("{}/{path}", upstream.url)});
    let gateway = Gateway::before(json!({"old": entry("sse"), "odd": entry("odd")}), json!({"old": {}, "odd": {}}));
    let client = Client::new(&gateway, "/mcp", &gateway.issue("r"));
    assert_eq!(client.call("old__get"), "/messages?s=1");
    assert!(client.call("odd__get").contains("on another host"));
}

#[test]
fn an_openapi_document_is_served_under_the_same_rules_and_follows_its_file() {
    let upstream = Upstream::start();
    let entry = json!({"openapi": "api.yaml", "url": format!("{}/v1", upstream.url), "headers": {"X-Key": "k"}});
    let gateway =
        Gateway::declare(json!({"servers": {"b": entry}, "roles": {"r": {"servers": {"b": {"read_only": true}}}}}));
    let document = "openapi: 3.0.3\npaths:\n  /i/{id}:\n    parameters: [{name: id, in: path}]\n    get: {operationId: read}\n    delete: {}\n  /u/{x}: {get: {}}\n";
    gateway.write("api.yaml", document);
    gateway.launch(&mut gateway.command(&[]));
    let client = gateway.client("/b/mcp");
    assert_eq!(client.names(), ["read"]);
    let call = |tool, id| client.calling(tool, json!({"id": id})).send().json();
    assert_eq!(words(&call("read", "a b")), r#"{"ok":true}"#);
    assert_eq!([&*upstream.last().path, upstream.last().header("X-Key")], ["/v1/i/a%20b", "k"]);
    assert!(
        words(&call("delete_i_id", "1")).contains("not available") && call("read", "..")["result"]["isError"] == true
    );

    upstream.answer(|_| Reply::new(404, "gone"));
    assert_eq!(words(&call("read", "1")), "HTTP 404 Not Found\ngone");
    upstream.answer(|_| Reply::new(200, vec![b'a'; 5 << 20]));
    assert!(words(&call("read", "1")).contains("over the limit"));
    eventually(|| gateway.log().contains("GET /u/{x} is left out"));
    gateway.write("api.yaml", document.replace("read", "fetch"));
    gateway.cli("reload").unwrap();
    assert_eq!(client.names(), ["fetch"]);
}
