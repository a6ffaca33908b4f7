//! The fields of a document that nothing reads.

use std::collections::HashMap;
use std::fmt::Display;

use serde_json::Value;

use super::spelling::{self, Nearest};
use super::{Invalid, REST, member};

#[derive(Debug, Default)]
pub struct Unread(Vec<UnreadField>);

#[derive(Debug, Clone)]
pub struct UnreadField {
    pub path: String,
    nearest: Option<Nearest>,
    is_on: bool,
    /// It is spelt almost like a field that its object lacks.
    is_slip: bool,
}

impl UnreadField {
    /// The member `name` of `parent`, whose reader knows the names in `known`.
    pub fn new<'a>(parent: &Value, name: &str, known: impl IntoIterator<Item = &'a str>, path: impl Display) -> Self {
        let nearest = Nearest::among(known, name);
        let value = &parent[name];
        let stands_for = |nearest: &Nearest| nearest.is_misspelt() && member(parent, &nearest.name).is_none();
        Self {
            path: path.to_string(),
            is_on: member_is_on(parent, name, value),
            // `"activ": false` asks for something, although it looks switched off.
            is_slip: value.is_boolean() && nearest.as_ref().is_some_and(stands_for),
            nearest,
        }
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn as_warning(&self) -> Option<Invalid> {
        (self.is_on || self.is_slip).then(|| self.explain(Invalid::ignored(&self.path)))
    }

    pub fn as_refusal(&self) -> Invalid {
        self.explain(Invalid::unsupported_guard(&self.path))
    }

    fn explain(&self, mut invalid: Invalid) -> Invalid {
        invalid.problem += &spelling::suggestion(self.nearest.as_ref());
        invalid
    }

    fn likeness(&self) -> f64 {
        self.nearest.as_ref().map_or(0.0, |nearest| nearest.likeness)
    }
}

impl Unread {
    pub(super) fn note(&mut self, parent: &Value, name: &str, known: &[&str], path: impl Display) {
        // Tyk writes dozens of empty fields into each document, and comparing all their names would slow a reload.
        let value = &parent[name];
        if value.is_boolean() || is_switched_on(value) {
            self.0.push(UnreadField::new(parent, name, known.iter().copied().filter(|known| *known != REST), path));
        }
    }

    /// For two views of one document, each of which knows other members of it.
    pub fn in_both(self, other: Self) -> Self {
        let is_nested = |field: &UnreadField| field.path.contains(['.', '[']);
        let (mut both, own): (Vec<_>, Vec<_>) = self.0.into_iter().partition(is_nested);
        let mut own: HashMap<_, _> = own.into_iter().map(|field| (field.path.clone(), field)).collect();
        for field in other.0 {
            match own.remove(&field.path) {
                Some(same) if same.likeness() > field.likeness() => both.push(same),
                Some(_) => both.push(field),
                None if is_nested(&field) => both.push(field),
                None => {}
            }
        }
        Self(both)
    }

    /// Refuses the document if it switches on one of `guards`. Otherwise returns the warnings, for all but the
    /// `harmless`. Each entry of either list is a field's name, or the end of its path.
    pub fn judge(self, guards: &[&str], harmless: &[&str]) -> Result<Vec<Invalid>, Invalid> {
        match self.0.iter().find(|field| field.is_on && ends_in_any(&field.path, guards)) {
            Some(guard) => Err(Invalid::unsupported_guard(&guard.path)),
            None => Ok(self.warnings(&[guards, harmless].concat())),
        }
    }

    /// For a document in which nothing may be passed over.
    pub fn refuse_all(self, guards: &[&str], harmless: &[&str]) -> Result<(), Invalid> {
        let is_known = |field: &&UnreadField| {
            ends_in_any(&field.path, harmless) || (!field.is_on && ends_in_any(&field.path, guards))
        };
        match self.0.iter().find(|field| !is_known(field)) {
            Some(field) => Err(field.explain(Invalid::new(&field.path, "Sluice has no such setting"))),
            None => Ok(()),
        }
    }

    pub fn warnings(self, harmless: &[&str]) -> Vec<Invalid> {
        self.0.iter().filter(|field| !ends_in_any(&field.path, harmless)).filter_map(UnreadField::as_warning).collect()
    }
}

impl Invalid {
    pub fn ignored(field: impl Into<String>) -> Self {
        Self::new(field, "Sluice does not support this setting, and ignores it")
    }

    pub fn unsupported_guard(field: impl Into<String>) -> Self {
        Self::new(field, "Sluice cannot enforce this setting, and refuses to serve without it").in_guard()
    }

    pub fn in_guard(self) -> Self {
        Self { is_in_guard: true, ..self }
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
