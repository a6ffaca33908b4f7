//! Rights inside an API, and the policies that grant them.

use crate::support::*;

fn urls(pattern: &str) -> Value {
    json!({"allowed_urls": [{"url": pattern, "methods": ["GET"]}]})
}

#[test]
fn allowed_urls_are_judged_on_the_path_that_the_upstream_gets() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.api(&upstream, json!({}));
    let key = api.key(urls("/users/{id}"), json!({}));
    assert_eq!((api.get("x/..//%75sers/7", &key).status(), upstream.last().path.as_str()), (200, "/users/7"));
    api.request("POST", "users/7").key(&key).send().assert_refused(403, "Access to this resource has been disallowed");
    let paths = ["users/7/x", "users/7%2Fx", "a/users/7", "users/%2e%2e", "users/..%2Fadmin"];
    assert_eq!(paths.map(|path| api.get(path, &key).status()), [403, 200, 403, 403, 400]);
    assert_eq!(upstream.last().path, "/users/7%2Fx");
}

#[test]
fn an_edited_policy_reaches_its_keys_at_the_reload() {
    for settings in [json!({}), json!({"policies": {"policy_record_name": "all.json"}})] {
        let gateway = Gateway::start(settings);
        let api = gateway.api(&Upstream::start(), json!({}));
        let policy = gateway.policy(api.session(urls("/a"), json!({"mine": 1})));
        let (key, route) = (gateway.key(json!({"apply_policy_id": policy})), format!("/tyk/policies/{policy}"));
        let statuses = || ["a", "b"].map(|path| api.get(path, &key).status());
        assert_eq!(gateway.get("/tyk/policies")[0]["mine"], 1);

        gateway.ok("PUT", &route, api.session(urls("/b"), json!({"id": policy})));
        assert_eq!(statuses(), [200, 403]);
        gateway.reload();
        assert_eq!(statuses(), [403, 200]);
        gateway.ok("DELETE", &route, Value::Null);
        gateway.reload();
        assert_eq!((statuses(), gateway.admin("GET", &route, Value::Null).status), ([403, 403], 404));
    }
}

#[test]
fn a_broken_policy_file_keeps_its_last_good_version() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.api(&Upstream::start(), json!({}));
    let policy = gateway.policy(api.session(json!({}), json!({})));
    let key = gateway.key(json!({"apply_policies": [policy]}));
    gateway.write(&format!("policies/{policy}.json"), r#"{"rate": []}"#);
    assert!(gateway.reload().ends_with(".json: rate: expected a number, found a list"));
    assert_eq!(api.get("", &key).status(), 200);
}

#[test]
fn policies_are_previewed_swapped_and_set_a_trial() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let (first, second) = (gateway.api(&upstream, json!({})), gateway.api(&upstream, json!({})));
    let trial = gateway.policy(first.session(json!({}), json!({"key_expires_in": 500, "rate": 9, "per": 3})));
    assert_eq!(gateway.ok("POST", "/tyk/keys/preview", json!({"apply_policies": [trial]}))["rate"], 9.0);

    let created = gateway.ok("POST", "/tyk/keys", json!({"org_id": ORG, "apply_policies": [trial]}));
    let (key, hash) = (created["key"].as_str().unwrap(), created["key_hash"].as_str().unwrap());
    assert!((490..=500).contains(&(gateway.get(&format!("/tyk/keys/{key}"))["expires"].as_i64().unwrap() - now())));
    gateway.ok(
        "POST",
        &format!("/tyk/keys/policy/{hash}"),
        json!({"policy": gateway.policy(second.session(json!({}), json!({})))}),
    );
    assert_eq!([first, second].map(|api| api.get("", key).status()), [403, 200]);
}

#[test]
fn a_policy_grants_nothing_to_another_organisation() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.api(&Upstream::start(), json!({}));
    let foreign = gateway.policy(api.session(json!({}), json!({"org_id": "other"})));
    assert_eq!(api.get("", &gateway.key(json!({"apply_policies": [foreign]}))).status(), 403);
}

#[test]
fn an_unsound_policy_is_refused_by_its_field_and_not_stored() {
    let gateway = Gateway::start(json!({}));
    for (policy, field) in [
        (json!({"id": "../out"}), "id: "),
        (json!({"id": "a", "quota_max": "many"}), "quota_max: "),
        (json!({"id": "a", "rate": 5, "per": -3}), "per: "),
        (json!({"id": "a", "partitions": {"per_api": true, "acl": true}}), "partitions.per_api: "),
    ] {
        gateway.admin("POST", "/tyk/policies", policy).assert_refused(400, field);
    }
    assert!(!gateway.path("policies").exists() && !gateway.path("out.json").exists());
}
