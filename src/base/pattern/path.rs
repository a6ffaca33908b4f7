//! Endpoint patterns, such as `/users/{id}/*`.

use std::collections::HashMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::go;
use super::set::PatternSet;
use crate::base::document::Invalid;

/// Whether a pattern must match from the path's start, and up to its end.
#[derive(Debug, Clone, Copy, Default)]
pub struct Anchors {
    pub prefix: bool,
    pub suffix: bool,
}

/// Entries that each apply to the paths matching a pattern.
#[derive(Debug)]
pub struct PathTable<T> {
    entries: Vec<T>,
    /// For each distinct pattern, the entries that have it.
    by_pattern: Vec<SmallVec<[usize; 2]>>,
    /// `None` when there are no entries.
    automaton: Option<Arc<PatternSet>>,
}

impl<T> Default for PathTable<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), by_pattern: Vec::new(), automaton: None }
    }
}

impl Anchors {
    /// The regular expression that an endpoint pattern stands for.
    pub fn expand(self, pattern: &str, ignore_case: bool) -> String {
        let body = replace_parameters(pattern).replace("/*/", "/[^/]+/").replace("/*", "/.*");
        let flags = if ignore_case { "(?is)" } else { "(?s)" };
        let start = if self.prefix && body.starts_with('/') { "^" } else { "" };
        let end = if self.suffix && !body.ends_with('$') { "$" } else { "" };
        format!("{flags}{start}{body}{end}")
    }
}

/// Lets `{id}` match one segment. The braces of `[0-9]{4}` stay a repetition.
fn replace_parameters(mut rest: &str) -> String {
    let mut out = String::with_capacity(rest.len());
    while let Some((before, after)) = rest.split_once('{') {
        out.push_str(before);
        let is_syntax = before.ends_with('\\')
            || [r"\p", r"\P", r"\x"].iter().any(|escape| before.ends_with(escape))
            || (go::starts_repetition(after) && !before.ends_with('/'));
        rest = match closing_brace(after).filter(|_| !is_syntax) {
            Some(end) => {
                out.push_str("([^/]+)");
                &after[end + 1..]
            }
            None => {
                out.push('{');
                after
            }
        };
    }
    out + rest
}

/// The place of the `}` that closes a brace opened just before `text`.
pub fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 1;
    text.bytes().position(|byte| {
        depth += i32::from(byte == b'{') - i32::from(byte == b'}');
        depth == 0
    })
}

impl<T> PathTable<T> {
    /// Takes each entry with its expression from [`Anchors::expand`].
    pub fn new(rows: impl IntoIterator<Item = (String, T)>) -> Result<Self, Invalid> {
        let mut table = Self::default();
        let mut expressions = Vec::new();
        let mut indices = HashMap::new();
        for (expression, entry) in rows {
            let index = *indices.entry(expression).or_insert_with_key(|expression| {
                expressions.push(expression.clone());
                table.by_pattern.push(SmallVec::new());
                expressions.len() - 1
            });
            table.by_pattern[index].push(table.entries.len());
            table.entries.push(entry);
        }
        if !expressions.is_empty() {
            table.automaton = Some(PatternSet::shared(expressions)?);
        }
        Ok(table)
    }

    pub fn memory(&self) -> usize {
        self.automaton.as_ref().map_or(0, |automaton| automaton.memory())
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The first entry that `accepts` and whose pattern matches one of `paths`.
    pub fn find(&self, paths: &[&str], mut accepts: impl FnMut(&T) -> bool) -> Option<&T> {
        let matched = self.automaton.as_ref()?.all(paths.iter().copied());
        let candidates = matched.iter().flat_map(|pattern| &self.by_pattern[*pattern]);
        candidates.filter(|index| accepts(&self.entries[**index])).min().map(|index| &self.entries[*index])
    }
}
