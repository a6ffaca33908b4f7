//! The functions of the Sprig library, and Tyk's own. As in Sprig, the piped value is the last argument.

mod case;
mod cipher;
mod dates;
mod dicts;
mod durations;
mod encoding;
pub mod layout;
mod lists;
mod logic;
mod numbers;
mod paths;
mod random;
mod regex;
#[cfg(test)]
mod tests;
mod text;
mod versions;

use std::collections::HashMap;
use std::sync::LazyLock;

pub use lists::slice;

use super::template::value::{Dict, Value};

pub type Outcome = Result<Value, String>;
pub type Function = fn(Arguments) -> Outcome;
/// A function with several names has them all, with spaces between.
pub type Family = &'static [(&'static str, Function)];

/// Limits on what a function makes from a count, since the count may be a caller's.
pub const MAX_ITEMS: usize = 1_000_000;
const MAX_TEXT: usize = 16 << 20;

const FAMILIES: [Family; 14] = [
    case::FUNCTIONS,
    cipher::FUNCTIONS,
    dates::FUNCTIONS,
    dicts::FUNCTIONS,
    durations::FUNCTIONS,
    encoding::FUNCTIONS,
    lists::FUNCTIONS,
    logic::FUNCTIONS,
    numbers::FUNCTIONS,
    paths::FUNCTIONS,
    random::FUNCTIONS,
    regex::FUNCTIONS,
    text::FUNCTIONS,
    versions::FUNCTIONS,
];

pub fn find(name: &str) -> Option<Function> {
    static BY_NAME: LazyLock<HashMap<&str, Function>> = LazyLock::new(|| {
        let all = FAMILIES.into_iter().flatten();
        all.flat_map(|(names, function)| names.split(' ').map(|name| (name, *function))).collect()
    });
    BY_NAME.get(name).copied()
}

/// Calls a method of a time or a version, as in `now.Unix`.
pub fn method(owner: &Value, name: &str, arguments: Arguments) -> Outcome {
    let result = match owner {
        Value::Time(time) => dates::method(time, name, arguments),
        Value::Version(version) => versions::method(version, name, arguments),
        _ => None,
    };
    result.ok_or_else(|| format!("cannot evaluate {name} in a {}", owner.type_name()))
}

pub fn at_most(limit: usize, size: usize) -> Result<usize, String> {
    if size > limit { Err(format!("the size is over the limit of {limit}")) } else { Ok(size) }
}

#[derive(Clone, Copy)]
pub struct Arguments<'a>(pub &'a [Value]);

impl<'a> Arguments<'a> {
    pub fn any(self, index: usize) -> &'a Value {
        self.0.get(index).unwrap_or(&Value::Nil)
    }

    pub fn from(self, index: usize) -> &'a [Value] {
        self.0.get(index..).unwrap_or_default()
    }

    pub fn text(self, index: usize) -> String {
        match self.any(index) {
            Value::Nil => String::new(),
            other => other.to_string(),
        }
    }

    fn list(self, index: usize) -> Result<&'a [Value], String> {
        match self.any(index) {
            Value::List(items) => Ok(items),
            Value::Nil => Ok(&[]),
            other => Err(format!("expected a list, not a {}", other.type_name())),
        }
    }

    fn dict(self, index: usize) -> Result<Dict, String> {
        match self.any(index) {
            Value::Dict(dict) => Ok(dict.clone()),
            Value::Nil => Ok(Dict::default()),
            other => Err(format!("expected a dictionary, not a {}", other.type_name())),
        }
    }

    fn float(self, index: usize) -> f64 {
        numbers::to_float(self.any(index))
    }

    fn int(self, index: usize) -> i64 {
        numbers::to_int(self.any(index))
    }

    fn count(self, index: usize) -> usize {
        self.int(index).try_into().unwrap_or(0)
    }

    /// A count of results, where a negative one means all.
    fn limit(self, index: usize) -> usize {
        self.int(index).try_into().unwrap_or(usize::MAX)
    }
}
