//! Lists. None of these changes the list that it is given.

use super::{Arguments, Family, Outcome};
use crate::plugin::template::value::Value;

pub const FUNCTIONS: Family = &[
    ("list tuple", |a| Ok(copy(a.0))),
    ("first mustFirst", |a| Ok(a.list(0)?.first().cloned().unwrap_or_default())),
    ("last mustLast", |a| Ok(a.list(0)?.last().cloned().unwrap_or_default())),
    ("rest mustRest", |a| Ok(copy(a.list(0)?.iter().skip(1)))),
    ("initial mustInitial", |a| Ok(copy(a.list(0)?.iter().rev().skip(1).rev()))),
    ("reverse mustReverse", |a| Ok(copy(a.list(0)?.iter().rev()))),
    ("append mustAppend push mustPush", |a| Ok(copy(a.list(0)?.iter().chain([a.any(1)])))),
    ("prepend mustPrepend", |a| Ok(copy([a.any(1)].into_iter().chain(a.list(0)?)))),
    ("compact mustCompact", |a| Ok(copy(a.list(0)?.iter().filter(|item| item.is_true())))),
    ("without mustWithout", |a| Ok(copy(a.list(0)?.iter().filter(|item| !a.from(1).contains(item))))),
    ("has mustHas", |a| Ok(a.list(1)?.contains(a.any(0)).into())),
    ("slice mustSlice", slice),
    ("concat", |a| {
        let lists = (0..a.0.len()).map(|index| a.list(index)).collect::<Result<Vec<_>, _>>()?;
        Ok(copy(lists.into_iter().flatten()))
    }),
    ("uniq mustUniq", |a| {
        let items = a.list(0)?;
        let firsts = items.iter().enumerate().filter(|(index, item)| !items[..*index].contains(item));
        Ok(copy(firsts.map(|(_, item)| item)))
    }),
    ("chunk mustChunk", |a| match a.count(0) {
        0 => Err("expected a size above zero".into()),
        size => Ok(a.list(1)?.chunks(size).map(copy).collect()),
    }),
];

fn copy<'a>(items: impl IntoIterator<Item = &'a Value>) -> Value {
    items.into_iter().cloned().collect()
}

/// Serves as Go's own `slice` too, which also cuts text.
pub fn slice(a: Arguments) -> Outcome {
    let start = if a.0.len() > 1 { a.limit(1) } else { 0 };
    let end = if a.0.len() > 2 { a.limit(2) } else { a.any(0).length().unwrap_or(0) };
    let part = match a.any(0) {
        Value::Text(text) => text.get(start..end).map(Value::from),
        Value::List(items) if items.is_empty() => Some(Value::Nil),
        _ => a.list(0)?.get(start..end).map(copy),
    };
    Ok(part.ok_or("the bounds are out of range")?)
}
