//! This node's latest MCP calls and refusals, for the console.

use std::collections::VecDeque;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::ApiAccess;
use crate::access::Policies;
use crate::base::pattern::{Rule, RuleList};
use crate::protocol::mcp::{Call, Decision, Kind, RuleSource, Ruling};

/// Of each sort, so that a busy caller cannot push the refusals out.
const LENGTH: usize = 500;
const MAX_NAME_LENGTH: usize = 256;
pub const ALLOWED: &str = "allowed";

#[derive(Default)]
pub struct Activity(Mutex<Recent>);

#[derive(Default)]
struct Recent {
    count: u64,
    allowed: VecDeque<Entry>,
    others: VecDeque<Entry>,
}

/// Cheap to make. What takes work, such as finding the policy of a rule, is left to whoever reads it.
#[derive(Clone)]
struct Entry {
    serial: u64,
    time: SystemTime,
    access: ApiAccess,
    method: Box<str>,
    target: Option<(Kind, Box<str>)>,
    outcome: &'static str,
    denial: Option<Box<Denial>>,
}

/// The rule that refused a call, apart from the rules that hold it.
#[derive(Debug, Clone)]
pub struct Denial {
    kind: Kind,
    source: RuleSource,
    list: RuleList,
    pattern: Option<String>,
}

impl Denial {
    pub fn of(ruling: &Ruling<'_>) -> Option<Box<Self>> {
        let (source, Rule { list, pattern }) = ruling.decision.by.filter(|_| !ruling.decision.allowed)?;
        Some(Box::new(Self { kind: ruling.kind, source, list, pattern: pattern.map(String::from) }))
    }
}

impl Activity {
    /// `call` is `None` for a request that was refused before its body was read.
    pub fn add(&self, access: &ApiAccess, call: Option<&Call>, outcome: &'static str, denial: Option<Box<Denial>>) {
        let short = |text: &str| Box::from(&text[..text.floor_char_boundary(MAX_NAME_LENGTH)]);
        let mut entry = Entry {
            serial: 0,
            time: SystemTime::now(),
            access: ApiAccess {
                caller: access.caller.clone(),
                right: access.right.clone(),
                ..ApiAccess::new(&access.api)
            },
            method: short(call.map_or("", |call| &call.method)),
            target: call.and_then(|call| call.targets.first()).map(|(kind, name)| (*kind, short(name))),
            outcome,
            denial,
        };
        let mut recent = self.0.lock();
        recent.count += 1;
        entry.serial = recent.count;
        let entries = if outcome == ALLOWED { &mut recent.allowed } else { &mut recent.others };
        let oldest = if entries.len() >= LENGTH { entries.pop_front() } else { None };
        entries.push_back(entry);
        drop(recent);
        drop(oldest);
    }

    /// Those with a higher serial, the oldest first. A serial from another process counts as none.
    pub fn after(&self, serial: u64, policies: &Policies) -> Value {
        let recent = self.0.lock();
        let serial = if serial > recent.count { 0 } else { serial };
        let mut entries: Vec<_> =
            recent.allowed.iter().chain(&recent.others).filter(|entry| entry.serial > serial).cloned().collect();
        drop(recent);
        entries.sort_by_key(|entry| entry.serial);
        entries.iter().map(|entry| entry.describe(policies)).collect()
    }
}

impl Entry {
    fn describe(&self, policies: &Policies) -> Value {
        let access = &self.access;
        json!({
            "serial": self.serial,
            "time": jiff::Timestamp::try_from(self.time).unwrap_or_default().to_string(),
            "server": access.api.id,
            "caller": access.grant().map(|grant| &grant.alias),
            "key_hash": access.grant().map(|grant| &grant.label),
            "method": self.method,
            "name": self.target.as_ref().map(|(_, name)| name),
            "outcome": self.outcome,
            "rule": self.decision().map(|(kind, decision)| access.describe(kind, decision, policies)),
        })
    }

    fn decision(&self) -> Option<(Kind, Decision<'_>)> {
        if let Some(Denial { kind, source, list, pattern }) = self.denial.as_deref() {
            return Some((
                *kind,
                Decision { allowed: false, by: Some((*source, Rule { list: *list, pattern: pattern.as_deref() })) },
            ));
        }
        let (kind, name) =
            self.target.as_ref().filter(|_| self.outcome == ALLOWED || self.outcome.starts_with("approval"))?;
        let rules = self.access.rules();
        Some((
            *kind,
            rules.approval(name).filter(|_| *kind == Kind::Tool).unwrap_or_else(|| rules.decide_by_name(*kind, name)),
        ))
    }
}
