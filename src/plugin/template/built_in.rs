//! The functions that Go's templates have of their own.

use std::cmp::Ordering;
use std::sync::Arc;

use gotmpl::Template;

use super::value::{Value, joined};
use crate::plugin::sprig::{Arguments, Family, Outcome, slice};

pub const FUNCTIONS: Family = &[
    ("not", |a| Ok((!a.any(0).is_true()).into())),
    ("eq", |a| Ok(equals_any(a)?.into())),
    ("ne", |a| Ok((!equals_any(a)?).into())),
    ("lt", |a| compare(a, Ordering::is_lt)),
    ("le", |a| compare(a, Ordering::is_le)),
    ("gt", |a| compare(a, Ordering::is_gt)),
    ("ge", |a| compare(a, Ordering::is_ge)),
    ("len", |a| Ok((a.any(0).length().ok_or("this has no length")? as i64).into())),
    ("index", |a| a.from(1).iter().try_fold(a.any(0).clone(), index)),
    ("slice", slice),
    ("call", |_| Err("this is not a function".into())),
    ("print", |a| Ok(print(a).into())),
    ("println", |a| Ok((joined(a.0.iter(), " ") + "\n").into())),
    ("printf", |a| printf(&a.text(0), a.from(1))),
    ("html", |a| escaped(a, gotmpl::html_escape)),
    ("js", |a| escaped(a, gotmpl::js_escape)),
    ("urlquery", |a| escaped(a, gotmpl::url_encode)),
];

fn equals_any(a: Arguments) -> Result<bool, String> {
    if a.0.len() < 2 {
        return Err("expected two arguments".into());
    }
    for other in a.from(1) {
        let is_equal = match (a.any(0), other) {
            (Value::Nil, _) | (_, Value::Nil) | (Value::Bool(_), Value::Bool(_)) | (Value::Time(_), Value::Time(_)) => {
                a.any(0) == other
            }
            (first, _) => order(first, other)?.is_eq(),
        };
        if is_equal {
            return Ok(true);
        }
    }
    Ok(false)
}

fn order(left: &Value, right: &Value) -> Result<Ordering, String> {
    left.order(right).ok_or_else(|| format!("cannot compare {} with {}", left.type_name(), right.type_name()))
}

fn compare(a: Arguments, holds: fn(Ordering) -> bool) -> Outcome {
    Ok(holds(order(a.any(0), a.any(1))?).into())
}

fn index(owner: Value, key: &Value) -> Outcome {
    let place = key.whole().and_then(|place| usize::try_from(place).ok());
    let found = match (&owner, key) {
        (Value::Dict(dict), Value::Text(name)) => Some(dict.borrow().get(&**name).cloned().unwrap_or_default()),
        (Value::List(items), _) => place.and_then(|place| items.get(place).cloned()),
        (Value::Text(text), _) => place.and_then(|place| text.bytes().nth(place)).map(|byte| i64::from(byte).into()),
        _ => None,
    };
    found.ok_or_else(|| format!("the {} has no such place", owner.type_name()))
}

fn print(a: Arguments) -> String {
    let mut out = String::new();
    let mut follows_text = true;
    for value in a.0 {
        let is_text = matches!(value, Value::Text(_));
        out += if follows_text || is_text { "" } else { " " };
        out += &value.to_string();
        follows_text = is_text;
    }
    out
}

fn escaped(a: Arguments, escape: fn(&str) -> String) -> Outcome {
    let text = if let [Value::Nil] = a.0 { "<no value>".into() } else { print(a) };
    Ok(escape(&text).into())
}

/// `gotmpl` offers its `printf` only to a template, so this writes one.
fn printf(format: &str, values: &[Value]) -> Outcome {
    thread_local!(static ENGINE: Template = Template::new("printf"));
    let mut verbs = verbs(format).into_iter();
    let values = values.iter().map(|value| for_engine(value, verbs.next().unwrap_or('v')));
    let all: Arc<[_]> = [gotmpl::Value::String(format.into())].into_iter().chain(values).collect();
    let places: String = (0..all.len()).map(|place| format!(" (index . {place})")).collect();
    let template = ENGINE.with(Template::clone).parse(&format!("{{{{printf{places}}}}}"));
    let text = template.and_then(|template| template.execute_to_string(&gotmpl::Value::List(all)));
    text.map(Value::from).map_err(|error| error.to_string())
}

/// What each argument is for, in turn.
fn verbs(format: &str) -> Vec<char> {
    let mut verbs = Vec::new();
    let mut is_open = false;
    for c in format.chars() {
        if is_open && (c.is_alphabetic() || c == '*') {
            verbs.push(c);
        }
        is_open = if c == '%' { !is_open } else { is_open && !c.is_alphabetic() };
    }
    verbs
}

/// A whole number from a body suits both `%d` and `%f`.
fn for_engine(value: &Value, verb: char) -> gotmpl::Value {
    match (value, value.whole()) {
        (Value::Nil, _) => gotmpl::Value::Nil,
        (Value::Bool(flag), _) => gotmpl::Value::Bool(*flag),
        (Value::Float(number), _) if "eEfFgG".contains(verb) => gotmpl::Value::Float(*number),
        (Value::Named(_, name), _) if "sqv".contains(verb) => gotmpl::Value::String((**name).into()),
        (_, Some(number)) => gotmpl::Value::Int(number),
        (Value::Float(number), None) => gotmpl::Value::Float(*number),
        (other, None) => gotmpl::Value::String(other.to_string().into()),
    }
}
