//! Picks members out of JSON text without building a tree, so memory does not follow a body's size.
//!
//! What is not picked is only checked against the grammar. So half a surrogate pair, or a number that no `f64` holds, passes.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::base::document::{self, reads_as};

/// The text of one value.
#[derive(Debug, Clone, Copy)]
pub struct Json<'a>(pub &'a str);

#[derive(Debug, Clone, Copy)]
pub enum Member<'a> {
    Absent,
    Present(Json<'a>),
    /// Repeated, or spelt so that only some readers would take it for the member.
    Ambiguous(&'static str),
}

impl<'a> Json<'a> {
    pub const NULL: Self = Self("null");

    /// The members with these names, all of them absent unless this is an object. `None` for what is not JSON.
    pub fn members<const N: usize>(self, names: [&'static str; N]) -> Option<[Member<'a>; N]> {
        if !self.0.starts_with('{') {
            return serde_json::from_str::<&RawValue>(self.0).ok().map(|_| [Member::Absent; N]);
        }
        let mut reader = serde_json::Deserializer::from_str(self.0);
        let members = reader.deserialize_map(Members(names)).ok()?;
        reader.end().ok().map(|()| members)
    }

    /// A list's items, and one more than `limit` at most. `None` for anything else.
    pub fn items(self, limit: usize) -> Option<Vec<Self>> {
        let mut reader = serde_json::Deserializer::from_str(self.0);
        let items = reader.deserialize_seq(Items(limit)).ok()?;
        reader.end().ok().map(|()| items)
    }

    /// `None` also for a string with half a surrogate pair in it, on which readers differ.
    pub fn text(self) -> Option<Cow<'a, str>> {
        let inside = self.0.strip_prefix('"')?.strip_suffix('"')?;
        if inside.contains('\\') { serde_json::from_str(self.0).ok().map(Cow::Owned) } else { Some(inside.into()) }
    }

    pub fn key(self) -> Cow<'a, str> {
        let mended =
            || serde_json::from_slice(&document::without_lone_surrogates(self.0.as_bytes())).unwrap_or_default();
        self.text().unwrap_or_else(|| Cow::Owned(mended()))
    }
}

struct Members<const N: usize>([&'static str; N]);

impl<'a, const N: usize> Visitor<'a> for Members<N> {
    type Value = [Member<'a>; N];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut members = [Member::Absent; N];
        while let Some((key, value)) = entries.next_entry::<&RawValue, &RawValue>()? {
            let key = Json(key.get()).key();
            let Some(index) = self.0.iter().position(|name| reads_as(&key, name)) else { continue };
            members[index] = match members[index] {
                Member::Absent if key == self.0[index] => Member::Present(Json(value.get())),
                _ => Member::Ambiguous(self.0[index]),
            };
        }
        Ok(members)
    }
}

struct Items(usize);

impl<'a> Visitor<'a> for Items {
    type Value = Vec<Json<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut kept = Vec::new();
        while let Some(item) = items.next_element::<&RawValue>()? {
            if kept.len() <= self.0 {
                kept.push(Json(item.get()));
            }
        }
        Ok(kept)
    }
}
