//! The permits that a node keeps for a quiet key.

use rustix::process::Signal;

use crate::support::*;

const LIMITS: &str = r#"{"rate": 200, "per": 600, "quota_max": 100000, "quota_renewal_rate": 86400}"#;

fn quiet_key(api: &Api<'_>) -> String {
    let key = api.key(json!({}), LIMITS.parse().unwrap());
    assert_eq!(api.get("", &key).statuses(3), [200; 3]);
    key
}

fn quota_count(redis: &Redis) -> u64 {
    redis.run(&["GET", redis.run(&["KEYS", "quota-*"]).trim()]).trim().parse().unwrap()
}

#[test]
fn a_quiet_key_does_without_the_store_and_its_quota_is_reported_exactly() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = quiet_key(&api);
    let counted = quota_count(&redis);
    pause(1.2);
    assert_eq!(api.get("", &key).send().header("x-ratelimit-remaining"), "99996");
    assert!(counted == quota_count(&redis) && (4..100).contains(&counted), "{counted}");
    assert_eq!(gateway.get(&format!("/tyk/keys/{key}"))["quota_remaining"], 99_996);

    assert_eq!(api.get("", &key).statuses(2), [200; 2]);
    gateway.signal(Signal::TERM);
    eventually(|| quota_count(&redis) == 6);
}

#[test]
fn a_node_that_nears_the_limit_gets_what_another_has_kept() {
    let redis = Redis::start(&[]);
    for settings in [redis.settings(), json!({})] {
        let first = Gateway::start(settings);
        let api = first.api(&Upstream::start(), json!({}));
        let second = first.sibling();
        let key = quiet_key(&api);
        let there = Api { gateway: &second, id: api.id.clone() }.get("", &key);
        let mut total = 3 + admitted(&there.statuses(220));
        pause(0.6);
        total += admitted(&there.statuses(30));
        assert_eq!(total, 200);
    }
}

#[test]
fn a_quota_that_is_lowered_neither_loses_nor_gains_by_the_blocks_from_before() {
    let redis = Redis::start(&[]);
    let first = Gateway::start(redis.settings());
    let api = first.api(&Upstream::start(), json!({}));
    let second = first.sibling();
    let there = Api { gateway: &second, id: api.id.clone() };
    for (query, renewal, left) in [("?suppress_reset=1", 86_400, 27), ("", 600, 30)] {
        let key = quiet_key(&api);
        let lowered = api.session(json!({}), json!({"quota_max": 30, "quota_renewal_rate": renewal}));
        second.ok("PUT", &format!("/tyk/keys/{key}{query}"), lowered);
        let mut total = admitted(&there.get("", &key).statuses(35));
        pause(0.6);
        total += admitted(&there.get("", &key).statuses(35));
        assert_eq!(total, left, "{query}");
    }
}

fn key_with_a_share(api: &Api<'_>, rate: u32) -> String {
    let key = api.key(json!({}), json!({"rate": rate, "per": 3}));
    assert_eq!(api.get("", &key).statuses(2), [200; 2]);
    key
}

#[test]
fn a_quiet_key_keeps_a_share_of_a_short_rate_across_windows_until_the_node_stops() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = key_with_a_share(&api, 64);
    let has = |pattern| !redis.run(&["KEYS", pattern]).trim().is_empty();
    eventually(|| !has("rate-limit-*"));
    assert_eq!(api.get("", &key).statuses(3), [200; 3]);
    assert!(has("sluice-shares.*") && !has("rate-limit-*"));

    gateway.signal(Signal::TERM);
    eventually(|| !has("sluice-shares.*"));
    assert_eq!(redis.run(&["GET", redis.run(&["KEYS", "rate-limit-*"]).trim()]).trim(), "3");
}

#[test]
fn a_burst_gets_exactly_a_short_rate_whichever_nodes_hold_shares() {
    let redis = Redis::start(&[]);
    for settings in [redis.settings(), json!({})] {
        let first = Gateway::start(settings);
        let api = first.api(&Upstream::start(), json!({}));
        let second = first.sibling();
        let key = key_with_a_share(&api, 32);
        let there = Api { gateway: &second, id: api.id.clone() }.get("", &key);
        assert_eq!(there.statuses(2), [200; 2]);
        pause(3.1);
        let mut total = admitted(&api.get("", &key).statuses(1)) + admitted(&there.statuses(36));
        pause(0.5);
        total += admitted(&there.statuses(4));
        assert_eq!(total, 32);
    }
}

#[test]
fn a_share_from_before_the_period_grew_does_not_cut_the_longer_window_short() {
    let redis = Redis::start(&[]);
    let first = Gateway::start(redis.settings());
    let api = first.api(&Upstream::start(), json!({}));
    let second = first.sibling();
    let key = key_with_a_share(&api, 64);
    second.ok("PUT", &format!("/tyk/keys/{key}"), api.session(json!({}), json!({"rate": 64, "per": 3600})));
    pause(3.1);
    assert_eq!(admitted(&Api { gateway: &second, id: api.id.clone() }.get("", &key).statuses(70)), 64);
    eventually(|| redis.run(&["KEYS", "sluice-shares.*"]).trim().is_empty());
    let time_left: u64 = redis.run(&["TTL", redis.run(&["KEYS", "rate-limit-*"]).trim()]).trim().parse().unwrap();
    assert!(time_left > 3000, "{time_left}");
}
