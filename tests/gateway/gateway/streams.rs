//! Changes that reach streams which are already open.

use crate::support::*;

on_both_stores!({}; a_key_that_is_no_longer_good_loses_its_streams_on_every_node);

fn listen(request: Request) -> Connection {
    let mut stream = request.open();
    stream.expect(": open");
    stream
}

fn a_key_that_is_no_longer_good_loses_its_streams_on_every_node(gateway: &Gateway) {
    let upstream = Upstream::start();
    let (apis, other) = ([gateway.mcp(&upstream, json!({})), gateway.api(&upstream, json!({}))], gateway.sibling());
    for api in apis {
        for change in [Value::Null, json!({"is_inactive": true}), json!({"expires": now() + 1})] {
            let (key, _events) = (api.plain_key(), upstream.stream_once());
            let mut stream = listen(api.on(&other).get("mcp", &key));
            let (method, body) =
                if change.is_null() { ("DELETE", change) } else { ("PUT", api.session(json!({}), change)) };
            gateway.ok(method, &format!("/tyk/keys/{key}"), body);
            while !stream.line().is_empty() {}
        }
    }
    eventually(|| other.metric(&["sluice_open_streams"]) == 0.0);
}

#[test]
fn a_change_is_announced_between_events_and_filters_the_stream_from_then_on() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.mcp(&upstream, json!({}));
    let (policy, events) = (api.policy(json!({}), json!({})), upstream.stream_once());
    let mut stream = listen(api.get("mcp", &gateway.key(json!({"apply_policies": [policy]}))));
    events.send("data: {\"first\":\n".into()).unwrap();
    stream.expect("first");

    api.policy(blocking("b"), json!({"id": policy}));
    pause(1.0);
    events.send("data: \"half\"}\n\n".into()).unwrap();
    stream.expect("half");
    stream.expect(r#"{"jsonrpc":"2.0","method":"notifications/tools/list_changed"}"#);
    events.send(event(&tools(&["a", "b"]))).unwrap();
    stream.expect(r#"[{"name":"a"}]"#);
}

#[test]
fn a_subscription_hears_only_of_the_lists_that_it_asked_for() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.mcp(&upstream, json!({}));
    let (key, events) = (api.plain_key(), upstream.stream_once());
    let mut stream =
        listen(api.rpc(&key, "subscriptions/listen", json!({"notifications": {"promptsListChanged": true}})));
    let rules = json!({"mcp_access_rights": {"tools": {"blocked": ["a"]}, "prompts": {"blocked": ["a"]}}});
    gateway.ok("PUT", &format!("/tyk/keys/{key}"), api.session(rules, json!({})));

    events.send(event(&json!({"jsonrpc": "2.0", "method": "notifications/subscriptions/acknowledged"}))).unwrap();
    stream.expect("acknowledged");
    let data =
        std::iter::repeat_with(|| stream.line()).find(|line| line.starts_with("data:") || line.is_empty()).unwrap();
    assert!(data.contains("notifications/prompts/list_changed") && data.contains("subscriptionId\":7"), "{data}");
}

#[test]
fn a_stream_ends_with_any_of_its_credentials_whatever_its_length() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    upstream.answer(|_| {
        Reply::script(|connection| {
            let head = "HTTP/1.1 101 X\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nContent-Length: 0\r\n\r\n";
            let _ = connection.write(head);
            connection.line();
        })
    });
    let both = json!({"use_basic_auth": true, "auth": {"auth_header_name": "X-Key"}, "base_identity_provided_by": "auth_token"});
    let api = gateway.api(&upstream, both);
    gateway.ok("POST", "/tyk/keys/ann", api.session(json!({}), json!({"basic_auth_data": {"password": "secret"}})));
    let request = api.get("", &basic("ann", "secret")).header("X-Key", &api.plain_key());
    let mut socket = request.header("Upgrade", "websocket").header("Connection", "Upgrade").open();
    assert_eq!(socket.head().unwrap().status, 101);
    gateway.ok("DELETE", "/tyk/keys/ann", Value::Null);
    eventually(|| gateway.metric(&["sluice_open_streams"]) == 0.0);
    assert_eq!(socket.line(), "");
}

#[test]
fn a_client_of_2026_gets_its_acknowledgement_first_and_no_retired_code() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let api = gateway.mcp(&upstream, json!({}));
    let key = api.plain_key();
    let events = upstream.stream_once();
    let mut stream =
        listen(api.rpc(&key, "subscriptions/listen", json!({"notifications": {"toolsListChanged": true}})));
    gateway.ok("PUT", &format!("/tyk/keys/{key}"), api.session(blocking("a"), json!({})));
    pause(1.0);
    events.send(event(&json!({"method": "notifications/subscriptions/acknowledged"}))).unwrap();
    let mut messages = std::iter::repeat_with(|| stream.line()).filter(|line| line.starts_with("data"));
    assert!(messages.next().unwrap().contains("acknowledged") && messages.next().unwrap().contains("list_changed"));

    let code =
        |revision| api.call(&key, "a").header("MCP-Protocol-Version", revision).send().json()["error"]["code"].take();
    assert_eq!(["2025-11-25", "2026-07-28"].map(code), [-32002, -32602]);
}
