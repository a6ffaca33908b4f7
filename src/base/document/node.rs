//! One place in a YAML document, for a reader that is strict and speaks to people.

use serde_json::Value;

use super::Invalid;
use super::spelling::{self, Nearest};
use super::yaml::{Yaml, field_of};

#[derive(Clone)]
pub struct Node<'a> {
    yaml: &'a Yaml,
    field: String,
    pub value: &'a Value,
}

impl<'a> Node<'a> {
    pub fn root(yaml: &'a Yaml) -> Self {
        Self { yaml, field: String::new(), value: &yaml.root }
    }

    pub fn invalid(&self, problem: impl std::fmt::Display) -> Invalid {
        Invalid::new(&self.field, problem)
    }

    pub fn get(&self, name: &str) -> Option<Self> {
        self.value.get(name).map(|value| self.member(name, value))
    }

    pub fn require(&self, name: &str) -> Result<Self, Invalid> {
        self.get(name).ok_or_else(|| self.invalid(format_args!("`{name}` is missing; add it")))
    }

    /// Reads the member `name`, if there is one.
    pub fn read<T>(&self, name: &str, read: impl FnOnce(&Self) -> Result<T, Invalid>) -> Result<Option<T>, Invalid> {
        self.get(name).as_ref().map(read).transpose()
    }

    /// Fails at the first member that is none of `known`.
    pub fn expect_fields(&self, known: &[&str]) -> Result<(), Invalid> {
        let entries = self.entries()?;
        let Some((name, member)) = entries.iter().find(|(name, _)| !known.contains(name)) else { return Ok(()) };
        Err(member.invalid(format_args!("there is no such field{}", choices(known, name))))
    }

    /// A name with nothing after its colon has none.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>, Invalid> {
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::Object(members) => {
                Ok(members.iter().map(|(name, value)| (name.as_str(), self.member(name, value))).collect())
            }
            _ => Err(self.invalid("expected fields below this, each written `name: value`")),
        }
    }

    /// One value stands for a list of one.
    pub fn items(&self) -> Result<Vec<Self>, Invalid> {
        let item = |(index, value)| Self { yaml: self.yaml, field: format!("{}[{index}]", self.field), value };
        match self.value {
            Value::Null => Err(self.invalid("expected a list; write `[]` for an empty one")),
            Value::Array(items) => Ok(items.iter().enumerate().map(item).collect()),
            _ => Ok(vec![self.clone()]),
        }
    }

    pub fn text(&self) -> Result<String, Invalid> {
        match self.value {
            Value::String(text) => Ok(text.clone()),
            Value::Number(_) | Value::Bool(_) => {
                Ok(self.yaml.spelling(&self.field).map_or_else(|| self.value.to_string(), str::to_owned))
            }
            Value::Null => Err(self.invalid("expected text after the colon")),
            Value::Array(_) | Value::Object(_) => Err(self.invalid("expected text; if this is text, put it in quotes")),
        }
    }

    pub fn flag(&self) -> Result<bool, Invalid> {
        self.value.as_bool().ok_or_else(|| self.invalid("write `true` or `false`"))
    }

    fn member(&self, name: &str, value: &'a Value) -> Self {
        Self { yaml: self.yaml, field: field_of(&self.field, name), value }
    }
}

/// The end of a message about a name that is none of `known`.
pub fn choices(known: &[&str], name: &str) -> String {
    match Nearest::among(known.iter().copied(), name) {
        None if (1..=20).contains(&known.len()) => format!("; expected one of {}", known.join(", ")),
        nearest => spelling::suggestion(nearest.as_ref()),
    }
}
