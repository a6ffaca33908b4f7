//! `init`, `keys`, `tools` and `reload`.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn keys_are_issued_listed_and_revoked_by_name_whether_or_not_the_gateway_runs() {
    let notes = McpServer::start(&["a"]);
    let gateway = Gateway::declare(
        json!({"servers": {"n": notes.entry()}, "roles": {"r": {"servers": {"n": {}}}}, "secret": null}),
    );
    let issued = gateway.cli("keys add laptop --role r --set token=hidden --expires 30d").unwrap();
    assert!(gateway.cli("keys add laptop --role r").unwrap_err().contains("\"laptop\" already"));
    gateway.launch(&mut gateway.command(&[]));
    let client = Client::new(&gateway, "/n/mcp", &text(&issued["key"])).open();
    assert!(issued["client"].to_string().contains(&text(&issued["key"])));

    let listed = gateway.cli("keys list").unwrap();
    assert_eq!(
        [&listed[0]["name"], &listed[0]["roles"], &listed[0]["values"]],
        [&json!("laptop"), &json!(["r"]), &json!(["token"])]
    );
    assert!(listed[0]["expires"].is_string() && !listed.to_string().contains("hidden"));
    assert!(gateway.cli("keys add other --role reader").unwrap_err().contains("no role \"reader\""));
    assert!(gateway.cli("keys revoke labtop").unwrap_err().contains("did you mean \"laptop\"?"));
    gateway.cli("keys revoke laptop").unwrap();
    assert_eq!(client.request("ping", json!({})).status(), 403);

    let won = in_parallel(8, |_| gateway.cli("keys add laptop --role r").is_ok());
    assert_eq!(
        (won.iter().filter(|has_won| **has_won).count(), gateway.cli("keys list").unwrap().as_array().unwrap().len()),
        (1, 1)
    );
}

#[test]
fn with_a_tyk_conf_a_role_is_a_policy() {
    let gateway = Gateway::start(json!({}));
    let notes = McpServer::start(&["a", "b"]);
    let api = gateway.mcp(&notes.http, json!({}));
    let policy = api.policy(blocking("b"), json!({}));
    assert_eq!(Client::new(&gateway, &format!("/{}/mcp", api.id), &gateway.issue(&policy)).open().names(), ["a"]);
    let tools = &gateway.cli(&format!("tools --role {policy}")).unwrap()[0]["tools"];
    assert_eq!([&tools[0]["allowed"], &tools[1]["allowed"]], [true, false]);
}

#[test]
fn tools_shows_each_servers_state_and_the_rule_that_decides() {
    let notes = McpServer::start(&["get_a", "get_\u{1b}[2J\u{202e}", "put_c"]);
    let dead = json!({"url": format!("http://127.0.0.1:{}/mcp", free_port())});
    let own = merged(notes.entry(), json!({"headers": {"A": "${key.token}"}}));
    let servers = json!({"n": notes.entry(), "dead": dead, "own": own, "other": notes.entry()});
    let gateway = Gateway::declare(
        json!({"servers": servers, "roles": {"r": {"servers": {"n": {"read_only": true, "block": "get_b"}, "dead": {}, "own": {}}}}}),
    );
    let output = gateway.command(&["tools", "--role", "r"]).output().unwrap().stdout;
    let said = String::from_utf8(output).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "down: the connection was refused",
        "tool get_a yes visible -",
        r"tool get_\u{1b}[2J\u{202e} yes",
        "tool put_c - hidden read_only (r)",
        "tool get_b - - this pattern matches no tool",
        "/other/mcp: not granted",
        "/own/mcp: needs a key",
    ] {
        assert!(said.contains(expected), "{said}");
    }
    gateway.cli("keys add mine --role r --set token=t").unwrap();
    assert_eq!(gateway.cli("tools --key mine").unwrap().as_array().unwrap().last().unwrap()["state"], "up");
}

#[test]
fn a_reload_makes_the_whole_file_live_or_none_of_it() {
    let notes = McpServer::start(&["a", "b"]);
    let gateway = Gateway::before(json!({"n": notes.entry()}), json!({"n": {}}));
    let client = gateway.client("/n/mcp");
    let block = json!({"roles": {"r": {"servers": {"n": {"block": "b"}}}}});
    for (more, words) in
        [(json!({"servers": {"m": {"url": "nowhere"}}}), "servers.m.url"), (json!({"log_level": "debug"}), "SIGHUP")]
    {
        gateway.edit(merged(block.clone(), more));
        assert!(gateway.cli("reload").unwrap_err().contains(words));
        assert_eq!(client.names(), ["a", "b"]);
    }
    gateway.edit(block);
    gateway.cli("reload").unwrap();
    assert_eq!(client.names(), ["a"]);
    gateway.kill();
    assert!(gateway.cli("reload").unwrap_err().contains("no gateway answers"));
    gateway.edit(json!({"servers": {"m": {}}}));
    assert!(!gateway.command(&[]).output().unwrap().status.success());
    assert!(gateway.cli("keys list").is_ok() && gateway.cli("tools").is_err());
}

#[test]
fn init_takes_over_a_clients_file_and_never_writes_over_its_own() {
    let gateway = Gateway::declare(json!({}));
    assert!(gateway.cli("init").unwrap_err().contains("exists already"));
    std::fs::remove_file(gateway.path("sluice.yaml")).unwrap();
    let saved = "\u{feff}{ // mine\r\n\"servers\": {\
        \"io.example/My Notes\": {\"url\": \"http://a/mcp#x: y\", \"headers\": {\"A\": \"${input:api-key} ${env:B} ${\"}, \"envFile\": \"e\"},\
        \"off\": {\"url\": \"http://b\", \"disabled\": true}, \"tyk\": {\"serverUrl\": \"http://c\"},},}";
    gateway.write("mcp.json", saved);
    let answer = gateway.cli("init --from mcp.json").unwrap();
    assert_eq!(answer["servers"], json!(["My-Notes", "tyk-2"]));
    assert!(["API_KEY", "envFile", "switched off"].iter().all(|words| answer["notes"].to_string().contains(words)));
    assert_eq!(gateway.path("sluice.yaml").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(gateway.command(&["check"]).envs([("API_KEY", "1"), ("B", "2")]).output().unwrap().status.success());
}

#[test]
fn completions_know_the_commands() {
    let script = Gateway::declare(json!({})).command(&["completions", "bash"]).output().unwrap().stdout;
    assert!(String::from_utf8(script).unwrap().contains("revoke"));
}
