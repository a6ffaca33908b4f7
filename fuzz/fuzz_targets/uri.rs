//! No URI that the rules allow leads a server into a blocked folder, or out of an allowed one.

#![no_main]

use std::sync::LazyLock;

use percent_encoding::percent_decode_str;
use sluice_fuzz::protocol::mcp::{Kind, RuleSet, Rules};
use url::Url;

static ONLY_A: LazyLock<RuleSet> = LazyLock::new(|| rule_set(&["file:///a/.*".into()], &[]));
static NOT_B: LazyLock<RuleSet> = LazyLock::new(|| rule_set(&[], &["file:///b/.*".into(), "https://h/b/.*".into()]));

libfuzzer_sys::fuzz_target!(|uri: &str| {
    let paths = [as_parsed(uri), as_cut(uri)];
    let [is_inside, is_outside] = [&ONLY_A, &NOT_B].map(|key| allows(key, uri));
    for path in paths.iter().flatten() {
        let segments = resolve(path);
        assert!(!is_inside || matches!(segments[..], ["a", ..]), "{uri:?} leads to {path:?}");
        assert!(!is_outside || !matches!(segments[..], ["b", _, ..]), "{uri:?} leads to {path:?}");
    }
});

fn rule_set(allowed: &[String], blocked: &[String]) -> RuleSet {
    let mut set = RuleSet::default();
    set.set(Kind::Resource, allowed, blocked).unwrap();
    set
}

fn allows(key: &RuleSet, uri: &str) -> bool {
    let rules = Rules { definition: RuleSet::NONE, key, pins: None, read_only_tools: None };
    rules.decide(Kind::Resource, uri).allowed
}

/// The path for a server that parses as a browser does.
fn as_parsed(uri: &str) -> Option<String> {
    let url = Url::parse(uri).ok()?;
    let is_ruled = url.scheme() == "file" || url.origin().ascii_serialization() == "https://h";
    is_ruled.then(|| decode(url.path()))
}

/// The path for a server that cuts off the scheme.
fn as_cut(uri: &str) -> Option<String> {
    uri.strip_prefix("file:///").map(decode)
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// As a file system does.
fn resolve(path: &str) -> Vec<&str> {
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    segments
}
