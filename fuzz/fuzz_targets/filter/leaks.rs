//! Looks for a hidden name as the most willing client would: in repeated members, in any spelling, in a broken text.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use sluice_fuzz::base::document::{reads_as, without_lone_surrogates};

use crate::audience::is_hidden;

const LISTS: [(&str, &str); 5] = [
    ("tools", "name"),
    ("prompts", "name"),
    ("resources", "uri"),
    ("resourceTemplates", "uriTemplate"),
    ("contents", "uri"),
];

pub fn check(payload: &[u8]) {
    let json = without_lone_surrogates(payload);
    let mut reader = serde_json::Deserializer::from_slice(&json);
    // All before a fault has been checked by then.
    let _ = Place::Message.deserialize(&mut reader);
}

/// A list and an item carry the member that names the item.
#[derive(Clone, Copy)]
enum Place {
    Message,
    Result,
    List(&'static str),
    Item(&'static str),
    Name,
    Elsewhere,
}

impl Place {
    fn of_member(self, key: &str) -> Self {
        match self {
            Self::Message if reads_as(key, "result") => Self::Result,
            Self::Result => {
                let list = LISTS.iter().find(|(list, _)| reads_as(key, list));
                list.map_or(Self::Elsewhere, |(_, name)| Self::List(name))
            }
            Self::Item(name) if reads_as(key, name) => Self::Name,
            _ => Self::Elsewhere,
        }
    }

    fn of_item(self) -> Self {
        match self {
            Self::Message => Self::Message,
            Self::List(name) => Self::Item(name),
            _ => Self::Elsewhere,
        }
    }
}

impl<'de> DeserializeSeed<'de> for Place {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        reader.deserialize_any(self)
    }
}

macro_rules! pass_over {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E>(self, _: $type) -> Result<(), E> {
            Ok(())
        })*
    };
}

impl<'de> Visitor<'de> for Place {
    type Value = ();

    pass_over!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        assert!(!(matches!(self, Self::Name) && is_hidden(text)), "{text:?} came out");
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self.of_item())?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some(key) = members.next_key::<String>()? {
            members.next_value_seed(self.of_member(&key))?;
        }
        Ok(())
    }
}
