//! Sets of patterns decide as another engine does with each pattern alone, and quoted text matches itself.
//!
//! An input is three lines: a text and two patterns.

#![no_main]

#[path = "../../src/base/pattern/go.rs"]
mod go;

use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::nfa::thompson::{Compiler, Config};
use regex_syntax::hir::{Hir, Look};
use sluice_fuzz::base::pattern::{Anchors, NameRules, PathTable, Verdict};

/// Larger automata take the fuzzer's time, and show nothing more.
const MAX_SIZE: usize = 16 << 10;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let lines: Vec<_> = input.splitn(3, '\n').collect();
    let [text, first, second] = lines[..] else { return };
    check_quoting(text);
    check_names(text, first, second);
    check_paths(text, first, second);
});

fn check_quoting(text: &str) {
    if !text.contains(r"\E") {
        assert_eq!(go::parse(&format!(r"\Q{text}\E")), Ok(Hir::literal(text.as_bytes())));
    }
}

fn check_names(name: &str, allowed: &str, blocked: &str) -> Option<()> {
    let matches_whole = |pattern: &str| {
        let body = go::parse(pattern).unwrap_or_else(|_| Hir::literal(pattern.as_bytes()));
        matches(&Hir::concat(vec![Hir::look(Look::Start), body, Hir::look(Look::End)]), name)
    };
    let is_allowed = matches_whole(allowed)?;
    let is_blocked = matches_whole(blocked)?;
    let rules = NameRules::compile(&[allowed.into()], &[blocked.into()]).unwrap().unwrap();
    assert_eq!(matches!(rules.judge(name), Verdict::Permitted(_)), is_allowed && !is_blocked);
    Some(())
}

fn check_paths(path: &str, first: &str, second: &str) -> Option<()> {
    let anchored = Anchors { prefix: true, suffix: true }.expand(first, false);
    let loose = Anchors::default().expand(second, false);
    let mut rows = Vec::new();
    for expression in [anchored, loose] {
        let parsed = go::parse(&expression).ok()?;
        rows.push((expression, (rows.len(), matches(&parsed, path)?)));
    }
    let table = PathTable::new(rows.clone()).unwrap();
    for (_, (index, is_match)) in rows {
        assert_eq!(table.find(&[path], |entry| entry.0 == index).is_some(), is_match);
    }
    Some(())
}

/// `None` for a pattern that is too large.
fn matches(pattern: &Hir, text: &str) -> Option<bool> {
    let settings = Config::new().utf8(false).nfa_size_limit(Some(MAX_SIZE));
    let nfa = Compiler::new().configure(settings).build_from_hir(pattern).ok()?;
    let engine = PikeVM::new_from_nfa(nfa).unwrap();
    Some(engine.is_match(&mut engine.create_cache(), text))
}
