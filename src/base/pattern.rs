//! Patterns as Tyk's users write them: in Go's syntax, for names and for paths.

mod go;
mod names;
mod path;
#[cfg(test)]
mod tests;

use regex_automata::meta::Regex;
use regex_syntax::hir::Hir;

pub use names::{NameRules, Rule, RuleList, Verdict};
pub use path::{Anchors, PathTable, closing_brace};

/// Compiles one of Go's regular expressions.
pub fn regex(pattern: &str) -> Result<Regex, String> {
    build(&[go::parse(pattern)?])
}

/// Finds the faults that [`regex`] would, without the cost of compiling.
pub fn check(pattern: &str) -> Result<(), String> {
    go::parse(pattern).map(drop)
}

/// One automaton for all `patterns`. Of two that match at the same place, the earlier is reported.
fn build(patterns: &[Hir]) -> Result<Regex, String> {
    // Room for the states of a few thousand patterns, so that a large set never falls back to a slow engine.
    let config = Regex::config().hybrid_cache_capacity(8 << 20).nfa_size_limit(Some(32 << 20));
    let built = Regex::builder().configure(config).build_many_from_hir(patterns);
    built.map_err(|_| "the patterns are too large to compile".to_owned())
}
