//! The response cache.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::support::*;

/// Answers with a rising number, and with the header that the path names, as in `/Vary=Accept`.
fn counting() -> Upstream {
    let (upstream, count) = (Upstream::start(), AtomicU32::new(1));
    upstream.answer(move |request| {
        let (name, value) = request.path[1..].split_once('=').unwrap_or(("X-Plain", "1"));
        Reply::new(if request.path == "/missing" { 404 } else { 200 }, count.fetch_add(1, Relaxed).to_string())
            .header(name, value)
    });
    upstream
}

fn everything() -> Value {
    json!({"cache_options": {"enable_cache": true, "cache_all_safe_requests": true, "cache_by_headers": ["X-Tenant"]}})
}

fn is_cached(request: &Request) -> bool {
    request.send().text() == request.send().text()
}

#[test]
fn one_callers_response_is_never_anothers() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.api(
        &counting(),
        merged(everything(), json!({"auth": {"auth_header_name": "X-Key"}, "strip_auth_data": true})),
    );
    let [ann, bob] = [(); 2].map(|()| api.get("Vary=Accept", "").header("X-Key", &api.plain_key()));
    let requests = [
        ann.clone(),
        bob,
        ann.clone().header("X-Tenant", "b"),
        ann.clone().header("Cookie", "a=1"),
        ann.clone(),
        ann.header("Accept", "a/b"),
    ];
    assert_eq!(requests.map(|request| request.send().text()), ["1", "2", "3", "4", "1", "5"]);
}

#[test]
fn streams_cookies_failures_and_mcp_answers_are_not_kept() {
    let (gateway, upstream) = (Gateway::start(json!({})), counting());
    let api = gateway.open_api(&upstream, everything());
    let paths = ["plain", "Content-Type=text/event-stream", "Set-Cookie=a", "Vary=*", "missing"];
    assert_eq!(paths.map(|path| is_cached(&api.get(path, ""))), [true, false, false, false, false]);

    let mcp = gateway
        .mcp(&upstream, json!({"middleware": {"global": {"cache": {"enabled": true, "cacheAllSafeRequests": true}}}}));
    assert!(!is_cached(&mcp.get("mcp", &mcp.plain_key())));
}

#[test]
fn a_body_pattern_tells_posts_apart_and_a_hit_still_counts() {
    let gateway = Gateway::start(json!({}));
    let rule = paths(json!({"advance_cache_config": on("POST /q", json!({"cache_key_regex": "id=\\d+"}))}));
    let api = gateway.api(&counting(), merged(rule, json!({"cache_options": {"enable_cache": true}})));
    let request = api.request("POST", "q").key(&api.key(json!({}), json!({"quota_max": 3, "quota_renewal_rate": 600})));
    assert_eq!(["id=1&t=1", "id=1&t=2", "id=2"].map(|body| request.clone().body(body).send().text()), ["1", "1", "2"]);
    assert_eq!(request.body("id=1").status(), 403);
}

#[test]
fn invalidation_reaches_every_node_and_the_size_is_bounded() {
    let (redis, upstream) = (Redis::start(&[]), counting());
    let gateway = Gateway::start(merged(redis.settings(), json!({"response_cache_size": 20_000})));
    let (api, other) = (gateway.open_api(&upstream, everything()), gateway.sibling());
    let request = api.on(&other).get("a", "");
    assert!(is_cached(&request));
    gateway.ok("DELETE", &format!("/tyk/cache/{}", api.id), Value::Null);
    eventually(|| request.send().text() != "1");

    let hits = || {
        (0..100)
            .filter(|path| !api.get(&path.to_string(), "").send().header("X-Tyk-Cached-Response").is_empty())
            .count()
    };
    assert!(hits() == 0 && hits() < 40);
}

#[test]
fn two_targets_of_a_rewrite_share_no_response() {
    let gateway = Gateway::start(json!({}));
    let [first, second] = ["a", "b"].map(|tenant| {
        let upstream = Upstream::start();
        upstream.answer_json(json!(tenant));
        upstream
    });
    let trigger = json!({"options": {"header_matches": {"X-Tenant": {"match_rx": "b"}}}, "rewrite_to": format!("{}/data", second.url)});
    let rewrite = json!({"match_pattern": "/data", "rewrite_to": format!("{}/data", first.url), "triggers": [trigger]});
    let caching = json!({"cache_options": {"enable_cache": true, "cache_all_safe_requests": true}});
    let api = gateway.open_api(&first, merged(paths(json!({"url_rewrites": on("GET /data", rewrite)})), caching));
    for tenant in ["a", "b", "a", "b"] {
        assert_eq!(api.request("GET", "data").header("X-Tenant", tenant).send().json(), tenant);
    }
    assert_eq!([first.seen().len(), second.seen().len()], [1, 1]);
}
