//! A deserializer with the habits of Go's `encoding/json`, whose errors name the field.

use std::cell::RefCell;
use std::fmt;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use serde_json::{Map, Value};

use super::tree::RAW_VALUE;
use super::{Invalid, REST, Rest, Unread};

pub fn read<T: DeserializeOwned>(value: &Value, unread: Option<&RefCell<Unread>>) -> Result<T, Invalid> {
    T::deserialize(Lenient { value, path: FieldPath::Root, unread })
}

#[derive(Clone, Copy)]
struct Lenient<'a> {
    value: &'a Value,
    path: FieldPath<'a>,
    unread: Option<&'a RefCell<Unread>>,
}

#[derive(Clone, Copy)]
enum FieldPath<'a> {
    Root,
    Member(&'a FieldPath<'a>, &'a str),
    Item(&'a FieldPath<'a>, usize),
}

impl fmt::Display for FieldPath<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FieldPath::Root => Ok(()),
            FieldPath::Member(FieldPath::Root, name) => f.write_str(name),
            FieldPath::Member(parent, name) => write!(f, "{parent}.{name}"),
            FieldPath::Item(parent, index) => write!(f, "{parent}[{index}]"),
        }
    }
}

impl de::Error for Invalid {
    fn custom<T: fmt::Display>(problem: T) -> Self {
        problem.to_string().into()
    }
}

impl<'a> Lenient<'a> {
    fn member(&'a self, name: &'a str, value: &'a Value) -> Lenient<'a> {
        Lenient { value, path: FieldPath::Member(&self.path, name), unread: self.unread }
    }

    /// Says what kind of value was found and never the value, which may be a secret.
    fn expected(&self, wanted: &str) -> Invalid {
        let found = match self.value {
            Value::Null => "null",
            Value::Bool(_) => "true or false",
            Value::Number(number) if number.is_f64() => "a fraction",
            Value::Number(_) => "a number",
            Value::String(_) => "a string",
            Value::Array(_) => "a list",
            Value::Object(_) => "an object",
        };
        Invalid::new(self.path.to_string(), format_args!("expected {wanted}, found {found}"))
    }

    fn locate<T>(&self, result: Result<T, Invalid>) -> Result<T, Invalid> {
        result.map_err(|error| if error.field.is_empty() { error.within(self.path) } else { error })
    }

    fn members(&self) -> Result<Option<&'a Map<String, Value>>, Invalid> {
        match self.value {
            Value::Null => Ok(None),
            Value::Object(members) => Ok(Some(members)),
            _ => Err(self.expected("an object")),
        }
    }

    fn refuse(&self, reserved_name: Option<&str>) -> Result<(), Invalid> {
        match reserved_name {
            Some(name) => Err(Invalid::new(self.path.to_string(), format_args!("the name '{name}' is reserved"))),
            None => Ok(()),
        }
    }

    fn integer<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let whole = match self.value {
            Value::Null => Some(0),
            Value::Number(number) => {
                let exact = |float: &f64| float.fract() == 0.0 && float.abs() <= i64::MAX as f64;
                number.as_i64().or_else(|| number.as_f64().filter(exact).map(|float| float as i64))
            }
            _ => None,
        };
        self.locate(visitor.visit_i64(whole.ok_or_else(|| self.expected("a whole number"))?))
    }
}

/// A name that free-form data cannot have, since it would be taken for something else on its way in or out.
fn reserved_name_of(object: &Value) -> Option<&'static str> {
    [RAW_VALUE, REST].into_iter().find(|name| object.get(name).is_some())
}

fn reserved_name_in(value: &Value) -> Option<&str> {
    match value {
        Value::Array(items) => items.iter().find_map(reserved_name_in),
        Value::Object(members) => reserved_name_of(value).or_else(|| members.values().find_map(reserved_name_in)),
        _ => None,
    }
}

impl<'de> IntoDeserializer<'de, Invalid> for Lenient<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! integers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
            self.integer(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Lenient<'_> {
    type Error = Invalid;

    integers!(deserialize_i32 deserialize_i64 deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);

    serde::forward_to_deserialize_any! {
        i8 i16 f32 char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        self.refuse(reserved_name_in(self.value))?;
        self.locate(self.value.clone().deserialize_any(visitor).map_err(de::Error::custom))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        match self.value {
            Value::Null => visitor.visit_bool(false),
            Value::Bool(flag) => visitor.visit_bool(*flag),
            _ => Err(self.expected("true or false")),
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let number = if self.value.is_null() { Some(0.0) } else { self.value.as_f64() };
        self.locate(visitor.visit_f64(number.ok_or_else(|| self.expected("a number"))?))
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let text = if self.value.is_null() { Some("") } else { self.value.as_str() };
        self.locate(visitor.visit_str(text.ok_or_else(|| self.expected("a string"))?))
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        if self.value.is_null() { visitor.visit_none() } else { self.locate(visitor.visit_some(self)) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Invalid> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, variants: &[&str], visitor: V) -> Result<V::Value, Invalid> {
        let text = if self.value.is_null() { Some("") } else { self.value.as_str() };
        match variants.iter().find(|variant| text.is_some_and(|text| text.eq_ignore_ascii_case(variant))) {
            Some(variant) => visitor.visit_enum(variant.into_deserializer()),
            None => Err(Invalid::new(self.path.to_string(), format_args!("expected one of {variants:?}"))),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let items = match self.value {
            Value::Null => &[][..],
            Value::Array(items) => items,
            _ => return Err(self.expected("a list")),
        };
        let item = |(index, value)| Lenient { value, path: FieldPath::Item(&self.path, index), unread: self.unread };
        self.locate(visitor.visit_seq(SeqDeserializer::new(items.iter().enumerate().map(item))))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        self.refuse(reserved_name_of(self.value))?;
        let members = self.members()?.into_iter().flatten();
        let entries = members.map(|(name, value)| (name.as_str(), self.member(name, value)));
        self.locate(visitor.visit_map(MapDeserializer::new(entries)))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Invalid> {
        let mut known: Vec<(&str, Lenient<'_>)> = Vec::new();
        let mut rest = Rest::new();
        let keeps_rest = fields.contains(&REST);
        for (name, value) in self.members()?.into_iter().flatten().filter(|(name, _)| *name != REST) {
            match fields.iter().find(|field| field.eq_ignore_ascii_case(name)) {
                Some(_) if value.is_null() => {}
                Some(field) => {
                    for (_, earlier) in known.extract_if(.., |(earlier, _)| earlier == field) {
                        if let (Some(unread), FieldPath::Member(_, spelling)) = (self.unread, earlier.path) {
                            unread.borrow_mut().note(self.value, spelling, &[name], earlier.path);
                        }
                    }
                    known.push((field, self.member(name, value)));
                }
                None => {
                    if let Some(unread) = self.unread {
                        unread.borrow_mut().note(self.value, name, fields, FieldPath::Member(&self.path, name));
                    }
                    if keeps_rest {
                        rest.insert(name.clone(), value.clone());
                    }
                }
            }
        }
        let rest = Value::Object(rest);
        if keeps_rest {
            known.push((REST, Lenient { value: &rest, ..self }));
        }
        self.locate(visitor.visit_map(MapDeserializer::new(known.into_iter())))
    }
}
