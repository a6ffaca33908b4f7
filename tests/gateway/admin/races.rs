//! Management calls that meet, on both stores.

use crate::support::*;

on_both_stores!({}; an_update_does_not_bring_a_key_back, new_policies_do_not_undo_a_deactivation, an_update_does_not_undo_a_rotation);

fn at_once(first: impl FnOnce() + Send, second: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(first);
        scope.spawn(second);
    });
}

fn an_update_does_not_bring_a_key_back(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    for _ in 0..20 {
        let key = api.plain_key();
        let route = format!("/tyk/keys/{key}");
        at_once(
            || drop(gateway.admin("PUT", &route, api.session(json!({}), json!({})))),
            || drop(gateway.ok("DELETE", &route, Value::Null)),
        );
        assert_eq!(api.get("", &key).status(), 403);
    }
}

fn new_policies_do_not_undo_a_deactivation(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({}));
    let policies = json!({"apply_policies": [api.policy(json!({}), json!({}))]});
    for _ in 0..20 {
        let made = gateway.ok("POST", "/tyk/keys", api.session(json!({}), json!({})));
        let route = format!("/tyk/keys/{}", text(&made["key"]));
        at_once(
            || drop(gateway.ok("PUT", &route, api.session(json!({}), json!({"is_inactive": true})))),
            || drop(gateway.ok("POST", &format!("/tyk/keys/policy/{}", text(&made["key_hash"])), policies.clone())),
        );
        assert_eq!(gateway.get(&route)["is_inactive"], true);
    }
}

fn an_update_does_not_undo_a_rotation(gateway: &Gateway) {
    let api = gateway.api(&Upstream::start(), json!({"use_oauth2": true}));
    let client = gateway.ok("POST", "/tyk/oauth/clients/create", json!({"api_id": api.id}));
    let route = format!("/tyk/oauth/clients/{}/{}", api.id, text(&client["client_id"]));
    for round in 0..20 {
        let description = json!({"description": round.to_string()});
        let mut rotated = Value::Null;
        at_once(
            || drop(gateway.ok("PUT", &route, description.clone())),
            || rotated = gateway.ok("PUT", &format!("{route}/rotate"), Value::Null),
        );
        let stored = gateway.get(&route);
        assert_eq!([&stored["secret"], &stored["description"]], [&rotated["secret"], &description["description"]]);
    }
}

#[test]
fn the_console_keeps_an_edit_that_waits_for_a_reload() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.mcp(&Upstream::start(), json!({}));
    let id = api.policy(json!({}), json!({}));
    let route = format!("/tyk/policies/{id}");
    let draft = json!({"draft": {"source": format!("policy:{id}"), "rules": {"tools": {"blocked": ["a"]}}}});
    let save = || gateway.admin("PUT", &format!("/sluice/apis/{}/rules", api.id), draft.clone()).status;
    gateway.ok("PUT", &route, merged(gateway.get(&route), json!({"is_inactive": true})));
    assert_eq!(save(), 200);
    let policy = gateway.get(&route);
    assert!(policy["is_inactive"] == true && policy.to_string().contains("blocked"), "{policy}");

    let file = gateway.write(&format!("policies/{id}.json"), "{ half an edit");
    assert_eq!((save(), std::fs::read_to_string(file).unwrap().as_str()), (409, "{ half an edit"));
}

#[test]
fn a_new_policy_or_api_leaves_the_file_of_another_alone() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    gateway.write("policies/gold.json", json!({"id": "5f3a"}).to_string());
    assert_eq!(gateway.admin("DELETE", "/tyk/policies/gold", Value::Null).status, 404);
    gateway.ok("POST", "/tyk/policies", json!({"id": "gold"}));
    gateway.ok("PUT", "/tyk/policies/gold", json!({"id": "gold", "rate": 5, "per": 1}));
    gateway.write("apps/orders.json", Gateway::classic(&upstream, json!({"api_id": "77"})).to_string());
    gateway.write("apps/shop-oas.json", Gateway::classic(&upstream, json!({"api_id": "78"})).to_string());
    gateway
        .admin("POST", "/tyk/apis", Gateway::classic(&upstream, json!({"api_id": "orders"})))
        .assert_refused(409, "orders.json");
    gateway
        .admin("POST", "/tyk/apis/oas", Gateway::oas(&upstream, json!({"info": {"id": "shop"}})))
        .assert_refused(409, "shop-oas.json");
    assert_eq!(gateway.reload(), "");
    assert_eq!(gateway.get("/tyk/policies/gold")["rate"], 5);
    assert_eq!(
        [gateway.get("/tyk/policies"), gateway.get("/tyk/apis")].map(|all| all.as_array().unwrap().len()),
        [2, 2]
    );
}
