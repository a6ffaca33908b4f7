//! The values that a template works with. As in Go, all who hold a dictionary see a change to it.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use jiff::Zoned;
use serde_json::Value as Json;

use crate::plugin::sprig::layout;

/// Up to here a float holds every whole number.
const EXACT: i64 = 1 << 53;

pub type Members = BTreeMap<String, Value>;
pub type Dict = Rc<RefCell<Members>>;

#[derive(Clone, Default)]
pub enum Value {
    #[default]
    Nil,
    Bool(bool),
    Int(i64),
    /// A month or a weekday, which is a number that prints as its name.
    Named(i64, Rc<str>),
    Float(f64),
    Text(Rc<str>),
    List(Rc<[Value]>),
    Dict(Dict),
    Time(Rc<Zoned>),
    Version(Rc<semver::Version>),
}

impl Value {
    pub fn dict(members: impl IntoIterator<Item = (String, Self)>) -> Self {
        Self::Dict(Rc::new(RefCell::new(members.into_iter().collect())))
    }

    pub fn is_true(&self) -> bool {
        match self {
            Self::Nil => false,
            Self::Bool(flag) => *flag,
            Self::Int(number) | Self::Named(number, _) => *number != 0,
            Self::Float(number) => *number != 0.0,
            other => other.length() != Some(0),
        }
    }

    pub fn length(&self) -> Option<usize> {
        match self {
            Self::Text(text) => Some(text.len()),
            Self::List(items) => Some(items.len()),
            Self::Dict(members) => Some(members.borrow().len()),
            _ => None,
        }
    }

    pub fn whole(&self) -> Option<i64> {
        match *self {
            Self::Int(number) | Self::Named(number, _) => Some(number),
            Self::Float(number) if number.fract() == 0.0 && number.abs() <= EXACT as f64 => Some(number as i64),
            _ => None,
        }
    }

    /// Go's names for the kind and for the type.
    pub fn names(&self) -> (&'static str, &'static str) {
        match self {
            Self::Nil => ("invalid", "<nil>"),
            Self::Bool(_) => ("bool", "bool"),
            Self::Int(_) | Self::Named(..) => ("int", "int"),
            Self::Float(_) => ("float64", "float64"),
            Self::Text(_) => ("string", "string"),
            Self::List(_) => ("slice", "[]interface {}"),
            Self::Dict(_) => ("map", "map[string]interface {}"),
            Self::Time(_) => ("struct", "time.Time"),
            Self::Version(_) => ("ptr", "*semver.Version"),
        }
    }

    pub fn kind(&self) -> &'static str {
        self.names().0
    }

    pub fn type_name(&self) -> &'static str {
        self.names().1
    }

    pub fn order(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Named(left, _), _) => Self::Int(*left).order(other),
            (_, Self::Named(right, _)) => self.order(&Self::Int(*right)),
            (Self::Int(left), Self::Int(right)) => Some(left.cmp(right)),
            (Self::Int(left), Self::Float(right)) => (*left as f64).partial_cmp(right),
            (Self::Float(left), Self::Int(right)) => left.partial_cmp(&(*right as f64)),
            (Self::Float(left), Self::Float(right)) => left.partial_cmp(right),
            (Self::Text(left), Self::Text(right)) => Some(left.cmp(right)),
            _ => None,
        }
    }

    /// The members come in the order of their names, as Go writes them.
    pub fn to_json(&self) -> Json {
        match self {
            Self::Nil => Json::Null,
            Self::Bool(flag) => (*flag).into(),
            Self::Int(number) | Self::Named(number, _) => (*number).into(),
            Self::Float(number) => self.whole().map_or_else(|| (*number).into(), Json::from),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Dict(dict) => dict.borrow().iter().map(|(name, member)| (name.clone(), member.to_json())).collect(),
            Self::Time(time) => layout::format("2006-01-02T15:04:05.999999999Z07:00", time).into(),
            Self::Text(_) | Self::Version(_) => self.to_string().into(),
        }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Nil, Self::Nil) => true,
            (Self::Bool(left), Self::Bool(right)) => left == right,
            (Self::List(left), Self::List(right)) => left == right,
            (Self::Dict(left), Self::Dict(right)) => left == right,
            (Self::Time(left), Self::Time(right)) => left == right,
            (Self::Version(left), Self::Version(right)) => left == right,
            _ => self.order(other) == Some(Ordering::Equal),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => out.write_str("<nil>"),
            Self::Bool(flag) => flag.fmt(out),
            Self::Int(number) => number.fmt(out),
            Self::Float(number) => out.write_str(&float_text(*number)),
            Self::Text(text) | Self::Named(_, text) => text.fmt(out),
            Self::List(items) => write!(out, "[{}]", joined(items.iter(), " ")),
            Self::Dict(dict) => {
                let members = dict.borrow();
                let pairs = members.iter().map(|(name, member)| format!("{name}:{member}"));
                write!(out, "map[{}]", joined(pairs, " "))
            }
            Self::Time(time) => out.write_str(&layout::format(layout::PRINTED, time)),
            Self::Version(version) => version.fmt(out),
        }
    }
}

/// Go turns to an exponent at a million already, which spoils the ids and amounts in a body.
fn float_text(number: f64) -> String {
    let scientific = format!("{number:e}");
    let parts = scientific.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)));
    match parts {
        Some((digits, power @ (..-4 | 21..))) => format!("{digits}e{power:+03}"),
        _ => number.to_string(),
    }
}

pub fn joined(items: impl Iterator<Item = impl ToString>, separator: &str) -> String {
    items.map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

impl From<Json> for Value {
    fn from(json: Json) -> Self {
        match json {
            Json::Null => Self::Nil,
            Json::Bool(flag) => flag.into(),
            // Go reads every number as a float. One that would lose digits that way stays whole.
            Json::Number(number) => match number.as_i64() {
                Some(whole) if !(-EXACT..=EXACT).contains(&whole) => whole.into(),
                _ => number.as_f64().unwrap_or_default().into(),
            },
            Json::String(text) => text.into(),
            Json::Array(items) => items.into_iter().collect(),
            Json::Object(members) => Self::dict(members.into_iter().map(|(name, member)| (name, member.into()))),
        }
    }
}

impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

macro_rules! conversions {
    ($($from:ty => $variant:ident),*) => {
        $(impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

conversions!(bool => Bool, i8 => Int, i16 => Int, i32 => Int, i64 => Int, f64 => Float);
conversions!(String => Text, &str => Text, Zoned => Time, semver::Version => Version);
