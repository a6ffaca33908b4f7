//! Rates, quotas, throttling and smoothing on one node, alike on both stores.

use crate::support::*;

on_both_stores!({"enforce_org_quotas": true, "enable_rate_limit_smoothing": true};
    a_rate_refuses_says_when_to_retry_and_recovers,
    a_quota_counts_down_is_reported_and_resets,
    a_quota_renews_or_never_does,
    a_refused_request_counts_against_nothing,
    each_scope_has_its_own_counter,
    each_call_of_a_batch_counts_once,
    concurrent_requests_get_exactly_the_quota,
    throttling_waits_for_room,
    an_organisations_limits_span_its_keys,
    smoothing_steps_up_and_down_and_tells_a_webhook,
);

fn quota(max: u32) -> Value {
    json!({"quota_max": max, "quota_renewal_rate": 600})
}

fn per_minute(rate: u32) -> Value {
    json!({"rate": rate, "per": 60})
}

fn a_rate_refuses_says_when_to_retry_and_recovers(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    let request = api.get("", &api.key(json!({}), json!({"rate": 2, "per": 2})));
    assert_eq!(request.statuses(2), [200, 200]);
    let refused = request.send();
    refused.assert_refused(429, "Rate Limit Exceeded");
    pause(refused.header("retry-after").parse().unwrap());
    assert_eq!(request.status(), 200);
}

fn a_quota_counts_down_is_reported_and_resets(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = api.key(json!({}), quota(3));
    let (request, route) = (api.get("", &key), format!("/tyk/keys/{key}"));
    let first = request.send();
    assert_eq!((first.header("x-ratelimit-limit"), first.header("x-ratelimit-remaining")), ("3", "2"));
    assert!((590..=602).contains(&(first.header("x-ratelimit-reset").parse::<i64>().unwrap() - now())));
    assert_eq!((request.statuses(3), &gateway.get(&route)["quota_remaining"]), (vec![200, 200, 403], &json!(0)));

    gateway.ok("PUT", &format!("{route}?suppress_reset=1"), api.session(json!({}), quota(3)));
    request.send().assert_refused(403, "Quota exceeded");
    gateway.ok("PUT", &route, api.session(json!({}), quota(3)));
    assert_eq!(request.statuses(4), [200, 200, 200, 403]);

    let keeping = gateway.api(&Upstream::start(), json!({"dont_set_quota_on_create": true}));
    gateway.ok("PUT", &route, keeping.session(json!({}), quota(3)));
    assert_eq!(keeping.get("", &key).status(), 403);
}

fn a_quota_renews_or_never_does(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    let requests =
        [2, -1].map(|renewal| api.get("", &api.key(json!({}), json!({"quota_max": 1, "quota_renewal_rate": renewal}))));
    assert_eq!(requests.each_ref().map(|request| request.statuses(2)), [[200, 403], [200, 403]]);
    pause(2.1);
    assert_eq!((requests[0].status(), requests[1].status(), requests[1].send().header("retry-after")), (200, 403, ""));
}

fn a_refused_request_counts_against_nothing(gateway: &Gateway) {
    let upstream = Upstream::start();
    let api = gateway.api(&upstream, json!({"global_rate_limit": per_minute(4)}));
    assert_eq!(api.get("", &api.key(json!({}), quota(1))).statuses(6), [200, 403, 403, 403, 403, 403]);
    let key = api.key(json!({}), merged(quota(9), per_minute(2)));
    assert_eq!(api.get("", &key).statuses(4), [200, 200, 429, 429]);
    assert_eq!(gateway.get(&format!("/tyk/keys/{key}"))["quota_remaining"], 7);
    assert_eq!(api.get("", &api.plain_key()).status(), 200);
    api.get("", &api.plain_key()).send().assert_refused(429, "API Rate Limit Exceeded");
}

fn each_scope_has_its_own_counter(gateway: &Gateway) {
    let upstream = Upstream::start();
    let [a, b, c] = [(); 3].map(|()| gateway.api(&upstream, json!({})));
    let unlimited = gateway.api(&upstream, json!({"disable_rate_limit": true, "disable_quota": true}));
    let endpoints =
        ["/r1", "/r2"].map(|path| json!({"path": path, "methods": [{"name": "GET", "limit": per_minute(1)}]}));
    let rights =
        json!({&a.id: {"endpoints": endpoints}, &b.id: {}, &c.id: {"limit": per_minute(1)}, &unlimited.id: {}});
    let key = gateway.key(merged(json!({"access_rights": rights}), per_minute(3)));
    let statuses = [(&c, ""), (&a, "r1"), (&a, "r2"), (&a, ""), (&b, ""), (&unlimited, "")]
        .map(|(api, path)| api.get(path, &key).statuses(2));
    assert_eq!(statuses, [[200, 429], [200, 429], [200, 429], [200, 200], [200, 429], [200, 200]]);
}

fn each_call_of_a_batch_counts_once(gateway: &Gateway) {
    let for_all = json!({"mcpTools": {"shared_*": {"rateLimit": {"enabled": true, "rate": 1, "per": "1m"}}}});
    let api = gateway.mcp(&Upstream::start(), json!({"middleware": for_all}));
    let limits = json!({
        "mcp_primitives": [{"type": "tool", "name": "slow", "limit": per_minute(3)}],
        "json_rpc_methods": [{"name": "tools/list", "limit": per_minute(1)}],
    });
    let key = api.key(limits, quota(20));
    let batch = api.post(
        &key,
        json!(vec![json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "slow"}}); 2]),
    );
    let statuses =
        [batch, api.call(&key, "slow"), api.list(&key), api.call(&key, "shared_a")].map(|request| request.statuses(2));
    assert_eq!(statuses, [[200, 429]; 4]);
    assert_eq!(gateway.get(&format!("/tyk/keys/{key}"))["quota_remaining"], 15);
    let error = api.call(&key, "slow").send().json()["error"].take();
    assert!(error["code"] == -32003 && (1..=60).contains(&error["data"]["retry_after_seconds"].as_u64().unwrap()));
}

fn concurrent_requests_get_exactly_the_quota(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    let request = api.get("", &api.key(json!({}), quota(200)));
    assert_eq!(request.status(), 200);
    assert_eq!(admitted(&in_parallel(400, |_| request.status())), 199);
}

fn throttling_waits_for_room(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    let throttled =
        |per| api.key(json!({}), json!({"rate": 1, "per": per, "throttle_interval": 0.3, "throttle_retry_limit": 5}));
    assert_eq!([1, 600].map(|per| api.get("", &throttled(per)).statuses(2)), [[200, 200], [200, 429]]);
}

fn an_organisations_limits_span_its_keys(gateway: &Gateway) {
    let (api, route) = (gateway.api(&Upstream::start(), json!({})), format!("/tyk/orgs/keys/{ORG}"));
    let [first, second] = [(); 2].map(|()| api.get("", &api.plain_key()));
    assert_eq!(first.status(), 200);
    gateway.ok("POST", &route, quota(3));
    assert_eq!([first.statuses(2), second.statuses(2)], [[200, 200], [200, 403]]);
    assert_eq!(
        (&gateway.get("/tyk/org/keys")["keys"], &gateway.get(&route)["quota_remaining"]),
        (&json!([ORG]), &json!(0))
    );

    gateway.ok("PUT", &format!("{route}?reset_quota=1"), merged(quota(3), per_minute(1)));
    assert_eq!(first.status(), 200);
    second.send().assert_refused(403, "organisation rate limit");
    gateway.ok("PUT", &route, json!({"is_inactive": true}));
    first.send().assert_refused(403, "organisation access has been disabled");
    gateway.ok("DELETE", &route, Value::Null);
    assert_eq!(first.status(), 200);
}

fn smoothing_steps_up_and_down_and_tells_a_webhook(gateway: &Gateway) {
    let hook = Upstream::start();
    let handler =
        json!([{"handler_name": "eh_web_hook_handler", "handler_meta": {"method": "POST", "target_path": hook.url}}]);
    let events = json!({"RateLimitSmoothingUp": handler, "RateLimitSmoothingDown": handler});
    let api = gateway.api(&Upstream::start(), json!({"event_handlers": {"events": events}}));
    let smoothing = json!({"enabled": true, "threshold": 4, "trigger": 0.5, "step": 4, "delay": 2});
    let request = api.get("", &api.key(json!({}), json!({"rate": 40, "per": 4, "smoothing": smoothing})));
    assert_eq!(admitted(&request.statuses(6)), 4);
    pause(2.0);
    assert_eq!(admitted(&request.statuses(6)), 4);
    pause(4.1);
    assert_eq!(admitted(&request.statuses(6)), 4);
    eventually(|| hook.seen().len() == 2);
    assert_eq!(
        hook.seen().iter().map(|seen| seen.json()["event"].take()).collect::<Value>(),
        json!(["RateLimitSmoothingUp", "RateLimitSmoothingDown"])
    );
}

#[test]
fn a_caller_reads_its_allowance_without_spending_it() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.api(&Upstream::start(), json!({"expiration": "2090-01-02 15:04"}));
    let key = api.key(json!({}), json!({"rate": 5, "per": 60, "quota_max": 9, "quota_renewal_rate": 600}));
    assert_eq!(api.get("", &key).send().header("X-Tyk-Api-Expires"), "Mon, 02 Jan 2090 15:04:00 UTC");
    let ask = || api.get("tyk/rate-limits/", &key).send().json();
    assert_eq!(ask()["rate_limit"], json!({"requests": 5, "per_unit": 60}));
    assert_eq!(ask()["quota"]["quota_remaining"], 8);
}
