//! Patterns as Tyk's users write them: in Go's syntax, for names and for paths.

mod go;
mod names;
mod path;
mod set;
#[cfg(test)]
mod tests;

use regex_automata::meta::Regex;

pub use names::{NameRules, Rule, RuleList, Verdict};
pub use path::{Anchors, PathTable, closing_brace};

const MAX_GROUPS: usize = 100;
const MAX_SIZE: usize = 4 << 20;

/// Compiles one of Go's regular expressions.
pub fn regex(pattern: &str) -> Result<Regex, String> {
    let parsed = go::parse(pattern)?;
    // A search keeps every group's place for every state.
    if parsed.properties().explicit_captures_len() > MAX_GROUPS {
        return Err(format!("expected at most {MAX_GROUPS} groups"));
    }
    let built = Regex::builder().configure(Regex::config().nfa_size_limit(Some(MAX_SIZE))).build_from_hir(&parsed);
    built.map_err(|_| format!("the pattern compiles to more than the limit of {} MiB", MAX_SIZE >> 20))
}

/// Finds the faults that [`regex`] would, without the cost of compiling.
pub fn check(pattern: &str) -> Result<(), String> {
    go::parse(pattern).map(drop)
}
