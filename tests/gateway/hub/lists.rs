//! What is offered at `/mcp`, and under which names.

use crate::support::*;

#[test]
fn lists_are_merged_through_every_page_and_a_hidden_name_has_no_spelling() {
    let [a, b, c] = [&["get", "drop", "x__y"][..], &["get"], &["get"]].map(McpServer::start);
    let gateway = Gateway::serve(json!({
        "servers": {"a": a.entry(), "b": b.entry(), "c": c.entry()},
        "roles": {"r": {"quota": "100/day", "servers": {"a": {"block": "drop"}, "b": {}}}},
        "audit_log": {"path": "audit"},
    }));
    let client = gateway.client("/mcp");
    assert_eq!(client.names(), ["a__get", "a__x__y", "b__get"]);
    assert_eq!(client.request("ping", json!({})).send().header("X-RateLimit-Remaining"), "97");
    assert_eq!(["a__x__y", "b__get"].map(|tool| client.call(tool)), ["x__y", "get"]);
    for tool in ["a__drop", "c__get", "drop", "a__", "A__drop", "mcp__a__drop", "a__drop\n"] {
        assert_eq!(client.call(tool), format!("tool '{tool}' is not available"));
    }
    for method in ["Tools/Call", "tools/call/x"] {
        assert!(client.request(method, json!({"name": "a__drop"})).send().json()["error"].is_object());
    }
    assert_eq!(client.0.clone().json(json!([{"jsonrpc": "2.0", "id": 1, "method": "ping"}])).status(), 400);
    assert!(a.got("tools/call").len() == 1 && c.http.seen().is_empty());

    let audited = || std::fs::read_to_string(gateway.path("audit")).unwrap();
    eventually(|| {
        audited()
            .lines()
            .any(|line| [r#""api_id":"a""#, r#""name":"drop""#, "mcp_rule"].iter().all(|words| line.contains(words)))
    });
    assert!(audited().contains(r#""hidden":1"#));
    assert_eq!(gateway.metric(&["tool_calls", r#"api="b""#, r#"tool="get""#]), 1.0);
    assert_eq!(gateway.cli("explain --role r tools/call b__get").unwrap()["server"], "b");
}

#[test]
fn long_names_fit_and_are_judged_as_the_servers_own() {
    let names = ["1", "2"].map(|end| format!("{}{end}", "n".repeat(70)));
    let server = McpServer::start(&[&names[0], &names[1]]);
    let roles = json!({"r": {"servers": {"a": {}}}, "less": {"servers": {"a": {"block": "n+2"}}}});
    let gateway = Gateway::serve(json!({"servers": {"a": server.entry()}, "roles": roles}));
    let client = gateway.client("/mcp");
    let listed = client.names();
    assert!(listed.iter().all(|name| name.len() == 64));
    assert_eq!([client.call(&listed[0]), client.call(&listed[1])], names);
    assert!(Client::new(&gateway, "/mcp", &gateway.issue("less")).call(&listed[1]).contains("not available"));
}

#[test]
fn resources_stay_apart_and_their_rules_reach_what_is_read() {
    let server = McpServer::start(&[]);
    let gateway = Gateway::before(
        json!({"a": server.entry(), "b": server.entry()}),
        json!({"a": {"resources": {"block": ".*secret"}}, "b": {}}),
    );
    let client = gateway.client("/mcp");
    let uris = |items: &Value| items.as_array().unwrap().iter().map(|item| text(&item["uri"])).collect::<Vec<_>>();
    let listed = client.request("resources/list", json!({})).send().json();
    assert_eq!(
        uris(&listed["result"]["resources"]),
        ["sluice://a/file:///a", "sluice://b/file:///a", "sluice://b/file:///secret"]
    );
    let read = |uri| client.request("resources/read", json!({"uri": uri})).send().json();
    assert_eq!(
        read("sluice://a/file:///a")["result"]["contents"],
        json!([{"uri": "sluice://a/file:///a", "text": "file:///a"}])
    );
    assert!(
        ["sluice://a/file:///%73ecret", "file:///secret"].iter().all(|uri| words(&read(uri)).contains("not available"))
    );
}

#[test]
fn a_server_that_fails_costs_only_its_own_items_and_its_return_is_announced() {
    let [good, endless, late, silent] = [(); 4].map(|()| McpServer::start(&["get"]));
    endless.script(|message| {
        (message["method"] == "tools/list")
            .then(|| Reply::json(&json!({"result": {"tools": [{"name": "x"}], "nextCursor": "again"}})))
    });
    late.script(|_| Some(Reply::new(503, "")));
    silent.script(|message| (message["method"] == "tools/list").then(|| Reply::script(|_| pause(60.0))));
    let servers = json!({"good": good.entry(), "endless": endless.entry(), "late": late.entry()});
    let gateway = Gateway::before(
        merged(servers, json!({"silent": silent.entry()})),
        json!({"good": {}, "late": {}, "silent": {}, "endless": {}}),
    );
    let client = gateway.client("/mcp");
    assert_eq!(client.names(), ["good__get"]);
    client.calling("late__get", json!({})).send().assert_refused(200, "'late' failed: it answered 503");

    gateway.edit(json!({"roles": {"r": {"servers": {"endless": {"allow": []}}}}}));
    let mut stream = client.0.clone().method("GET").open();
    stream.expect("200");
    gateway.cli("reload").unwrap();
    stream.expect("tools/list_changed");
    late.script(|_| None);
    silent.script(|_| None);
    eventually(|| client.names() == ["good__get", "late__get", "silent__get"]);
}
