//! The one decision: whether a caller may use a name.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::Call;
use crate::pattern::{List, NameRules, Rule, Verdict};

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
    pub fn noun(self) -> &'static str {
        match self {
            Kind::Method => "method",
            Kind::Tool => "tool",
            Kind::Prompt => "prompt",
            Kind::Resource => "resource",
        }
    }
}

/// The rules of one definition, or of one key on one API.
#[derive(Debug, Default)]
pub struct RuleSet([Option<Arc<NameRules>>; 4]);

impl RuleSet {
    pub const NONE: &Self = &Self([None, None, None, None]);

    pub fn set(&mut self, kind: Kind, allowed: &[String], blocked: &[String]) -> Result<(), String> {
        self.0[kind as usize] = NameRules::compile(allowed, blocked)?;
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    fn of(&self, kind: Kind) -> Option<&NameRules> {
        self.0[kind as usize].as_deref()
    }
}

/// Everything that binds one caller on one API. A name must pass both sets.
#[derive(Debug, Clone, Copy)]
pub struct Rules<'a> {
    pub definition: &'a RuleSet,
    pub key: &'a RuleSet,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Definition,
    Key,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decision<'a> {
    pub allowed: bool,
    /// `None` when no rule speaks of the name.
    pub by: Option<(Source, Rule<'a>)>,
}

/// A decision, with the name that it is about.
#[derive(Debug, Clone, Copy)]
pub struct Ruling<'a> {
    pub kind: Kind,
    pub name: &'a str,
    pub decision: Decision<'a>,
}

impl<'a> Rules<'a> {
    pub fn is_empty(self) -> bool {
        self.definition.is_empty() && self.key.is_empty()
    }

    pub fn govern(self, kind: Kind) -> bool {
        self.definition.of(kind).is_some() || self.key.of(kind).is_some()
    }

    pub fn decide(self, kind: Kind, name: &str) -> Decision<'a> {
        self.decide_with(kind, |rules| judge(rules, kind, name))
    }

    /// Decides on a call's method and on every name in it. The first denial stands.
    pub fn decide_call(self, call: &'a Call) -> Ruling<'a> {
        let method = self.decide_with(Kind::Method, |rules| match judge(rules, Kind::Method, &call.method) {
            // A session cannot work without its notifications, so only a block stops them.
            Verdict::Denied(Rule { list: List::Allowed, .. }) if call.is_notification() => Verdict::Permitted(None),
            verdict => verdict,
        });
        let mut ruling = Ruling { kind: Kind::Method, name: &call.method, decision: method };
        for (kind, name) in &call.targets {
            if ruling.decision.allowed {
                ruling = Ruling { kind: *kind, name, decision: self.decide(*kind, name) };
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
        for (source, set) in [(Source::Definition, self.definition), (Source::Key, self.key)] {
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
    if name.bytes().any(|byte| byte.is_ascii_control()) {
        return Verdict::Denied(Rule { list: List::Blocked, pattern: None });
    }
    match rules.judge(name) {
        permitted @ Verdict::Permitted(_) if kind == Kind::Resource => {
            denial_of_other_spelling(rules, name).map_or(permitted, Verdict::Denied)
        }
        verdict => verdict,
    }
}

/// Servers resolve a URI before they use it, so `file:///ok/../secret` is also judged as `file:///secret`.
fn denial_of_other_spelling<'a>(rules: &'a NameRules, uri: &str) -> Option<Rule<'a>> {
    let is_plain =
        !uri.contains(['%', '\\', ' ']) && !uri.contains("/.") && !uri.bytes().any(|b| b.is_ascii_uppercase());
    if is_plain {
        return None;
    }
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().replace('\\', "/");
    let decoded = decode(uri);
    let resolved = url::Url::parse(&decoded).map(|url| decode(url.as_str()));
    // Only climbing can lead off an allow list. Other respellings name what the list already allows.
    let climbs = decoded.split(['/', '?', '#']).any(|segment| segment.trim() == "..");
    if climbs && resolved.is_err() {
        return Some(Rule { list: List::Blocked, pattern: None });
    }
    [Some(decoded), resolved.ok()].into_iter().flatten().find_map(|spelling| match rules.judge(&spelling) {
        Verdict::Denied(rule) if climbs || rule.list == List::Blocked => Some(rule),
        _ => None,
    })
}
