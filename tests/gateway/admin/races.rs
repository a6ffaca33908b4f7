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
