//! Allowed and blocked names, compiled into one automaton.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;
use regex_syntax::hir::{Hir, Look};
use serde::Serialize;

use super::set::{PatternSet, Reports, TooCostly};

#[derive(Debug)]
pub struct NameRules {
    /// Differs between any two sets that this process compiles, and is never zero.
    pub serial: u64,
    lists: Arc<Lists>,
    /// The blocked patterns come first, so that one search lets them win.
    automaton: PatternSet,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Lists {
    blocked: Vec<String>,
    allowed: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RuleList {
    Allowed,
    Blocked,
    Arguments,
    Approved,
    #[serde(rename = "read_only")]
    ReadOnly,
    Approve,
}

/// The entry that decided. Without a pattern, the name is on an allow list's outside.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rule<'a> {
    pub list: RuleList,
    pub pattern: Option<&'a str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict<'a> {
    Permitted(Option<Rule<'a>>),
    Denied(Rule<'a>),
}

/// Every set in use, so that equal rules share one.
static COMPILED: LazyLock<Mutex<HashMap<Arc<Lists>, Weak<NameRules>>>> = LazyLock::new(Mutex::default);

impl NameRules {
    /// `None` when there are no rules. A pattern that is not a regular expression matches as text.
    pub fn compile(allowed: &[String], blocked: &[String]) -> Result<Option<Arc<Self>>, String> {
        if allowed.is_empty() && blocked.is_empty() {
            return Ok(None);
        }
        let lists = Arc::new(Lists { blocked: blocked.to_vec(), allowed: allowed.to_vec() });
        if let Some(shared) = COMPILED.lock().get(&lists).and_then(Weak::upgrade) {
            return Ok(Some(shared));
        }
        let whole_name = |pattern: &String| {
            let body = super::go::parse(pattern).unwrap_or_else(|_| Hir::literal(pattern.as_bytes()));
            Ok(Hir::concat(vec![Hir::look(Look::Start), body, Hir::look(Look::End)]))
        };
        let automaton = PatternSet::new(Reports::First, blocked.iter().chain(allowed).map(whole_name))?;
        static SERIALS: AtomicU64 = AtomicU64::new(1);
        let rules = Arc::new(Self { serial: SERIALS.fetch_add(1, Relaxed), lists: lists.clone(), automaton });

        let mut compiled = COMPILED.lock();
        if compiled.len() == compiled.capacity() {
            compiled.retain(|_, rules| rules.strong_count() > 0);
        }
        compiled.insert(lists, Arc::downgrade(&rules));
        Ok(Some(rules))
    }

    pub fn has_blocks(&self) -> bool {
        !self.lists.blocked.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.automaton.memory()
    }

    pub fn judge(&self, name: &str) -> Verdict<'_> {
        let Lists { blocked, allowed } = &*self.lists;
        let matched = match self.automaton.first(name) {
            Ok(matched) => matched,
            Err(TooCostly) => return Verdict::Denied(Rule { list: RuleList::Blocked, pattern: None }),
        };
        match matched {
            Some(index) if index < blocked.len() => {
                Verdict::Denied(Rule { list: RuleList::Blocked, pattern: Some(&blocked[index]) })
            }
            Some(index) => {
                let pattern = allowed.get(index - blocked.len()).map(String::as_str);
                Verdict::Permitted(Some(Rule { list: RuleList::Allowed, pattern }))
            }
            None if allowed.is_empty() => Verdict::Permitted(None),
            None => Verdict::Denied(Rule { list: RuleList::Allowed, pattern: None }),
        }
    }
}
