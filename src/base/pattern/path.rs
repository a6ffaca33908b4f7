//! Endpoint patterns, such as `/users/{id}/*`.

use std::sync::{Arc, LazyLock};

use quick_cache::sync::Cache;
use regex_automata::meta::Regex;
use regex_automata::{Input, MatchKind, PatternSet};
use smallvec::SmallVec;

use super::go;
use crate::base::document::{AtField, Invalid};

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
    /// `None` when there are no entries.
    automaton: Option<Arc<Regex>>,
}

/// Keys under one policy have the same patterns, so their automata are shared.
static COMPILED: LazyLock<Cache<Vec<String>, Arc<Regex>>> = LazyLock::new(|| Cache::new(4096));

impl<T> Default for PathTable<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), automaton: None }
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
        let (expressions, entries): (Vec<String>, Vec<T>) = rows.into_iter().unzip();
        if entries.is_empty() {
            return Ok(Self::default());
        }
        let automaton = COMPILED.get_or_insert_with(&expressions, || {
            let parsed =
                expressions.iter().enumerate().map(|(index, text)| go::parse(text).at(format_args!("[{index}]")));
            let config = Regex::config().match_kind(MatchKind::All).hybrid_cache_capacity(8 << 20);
            let built = Regex::builder().configure(config).build_many_from_hir(&parsed.collect::<Result<Vec<_>, _>>()?);
            built.map(Arc::new).map_err(|_| Invalid::from("the patterns are too large to compile"))
        })?;
        Ok(Self { entries, automaton: Some(automaton) })
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The first entry that `accepts` and whose pattern matches one of `paths`.
    pub fn find(&self, paths: &[&str], mut accepts: impl FnMut(&T) -> bool) -> Option<&T> {
        let automaton = self.automaton.as_ref()?;
        let matching: SmallVec<[&str; 2]> = paths.iter().copied().filter(|path| automaton.is_match(*path)).collect();
        if matching.is_empty() {
            return None;
        }
        let mut matched = PatternSet::new(self.entries.len());
        for path in matching {
            automaton.which_overlapping_matches(&Input::new(path), &mut matched);
        }
        matched.iter().filter_map(|pattern| self.entries.get(pattern.as_usize())).find(|entry| accepts(entry))
    }
}
