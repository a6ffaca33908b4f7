//! `env://`, `secrets://` and `file://` in a definition. Taken as text, a reference would be a guessable secret.

use std::borrow::Cow;
use std::path::{Component, Path};

use serde_json::Value;

use super::Includes;
use crate::base::document::{self, AtField, Invalid};

/// A copy of a document with its references followed. It is compiled, and never stored or shown.
pub struct Resolved<'a> {
    pub document: Cow<'a, Value>,
    /// Each value that went in, with its reference.
    values: Vec<(String, String)>,
}

impl<'a> Resolved<'a> {
    pub fn new(document: &'a Value, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let mut resolved = Self { document: Cow::Borrowed(document), values: Vec::new() };
        if has_references(document) {
            resolve_all(resolved.document.to_mut(), includes, &mut resolved.values)?;
        }
        // One value may be a part of another.
        resolved.values.sort_by_key(|(value, _)| std::cmp::Reverse(value.len()));
        Ok(resolved)
    }

    /// For a name that is not in the document.
    pub fn name(name: &str, includes: &Includes<'_>) -> Result<String, Invalid> {
        resolve(name, includes, &mut Vec::new())
    }

    /// A message may quote the setting that it is about.
    pub fn conceal(&self, mut invalid: Invalid) -> Invalid {
        for (value, reference) in &self.values {
            let quoted = format!("{value:?}");
            for form in [&quoted[1..quoted.len() - 1], value] {
                invalid.problem = invalid.problem.replace(form, reference);
                invalid.field = invalid.field.replace(form, reference);
            }
        }
        invalid
    }
}

fn has_references(value: &Value) -> bool {
    match value {
        Value::String(text) => find(text).is_some(),
        Value::Array(items) => items.iter().any(has_references),
        Value::Object(members) => members.iter().any(|(name, member)| find(name).is_some() || has_references(member)),
        _ => false,
    }
}

/// The text before the first reference, its scheme, and all that follows the `://`.
fn find(text: &str) -> Option<(&str, &str, &str)> {
    text.match_indices("://").find_map(|(at, _)| {
        let before = text[..at].trim_end_matches(|c: char| c.is_ascii_alphanumeric());
        let scheme = &text[before.len()..at];
        matches!(scheme, "env" | "secrets" | "file" | "vault" | "consul").then(|| (before, scheme, &text[at + 3..]))
    })
}

fn resolve_all(value: &mut Value, includes: &Includes<'_>, values: &mut Vec<(String, String)>) -> Result<(), Invalid> {
    match value {
        Value::String(text) => *text = resolve(text, includes, values)?,
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                resolve_all(item, includes, values).at(format_args!("[{index}]"))?;
            }
        }
        Value::Object(members) => {
            for (name, mut member) in std::mem::take(members) {
                resolve_all(&mut member, includes, values).at(&name)?;
                members.insert(resolve(&name, includes, values).at(&name)?, member);
            }
        }
        _ => {}
    }
    Ok(())
}

/// What a reference stands for is not searched for more of them.
fn resolve(mut text: &str, includes: &Includes<'_>, values: &mut Vec<(String, String)>) -> Result<String, Invalid> {
    let config = includes.config;
    let mut resolved = String::new();
    while let Some((before, scheme, rest)) = find(text) {
        let (name, value) = match scheme {
            "env" => (rest, variable(rest)),
            "secrets" => {
                let name = secret_name(rest, config.secrets.keys());
                (name, config.secrets.get(name).map(|secret| secret.expose().to_owned()))
            }
            // Without a folder for secrets, it is a URL like any other.
            "file" if document::is_default(&config.kv.file.base_path) => ("", Some("file://".to_owned())),
            "file" => (rest, Some(file(rest, includes)?)),
            _ => return Err(format!("Sluice cannot read {scheme}://{rest}; use env:// or secrets://").into()),
        };
        let reference = format!("{scheme}://{name}");
        let value = value.filter(|value| !value.is_empty()).ok_or_else(|| format!("{reference} is not set"))?;
        resolved.extend([before, &value]);
        values.push((value, reference));
        text = &rest[name.len()..];
    }
    Ok(resolved + text)
}

/// The second name is the one that a reference in the configuration stands for.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).or_else(|_| std::env::var(format!("TYK_SECRET_{}", name.to_uppercase()))).ok()
}

/// More text may follow the name, as in `secrets://host/v1`.
fn secret_name<'a, 'k>(text: &'a str, known: impl Iterator<Item = &'k String>) -> &'a str {
    let ends_a_word = |rest: &str| !rest.starts_with(|c: char| c.is_alphanumeric() || c == '_');
    let fitting = known.filter(|name| text.strip_prefix(name.as_str()).is_some_and(ends_a_word));
    fitting.map(String::len).max().map_or(text, |length| &text[..length])
}

fn file(name: &str, includes: &Includes<'_>) -> Result<String, Invalid> {
    let name = Path::new(name);
    if !name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
        return Err("expected a file:// reference to stay within kv.file.base_path".into());
    }
    let text = includes.file(&includes.config.kv.file.base_path.join(name))?;
    Ok(text.trim_end_matches(['\r', '\n']).to_owned())
}
