use serde_json::{Value, json};

use super::*;
use crate::base::document::{self, Diagnostics};
use crate::config::PolicySource;

/// Applies all of `policies`, which are named `p0`, `p1` and so on.
fn merged(mut session: Value, policies: &[Value]) -> Result<Value, Invalid> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let named = policies.iter().enumerate().map(|(index, policy)| (format!("p{index}"), policy.clone()));
    std::fs::write(&file, named.clone().collect::<Value>().to_string()).unwrap();
    let source = PolicySource { policy_record_name: file.path().into(), ..PolicySource::default() };
    session["apply_policies"] = named.map(|(id, _)| id).collect();
    apply(Session::read(&session)?, &Policies::default().reload(&[], &source, &mut Diagnostics::default()))
        .map(|session| document::write(&session))
}

#[test]
fn the_most_generous_limit_holds_in_any_order() {
    let policy = |rate, per, quota| json!({"rate": rate, "per": per, "quota_max": quota, "access_rights": {"a": {}}});
    let mut policies = [policy(100, 60, 5), policy(2, 1, 9), policy(0, 0, 0)];
    for _ in 0..3 {
        policies.rotate_left(1);
        let session = merged(json!({"rate": 999, "per": 1}), &policies).unwrap();
        assert_eq!(session["access_rights"]["a"]["limit"], json!({"rate": 2.0, "per": 1.0, "quota_max": 9}));
    }
    let session = merged(json!({}), &[policy(-1, -1, -1), policy(2, 1, 9)]).unwrap();
    assert_eq!((&session["rate"], &session["quota_max"]), (&json!(-1.0), &json!(-1)));
}

#[test]
fn a_partition_sets_its_own_part_only() {
    let access = json!({"partitions": {"acl": true}, "quota_max": 1, "access_rights": {"a": {}}});
    let quota = json!({"partitions": {"quota": true}, "quota_max": 3, "rate": 1, "per": 1, "access_rights": {"a": {}, "b": {}}});
    let session = merged(json!({"rate": 7, "per": 1}), &[access, quota]).unwrap();
    assert_eq!(session["access_rights"], json!({"a": {"limit": {"rate": 7.0, "per": 1.0, "quota_max": 3}}}));
}

#[test]
fn a_key_keeps_its_own_rights_when_no_policy_grants_any() {
    let session =
        merged(json!({"access_rights": {"a": {}}}), &[json!({"partitions": {"quota": true}, "quota_max": 3})]).unwrap();
    assert_eq!((&session["access_rights"], &session["quota_max"]), (&json!({"a": {}}), &json!(3)));
}

#[test]
fn each_granting_policy_has_its_own_counters() {
    let scopes = |policies: &[Value]| {
        let session = merged(json!({}), policies).unwrap();
        ["a", "b"].map(|api| session["access_rights"][api]["allowance_scope"].as_str().unwrap_or_default().to_owned())
    };
    assert_eq!(scopes(&[json!({"access_rights": {"a": {}, "b": {}}})]), ["", ""]);
    assert_eq!(scopes(&[json!({"access_rights": {"a": {}}}), json!({"access_rights": {"b": {}}})]), ["p0", "p1"]);
    assert_eq!(
        scopes(&[
            json!({"partitions": {"per_api": true}, "access_rights": {"a": {"limit": {"quota_max": 1}}, "b": {}}})
        ]),
        ["a", "p0"]
    );
}

#[test]
fn rules_add_up_and_the_faster_rate_for_a_name_holds() {
    let policy = |list: &str, pattern: &str, rate: u8| {
        let limits = json!([{"type": "tool", "name": "t", "limit": {"rate": rate, "per": 1}}]);
        json!({"access_rights": {"a": {"mcp_access_rights": {"tools": {list: [pattern]}}, "mcp_primitives": limits}}})
    };
    let session =
        merged(json!({}), &[policy("allowed", "x", 1), policy("blocked", "y", 5), policy("allowed", "z", 2)]).unwrap();
    let right = &session["access_rights"]["a"];
    assert_eq!(right["mcp_access_rights"], json!({"tools": {"allowed": ["x", "z"], "blocked": ["y"]}}));
    assert_eq!(right["mcp_primitives"], json!([{"type": "tool", "name": "t", "limit": {"rate": 5.0, "per": 1.0}}]));
}

#[test]
fn a_policy_never_wakes_an_inactive_key() {
    assert_eq!(
        merged(json!({"is_inactive": true}), &[json!({"access_rights": {"a": {}}})]).unwrap()["is_inactive"],
        true
    );
}

#[test]
fn policies_that_cannot_be_combined_grant_nothing() {
    for policies in [
        [json!({"partitions": {"per_api": true}}), json!({"partitions": {"quota": true}})],
        [json!({"org_id": "a"}), json!({"org_id": "b"})],
        [json!({}), json!({"rate": "broken"})],
    ] {
        assert_eq!(merged(json!({}), &policies).unwrap_err().field, "apply_policies");
    }
}
