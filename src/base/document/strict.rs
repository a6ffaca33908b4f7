//! JSON that is checked here and acted on elsewhere, and so must have only one reading.

use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::{MAX_VALUES, check_values, without_lone_surrogates};

/// Refuses a repeated member, of which some readers take the first and some the last.
pub fn parse_strictly(bytes: &[u8]) -> serde_json::Result<Value> {
    check_values(bytes, MAX_VALUES).map_err(Error::custom)?;
    serde_json::from_slice(&without_lone_surrogates(bytes)).map(|Strict(value)| value)
}

/// Whether some JSON reader would take the member `key` for `name`.
///
/// Go matches members in any letter case, by Unicode's folding, and readers in C stop at a NUL.
pub fn reads_as(key: &str, name: &str) -> bool {
    let fold = |c: char| match c {
        _ if c.is_ascii() => c.to_ascii_lowercase(),
        '\u{17f}' => 's',
        _ => c.to_lowercase().next().unwrap_or(c),
    };
    (key.len() >= name.len() || !name.is_ascii())
        && key.chars().take_while(|c| *c != '\0').map(fold).eq(name.chars().map(fold))
}

/// Whether `object` has a member that is not spelt `name`, and could be taken for it.
pub fn has_lookalike(object: &Value, name: &str) -> bool {
    object.as_object().is_some_and(|members| members.keys().any(|key| key != name && reads_as(key, name)))
}

struct Strict(Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue).map(Self)
    }
}

struct AnyValue;

macro_rules! visit_scalars {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E>(self, scalar: $type) -> Result<Value, E> {
            Ok(scalar.into())
        })*
    };
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    visit_scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).map(|item| item.map(|Strict(value)| value)).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut members = Map::new();
        while let Some((name, Strict(value))) = entries.next_entry::<String, _>()? {
            if members.contains_key(&name) {
                let name = &name[..name.floor_char_boundary(100)];
                return Err(A::Error::custom(format_args!("the member '{name}' is repeated")));
            }
            members.insert(name, value);
        }
        Ok(members.into())
    }
}
