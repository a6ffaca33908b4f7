use super::*;
use crate::protocol::mcp::RpcRequest;

fn set(kind: Kind, allowed: &[&str], blocked: &[&str]) -> RuleSet {
    let owned = |patterns: &[&str]| patterns.iter().map(ToString::to_string).collect::<Vec<_>>();
    let mut set = RuleSet::default();
    set.set(kind, &owned(allowed), &owned(blocked)).unwrap();
    set
}

fn of_key(key: &RuleSet) -> Rules<'_> {
    Rules { definition: RuleSet::NONE, key, pins: None, read_only_tools: None }
}

#[test]
fn a_name_must_pass_the_definition_and_the_key() {
    let definition = set(Kind::Tool, &["a", "b"], &[]);
    let key = set(Kind::Tool, &["b", "c"], &[]);
    let rules = Rules { definition: &definition, key: &key, pins: None, read_only_tools: None };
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

#[test]
fn a_block_holds_for_every_spelling_of_a_uri() {
    for (blocked, spellings) in [
        (
            "file:///secret/.*",
            "file:/secret/a file://localhost/secret/a file://any/secret/a file:////secret/a file:secret/a file://secret/a file:///secret%2Fa file:///%2573ecret/a file:///secret/%0Aa",
        ),
        (
            "file://localhost/secret",
            "file:///secret file:///secret/ file:///secret?a file:///secret#a file:///secret%3Fa file:///secret;v=1",
        ),
        (
            "https://wiki.test/pay",
            "https://wiki.test:443/pay https://WIKI.test./pay https://u@wiki.test/pay https:wiki.test/pay",
        ),
        ("https://wiki.test:443/pay", "https://wiki.test/pay"),
        ("file:///secret/.*", "file://u@localhost/secret/a file://localhost:1/secret/a /secret/a"),
        ("db://Prod/.*", "DB://Prod/a"),
        ("file:///caf%c3%a9/.*", "file:///caf%C3%A9/a file:///café/a"),
        ("file:///pay%20r%C3%B6ll", "file:///pay%20röll file:///pay%20r%c3%b6ll"),
        ("notes://admin/.*", "notes://Admin/a notes://%61dmin/a notes://guide/../admin/a"),
    ] {
        let key = set(Kind::Resource, &[], &[blocked]);
        for uri in spellings.split(' ') {
            assert!(!of_key(&key).decide(Kind::Resource, uri).allowed, "{uri}");
        }
        assert!(of_key(&key).decide(Kind::Resource, "file:///docs/secret/a%20b?c").allowed);
    }
}

#[test]
fn an_allow_list_must_have_every_reading_of_a_uri() {
    for (allowed, inside, outside) in [
        (
            "file:///docs/.*",
            "file:///docs/a%3Fb file:///docs/C%23.md file:///docs/a?b",
            "file:///docs/a%3F/../../x file:///docs/a%23%2F..%2F..%2Fx file:///docs/a?/../../x file:///docs/%252e%252e/x file:///docs/../../docs/a file:///docs/..",
        ),
        (
            r"file:///docs/[^/]+\.md",
            "file:///docs/a%20b.md",
            "file:///docs/x.txt?.md file:///docs/x.txt#.md file:///docs/in%2Fa.md file:///docs/in\\a.md",
        ),
        (
            r"file:///docs/.*\.md",
            "file:///docs/a.md",
            "file:///docs/key%23.md file:///docs/key%3F.md file:///docs/key%00.md file:///docs/.%09./a.md",
        ),
        (r"search://items\{.*\}", "search://items{?q} search://items{#f}", "search://items{a?q}"),
        (r"db://items\?id=.*", "db://items?id=1", "db://items"),
        ("git://p/team%2Frepo/.*", "git://p/team%2Frepo/a", "git://p/team%2Frepo/../b"),
    ] {
        let key = set(Kind::Resource, &[allowed], &[]);
        for (uris, expected) in [(inside, true), (outside, false)] {
            for uri in uris.split(' ') {
                assert_eq!(of_key(&key).decide(Kind::Resource, uri).allowed, expected, "{uri}");
            }
        }
    }
}

#[test]
fn a_block_on_a_method_holds_for_its_successor_and_in_any_case() {
    let key = set(Kind::Method, &[], &["resources/subscribe", "logging/setLevel"]);
    let allowed = |method: &str, uris: &str| {
        let body = format!(
            r#"{{"jsonrpc":"2.0","method":"{method}","params":{{"uri":"a","notifications":{{"resourceSubscriptions":{uris}}}}}}}"#
        );
        of_key(&key).decide_call(&RpcRequest::parse(body.as_bytes()).unwrap().calls[0]).decision.allowed
    };
    assert_eq!([allowed("subscriptions/listen", "[]"), allowed("subscriptions/listen", r#"["a"]"#)], [true, false]);
    assert_eq!([allowed("Resources/Subscribe", "[]"), allowed("logging/setlevel", "[]")], [false, false]);
}

#[test]
fn a_uri_with_too_many_spellings_is_refused_and_a_long_one_is_not() {
    let key = set(Kind::Resource, &[], &["file:///secret/.*"]);
    let allowed = |piece: &str| of_key(&key).decide(Kind::Resource, &format!("file:///{}", piece.repeat(800))).allowed;
    assert_eq!([allowed("some%20folder/"), allowed("é %2541;x\\y/%3F")], [true, false]);
}
