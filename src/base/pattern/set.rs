//! Many patterns in one automaton, whose memory grows in step with them.
//!
//! `regex-automata`'s meta engine falls back on one that needs the square of that, so the lazy DFA is used alone.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::pool::Pool;
use regex_automata::{Anchored, Input, MatchKind};
use regex_syntax::hir::{Class, Hir, HirKind};
use smallvec::SmallVec;

const MAX_SIZE: usize = 32 << 20;
/// For the states that searches have reached, on each thread.
const CACHE_CAPACITY: usize = 8 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reports {
    First,
    All,
}

pub struct PatternSet {
    dfa: DFA,
    caches: Pool<Cache, Box<dyn Fn() -> Cache + Send + Sync>>,
}

/// The text leads through more states than the cache holds.
#[derive(Debug)]
pub struct TooCostly;

/// Every set in use. Keys under one policy have the same patterns, and so share one.
static IN_USE: LazyLock<Mutex<HashMap<Vec<String>, Weak<PatternSet>>>> = LazyLock::new(Mutex::default);

impl PatternSet {
    /// A set that reports all matches, of patterns in Go's syntax.
    pub fn shared(patterns: Vec<String>) -> Result<Arc<Self>, String> {
        if let Some(set) = IN_USE.lock().get(&patterns).and_then(Weak::upgrade) {
            return Ok(set);
        }
        let set = Arc::new(Self::new(Reports::All, patterns.iter().map(|pattern| super::go::parse(pattern)))?);
        let mut in_use = IN_USE.lock();
        if in_use.len() == in_use.capacity() {
            in_use.retain(|_, set| set.strong_count() > 0);
        }
        in_use.insert(patterns, Arc::downgrade(&set));
        Ok(set)
    }

    pub fn new(reports: Reports, patterns: impl Iterator<Item = Result<Hir, String>>) -> Result<Self, String> {
        let too_large = || format!("the patterns compile to more than the limit of {} MiB", MAX_SIZE >> 20);
        let mut parsed = Vec::new();
        let mut size = 0;
        for pattern in patterns {
            let pattern = pattern?;
            size += size_of_tree(&pattern);
            if size > MAX_SIZE {
                return Err(too_large());
            }
            parsed.push(pattern);
        }
        let settings =
            thompson::Config::new().which_captures(WhichCaptures::None).utf8(false).nfa_size_limit(Some(MAX_SIZE));
        let nfa =
            thompson::Compiler::new().configure(settings).build_many_from_hir(&parsed).map_err(|_| too_large())?;
        let settings =
            DFA::config().cache_capacity(CACHE_CAPACITY.max(2 * nfa.memory_usage())).skip_cache_capacity_check(true);
        let settings = match reports {
            Reports::First => settings.minimum_cache_clear_count(Some(0)),
            Reports::All => settings.match_kind(MatchKind::All),
        };
        let dfa = DFA::builder().configure(settings).build_from_nfa(nfa).map_err(|error| error.to_string())?;
        let for_caches = dfa.clone();
        Ok(Self { dfa, caches: Pool::new(Box::new(move || for_caches.create_cache())) })
    }

    pub fn memory(&self) -> usize {
        self.dfa.get_nfa().memory_usage()
    }

    /// The earliest pattern that matches from the start of `text`. For [`Reports::First`].
    pub fn first(&self, text: &str) -> Result<Option<usize>, TooCostly> {
        let input = Input::new(text).anchored(Anchored::Yes);
        let mut cache = self.caches.get();
        let mut found = self.dfa.try_search_fwd(&mut cache, &input);
        if found.is_err() {
            // Earlier texts may have filled it.
            cache.reset(&self.dfa);
            found = self.dfa.try_search_fwd(&mut cache, &input);
        }
        Ok(found.map_err(|_| TooCostly)?.map(|found| found.pattern().as_usize()))
    }

    /// The patterns that match anywhere in one of `texts`, in their order. For [`Reports::All`], which never gives up.
    pub fn all<'a>(&self, texts: impl IntoIterator<Item = &'a str>) -> SmallVec<[usize; 4]> {
        let mut cache = self.caches.get();
        let mut matched = None;
        for input in texts.into_iter().map(Input::new) {
            if !matches!(self.dfa.try_search_fwd(&mut cache, &input.clone().earliest(true)), Ok(None)) {
                let matched = matched.get_or_insert_with(|| regex_automata::PatternSet::new(self.dfa.pattern_len()));
                let _ = self.dfa.try_which_overlapping_matches(&mut cache, &input, matched);
            }
        }
        matched.iter().flat_map(|matched| matched.iter()).map(|pattern| pattern.as_usize()).collect()
    }
}

impl fmt::Debug for PatternSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PatternSet({})", self.dfa.pattern_len())
    }
}

/// Three bytes such as `\pL` parse to thousands.
fn size_of_tree(pattern: &Hir) -> usize {
    let own = match pattern.kind() {
        HirKind::Class(Class::Unicode(class)) => size_of_val(class.ranges()),
        HirKind::Literal(text) => text.0.len(),
        _ => 0,
    };
    size_of::<Hir>() + own + pattern.kind().subs().iter().map(size_of_tree).sum::<usize>()
}
