use std::sync::Arc;

use super::*;

fn rules(allowed: &[&str], blocked: &[&str]) -> Arc<NameRules> {
    let owned = |patterns: &[&str]| patterns.iter().map(ToString::to_string).collect::<Vec<_>>();
    NameRules::compile(&owned(allowed), &owned(blocked)).unwrap().unwrap()
}

fn matches(pattern: &str, name: &str) -> bool {
    matches!(rules(&[pattern], &[]).judge(name), Verdict::Permitted(_))
}

#[test]
fn matches_whole_names_as_go_does() {
    for (pattern, hit, miss) in [
        ("get|user", "user", "get_user"),
        (r"\w+", "a_1", "é"),
        (r"[\w-]+", "a-1", "é"),
        (r"[^\d]", "٣", "3"),
        (r"a\sb", "a b", "a\u{a0}b"),
        (r"a\bé", "aé", "a é"),
        (r"\Qa.b\E.*", "a.bc", "axbc"),
        ("db://{schema}/.*", "db://{schema}/t", "db://s/t"),
        ("a{2}", "aa", "a{2}"),
        ("a{,2}", "a{,2}", "aa"),
        ("a{02}", "a{02}", "aa"),
        ("a{1,02}", "a{1,02}", "aa"),
        ("a{0,10}", "aa", "a{0,10}"),
        (r"[\pL-:]", "-", "1"),
        ("[a&&b]", "&", "c"),
        ("[[a]", "[", "b"),
        ("[]a]", "]", "b"),
        ("[+--]", ",", "a"),
        ("[[:digit:]x]", "7", "d"),
        (r"\<a\>", "<a>", "a"),
        (r"\p{^Greek}", "a", "α"),
        (r"\101\x{42}", "AB", "101B"),
        ("(?i)GET", "get", "gets"),
        ("a(b", "a(b", "ab"),
        ("a)|(b", "a)|(b", "ax"),
    ] {
        assert!(matches(pattern, hit), "{pattern} should match {hit}");
        assert!(!matches(pattern, miss), "{pattern} should not match {miss}");
    }
}

#[test]
fn blocked_wins_and_the_deciding_rule_is_named() {
    let rules = rules(&["get_.*"], &["x", ".*secret.*"]);
    assert_eq!(
        rules.judge("get_secret"),
        Verdict::Denied(Rule { list: RuleList::Blocked, pattern: Some(".*secret.*") })
    );
    assert_eq!(
        rules.judge("get_me"),
        Verdict::Permitted(Some(Rule { list: RuleList::Allowed, pattern: Some("get_.*") }))
    );
    assert_eq!(rules.judge("put"), Verdict::Denied(Rule { list: RuleList::Allowed, pattern: None }));
}

#[test]
fn equal_rules_share_one_automaton() {
    assert!(Arc::ptr_eq(&rules(&["shared"], &[]), &rules(&["shared"], &[])));
}

#[test]
fn a_set_decides_as_its_patterns_do_one_by_one() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut text = |alphabet: &str, most| -> String {
        (0..random.usize(1..most)).map(|_| random.choice(alphabet.chars().collect::<Vec<_>>()).unwrap()).collect()
    };
    for _ in 0..300 {
        let [allowed, blocked] = [(); 2].map(|()| text(r"aaabb.*|?+()[]{}\^$-1", 6));
        let both = rules(&[&allowed], &[&blocked]);
        for name in [(); 6].map(|()| text("ab", 4)) {
            let expected = matches(&allowed, &name) && !matches(&blocked, &name);
            assert_eq!(matches!(both.judge(&name), Verdict::Permitted(_)), expected, "{allowed} {blocked} {name}");
        }
    }
}

#[test]
fn endpoint_patterns_follow_the_anchor_settings() {
    let both = Anchors { prefix: true, suffix: true };
    let neither = Anchors::default();
    for (anchors, pattern, path, expected) in [
        (both, "/orders/{id}", "/orders/9", true),
        (both, "/orders/{id}", "/orders/9/refund", false),
        (both, "/orders/{id:[0-9]{2}}", "/orders/12", true),
        (both, "/year/[0-9]{4}", "/year/2026", true),
        (both, "/year/[0-9]{4}", "/year/2x", false),
        (both, "/a/*/c", "/a/b/b/c", false),
        (both, "/a/*", "/a/b/\nc", true),
        (both, "/users", "/v2/users", false),
        (neither, "/users", "/v2/users/7", true),
        (neither, "^/users$", "/v2/users", false),
    ] {
        let table = PathTable::new([(anchors.expand(pattern, false), ())]).unwrap();
        assert_eq!(table.find(&[path], |()| true).is_some(), expected, "{pattern} on {path}");
    }
}

#[test]
fn a_table_gives_the_first_entry_that_fits() {
    let row = |pattern, entry| (Anchors::default().expand(pattern, false), entry);
    let table = PathTable::new([row("/b", 1), row("/a", 2), row("/a/b", 3)]).unwrap();
    assert_eq!(table.find(&["/a/b"], |_| true), Some(&1));
    assert_eq!(table.find(&["/x", "/a/b"], |entry| *entry > 2), Some(&3));
    assert!(PathTable::new([row("/a", 1), row("(", 2)]).unwrap_err().problem.contains("regular expression"));
}

#[test]
fn ten_thousand_wildcards_stay_small() {
    let blocked: Vec<_> = (0..10_000).map(|n| format!(".*word{n}x.*")).collect();
    let rules = NameRules::compile(&[], &blocked).unwrap().unwrap();
    assert!(rules.memory() < 16 << 20, "{}", rules.memory());
    assert_eq!(
        rules.judge("a_word77x"),
        Verdict::Denied(Rule { list: RuleList::Blocked, pattern: Some(".*word77x.*") })
    );
    assert_eq!(rules.judge("word77"), Verdict::Permitted(None));
}

#[test]
fn a_pattern_that_multiplies_is_refused_by_the_limits_name() {
    for pattern in ["(a{1000}){1000}{1000}".to_owned(), r"\pL".repeat(10_000)] {
        assert!(NameRules::compile(&[], &[pattern]).unwrap_err().contains("limit of 32 MiB"));
    }
    assert!(regex(&"(a)".repeat(101)).unwrap_err().contains("100 groups"));
}
