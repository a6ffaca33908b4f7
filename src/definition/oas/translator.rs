//! The two halves of a translation: a reader that remembers what it was asked for, and a writer that remembers
//! where each value came from.

use std::cell::RefCell;
use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::base::clock;
use crate::base::document::spelling::Nearest;
use crate::base::document::{self, Invalid, UnreadField};

/// Keeps the first fault to itself until [`Reader::finish`], so that a translation reads as a plain list of rules.
#[derive(Default)]
pub struct Reader {
    /// By the address of each value that was reached: whether all of it has been dealt with.
    seen: RefCell<HashMap<*const Value, bool>>,
    /// The members that were asked for in vain, with their object's address. A leftover may be one of them, misspelt.
    missed: RefCell<HashMap<*const Value, Vec<String>>>,
    fault: RefCell<Option<Invalid>>,
    warnings: RefCell<Vec<Invalid>>,
}

/// A value in the OAS document, or its absence.
#[derive(Clone)]
pub struct Node<'a> {
    reader: &'a Reader,
    value: &'a Value,
    pub path: String,
}

impl Reader {
    pub fn root<'a>(&'a self, document: &'a Value) -> Node<'a> {
        Node { reader: self, value: document, path: String::new() }
    }

    /// Returns the warnings.
    pub fn finish(&self) -> Result<Vec<Invalid>, Invalid> {
        self.fault.take().map_or_else(|| Ok(self.warnings.take()), Err)
    }
}

impl<'a> Node<'a> {
    pub fn get(&self, dotted_path: &str) -> Self {
        dotted_path.split('.').fold(self.clone(), |node, name| node.member(name))
    }

    /// For a name that may have a dot in it.
    pub fn member(&self, name: &str) -> Self {
        self.expect(self.value.is_object(), "an object");
        let exact = self.value.get(name).filter(|value| !value.is_null());
        let found = exact.or_else(|| document::member(self.value, name));
        if found.is_none() && self.value.is_object() {
            self.reader.missed.borrow_mut().entry(self.value).or_default().push(name.to_owned());
        }
        self.child(found.unwrap_or(&Value::Null), name)
    }

    /// The section at `dotted_path`, if its `enabled` is true.
    pub fn enabled(&self, dotted_path: &str) -> Option<Self> {
        self.get(dotted_path).if_enabled()
    }

    pub fn if_enabled(self) -> Option<Self> {
        let switch = self.get("enabled");
        if switch.flag() {
            return Some(self);
        }
        if switch.is_absent()
            && let Some(members) = self.value.as_object()
        {
            let slip = Nearest::among(members.keys().map(String::as_str), "enabled").filter(Nearest::is_misspelt);
            let instead = slip.map(|slip| format!(" (it has {:?})", slip.name)).unwrap_or_default();
            self.warn(format!("this section is off, since it lacks \"enabled\"{instead}"));
        }
        self.take();
        None
    }

    pub fn members(&self) -> Vec<(&'a str, Self)> {
        self.expect(self.value.is_object(), "an object");
        self.value
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| (name.as_str(), self.child(value, name)))
            .collect()
    }

    pub fn items(&self) -> Vec<Self> {
        self.expect(self.value.is_array(), "a list");
        let items = self.value.as_array().into_iter().flatten().enumerate();
        items.map(|(index, value)| self.reach(value, format!("{}[{index}]", self.path))).collect()
    }

    pub fn is_absent(&self) -> bool {
        self.value.is_null()
    }

    /// Looks at a value outside the extension, of which nothing can be left over.
    pub fn peek(&self) -> &'a Value {
        self.value
    }

    pub fn take(&self) -> &'a Value {
        self.reader.seen.borrow_mut().insert(self.value, true);
        self.value
    }

    pub fn read<T: DeserializeOwned + Default>(&self) -> T {
        document::read(self.take()).unwrap_or_else(|invalid| {
            self.fail(invalid);
            T::default()
        })
    }

    pub fn flag(&self) -> bool {
        self.read()
    }

    pub fn text(&self) -> String {
        self.read()
    }

    /// A duration such as `1m30s`, in seconds.
    pub fn seconds(&self) -> Value {
        let seconds =
            clock::parse_duration(&self.text()).inspect_err(|problem| self.fail(*problem)).unwrap_or_default();
        if seconds.subsec_nanos() == 0 { seconds.as_secs().into() } else { seconds.as_secs_f64().into() }
    }

    /// A list of objects, as a map from each one's `key` to its `value`.
    pub fn pairs(&self, key: &str, value: &str) -> Value {
        self.items().iter().map(|item| (item.get(key).text(), item.get(value).take().clone())).collect()
    }

    pub fn fail(&self, invalid: impl Into<Invalid>) {
        self.reader.fault.borrow_mut().get_or_insert_with(|| invalid.into().within(&self.path));
    }

    pub fn warn(&self, problem: impl std::fmt::Display) {
        let warning = Invalid::new(&self.path, problem);
        let mut warnings = self.reader.warnings.borrow_mut();
        if warnings.last() != Some(&warning) {
            warnings.push(warning);
        }
    }

    /// The fields below this node that were never asked for.
    pub fn leftovers(&self) -> Vec<UnreadField> {
        let is_done = |value: &Value| self.reader.seen.borrow().get(&std::ptr::from_ref(value)).copied();
        let below = |value, path| Node { reader: self.reader, value, path }.leftovers();
        let missed = self.reader.missed.borrow().get(&std::ptr::from_ref(self.value)).cloned().unwrap_or_default();
        let mut leftovers = Vec::new();
        for (name, value) in self.value.as_object().into_iter().flatten() {
            let path = format!("{}.{name}", self.path);
            match is_done(value) {
                Some(true) => {}
                Some(false) => leftovers.extend(below(value, path)),
                None => leftovers.push(UnreadField::new(self.value, name, missed.iter().map(String::as_str), path)),
            }
        }
        for (index, value) in self.value.as_array().into_iter().flatten().enumerate() {
            if is_done(value) != Some(true) {
                leftovers.extend(below(value, format!("{}[{index}]", self.path)));
            }
        }
        leftovers
    }

    fn expect(&self, holds: bool, wanted: &str) {
        if !holds && !self.is_absent() {
            self.fail(format!("expected {wanted}"));
        }
    }

    fn child(&self, value: &'a Value, name: &str) -> Self {
        self.reach(value, if self.path.is_empty() { name.to_owned() } else { format!("{}.{name}", self.path) })
    }

    fn reach(&self, value: &'a Value, path: String) -> Self {
        self.reader.seen.borrow_mut().entry(value).or_insert(false);
        Self { reader: self.reader, value, path }
    }
}

/// Builds the classic document. Its paths are dotted, with `[n]` for an item that [`Writer::push`] made.
pub struct Writer {
    classic: Value,
    origins: Vec<(String, String)>,
}

impl Writer {
    pub fn new(classic: Value) -> Self {
        Self { classic, origins: Vec::new() }
    }

    pub fn set(&mut self, field: &str, value: impl Into<Value>, origin: &Node<'_>) {
        self.origins.push((field.to_owned(), origin.path.clone()));
        let value = value.into();
        if !value.is_null() {
            *self.slot(field) = value;
        }
    }

    /// Copies each `(OAS name, classic name)` from one section into another.
    pub fn copy(&mut self, from: &Node<'_>, section: &str, fields: &[(&str, &str)]) {
        for (oas_name, classic_name) in fields {
            let node = from.get(oas_name);
            let field =
                if section.is_empty() { (*classic_name).to_owned() } else { format!("{section}.{classic_name}") };
            self.set(&field, node.take().clone(), &node);
        }
    }

    /// Adds an object to a list, and returns its path.
    pub fn push(&mut self, list: &str, item: Value, origin: &Node<'_>) -> String {
        let slot = self.slot(list);
        let path = format!("{list}[{}]", slot.as_array().map_or(0, Vec::len));
        match slot {
            Value::Array(items) => items.push(item),
            other => *other = json!([item]),
        }
        self.origins.push((path.clone(), origin.path.clone()));
        path
    }

    pub fn finish(self) -> (Value, Vec<(String, String)>) {
        (self.classic, self.origins)
    }

    fn slot(&mut self, field: &str) -> &mut Value {
        field.split('.').fold(&mut self.classic, |section, step| {
            let item = step.strip_suffix(']').and_then(|step| step.split_once('['));
            match item.and_then(|(list, index)| Some((list, index.parse::<usize>().ok()?))) {
                Some((list, index)) if section[list].get(index).is_some() => &mut section[list][index],
                _ => document::member_mut(section, step),
            }
        })
    }
}
