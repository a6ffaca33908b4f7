use super::*;
use crate::protocol::mcp::RpcRequest;

fn set(kind: Kind, allowed: &[&str], blocked: &[&str]) -> RuleSet {
    let owned = |patterns: &[&str]| patterns.iter().map(ToString::to_string).collect::<Vec<_>>();
    let mut set = RuleSet::default();
    set.set(kind, &owned(allowed), &owned(blocked)).unwrap();
    set
}

fn of_key(key: &RuleSet) -> Rules<'_> {
    Rules { definition: RuleSet::NONE, key, pins: None }
}

#[test]
fn a_name_must_pass_the_definition_and_the_key() {
    let definition = set(Kind::Tool, &["a", "b"], &[]);
    let key = set(Kind::Tool, &["b", "c"], &[]);
    let rules = Rules { definition: &definition, key: &key, pins: None };
    let decide = |name| rules.decide(Kind::Tool, name);
    assert_eq!(["a", "b", "c"].map(|name| decide(name).allowed), [false, true, false]);
    assert_eq!(["a", "c"].map(|name| decide(name).by.unwrap().0), [RuleSource::Key, RuleSource::Definition]);
    assert!(rules.decide(Kind::Prompt, "c").allowed);
}

#[test]
fn no_spelling_of_a_uri_gets_around_a_rule() {
    let key = set(Kind::Resource, &["(?i)file:///ok/.*"], &["file:///ok/secret.*"]);
    let allowed = |uri| of_key(&key).decide(Kind::Resource, uri).allowed;
    for uri in ["file:///ok/a%20b", "file:///ok/.hidden", "file:///ok/a/../B", "file:///ok/{path}"] {
        assert!(allowed(uri), "{uri}");
    }
    for uri in [
        "file:///ok/../etc/passwd",
        "file:///ok/%2e%2e/etc",
        "file:///ok/..%2fetc",
        "file:///ok/..\\etc",
        "file:///ok/%73ecret",
        "file:///ok/./secret",
        "FILE:///ok/secret",
        "file:///ok/sec\tret",
    ] {
        assert!(!allowed(uri), "{uri}");
    }
}

#[test]
fn notifications_pass_an_allow_list_but_not_a_block() {
    let key = set(Kind::Method, &["tools/list"], &["notifications/cancelled"]);
    let allowed = |members: &str| {
        let request = RpcRequest::parse(format!(r#"{{"jsonrpc":"2.0",{members}}}"#).as_bytes()).unwrap();
        of_key(&key).decide_call(&request.calls[0]).decision.allowed
    };
    assert!(allowed(r#""method":"notifications/initialized""#));
    assert!(!allowed(r#""method":"notifications/cancelled""#));
    assert!(!allowed(r#""method":"tools/call","params":{"name":"a"}"#));
}

#[test]
fn a_capability_goes_with_any_method_that_it_needs() {
    let key = set(Kind::Method, &[], &["prompts/get", "resources/templates/list"]);
    assert_eq!(["prompts", "resources", "experimental"].map(|name| of_key(&key).offer(name)), [false, true, true]);
}
