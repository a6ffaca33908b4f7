//! Metrics and logs.

use crate::support::*;

#[test]
fn metrics_count_requests_items_and_calls_and_take_no_label_from_a_caller() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.mcp(&upstream, json!({}));
    let key = api.key(blocking("drop"), json!({}));
    upstream.answer_json(tools(&["keep", "drop"]));
    assert_eq!(
        [api.list(&key), api.call(&key, "drop"), api.call(&key, "keep")].map(|request| request.status()),
        [200, 403, 200]
    );
    for request in
        [api.call(&key, "invented"), api.rpc(&key, "invented", json!({})), gateway.request("INVENTED", "/invented")]
    {
        request.send();
    }
    for (words, expected) in [
        (&["sluice_requests_total", &api.id, r#"status="200""#][..], 4.0),
        (&["sluice_requests_total", r#"status="403""#, r#"cause="mcp_rule""#], 1.0),
        (&["sluice_requests_total", r#"api="""#, "no_route"], 1.0),
        (&["sluice_request_duration_seconds_count", &api.id], 5.0),
        (&["sluice_mcp_list_items_total", "hidden"], 4.0),
        (&["sluice_mcp_tool_calls_total", r#"tool="drop""#, "refused"], 1.0),
        (&["sluice_mcp_tool_calls_total", r#"tool="(other)""#], 1.0),
        (&["sluice_session_cache_lookups_total", "miss"], 1.0),
        (&["invented"], 0.0),
    ] {
        eventually(|| gateway.metric(words) == expected);
    }
    assert!(gateway.metric(&["process_resident_memory_bytes"]) > 0.0);
}

#[test]
fn metrics_are_never_on_the_proxys_port() {
    let port = free_port();
    let gateway = Gateway::start(json!({"control_api_port": 0, "metrics_port": port}));
    assert_eq!(["/metrics", "/hello"].map(|path| gateway.request("GET", path).status()), [404, 200]);
    let on_own_port = |path| Request::new(port, "GET", path).header("X-Tyk-Authorization", SECRET).status();
    assert_eq!(["/metrics", "/tyk/apis"].map(on_own_port), [200, 404]);
}

#[test]
fn the_control_and_metrics_ports_can_keep_to_an_address_of_their_own() {
    let metrics = free_port();
    let gateway = Gateway::start(
        json!({"listen_address": "127.0.0.2", "control_listen_address": "127.0.0.1", "metrics_port": metrics}),
    );
    let ports = [gateway.port, gateway.control_port, metrics];
    let open_on = |host: &str| ports.map(|port| std::net::TcpStream::connect((host, port)).is_ok());
    assert_eq!(["127.0.0.1", "127.0.0.2"].map(open_on), [[false, true, true], [true, false, false]]);
}

#[test]
fn the_access_log_is_structured_and_no_log_holds_a_key() {
    let settings =
        json!({"log_level": "debug", "log_format": "json", "access_logs": {"enabled": true}, "hash_keys": false});
    let (gateway, upstream) = (Gateway::start(settings), Upstream::start());
    let api = gateway.api(&upstream, json!({"auth": {"use_param": true, "param_name": "key"}}));
    let (key, wrong) = (api.key(json!({}), json!({"alias": "a\nb"})), "a-wrong-key-of-some-length");
    upstream.answer(|request| {
        let echo = format!("not HTTP {}\r\n\r\n", request.path);
        Reply::script(move |connection| connection.write(echo).unwrap())
    });
    assert_eq!(api.get(&format!("x?key={key}"), &key).header("X-Request-Id", "mine").status(), 502);
    assert_eq!(api.get("", wrong).status(), 403);

    eventually(|| gateway.log().matches(r#""message":"request""#).count() == 2);
    let log = gateway.log();
    let line = log
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .find(|line| line["status"] == 502)
        .unwrap();
    assert_eq!(
        [&line["request_id"], &line["path"], &line["alias"], &line["cause"]],
        ["mine", &format!("/{}/x", api.id), "a\nb", "upstream"]
    );
    assert!(![&key, wrong, SECRET].iter().any(|secret| log.contains(secret)));
}
