//! A JSON object whose members stay the text that they were, so that one can change and the rest keep their bytes.

use std::borrow::Cow;
use std::fmt;

use serde::Deserializer as _;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::json::Json;
use crate::base::document::reads_as;

/// Each member's name in its quotes, and its value.
#[derive(Debug, Clone, Default)]
pub struct Object<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

/// Far more than any message of the protocol has at one level.
const MAX_MEMBERS: usize = 1000;

impl<'a> Object<'a> {
    /// `None` for anything but an object.
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut reader = serde_json::Deserializer::from_str(text);
        let object = reader.deserialize_map(Members).ok()?;
        reader.end().ok().map(|()| object)
    }

    pub fn from_bytes(bytes: &'a [u8]) -> Option<Self> {
        Self::parse(str::from_utf8(bytes).ok()?)
    }

    /// A member's value, as JSON.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().rev().find(|(key, _)| Json(key).key() == name).map(|(_, value)| &**value)
    }

    /// A member that is a string, decoded.
    pub fn text(&self, name: &str) -> Option<Cow<'_, str>> {
        Json(self.get(name)?).text()
    }

    pub fn object(&self, name: &str) -> Option<Object<'_>> {
        Object::parse(self.get(name)?)
    }

    /// Takes the place of every member that some reader would take for `name`. `json` must be valid.
    pub fn set(&mut self, name: &str, json: impl Into<Cow<'a, str>>) {
        let place = self.0.iter().position(|(key, _)| reads_as(&Json(key).key(), name));
        self.remove(name);
        self.0.insert(place.unwrap_or(self.0.len()), (quoted(name).into(), json.into()));
    }

    pub fn with(mut self, name: &str, json: impl Into<Cow<'a, str>>) -> Self {
        self.set(name, json);
        self
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(key, _)| !reads_as(&Json(key).key(), name));
    }

    /// Each name, decoded, with its value.
    pub fn members(&self) -> impl Iterator<Item = (Cow<'_, str>, &str)> {
        self.0.iter().map(|(key, value)| (Json(key).key(), &**value))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn to_json(&self) -> String {
        let size: usize = self.0.iter().map(|(key, value)| key.len() + value.len() + 2).sum();
        let mut json = String::with_capacity(size + 2);
        json.push('{');
        for (index, (key, value)) in self.0.iter().enumerate() {
            json.extend([if index > 0 { "," } else { "" }, key, ":", value]);
        }
        json.push('}');
        json
    }
}

/// The items of a list, as JSON. Anything else has none.
pub fn items_of(list: &str) -> Vec<&str> {
    const MAX_ITEMS: usize = 1_000_000;
    Json(list).items(MAX_ITEMS).unwrap_or_default().into_iter().map(|Json(item)| item).collect()
}

/// Text as a JSON string.
pub fn quoted(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Object<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<Object<'a>, A::Error> {
        let mut members = Vec::new();
        while let Some((key, value)) = entries.next_entry::<&RawValue, &RawValue>()? {
            if members.len() == MAX_MEMBERS {
                return Err(serde::de::Error::custom("too many members"));
            }
            members.push((key.get().into(), value.get().into()));
        }
        Ok(Object(members))
    }
}
