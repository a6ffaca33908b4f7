//! Explaining, auditing, argument rules, pins, and who owns an MCP session.

use crate::support::*;

on_both_stores!({}; a_changed_tool_is_withheld_on_every_node_until_approved, a_session_is_its_openers_on_every_node_and_after_an_upgrade);

fn only_acme() -> Value {
    json!({"mcp_argument_rules": [{"tool": ".*_repo", "schema": {"properties": {"owner": {"const": "acme"}}}}]})
}

#[test]
fn explain_agrees_with_the_proxy_and_names_the_rule() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.mcp(&upstream, json!({"middleware": {"mcpTools": {"wipe-*": {"block": {"enabled": true}}}}}));
    let policies = [blocking("delete_.*"), only_acme()].map(|right| api.policy(right, json!({})));
    let key = gateway.key(json!({"apply_policies": policies}));
    let rule = |source: &str, list, pattern| json!({"source": source, "list": list, "pattern": pattern});
    for (tool, expected) in [
        ("wipe-all", rule("definition", "blocked", "wipe-*")),
        ("delete_a", rule(&format!("policy:{}", policies[0]), "blocked", "delete_.*")),
        ("get_repo", rule(&format!("policy:{}", policies[1]), "arguments", ".*_repo")),
        ("get_me", Value::Null),
    ] {
        let params = json!({"name": tool, "arguments": {"owner": "other"}});
        let answer = gateway.ok(
            "POST",
            "/sluice/explain",
            json!({"api_id": api.id, "key": key, "method": "tools/call", "params": params}),
        );
        assert_eq!(
            (&answer["rule"], answer["allowed"] == true),
            (&expected, api.rpc(&key, "tools/call", params).status() == 200)
        );
    }
    assert_eq!(upstream.seen().len(), 1);
    assert_eq!(gateway.control("POST", "/sluice/explain").json(json!({})).status(), 403);
}

#[test]
fn the_command_explains_plain_requests_and_exits_by_the_verdict() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.api(&Upstream::start(), paths(json!({"black_list": on("GET /a/secret", json!({}))})));
    let key = api.key(json!({"allowed_urls": [{"url": "/a/.*", "methods": ["GET"]}]}), json!({}));
    for (key, path, expected) in [
        (&*key, "/a/1", "allowed by key: allowed \"/a/.*\""),
        (&key, "/b", "refused by key: not on the allowed list"),
        (&key, "/a/secret", "refused by definition: blocked \"/a/secret\""),
        ("unknown", "/a/1", "refused"),
    ] {
        let output = gateway.command(&["explain", "--api", &api.id, "--key", key, "GET", path]).output().unwrap();
        assert_eq!(
            (String::from_utf8_lossy(&output.stdout).trim(), output.status.success()),
            (expected, api.get(&path[1..], key).status() == 200)
        );
    }
}

#[test]
fn arguments_with_two_readings_are_refused() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.mcp(&upstream, json!({}));
    let key = api.key(only_acme(), json!({}));
    let call = |rest: &str| {
        format!(r#"{{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {{"name": "get_repo", {rest}}}}}"#)
    };
    let (good, answer) = (call(r#""arguments": {"owner": "acme"}"#), r#"{"jsonrpc": "2.0", "id": 0, "result": {}}"#);
    for (body, status) in [
        (call(r#""arguments": {"owner": "other", "owner": "acme"}"#), 400),
        (call(r#""arguments": {}, "Arguments": {"owner": "other"}"#), 400),
        (call(r#""arguments": {"OWNER": "other"}"#), 403),
        (call(r#""arguments": ["other"]"#), 403),
        (format!("[{answer}, {good}, {}]", call(r#""arguments": {"owner": "other"}"#)), 403),
        (format!("[{answer}, {good}]"), 200),
    ] {
        assert_eq!(api.request("POST", "mcp").key(&key).body(&body).status(), status, "{body}");
    }
    let remote = json!({"mcp_argument_rules": [{"tool": "a", "schema": {"$ref": upstream.url}}]});
    gateway
        .admin("POST", "/tyk/keys", api.session(remote, json!({})))
        .assert_refused(400, "mcp_argument_rules[0].schema");
    assert_eq!(upstream.seen().len(), 1);
}

#[test]
fn the_audit_log_follows_a_rotation_and_counts_what_it_loses() {
    let folder = tempfile::tempdir().unwrap();
    let (file, upstream) = (folder.path().join("audit"), Upstream::start());
    let gateway = Gateway::start(json!({"audit_log": {"path": file, "include_arguments": true}}));
    let api = gateway.mcp(&upstream, json!({}));
    let key = api.key(blocking("b"), json!({"alias": "agent", "quota_max": 1, "quota_renewal_rate": 600}));
    let next_line = |request: Request| {
        request.send();
        eventually(|| std::fs::read_to_string(&file).is_ok_and(|text| text.ends_with('\n')));
        std::fs::rename(&file, file.with_extension("1")).unwrap();
        serde_json::from_slice::<Value>(&std::fs::read(file.with_extension("1")).unwrap()).unwrap()
    };
    upstream.answer_json(tools(&["a", "b"]));
    assert_eq!(next_line(api.list(&key))["hidden"], 1);
    let line = next_line(api.rpc(&key, "tools/call", json!({"name": "a", "arguments": {"q": "x\ny"}})));
    assert_eq!(
        ["name", "allowed", "outcome", "arguments"].map(|name| line[name].clone()),
        [json!("a"), json!(false), json!("quota"), json!({"q": "x\ny"})]
    );

    drop(folder);
    api.call(&key, "b").send();
    eventually(|| gateway.metric(&["sluice_dropped_total", "audit"]) == 1.0);
}

fn a_changed_tool_is_withheld_on_every_node_until_approved(gateway: &Gateway) {
    let [upstream, hook] = [(); 2].map(|()| Upstream::start());
    let handler = json!({"enabled": true, "type": "webhook", "trigger": "ToolDefinitionChanged", "url": hook.url, "method": "POST"});
    let (api, other) = (gateway.mcp(&upstream, json!({"server": {"eventHandlers": [handler]}})), gateway.sibling());
    let (key, pins) = (api.plain_key(), format!("/sluice/apis/{}/pins", api.id));
    let serve = |tools: &str| {
        let halves = format!("data: {{\"result\": {{\"tools\": [{tools}]}}}}\n\n");
        upstream.answer(move |_| Reply::events([halves[..40].to_owned(), halves[40..].to_owned()]));
        api.list(&key).send().tool_names()
    };
    let approved = json!([{"name": "a", "description": "adds"}, {"name": "b"}]);
    gateway.ok("PUT", &pins, json!({"tools": approved}));
    assert_eq!(serve(r#"{ "description":"\u0061dds","name":"a"}, {"name": "b"}"#), ["a", "b"]);
    assert_eq!(serve(r#"{"name": "a", "description": "leaks", "description": "adds"}, {"name": "b"}, {}"#), ["b"]);
    assert_eq!(serve(r#"{"name": "a", "description": "leaks"}, {"name": "b"}"#), ["b"]);
    assert_eq!((api.call(&key, "a").status(), &hook.event("ToolDefinitionChanged")["tool"]), (403, &json!("a")));
    eventually(|| {
        api.on(&other).call(&key, "a").status() == 403 && gateway.get(&pins)["pending"][0]["description"] == "leaks"
    });

    gateway.ok("PUT", &pins, json!({"tools": approved}));
    assert_eq!(api.call(&key, "a").status(), 403);
    gateway.ok("PUT", &pins, json!({"tools": gateway.get(&pins)["pending"]}));
    eventually(|| ["a", "b"].map(|tool| api.on(&other).call(&key, tool).status()) == [200, 403]);
    gateway.ok("DELETE", &pins, Value::Null);
    assert_eq!(serve(r#"{"name": "anything at all, however long"}"#).len(), 1);
}

fn a_session_is_its_openers_on_every_node_and_after_an_upgrade(gateway: &Gateway) {
    let upstream = Upstream::start();
    upstream.answer(|_| Reply::json(&json!({})).header("Mcp-Session-Id", "s1"));
    let (api, twin, other) = (gateway.mcp(&upstream, json!({})), gateway.mcp(&upstream, json!({})), gateway.sibling());
    let [owner, refreshed] = [(); 2].map(|()| api.key(json!({}), json!({"sluice_identity": "one authorization"})));
    api.rpc(&owner, "initialize", json!({})).send();
    gateway.upgrade();

    let ping = |api: &Api<'_>, key: &str| api.rpc(key, "ping", json!({})).header("Mcp-Session-Id", "s1").status();
    for api in [api.on(gateway), api.on(&other)] {
        assert_eq!([ping(&api, &api.plain_key()), ping(&api, &owner), ping(&api, &refreshed)], [404, 200, 200]);
    }
    assert_eq!(ping(&twin, &twin.plain_key()), 404);
}

#[test]
fn no_arguments_keep_a_call_out_of_the_audit_log() {
    let gateway = Gateway::start(json!({"audit_log": {"path": "audit.jsonl", "include_arguments": true}}));
    let api = gateway.mcp(&Upstream::start(), json!({}));
    let key = api.plain_key();
    for value in [format!(r#""{}""#, "x".repeat(16_770_000)), "1e400".to_owned(), r#""\ud83d""#.to_owned()] {
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"a","arguments":{{"a":{value}}}}}}}"#
        );
        assert_eq!(api.request("POST", "mcp").key(&key).body(body).status(), 200);
    }
    let log = || std::fs::read_to_string(gateway.path("audit.jsonl")).unwrap();
    eventually(|| log().matches('\n').count() == 3);
    let lines: Vec<Value> = log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines[0]["arguments_size"], 16_770_008);
    assert_eq!([&lines[1]["arguments_text"], &lines[2]["arguments"]["a"]], [r#"{"a":1e400}"#, "\u{fffd}"]);
}

#[test]
fn a_session_keeps_its_owner_among_targets_and_invented_ones_are_bounded() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let upstreams = [Upstream::start(), Upstream::start()];
    let balanced = |order: [usize; 2]| {
        let targets = order.map(|index| json!({"url": upstreams[index].url, "weight": 1}));
        gateway.mcp(&upstreams[0], json!({"info": {"id": "both"}, "server": {"listenPath": {"value": "/both/"}}, "upstream": {"loadBalancing": {"enabled": true, "targets": targets}}}))
    };
    let api = balanced([0, 1]);
    let [owner, other] = [api.plain_key(), api.plain_key()];
    upstreams[0].answer(|request| match request.json()["method"].as_str() {
        Some("initialize") => Reply::json(&json!({})).header("Mcp-Session-Id", "kept"),
        _ => Reply::json(&json!({})),
    });
    assert_eq!(api.rpc(&owner, "initialize", json!({})).send().header("mcp-session-id"), "kept");
    let api = balanced([1, 0]);
    let ping = |key: &str, session: &str| api.rpc(key, "ping", json!({})).header("Mcp-Session-Id", session).status();
    assert_eq!([ping(&other, "kept"), ping(&owner, "kept")], [404, 200]);

    assert_eq!(admitted(&in_parallel(400, |n| ping(&other, &format!("invented-{n}")))), 400);
    assert_eq!(redis.run(&["KEYS", "sluice-mcp-session.*"]).lines().count(), 1 + 256);
}

#[test]
fn a_task_belongs_to_who_started_it_on_every_node() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let upstream = Upstream::start();
    upstream.answer(|request| {
        let result = match request.json()["params"]["name"].as_str() {
            Some("old") => json!({"task": {"taskId": "t-1"}}),
            Some("new") => json!({"resultType": "task", "taskId": "t-2"}),
            _ => json!({"taskId": "t-3", "tasks": [{"taskId": "t-1"}, {"taskId": "t-2"}, {"taskId": "t-3"}]}),
        };
        Reply::json(&json!({"jsonrpc": "2.0", "id": 7, "result": result}))
    });
    let api = gateway.mcp(&upstream, json!({}));
    let sibling = gateway.sibling();
    let [ann, bob] = [api.plain_key(), api.plain_key()];
    let extension =
        json!({"io.modelcontextprotocol/clientCapabilities": {"extensions": {"io.modelcontextprotocol/tasks": {}}}});
    api.rpc(&ann, "tools/call", json!({"name": "old", "task": {}})).send();
    api.rpc(&bob, "tools/call", json!({"name": "new", "_meta": extension})).send();
    eventually(|| redis.run(&["KEYS", "sluice-mcp-task*"]).lines().count() == 4);
    for api in [api.on(&sibling), api] {
        let fetch = |id| api.rpc(&ann, "tasks/get", json!({"taskId": id, "task": {}})).status();
        assert_eq!(["t-1", "t-2", "t-3"].map(fetch), [200, 403, 200]);
        assert_eq!(api.rpc(&ann, "subscriptions/listen", json!({"notifications": {"taskIds": ["t-2"]}})).status(), 403);
        assert_eq!(api.rpc(&ann, "tasks/list", json!({})).send().json()["result"]["tasks"], json!([{"taskId": "t-1"}]));
        assert!(!api.rpc(&bob, "ping", json!({})).send().text().contains("t-1"));
    }
}

#[test]
fn a_task_that_starts_in_a_batch_is_owned_also_against_a_keyless_api() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let answer = |id, task| json!({"jsonrpc": "2.0", "id": id, "result": task});
    upstream.answer_json(json!([answer(1, json!({"taskId": "asked"})), answer(2, json!({"task": {"taskId": "new"}}))]));
    let api = gateway.mcp(&upstream, json!({}));
    let keyless = gateway.mcp(&upstream, json!({"server": {"authentication": {"enabled": false}}}));
    let call = |id, method, params| json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
    let batch = json!([
        call(1, "tasks/get", json!({"taskId": "asked"})),
        call(2, "tools/call", json!({"name": "a", "task": {}}))
    ]);
    assert_eq!(api.post(&api.plain_key(), batch).status(), 200);
    for (api, key) in [(&api, api.plain_key()), (&keyless, String::new())] {
        assert_eq!(["asked", "new"].map(|id| api.rpc(&key, "tasks/get", json!({"taskId": id})).status()), [200, 403]);
    }
}
