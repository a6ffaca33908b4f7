//! Builds the tree of a JSON text.
//!
//! `Value`'s own reader takes an object whose first member is [`RAW_VALUE`] for the JSON inside that member's string.
//! No other reader does, and what is inside escapes every limit on size and depth.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

pub const RAW_VALUE: &str = "$serde_json::private::RawValue";

/// Stands in for `serde_json::from_slice` wherever the text comes from outside.
pub fn from_json(json: impl AsRef<[u8]>) -> serde_json::Result<Value> {
    Tree { refuses_repeats: false }.read(json.as_ref())
}

/// Reads the first value, and tells whether more than white space follows it.
pub fn from_start(json: &[u8]) -> serde_json::Result<(Value, bool)> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    let value = Tree { refuses_repeats: false }.deserialize(&mut reader)?;
    Ok((value, reader.end().is_err()))
}

#[derive(Clone, Copy)]
pub struct Tree {
    /// Otherwise the last of a repeated member wins.
    pub refuses_repeats: bool,
}

impl Tree {
    pub fn read(self, json: &[u8]) -> serde_json::Result<Value> {
        let mut reader = serde_json::Deserializer::from_slice(json);
        let value = self.deserialize(&mut reader)?;
        reader.end()?;
        Ok(value)
    }
}

impl<'de> DeserializeSeed<'de> for Tree {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! visit_scalars {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E>(self, scalar: $type) -> Result<Value, E> {
            Ok(scalar.into())
        })*
    };
}

impl<'de> Visitor<'de> for Tree {
    type Value = Value;

    visit_scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut members = Map::new();
        while let Some(name) = entries.next_key::<String>()? {
            let value = entries.next_value_seed(self)?;
            if self.refuses_repeats && members.contains_key(&name) {
                let name = &name[..name.floor_char_boundary(100)];
                return Err(A::Error::custom(format_args!("the member '{name}' is repeated")));
            }
            members.insert(name, value);
        }
        Ok(members.into())
    }
}
