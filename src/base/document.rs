//! Documents: Tyk's JSON, read as leniently as Go reads it and written back whole, and YAML, read strictly.

mod extent;
mod file;
mod lenient;
mod node;
pub mod spelling;
mod strict;
#[cfg(test)]
mod tests;
mod text;
mod tree;
mod unread;
mod yaml;

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

pub use extent::{Extent, MAX_VALUES, check_values};
pub use file::{
    Diagnostic, Diagnostics, FolderLock, check_id, free_name, json_files, load, remove_file, replace_file, save,
};
pub use node::{Node, choices};
pub use strict::{has_lookalike, parse_strictly, reads_as};
pub use text::{to_utf8, without_lone_surrogates};
pub use tree::from_json;
pub use unread::{Unread, UnreadField, is_switched_on};
pub use yaml::Yaml;

/// The members that a struct does not know. A field of this type, renamed to `$rest`, keeps them.
pub type Rest = Map<String, Value>;

const REST: &str = "$rest";

/// What is wrong with a document, and where.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Invalid {
    /// Such as `access_rights.orders.allowed_urls[0].url`. Empty for the document as a whole.
    pub field: String,
    pub problem: String,
    /// The fault is in a setting that keeps callers out, so an older version of the document must not be served instead.
    pub is_in_guard: bool,
}

impl Invalid {
    pub fn new(field: impl Into<String>, problem: impl fmt::Display) -> Self {
        Self { field: field.into(), problem: problem.to_string(), is_in_guard: false }
    }

    /// The same fault, seen from the document that holds `parent`.
    pub fn within(mut self, parent: impl fmt::Display) -> Self {
        let dot = if self.field.is_empty() || self.field.starts_with('[') { "" } else { "." };
        self.field = format!("{parent}{dot}{}", self.field);
        self
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.field.as_str() {
            "" => f.write_str(&self.problem),
            field => write!(f, "{field}: {}", self.problem),
        }
    }
}

impl std::error::Error for Invalid {}

/// Names the field that an error is about.
pub trait AtField<T> {
    fn at(self, field: impl fmt::Display) -> Result<T, Invalid>;
}

impl<T, E: Into<Invalid>> AtField<T> for Result<T, E> {
    fn at(self, field: impl fmt::Display) -> Result<T, Invalid> {
        self.map_err(|error| error.into().within(field))
    }
}

impl From<String> for Invalid {
    fn from(problem: String) -> Self {
        Self::new("", problem)
    }
}

impl From<&str> for Invalid {
    fn from(problem: &str) -> Self {
        problem.to_owned().into()
    }
}

/// Compiles each item of a list, naming the one that fails.
pub fn each<'a, I: 'a, T>(
    items: impl IntoIterator<Item = &'a I>,
    mut compile: impl FnMut(&'a I) -> Result<T, Invalid>,
) -> Result<Vec<T>, Invalid> {
    items.into_iter().enumerate().map(|(index, item)| compile(item).at(format_args!("[{index}]"))).collect()
}

/// Parses JSON in UTF-8 or UTF-16, with or without a byte-order mark. For what is stored.
pub fn parse(bytes: &[u8]) -> Result<Value, Invalid> {
    parse_within(bytes, usize::MAX)
}

/// Like [`parse`], for text that comes with a request.
pub fn parse_within(bytes: &[u8], max_values: usize) -> Result<Value, Invalid> {
    let json = text::to_utf8(bytes)?;
    check_values(&json, max_values).map_err(|error| error.to_string())?;
    from_json(without_lone_surrogates(&json)).map_err(not_json)
}

/// Like [`parse`], for a file that Tyk would read. As there, text after the object is passed over, here with a warning.
pub fn parse_file(bytes: &[u8]) -> Result<(Value, Option<Invalid>), Invalid> {
    match tree::from_start(&without_lone_surrogates(&text::to_utf8(bytes)?)).map_err(not_json)? {
        (document, false) => Ok((document, None)),
        (document @ Value::Object(_), true) => {
            Ok((document, Some("the text after the JSON object is ignored; look for a stray `}`".into())))
        }
        (_, true) => Err("expected a JSON object".into()),
    }
}

fn not_json(error: serde_json::Error) -> Invalid {
    format!("expected JSON in UTF-8 or UTF-16: {error}").into()
}

/// Reads a typed view of a document. Field names match in any letter case, and `null` counts as absent.
pub fn read<T: DeserializeOwned>(document: &Value) -> Result<T, Invalid> {
    lenient::read(document, None)
}

/// Like [`read`], and also tells which of the document's fields `T` does not know.
pub fn read_noting<T: DeserializeOwned>(document: &Value) -> Result<(T, Unread), Invalid> {
    let unread = RefCell::default();
    let typed = lenient::read(document, Some(&unread))?;
    Ok((typed, unread.into_inner()))
}

/// The document for a typed view, with every [`Rest`] back in its place.
pub fn write(typed: &impl Serialize) -> Value {
    fn restore(value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(restore),
            Value::Object(members) => {
                let rest = members.shift_remove(REST);
                members.values_mut().for_each(restore);
                if let Some(Value::Object(rest)) = rest {
                    members.extend(rest);
                }
            }
            _ => {}
        }
    }
    // Only a map whose keys are not strings can fail to serialise, and no document type has one.
    let mut document = serde_json::to_value(typed).unwrap_or_default();
    restore(&mut document);
    document
}

/// An object's member by its name in any letter case. As in Go, the last spelling wins.
pub fn member<'a>(object: &'a Value, name: &str) -> Option<&'a Value> {
    let mut members = object.as_object()?.iter().rev();
    members.find(|(key, value)| key.eq_ignore_ascii_case(name) && !value.is_null()).map(|(_, value)| value)
}

/// The member at a dotted `path`, made if it is missing. Names match in any letter case.
pub fn member_mut<'a>(document: &'a mut Value, path: &str) -> &'a mut Value {
    path.split('.').fold(document, |object, name| {
        if !object.is_object() {
            *object = Value::Object(Map::new());
        }
        let spelling =
            object.as_object().and_then(|members| members.keys().rfind(|key| key.eq_ignore_ascii_case(name)));
        let key = spelling.map_or(name, String::as_str).to_owned();
        &mut object[key]
    })
}

/// Makes in `target` the changes that lead from `before` to `after`, member by member.
pub fn apply_changes(before: &Value, after: &Value, target: &mut Value) {
    match (before, after, target) {
        _ if before == after => {}
        (Value::Object(before), Value::Object(after), Value::Object(target)) => {
            target.retain(|name, _| after.contains_key(name) || !before.contains_key(name));
            for (name, value) in after.iter().filter(|(name, value)| before.get(*name) != Some(value)) {
                let empty = Value::Object(Map::new());
                apply_changes(before.get(name).unwrap_or(&empty), value, target.entry(name).or_insert(value.clone()));
            }
        }
        (_, _, target) => target.clone_from(after),
    }
}

/// Whether two documents say the same. Numbers count by their value, as far as a browser keeps it.
pub fn same_value(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => a.as_f64() == b.as_f64(),
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_value(a, b)),
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| same_value(a, b)))
        }
        _ => a == b,
    }
}

pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A string as it is, nothing for `null`, and anything else as JSON.
pub fn as_text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => text.into(),
        Value::Null => "".into(),
        other => other.to_string().into(),
    }
}

/// The value at a dotted `path`, unless the object has a member of that very name. Names match exactly.
pub fn find<'a>(object: &'a Value, path: &str) -> Option<&'a Value> {
    let step = |value: &'a Value, name: &str| value.get(name).or_else(|| value.get(name.parse::<usize>().ok()?));
    object.get(path).or_else(|| path.split('.').filter(|name| !name.is_empty()).try_fold(object, step))
}

/// Declares a part of a stored document. As in Tyk, a field that is empty is left out when it is written.
macro_rules! stored {
    ($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Default, PartialEq, serde::Deserialize, serde::Serialize)]
        #[serde(default)]
        pub struct $name {
            $(
                $(#[$field_meta])*
                #[serde(skip_serializing_if = "crate::base::document::is_default")]
                pub $field: $type,
            )*
            #[serde(rename = "$rest")]
            pub rest: $crate::base::document::Rest,
        }
    };
}
pub(crate) use stored;
