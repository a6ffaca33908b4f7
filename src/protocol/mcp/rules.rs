//! The one decision: whether a caller may use a name.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::request::MAX_NAME_LENGTH;
use super::uri::ResourceUri;
use super::{ArgumentRule, Call, Pins, ReadOnlyTools};
use crate::base::pattern::{NameRules, Rule, RuleList, Verdict};

/// For a name of which no rule can say what it means.
const UNJUDGEABLE: Verdict<'static> = Verdict::Denied(Rule { list: RuleList::Blocked, pattern: None });

/// What a name is the name of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Method,
    Tool,
    Prompt,
    Resource,
}

impl Kind {
    pub const LISTED: [Self; 3] = [Self::Tool, Self::Prompt, Self::Resource];

    pub fn noun(self) -> &'static str {
        match self {
            Kind::Method => "method",
            Kind::Tool => "tool",
            Kind::Prompt => "prompt",
            Kind::Resource => "resource",
        }
    }

    /// The first that `find` gives for the name, or for any other spelling of it.
    pub fn find_by_any_spelling<T>(self, name: &str, find: impl Fn(&str) -> Option<T>) -> Option<T> {
        find(name).or_else(|| match self {
            Kind::Method => method_spellings(name).find_map(|spelling| find(&spelling)),
            Kind::Resource => ResourceUri::parse(name)?.spellings().texts.iter().find_map(|spelling| find(spelling)),
            Kind::Tool | Kind::Prompt => None,
        })
    }
}

/// The rules of one definition, or of one key on one API.
#[derive(Debug, Default)]
pub struct RuleSet {
    names: [Option<Arc<NameRules>>; 4],
    pub arguments: Vec<ArgumentRule>,
    /// Only tools that their server marks as read-only pass.
    pub is_read_only: bool,
    /// The tools whose calls wait for a person, as a list of blocks.
    pub approvals: Option<Arc<NameRules>>,
}

impl RuleSet {
    pub const NONE: &Self =
        &Self { names: [None, None, None, None], arguments: Vec::new(), is_read_only: false, approvals: None };

    pub fn set(&mut self, kind: Kind, allowed: &[String], blocked: &[String]) -> Result<(), String> {
        self.names[kind as usize] = NameRules::compile(allowed, blocked)?;
        Ok(())
    }

    pub fn pattern_memory(&self) -> usize {
        let names: usize = self.names.iter().chain([&self.approvals]).flatten().map(|rules| rules.memory()).sum();
        names + self.arguments.iter().map(ArgumentRule::pattern_memory).sum::<usize>()
    }

    pub fn hides_nothing(&self) -> bool {
        self.names.iter().all(Option::is_none) && !self.is_read_only
    }

    /// The same for equal rules, since they share one automaton. Zero for none.
    pub fn serial(&self, kind: Kind) -> u64 {
        self.of(kind).map_or(0, |rules| rules.serial)
    }

    fn of(&self, kind: Kind) -> Option<&NameRules> {
        self.names[kind as usize].as_deref()
    }
}

/// Everything that binds one caller on one API. A name must pass all of it.
#[derive(Debug, Clone, Copy)]
pub struct Rules<'a> {
    pub definition: &'a RuleSet,
    pub key: &'a RuleSet,
    pub pins: Option<&'a Pins>,
    /// `None` when they have not been looked up, and then no tool counts as one.
    pub read_only_tools: Option<&'a ReadOnlyTools>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RuleSource {
    Definition,
    Key,
    Pins,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decision<'a> {
    pub allowed: bool,
    /// `None` when no rule speaks of the name.
    pub by: Option<(RuleSource, Rule<'a>)>,
}

/// A decision, with the name that it is about.
#[derive(Debug, Clone)]
pub struct Ruling<'a> {
    pub kind: Kind,
    pub name: &'a str,
    pub decision: Decision<'a>,
    /// What is wrong with the arguments, if it is they that are refused.
    pub objection: Option<String>,
}

impl<'a> Rules<'a> {
    pub fn hide_nothing(self) -> bool {
        self.definition.hides_nothing() && self.key.hides_nothing() && self.pins.is_none()
    }

    pub fn govern(self, kind: Kind) -> bool {
        self.definition.of(kind).is_some()
            || self.key.of(kind).is_some()
            || (kind == Kind::Tool && self.inspect_tools())
    }

    /// Whether a tool's definition counts, besides its name.
    pub fn inspect_tools(self) -> bool {
        self.pins.is_some() || self.key.is_read_only
    }

    /// What the patterns say, whatever the item's definition is.
    pub fn decide_by_name(self, kind: Kind, name: &str) -> Decision<'a> {
        self.decide_with(kind, |rules| judge(rules, kind, name))
    }

    pub fn decide(self, kind: Kind, name: &str) -> Decision<'a> {
        let decision = self.decide_by_name(kind, name);
        let denial = |source, list| Decision { allowed: false, by: Some((source, Rule { list, pattern: None })) };
        if !decision.allowed || kind != Kind::Tool {
            decision
        } else if self.pins.is_some_and(|pins| !pins.permit(name)) {
            denial(RuleSource::Pins, RuleList::Approved)
        } else if self.key.is_read_only && !self.read_only_tools.is_some_and(|tools| tools.contains(name)) {
            denial(RuleSource::Key, RuleList::ReadOnly)
        } else {
            decision
        }
    }

    /// The rule by which a call of this tool waits for a person.
    pub fn approval(self, tool: &str) -> Option<Decision<'a>> {
        let Verdict::Denied(rule) = judge(self.key.approvals.as_ref()?, Kind::Tool, tool) else { return None };
        Some(Decision { allowed: true, by: Some((RuleSource::Key, Rule { list: RuleList::Approve, ..rule })) })
    }

    /// Whether both would leave the same items in any list of this kind.
    pub fn list_alike(self, other: Rules<'_>, kind: Kind) -> bool {
        let pins = |rules: Rules<'_>| rules.pins.filter(|_| kind == Kind::Tool).map(std::ptr::from_ref);
        let serials =
            |rules: Rules<'_>| [kind, Kind::Method].map(|kind| [rules.definition.serial(kind), rules.key.serial(kind)]);
        let is_read_only = |rules: Rules<'_>| kind == Kind::Tool && rules.key.is_read_only;
        serials(self) == serials(other) && is_read_only(self) == is_read_only(other) && pins(self) == pins(other)
    }

    /// Whether [`Self::decide_call`] needs this call's arguments.
    pub fn examine_arguments(self, call: &Call) -> bool {
        self.argument_rules(call).next().is_some()
    }

    fn argument_rules(self, call: &Call) -> impl Iterator<Item = &'a ArgumentRule> {
        self.key.arguments.iter().filter(|rule| matches!(call.used(), Some((Kind::Tool, tool)) if rule.covers(tool)))
    }

    /// Decides on a call's method, on every name in it and on its arguments. The first denial stands.
    pub fn decide_call(self, call: &'a Call) -> Ruling<'a> {
        let method = self.decide_with(Kind::Method, |rules| match judge(rules, Kind::Method, &call.method) {
            // A session cannot work without its notifications, so only a block stops them.
            Verdict::Denied(Rule { list: RuleList::Allowed, .. }) if call.is_notification() => Verdict::Permitted(None),
            // Revision 2026-07-28 subscribes with this method in place of the other.
            verdict @ Verdict::Permitted(_) if call.subscribes_by_listening() => {
                block_on(rules, "resources/subscribe").unwrap_or(verdict)
            }
            verdict => verdict,
        });
        let mut ruling = Ruling { kind: Kind::Method, name: &call.method, decision: method, objection: None };
        for (kind, name) in &call.targets {
            if ruling.decision.allowed {
                ruling = Ruling { kind: *kind, name, decision: self.decide(*kind, name), objection: None };
            }
        }
        for rule in self.argument_rules(call) {
            let check =
                || call.arguments.as_deref().map_or(Err("they were not read".to_owned()), |given| rule.check(given));
            if ruling.decision.allowed
                && let Err(objection) = check()
            {
                let by = Rule { list: RuleList::Arguments, pattern: Some(&rule.pattern) };
                ruling.decision = Decision { allowed: false, by: Some((RuleSource::Key, by)) };
                ruling.objection = Some(objection);
            }
        }
        ruling
    }

    /// A capability is announced only if the methods that it cannot do without may be used.
    pub fn offer(self, capability: &str) -> bool {
        let methods: &[&str] = match capability {
            "tools" => &["tools/list", "tools/call"],
            "prompts" => &["prompts/list", "prompts/get"],
            "resources" => &["resources/list", "resources/read"],
            "completions" => &["completion/complete"],
            "logging" => &["logging/setLevel"],
            "sampling" => &["sampling/createMessage"],
            _ => return true,
        };
        methods.iter().all(|method| self.decide(Kind::Method, method).allowed)
    }

    fn decide_with(self, kind: Kind, judge: impl Fn(&'a NameRules) -> Verdict<'a>) -> Decision<'a> {
        let mut by = None;
        for (source, set) in [(RuleSource::Definition, self.definition), (RuleSource::Key, self.key)] {
            match set.of(kind).map(&judge) {
                Some(Verdict::Denied(rule)) => return Decision { allowed: false, by: Some((source, rule)) },
                Some(Verdict::Permitted(Some(rule))) => by = Some((source, rule)),
                Some(Verdict::Permitted(None)) | None => {}
            }
        }
        Decision { allowed: true, by }
    }
}

fn judge<'a>(rules: &'a NameRules, kind: Kind, name: &str) -> Verdict<'a> {
    // `.` does not match a line break, and URL parsers strip one: such a name could slip past a block.
    if name.len() > MAX_NAME_LENGTH || name.bytes().any(|byte| byte.is_ascii_control()) {
        return UNJUDGEABLE;
    }
    let verdict = rules.judge(name);
    let Verdict::Permitted(by) = verdict else { return verdict };
    let denial = match kind {
        Kind::Resource => judge_other_readings(rules, name, by),
        Kind::Method => method_spellings(name).find_map(|spelling| block_on(rules, &spelling)),
        Kind::Tool | Kind::Prompt => None,
    };
    denial.unwrap_or(verdict)
}

/// A block holds for every reading of a URI, and an allow list must have them all.
fn judge_other_readings<'a>(rules: &'a NameRules, text: &str, allowed_by: Option<Rule<'_>>) -> Option<Verdict<'a>> {
    let Some(uri) = ResourceUri::parse(text) else { return Some(UNJUDGEABLE) };
    let readings = allowed_by.and_then(|rule| rule.pattern).map(|pattern| uri.readings(pattern)).unwrap_or_default();
    let mut verdicts = readings.iter().filter(|reading| *reading != text).map(|reading| rules.judge(reading));
    if let Some(denial) = verdicts.find(|verdict| matches!(verdict, Verdict::Denied(_))) {
        return Some(denial);
    }
    if !rules.has_blocks() {
        return None;
    }
    // What is decoded may hold a line break, which `.` does not match.
    let on_one_line = |spelling: &String| spelling.replace(|c: char| c.is_ascii_control(), " ");
    let spellings = uri.spellings();
    if !spellings.are_all {
        return Some(UNJUDGEABLE);
    }
    spellings.texts.iter().find_map(|spelling| block_on(rules, &on_one_line(spelling)))
}

fn block_on<'a>(rules: &'a NameRules, name: &str) -> Option<Verdict<'a>> {
    Some(rules.judge(name)).filter(|verdict| matches!(verdict, Verdict::Denied(Rule { list: RuleList::Blocked, .. })))
}

/// For a server that reads a method in any letter case.
fn method_spellings(method: &str) -> impl Iterator<Item = String> {
    const MIXED_CASE: [&str; 2] = ["logging/setLevel", "sampling/createMessage"];
    let lower = method.bytes().any(|byte| byte.is_ascii_uppercase()).then(|| method.to_ascii_lowercase());
    MIXED_CASE.into_iter().filter(|known| known.eq_ignore_ascii_case(method)).map(String::from).chain(lower)
}
