//! What a key sees of an MCP server, and what it can reach.

use std::io::Write;

use crate::support::*;

fn guarded<'a>(gateway: &'a Gateway, upstream: &Upstream) -> (Api<'a>, String) {
    let api = gateway.mcp(upstream, json!({}));
    let hidden = json!({"blocked": ["drop.*", "db://.*"]});
    let key =
        api.key(json!({"mcp_access_rights": {"tools": hidden, "prompts": hidden, "resources": hidden}}), json!({}));
    (api, key)
}

#[test]
fn a_list_is_filtered_however_it_is_delivered() {
    let (gateway, upstream, list) = (Gateway::start(json!({})), Upstream::start(), tools(&["keep", "drop"]));
    let (api, key) = guarded(&gateway, &upstream);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(list.to_string().as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    upstream.answer(move |request| match request.header("x-as") {
        "sse" => Reply::events([event(&list)]),
        "gzip" => Reply::new(200, gzip.clone()).header("Content-Encoding", "gzip"),
        _ => Reply::json(&list).header("ETag", "\"all\"").header("Cache-Control", "public, max-age=60"),
    });
    for request in [api.list(&key), api.rpc(&key, "ping", json!({})), api.get("mcp", &key).header("Last-Event-ID", "3")]
    {
        for form in ["json", "sse", "gzip"] {
            assert_eq!(request.clone().header("X-As", form).header("Range", "bytes=9-").send().tool_names(), ["keep"]);
            assert_eq!((upstream.last().header("accept-encoding"), upstream.last().header("range")), ("identity", ""));
        }
    }
    let filtered = api.list(&key).send();
    assert!(filtered.header("etag").is_empty() && filtered.header("cache-control").starts_with("private"));
    let untouched = api.list(&api.plain_key()).send();
    assert_eq!((untouched.tool_names().len(), untouched.header("etag")), (2, "\"all\""));
}

#[test]
fn events_and_items_arrive_while_the_stream_is_open() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let ((api, key), stream) = (guarded(&gateway, &upstream), upstream.stream_once());
    let mut client = api.list(&key).open();
    stream.send(event(&json!({"method": "notifications/progress"}))).unwrap();
    client.expect("notifications/progress");
    stream.send(r#"data: {"result":{"tools":[{"name":"drop"},{"name":"first"},{"na"#.into()).unwrap();
    client.expect(r#"{"tools":[{"name":"first"}"#);
}

#[test]
fn a_list_that_cannot_be_read_ends_in_a_502_or_an_abort() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let (api, key) = guarded(&gateway, &upstream);
    upstream.answer(|_| Reply::json(&tools(&["drop"])).header("Content-Encoding", "br"));
    api.list(&key).send().assert_refused(502, "content encoding");

    for ending in [r#"{"name":"drop""#, r#"{"name":"a","name":"drop"}]}}"#] {
        for padding in [0, 100_000] {
            let stream = upstream.stream_once();
            let mut client = api.rpc(&key, "tools/list", json!({"padding": "x".repeat(padding)})).open();
            let head = client.head().unwrap();
            stream.send(format!(r#"data: {{"result":{{"tools":[{ending}"#)).unwrap();
            drop(stream);
            let response = client.body(head);
            assert!(response.is_cut && !response.text().contains("drop"));
        }
    }
    assert_eq!(gateway.metric(&["sluice_upstream_errors_total", "unreadable"]), 5.0);
}

#[test]
fn what_is_hidden_cannot_be_reached() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let (api, key) = guarded(&gateway, &upstream);
    for (method, params, message) in [
        (
            "tools/call",
            json!({"arguments": {"a": "x".repeat(300_000)}, "name": "drop"}),
            "tool 'drop' is not available",
        ),
        ("prompts/get", json!({"name": "drop"}), "prompt 'drop'"),
        ("resources/read", json!({"uri": "DB://users"}), "resource 'DB://users'"),
        ("resources/subscribe", json!({"uri": "db://users"}), "resource"),
        ("completion/complete", json!({"ref": {"type": "ref/prompt", "name": "drop"}}), "prompt"),
        ("subscriptions/listen", json!({"notifications": {"resourceSubscriptions": ["a://", "db://b"]}}), "db://b"),
    ] {
        let refused = api.rpc(&key, method, params).header("Content-Type", "text/plain").send();
        refused.assert_refused(403, message);
        assert_eq!((&refused.json()["id"], &refused.json()["error"]["code"]), (&json!(7), &json!(-32002)));
    }
    let call = |name| json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name}});
    api.post(&key, json!([call("a"), call("drop")])).send().assert_refused(403, "drop");
    api.request("PUT", "other").key(&key).json(call("drop")).send().assert_refused(403, "drop");
    api.call(&key, "a").header("Mcp-Name", "drop").send().assert_refused(400, "Mcp-Name");
    api.call(&key, "a").header("Content-Encoding", "gzip").send().assert_refused(415, "Content-Encoding");
    api.call(&key, "a").header("Content-Type", "application/json; charset=utf-7").send().assert_refused(415, "UTF-8");
    api.get("mcp", &key)
        .header("Connection", "Upgrade")
        .header("Upgrade", "websocket")
        .send()
        .assert_refused(403, "WebSockets");
    assert!(upstream.seen().is_empty());
}

#[test]
fn what_is_allowed_arrives_byte_for_byte() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let (api, key) = guarded(&gateway, &upstream);
    let call = |size| {
        format!(
            r#" {{"jsonrpc":"2.0","id":1.50,"method":"tools/call","params":{{"name":"a","x":"\u00e9{}"}}}}"#,
            "x".repeat(size)
        )
    };
    let overhead = call(0).len();
    let others =
        [r#"{"jsonrpc":"2.0","id":1,"result":{}}"#, r#"[{"jsonrpc":"2.0","method":"notifications/initialized"}]"#];
    let mut connection = Connection::open(gateway.port);
    for body in
        [0, 65_536 - overhead, 65_537 - overhead, 3_000_000].map(call).into_iter().chain(others.map(String::from))
    {
        let request = api.request("POST", "mcp").key(&key).body(&body);
        for request in [request.clone(), request.chunked()] {
            assert_eq!(connection.exchange(&request).unwrap().json(), json!({"ok": true}));
            assert!(upstream.last().body == body.as_bytes());
        }
    }
    eventually(|| gateway.metric(&["sluice_requests_total", &api.id]) == 12.0);
}

#[test]
fn a_client_that_waits_for_leave_to_send_gets_it() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let ((api, key), body) = (guarded(&gateway, &upstream), r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#);
    let mut client = api
        .request("POST", "mcp")
        .key(&key)
        .header("Expect", "100-continue")
        .header("Content-Length", &body.len().to_string())
        .open();
    assert_eq!(client.head().unwrap().status, 100);
    client.write(body).unwrap();
    assert_eq!(client.message().unwrap().status, 200);
}

#[test]
fn the_definitions_rules_bind_every_caller_and_hide_capabilities() {
    let (gateway, upstream, on) = (Gateway::start(json!({})), Upstream::start(), json!({"enabled": true}));
    let middleware = json!({
        "mcpTools": {"get_*": {"allow": on}, "get_a.b": {"block": on}},
        "operations": {"json-rpc-method:prompts/get": {"block": on}},
    });
    let api =
        gateway.mcp(&upstream, json!({"middleware": middleware, "server": {"authentication": {"enabled": false}}}));
    upstream.answer_json(merged(
        tools(&["get_a.b", "get_axb", "put"]),
        json!({"result": {"capabilities": {"tools": {}, "prompts": {}}}}),
    ));
    let listed = api.list("").send();
    assert_eq!(
        (listed.tool_names(), &listed.json()["result"]["capabilities"]),
        (vec!["get_axb".to_owned()], &json!({"tools": {}}))
    );
    assert_eq!(["get_a.b", "get_axb", "put"].map(|tool| api.call("", tool).status()), [403, 200, 403]);
    api.rpc("", "prompts/get", json!({"name": "a"})).send().assert_refused(403, "method 'prompts/get'");
}

#[test]
fn a_body_over_the_limit_gets_a_413_that_states_it() {
    let (gateway, upstream) =
        (Gateway::start(json!({"http_server_options": {"max_request_body_size": 1000}})), Upstream::start());
    let ((mcp, key), plain) = (guarded(&gateway, &upstream), gateway.open_api(&upstream, json!({})));
    for api in [mcp, plain] {
        let request = api.request("POST", "mcp").key(&key).body("x".repeat(2_000_000));
        request.send().assert_refused(413, "1000 bytes");
        request.chunked().send().assert_refused(413, "1000 bytes");
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn a_list_that_was_seen_before_is_filtered_for_each_key_and_as_it_is_now() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.mcp(&upstream, json!({}));
    let [without_a, without_b] = ["a", "b"].map(|name| api.list(&api.key(blocking(name), json!({}))));
    for names in [["a", "b", "c"], ["b", "a", "c"]] {
        upstream.answer_json(tools(&names));
        for _ in 0..3 {
            assert_eq!(
                [&without_a, &without_a, &without_b].map(|list| list.send().tool_names().concat()),
                ["bc", "bc", "ac"]
            );
        }
    }
}

#[test]
fn a_page_needs_an_allowed_origin() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let open = json!({"server": {"authentication": {"enabled": false}}});
    let cors = json!({"middleware": {"global": {"cors": {"enabled": true, "allowedOrigins": ["https://app.test"]}}}});
    let origins =
        ["https://app.test", "http://localhost:6274", "vscode-file://vscode-app", "http://rebound.test", "null"];
    for (settings, expected) in
        [(open.clone(), [403, 200, 200, 403, 403]), (merged(open, cors), [200, 403, 403, 403, 403])]
    {
        let api = gateway.mcp(&upstream, settings);
        let status = |origin| api.call("", "a").header("Origin", origin).header("Host", "rebound.test").status();
        assert_eq!(origins.map(status), expected);
    }
}

#[test]
fn the_log_says_which_path_to_call_where_the_upstreams_url_ends_in_mcp() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let plain = gateway.mcp(&upstream, json!({}));
    let api = gateway.mcp(&upstream, json!({"upstream": {"url": format!("{}/mcp", upstream.url)}}));
    gateway.reload();
    upstream.answer(|_| Reply::new(404, ""));
    let key = api.key(json!({}), json!({}));
    assert_eq!(api.list(&key).status(), 404);
    eventually(|| gateway.log().contains("the upstream has nothing at /mcp/mcp"));
    let times_advised = |api: &Api<'_>| gateway.log().matches(&format!("clients call /{}/ itself", api.id)).count();
    assert_eq!([&api, &plain].map(times_advised), [1, 0]);
}
