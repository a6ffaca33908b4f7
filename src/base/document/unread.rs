//! Settings that a document switches on and Sluice does not act upon.

use std::fmt::Display;

use serde_json::Value;

use super::{Invalid, member};

const UNSUPPORTED_GUARD: &str = "Sluice cannot enforce this setting, and refuses to serve without it";

/// The paths of such settings.
#[derive(Debug, Default)]
pub struct Unread(Vec<String>);

impl Unread {
    /// Notes the member `name` of `parent`, unless it is switched off.
    pub fn note(&mut self, parent: &Value, name: &str, value: &Value, path: impl Display) {
        if member_is_on(parent, name, value) {
            self.0.push(path.to_string());
        }
    }

    /// For two views of one document, each of which knows other members of it.
    pub fn in_both(mut self, other: Self) -> Self {
        let is_nested = |path: &String| path.contains(['.', '[']);
        self.0.retain(|path| is_nested(path) || other.0.contains(path));
        self.0.extend(other.0.into_iter().filter(is_nested));
        self
    }

    /// Refuses the document if an unread setting is one of `guards`. Otherwise returns those that deserve a
    /// warning: all but the `harmless`. Each entry of either list is a field's name, or the end of its path.
    pub fn judge(self, guards: &[&str], harmless: &[&str]) -> Result<Vec<String>, Invalid> {
        if let Some(guard) = self.0.iter().find(|path| ends_in_any(path, guards)) {
            return Err(Invalid::unsupported_guard(guard));
        }
        Ok(self.0.into_iter().filter(|path| !ends_in_any(path, harmless)).collect())
    }
}

impl Invalid {
    pub fn unsupported_guard(field: impl Into<String>) -> Self {
        Self::new(field, UNSUPPORTED_GUARD)
    }

    pub fn is_unsupported_guard(&self) -> bool {
        self.problem == UNSUPPORTED_GUARD
    }
}

fn ends_in_any(path: &str, endings: &[&str]) -> bool {
    endings.iter().any(|ending| {
        let split = path.len().checked_sub(ending.len()).and_then(|start| path.split_at_checked(start));
        split.is_some_and(|(head, tail)| tail.eq_ignore_ascii_case(ending) && (head.is_empty() || head.ends_with('.')))
    })
}

/// Whether a value asks for anything. Tyk writes every field of a feature, also when the feature is off.
pub fn is_switched_on(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(flag) => *flag,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !matches!(text.as_str(), "" | "0s"),
        Value::Array(items) => items.iter().any(is_switched_on),
        Value::Object(members) => {
            let flag = |name| member(value, name).and_then(Value::as_bool);
            let switches = ["enabled", "enable", "is_enabled", "use_discovery_service"];
            let off = flag("disabled") == Some(true) || switches.into_iter().any(|name| flag(name) == Some(false));
            !off && members.iter().any(|(name, inner)| member_is_on(value, name, inner))
        }
    }
}

fn member_is_on(parent: &Value, name: &str, value: &Value) -> bool {
    let is_off_switch = name.to_ascii_lowercase().ends_with("disabled");
    !is_off_switch && is_switched_on(value) && member(parent, &format!("{name}_disabled")) != Some(&Value::Bool(true))
}
