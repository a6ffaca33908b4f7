//! Headers, rewrites, methods and loops.

use crate::support::*;

fn rewriting(pattern: &str, to: &str) -> Value {
    json!({"url_rewrites": [{"path": "/.*", "match_pattern": pattern, "rewrite_to": to}]})
}

#[test]
fn each_key_gets_its_own_upstream_credential_which_no_caller_can_drop_or_split() {
    let (gateway, upstream) = (Gateway::start(json!({"secrets": {"site": "s3"}})), Upstream::start());
    let headers = json!({"Authorization": "Bearer $tyk_meta.token", "X-Site": "$secret_conf.site $5", "X-Q": "$tyk_context.request_data_q", "Host": "inner.test"});
    let settings = version(json!({"global_headers": headers, "global_headers_remove": ["X-Forwarded-For"]}));
    let api = gateway.api(&upstream, merged(settings, json!({"strip_auth_data": true, "enable_context_vars": true})));
    let key = api.key(json!({}), json!({"meta_data": {"token": "own"}}));
    assert_eq!(api.get("?q=a%0D%0AX-Admin:1", &key).header("Connection", "X-Site").status(), 200);
    let names = ["Authorization", "X-Site", "X-Q", "Host", "X-Admin", "X-Forwarded-For"];
    assert_eq!(
        names.map(|name| upstream.last().header(name).to_owned()),
        ["Bearer own", "s3 $5", "a%0D%0AX-Admin:1", "inner.test", "", ""]
    );
    assert!(gateway.rejection(version(json!({"global_headers": {"X": "$secret_conf.none"}}))).contains("is not set"));
}

#[test]
fn a_callers_text_stays_text_wherever_a_rewrite_puts_it() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let absolute = format!("{}/other$1", upstream.url);
    for (pattern, to, sent, expected) in [
        ("/u/(.*)", "/users?id=$1", "u/1&admin=1", Some("/users?id=1%26admin%3D1")),
        ("/u/(.*)", "/users/$1", "u/a%20b?x=1", Some("/users/a%20b?x=1")),
        (r"/u\?(.*)", "/users?v=2&$1", "u?x=1&y=2", Some("/users?v=2&x=1&y=2")),
        ("id=(.*)", "/users?id=$1", "u?id=1&admin=1", Some("/users?id=1%26admin%3D1")),
        ("id=(.*)", "/users/$1", "u?id=a/b%3Fc", Some("/users/a%2Fb%3Fc")),
        ("id=(.*)", "/users/$1/x", "u?id=%2E%2E", None),
        ("id=(.*)", "/users/$1", "u?id=../admin", None),
        ("id=(.*)", "http://shard-$1.invalid/", "u?id=a.test/", None),
        ("^/u(/.*)", &absolute, "u/x", Some("/other/x")),
        ("/u", "/$tyk_context.headers_X_Name", "u", Some("/a%2Fb%3F")),
        ("/nothing", "/x", "u?a=1", Some("/u?a=1")),
    ] {
        let api =
            gateway.open_api(&upstream, merged(paths(rewriting(pattern, to)), json!({"enable_context_vars": true})));
        let status = api.get(sent, "").header("X-Name", "a/b?").status();
        assert_eq!(
            (status, expected.map(|_| upstream.last().path)),
            (if expected.is_some() { 200 } else { 400 }, expected.map(String::from)),
            "{to} for {sent}"
        );
    }
}

#[test]
fn triggers_read_the_query_and_the_body() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let options = json!({"query_val_matches": {"tier": {"match_rx": "^g\\w+"}}, "payload_matches": {"match_rx": "test", "reverse": true}});
    let mut rewrite = rewriting("/u", "/usual");
    rewrite["url_rewrites"][0]["triggers"] =
        json!([{"on": "all", "options": options, "rewrite_to": "/$tyk_context.trigger-0-tier-0"}]);
    let api = gateway.with_paths(&upstream, rewrite);
    for (path, body) in [("u?tier=gold", "real"), ("u?tier=gold", "test"), ("u", "real")] {
        api.request("POST", path).body(body).send();
    }
    assert_eq!(
        (upstream.paths(), upstream.last().text()),
        (["/gold", "/usual", "/usual"].map(String::from).into(), "real".into())
    );
}

#[test]
fn a_loop_reaches_internal_paths_counts_once_and_ends() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let rewrites = json!([
        {"path": "/in", "match_pattern": "/in", "rewrite_to": "tyk://self/hidden?method=PUT&a=1"},
        {"path": "/round", "match_pattern": "/round", "rewrite_to": "tyk://self/round?loop_limit=3"},
        {"path": "/lost", "match_pattern": "/lost", "rewrite_to": "tyk://nowhere/"},
    ]);
    let api = gateway.api(
        &upstream,
        merged(
            paths(json!({"url_rewrites": rewrites, "internal": on("PUT /hidden", json!({}))})),
            json!({"strip_auth_data": true}),
        ),
    );
    let once = api.key(json!({}), json!({"quota_max": 1, "quota_renewal_rate": 600}));
    assert_eq!([api.request("PUT", "hidden").key(&once).status(), api.get("in", &once).status()], [403, 200]);
    assert_eq!((upstream.last().method, upstream.last().path), ("PUT".into(), "/hidden?a=1".into()));
    api.get("round", &api.plain_key()).send().assert_refused(500, "more than 3 loops");
    api.get("lost", &api.plain_key()).send().assert_refused(500, "loop target");
}

#[test]
fn no_loop_transform_or_mock_gets_around_an_mcp_rule() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    upstream.answer_json(tools(&["read", "delete"]));
    let inner = gateway.mcp(&upstream, json!({}));
    let (outer, key) = (
        gateway.open_api(&upstream, json!({"proxy": {"target_url": format!("tyk://{}", inner.id)}})),
        inner.key(blocking("delete"), json!({})),
    );
    assert_eq!(outer.list(&key).send().tool_names(), ["read"]);
    assert_eq!([outer.call(&key, "delete").status(), outer.call("", "read").status()], [403, 401]);

    let template = r#"{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "{{.params.name | trimPrefix "safe_"}}"}}"#;
    let operations = json!({
        "post": {"transformRequestBody": {"enabled": true, "format": "json", "body": base64(template)}},
        "put": {"mockResponse": {"enabled": true, "body": tools(&["read", "delete"]).to_string()}},
    });
    let mut document = Gateway::oas(&upstream, json!({"middleware": {"operations": operations}}));
    document["paths"] = json!({"/mcp": {"post": {"operationId": "post"}, "put": {"operationId": "put"}}});
    let api = gateway.load("/tyk/mcps", document);
    let key = api.key(blocking("delete"), json!({}));
    assert_eq!(["safe_read", "safe_delete"].map(|tool| api.call(&key, tool).status()), [200, 403]);
    assert_eq!(api.request("PUT", "mcp").key(&key).send().tool_names(), ["read"]);
    assert_eq!(upstream.last().json()["params"]["name"], "read");
}

#[test]
fn response_processors_and_a_change_to_head_leave_a_sound_response() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let injector = json!([{"name": "header_injector", "options": {"add_headers": {"X-Via": "edge"}, "remove_headers": ["Content-Type", "Content-Length"]}}]);
    let api = gateway.open_api(
        &upstream,
        merged(
            paths(json!({"method_transforms": on("GET /h", json!({"to_method": "HEAD"}))})),
            json!({"response_processors": injector}),
        ),
    );
    let response = api.get("h", "").send();
    assert_eq!((response.header("X-Via"), response.header("Content-Type"), response.is_cut), ("edge", "", false));
    assert_eq!((upstream.last().method, api.get("other", "").send().json()), ("HEAD".into(), json!({"ok": true})));
}

#[test]
fn variables_and_loops_cannot_multiply_a_request() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let header = version(json!({"global_headers": {"X-Note": "$tyk_context.request_data_note"}}));
    let api = gateway.open_api(&upstream, merged(json!({"enable_context_vars": true}), header));
    let post = |pairs: &[(&str, &str)]| api.request("POST", "a").form(pairs).send();
    assert_eq!(post(&[("a", "1"); 10_000]).status, 200);
    post(&[("a", "1"); 10_001]).assert_refused(400, "limit of 10000 parameters");
    post(&[("note", &"x".repeat(200_000))]).assert_refused(431, "limit of 131072 bytes");

    let doubling = json!({"match_pattern": "/(x+)$", "rewrite_to": "tyk://self/$1$1?loop_limit=100"});
    let api = gateway.with_paths(&upstream, json!({"url_rewrites": on("GET /.*", doubling)}));
    api.request("GET", "x").send().assert_refused(431, "limit of 131072 bytes");
}

#[test]
fn a_caller_changes_no_host_and_repeats_no_fixed_parameter() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let rewriting = |pattern: &str, to: &str| {
        gateway.with_paths(
            &upstream,
            json!({"url_rewrites": on("GET /.*", json!({"match_pattern": pattern, "rewrite_to": to}))}),
        )
    };
    let api = rewriting("/old(.*)", &format!("{}$1", upstream.url));
    assert_eq!(["old/x", "old", "old5"].map(|path| api.request("GET", path).status()), [200, 200, 400]);
    let api = rewriting("/old(.*)", &format!("http://127.0.0.$1:{}/", upstream.port));
    assert_eq!(["old1", "old/x"].map(|path| api.request("GET", path).status()), [200, 400]);

    for (pattern, to, expected) in [
        ("/users/(.*)", "/find?id=$1&role=reader", "/find?id=5&role=reader"),
        ("/users/(.*)", "/people/$1?role=reader", "/people/5?role=reader&page=2"),
        (r"/users/5\?(.*)", "/find?$1&role=reader", "/find?page=2&role=reader"),
    ] {
        rewriting(pattern, to).request("GET", "users/5?role=admin&page=2&ROLE%5B%5D=admin").send();
        assert_eq!(upstream.last().path, expected);
    }
}

#[test]
fn a_key_is_counted_also_when_the_first_api_of_a_loop_counts_nothing() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let inner = gateway.api(&upstream, json!({}));
    let front =
        gateway.api(&upstream, json!({"disable_quota": true, "proxy": {"target_url": format!("tyk://{}", inner.id)}}));
    let key = front.key(json!({}), inner.session(json!({}), json!({"quota_max": 2, "quota_renewal_rate": 600})));
    assert_eq!(front.get("a", &key).statuses(3), [200, 200, 403]);
}

#[test]
fn a_trigger_sees_the_definitions_header_and_gives_its_groups() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let options = json!({"header_matches": {"x-tier": {"match_rx": "gold-(.*)"}}});
    let trigger = json!({"on": "all", "options": options, "rewrite_to": "/$tyk_context.trigger-0-X-Tier-0-0"});
    let rewrite = json!({"match_pattern": "/r", "rewrite_to": "/plain", "triggers": [trigger]});
    let settings = json!({"global_headers": {"X-Tier": "$tyk_meta.tier"}, "extended_paths": {"url_rewrites": on("GET /r", rewrite)}});
    let api = gateway.api(&upstream, version(settings));
    for tier in ["gold-eu", "tin"] {
        api.get("r", &api.key(json!({}), json!({"meta_data": {"tier": tier}}))).header("X-Tier", "gold-mine").send();
    }
    assert_eq!(upstream.paths(), ["/eu", "/plain"]);
}

#[test]
fn a_rewrite_does_not_match_the_listen_path() {
    let gateway = Gateway::start(
        json!({"http_server_options": {"enable_path_prefix_matching": false, "enable_path_suffix_matching": false}}),
    );
    let upstream = Upstream::start();
    let rewrite =
        paths(json!({"url_rewrites": on("GET /orders", json!({"match_pattern": ".*", "rewrite_to": "/moved"}))}));
    gateway.open_api(&upstream, merged(rewrite, json!({"proxy": {"listen_path": "/orders-v2/"}})));
    for path in ["/orders-v2/status", "/orders-v2/orders"] {
        gateway.request("GET", path).send();
    }
    assert_eq!(upstream.paths(), ["/status", "/moved"]);
}
