//! `/tyk/keys`, and what a key's state means for a request.

use crate::support::*;

on_both_stores!({"enable_hashed_keys_listing": true};
    a_key_is_created_read_changed_and_deleted,
    each_refusal_has_tyks_status_and_message,
    a_key_with_a_chosen_name_works_by_that_name,
    an_unsound_key_is_refused_by_its_field_and_not_stored,
    a_key_expires_apart_from_being_deleted,
);

fn a_key_is_created_read_changed_and_deleted(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    let created = gateway.ok(
        "POST",
        "/tyk/keys/",
        api.session(json!({"mine": 1}), json!({"ALIAS": "a", "tags": null, "yours": {"b": [2]}})),
    );
    let (key, hash) = (created["key"].as_str().unwrap(), created["key_hash"].as_str().unwrap());
    assert_eq!(api.get("", &format!("bearer {key}")).status(), 200);
    assert_eq!(gateway.get(&format!("/tyk/keys?api_id={}", api.id))["keys"], json!([hash]));
    assert_eq!(gateway.get("/tyk/keys?api_id=other")["keys"], json!([]));

    let stored = gateway.get(&format!("/tyk/keys/{hash}?hashed=true"));
    assert_eq!(
        (&stored["alias"], &stored["yours"], &stored["access_rights"][&api.id]["mine"]),
        (&json!("a"), &json!({"b": [2]}), &json!(1))
    );
    gateway.ok("PUT", &format!("/tyk/keys/{key}"), merged(stored, json!({"is_inactive": true})));
    api.get("", key).send().assert_refused(403, "Key is inactive, please renew");

    assert_eq!(gateway.ok("DELETE", &format!("/tyk/keys/{key}"), Value::Null)["action"], "deleted");
    api.get("", key).send().assert_refused(403, "Access to this API has been disallowed");
    for method in ["GET", "PUT", "DELETE"] {
        assert_eq!(gateway.admin(method, &format!("/tyk/keys/{key}"), json!({})).status, 404);
    }
}

fn each_refusal_has_tyks_status_and_message(gateway: &Gateway) {
    let upstream = Upstream::start();
    let (api, other) = (gateway.api(&upstream, json!({})), gateway.api(&upstream, json!({})));
    api.get("", "").send().assert_refused(401, "Authorization field missing");
    for key in ["unknown", &other.plain_key()] {
        api.get("", key).send().assert_refused(403, "Access to this API has been disallowed");
    }
    api.get("", &api.key(json!({}), json!({"expires": now() - 5})))
        .send()
        .assert_refused(401, "Key has expired, please renew");
    gateway
        .control("GET", "/tyk/keys")
        .header("X-Tyk-Authorization", "wrong")
        .send()
        .assert_refused(403, "invalid or missing key");
    assert_eq!(gateway.request("GET", "/tyk/keys").header("X-Tyk-Authorization", SECRET).status(), 404);
    assert!(upstream.seen().is_empty());
}

fn a_key_with_a_chosen_name_works_by_that_name(gateway: &Gateway) {
    let upstream = Upstream::start();
    let auth = json!({"auth_header_name": "X-Key", "use_param": true, "param_name": "k", "use_cookie": true, "cookie_name": "c"});
    let api = gateway.api(&upstream, json!({"auth": auth, "strip_auth_data": true}));
    gateway.ok("POST", "/tyk/keys/chosen", api.session(json!({}), json!({"alias": "mine"})));
    assert_eq!(gateway.get("/tyk/keys/chosen")["alias"], "mine");

    assert_eq!(api.get("", "").header("X-Key", "chosen").status(), 200);
    assert_eq!(upstream.last().header("x-key"), "");
    assert_eq!((api.get("?a=%20&k=chosen", "").status(), upstream.last().path.as_str()), (200, "/?a=%20"));
    assert_eq!(
        (api.get("", "").header("Cookie", "c=chosen; a=1").status(), upstream.last().header("cookie")),
        (200, "a=1")
    );
}

fn an_unsound_key_is_refused_by_its_field_and_not_stored(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({"api_id": "a"}));
    for (right, fields, words) in [
        (json!({}), json!({"rate": "fast"}), "rate: expected a number"),
        (json!({}), json!({"rate": 5}), "per: expected"),
        (json!({"limit": {"quota_max": -7}}), json!({}), "access_rights.a.limit.quota_max"),
        (json!({"allowed_urls": [{"url": "("}]}), json!({}), "access_rights.a.allowed_urls[0].url"),
        (json!({"allowed_urls": vec![json!({"url": "/"}); 10_001]}), json!({}), "at most 10000 patterns"),
        (json!({}), json!({"rate": 5, "per": 1, "smoothing": {"enabled": true}}), "smoothing.threshold"),
        (json!({}), json!({"apply_policies": ["gone"]}), "policy not found"),
        (json!({}), json!({"meta_data": {"policies": [{}]}}), "meta_data.policies"),
        (blocking("x"), json!({}), "not an MCP Proxy"),
    ] {
        gateway.admin("POST", "/tyk/keys", api.session(right, fields)).assert_refused(400, words);
    }
    gateway.admin("POST", "/tyk/keys/create", json!({})).assert_refused(400, "at least one Access Rights record");
    assert_eq!(gateway.get("/tyk/keys")["keys"], json!([]));
}

fn a_key_expires_apart_from_being_deleted(gateway: &Gateway) {
    let upstream = Upstream::start();
    let (lasting, brief) = (gateway.api(&upstream, json!({})), gateway.api(&upstream, json!({"session_lifetime": 2})));
    let (expiring, deleted) = (lasting.key(json!({}), json!({"expires": now() + 3})), brief.plain_key());
    assert_eq!((lasting.get("", &expiring).status(), brief.get("", &deleted).status()), (200, 200));
    pause(3.1);
    assert_eq!((lasting.get("", &expiring).status(), brief.get("", &deleted).status()), (401, 403));
    assert_eq!(gateway.get("/tyk/keys")["keys"].as_array().unwrap().len(), 1);
}

#[test]
fn keys_are_stored_as_tyk_stores_them() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let api = gateway.api(&Upstream::start(), json!({}));
    let session = api.session(json!({"allowed_urls": null}), json!({"quota_max": 5, "quota_renewal_rate": 600}));
    redis.run(&["SET", "apikey-2c8ddb56", &session.to_string()]);
    redis.run(&["SET", "quota-2c8ddb56", "3", "EX", "300"]);
    assert_eq!(api.get("", &format!("{ORG}0123456789abcdef0123456789abcdef")).statuses(3), [200, 200, 403]);
    assert_eq!(redis.run(&["GET", "quota-2c8ddb56"]), "5");

    let hash = gateway.ok("POST", "/tyk/keys", session)["key_hash"].take();
    assert!(redis.run(&["GET", &format!("apikey-{}", hash.as_str().unwrap())]).contains(r#""quota_max":5"#));
}

#[test]
fn a_key_without_rights_opens_everything_only_where_master_keys_are_allowed() {
    let redis = Redis::start(&[]);
    let strict = Gateway::start(merged(redis.settings(), json!({"hash_keys": false, "hash_key_function": ""})));
    let lax = Gateway::start(merged(
        strict.settings.clone(),
        json!({"allow_master_keys": true, "listen_port": free_port(), "control_api_port": 0}),
    ));
    let key = lax.key(json!({}));
    assert_eq!(strict.get(&format!("/tyk/keys?filter={ORG}"))["keys"], json!([key]));
    assert_eq!(
        [lax, strict].map(|gateway| gateway.api(&Upstream::start(), json!({})).get("", &key).status()),
        [200, 403]
    );
}

#[test]
fn unknown_keys_take_no_room_in_the_cache() {
    let gateway = Gateway::start(json!({"local_session_cache": {"max_keys": 16}}));
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = api.plain_key();
    assert_eq!(api.get("", &key).status(), 200);
    assert_eq!(admitted(&in_parallel(300, |number| api.get("", &format!("guess{number}")).status())), 0);
    assert_eq!(gateway.metric(&["sluice_session_cache_entries"]), 1.0);
}

#[test]
fn the_embedded_store_keeps_keys_and_counts_through_a_crash() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = api.key(json!({}), json!({"quota_max": 3, "quota_renewal_rate": 600}));
    assert_eq!(api.get("", &key).statuses(2), [200, 200]);
    gateway.crash_and_restart();
    assert_eq!(api.get("", &key).statuses(2), [200, 403]);
}
