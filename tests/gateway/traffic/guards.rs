//! Addresses, CORS, sizes and schemas.

use crate::support::*;

#[test]
fn only_a_trusted_proxy_is_believed_and_only_about_the_hop_before_it() {
    let upstream = Upstream::start();
    for (trusted, expected) in [(json!([]), [403; 4]), (json!(["127.0.0.1", "10.0.0.0/8"]), [200, 200, 403, 403])] {
        let gateway = Gateway::start(json!({"trusted_proxies": trusted}));
        let api =
            gateway.open_api(&upstream, json!({"allowed_ips": ["192.0.2.0/24"], "blacklisted_ips": ["192.0.2.9"]}));
        let chains = ["192.0.2.1", "198.51.100.1, 192.0.2.1, 10.1.1.1", "192.0.2.1, 198.51.100.1", "192.0.2.9"];
        assert_eq!(chains.map(|chain| api.get("", "").header("X-Forwarded-For", chain).status()), expected);
        assert!(gateway.rejection(json!({"allowed_ips": ["ten"]})).contains("allowed_ips: expected an address"));
    }
}

#[test]
fn cors_is_the_definitions_to_decide() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    upstream.answer(|_| Reply::new(200, "").header("Access-Control-Allow-Origin", "*"));
    let api = gateway.api(&upstream, json!({"CORS": {"enable": true, "allowed_origins": ["https://*.a.test"], "allowed_headers": ["Authorization"]}}));
    let allowed = |request: Request, origin| {
        request.header("Origin", origin).send().header("Access-Control-Allow-Origin").to_owned()
    };
    let preflight = |method, headers| {
        api.request("OPTIONS", "")
            .header("Access-Control-Request-Method", method)
            .header("Access-Control-Request-Headers", headers)
    };
    let own = "https://app.a.test";
    assert_eq!(
        [preflight("GET", "authorization"), preflight("PUT", ""), preflight("GET", "x-other")]
            .map(|request| allowed(request, own)),
        [own, "", ""]
    );
    assert_eq!(
        [own, "https://a.test.evil.test"].map(|origin| allowed(api.get("", &api.plain_key()), origin)),
        [own, ""]
    );

    let passing = gateway.api(&upstream, json!({"CORS": {"enable": true, "options_passthrough": true}}));
    assert_eq!(
        [passing.request("OPTIONS", "").status(), passing.request("OPTIONS", "").body("x").status()],
        [200, 401]
    );
}

#[test]
fn a_size_limit_holds_for_chunked_bodies_too() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.open_api(&upstream, version(json!({"global_size_limit": 100_000})));
    assert_eq!(
        [100_001, 100_000].map(|size| api.request("POST", "").body("x".repeat(size)).chunked().status()),
        [400, 200]
    );
    assert_eq!(upstream.seen().iter().map(|request| request.body.len()).collect::<Vec<_>>(), [100_000]);
}

#[test]
fn a_schema_cannot_be_slipped_past_and_a_refusal_costs_no_quota() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let validating = |schema| paths(json!({"validate_json": on("POST /v", json!({"schema": schema}))}));
    let api =
        gateway.api(&upstream, validating(json!({"properties": {"n": {"minimum": 0, "exclusiveMinimum": true}}})));
    let key = api.key(json!({}), json!({"quota_max": 1, "quota_renewal_rate": 600}));
    let post = |path, body| api.request("POST", path).key(&key).body(body);
    post("v/", r#"{"n": 0}"#).send().assert_refused(422, "n: ");
    post("v", r#"{"n": 0, "n": 1}"#).send().assert_refused(400, "repeated");
    assert_eq!(
        [post("v", r#"{"n": 1}"#).header("Content-Encoding", "gzip").status(), post("v", r#"{"n": 1}"#).status()],
        [415, 200]
    );

    assert!(gateway.rejection(validating(json!({"$ref": upstream.url}))).contains("validate_json[0].schema"));
    assert_eq!(upstream.seen().len(), 1);
}

#[test]
fn an_upgrade_header_alone_lifts_nothing() {
    let gateway = Gateway::start(json!({"http_server_options": {"max_request_body_size": 1000}}));
    let upstream = Upstream::start();
    let graph = json!({"graphql": {"enabled": true, "execution_mode": "proxyOnly", "schema": "type Query { a: Int }"}});
    let upgrading = |request: Request, to: &str| request.header("Upgrade", to).header("Connection", "Upgrade");
    let invalid = gateway.open_api(&upstream, graph).request("POST", "").json(json!({"query": "{b}"}));
    assert_eq!(upgrading(invalid, "websocket").status(), 400);
    let api = gateway.open_api(&upstream, json!({}));
    assert_eq!(upgrading(api.request("POST", "a"), "websocket").body([b'x'; 2000]).chunked().status(), 413);
    assert_eq!(upgrading(api.request("GET", "a"), "h2c").status(), 200);
    assert_eq!(upstream.last().header("upgrade"), "");
}

#[test]
fn a_guard_holds_under_every_reading_of_a_path() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let get = |path: &str| json!({"method": "GET", "path": path});
    let api = gateway.with_paths(&upstream, json!({"black_list": [get("/p/{id}/vars"), get("/a/b"), get("/folder/")]}));
    for path in ["p/team%2Frepo/vars", "p/7/vars/", "a%2Fb", "a;v=1/b", "a%5Cb", "folder"] {
        assert_eq!(api.request("GET", path).status(), 403, "{path}");
    }
    let api = gateway.with_paths(&upstream, json!({"rate_limit": on("GET /slow", json!({"rate": 1, "per": 60}))}));
    assert_eq!(["slow", "slow/", "slow;a"].map(|path| api.request("GET", path).status()), [200, 429, 429]);
    let api = gateway.api(&upstream, json!({}));
    let limit = json!([{"path": "/slow", "methods": [{"name": "GET", "limit": {"rate": 1, "per": 60}}]}]);
    let key = api.key(json!({"endpoints": limit}), json!({}));
    assert_eq!(["slow", "slow/"].map(|path| api.get(path, &key).status()), [200, 429]);
}

#[test]
fn an_escaped_slash_fills_a_parameter_of_an_allow_list_and_opens_nothing() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let lists = json!({"white_list": on("GET /p/{id}/vars", json!({})), "ignored": on("GET /open/{id}", json!({}))});
    let api = gateway.api(&upstream, paths(lists));
    let key = api.key(json!({"allowed_urls": [{"url": "/p/{id}/vars", "methods": ["GET"]}]}), json!({}));
    assert_eq!(["p/team%2Frepo/vars", "p%2F7/vars"].map(|path| api.get(path, &key).status()), [200, 403]);
    assert_eq!(["open/a", "open/a%2Fb", "open%2Fa"].map(|path| api.request("GET", path).status()), [200, 403, 403]);
    let styles = gateway.api(&upstream, paths(json!({"ignored": on(r"GET /.*\.css", json!({}))})));
    assert_eq!(["a.css", "admin;.css"].map(|path| styles.request("GET", path).status()), [200, 401]);
}

#[test]
fn a_preflight_that_is_passed_on_reaches_no_guarded_path() {
    let gateway = Gateway::start(json!({}));
    let lists = json!({"internal": [{"path": "/a/inner"}], "black_list": on("PUT /a/b", json!({})), "white_list": on("GET /a/.*", json!({}))});
    let api = gateway.api(&Upstream::start(), merged(paths(lists), json!({"CORS": {"options_passthrough": true}})));
    let ask = |(method, path)| api.request("OPTIONS", path).header("Access-Control-Request-Method", method).status();
    assert_eq!([("GET", "a/b"), ("PUT", "a/b"), ("GET", "a/inner"), ("GET", "c")].map(ask), [200, 403, 403, 403]);
}
