//! Dictionaries. `set`, `unset` and the merges change their first argument in place.

use std::rc::Rc;

use super::{Arguments, Family, Outcome};
use crate::plugin::template::value::{Dict, Value};

pub const FUNCTIONS: Family = &[
    ("dict", |a| {
        let member = |index: usize| (a.text(index), a.0.get(index + 1).cloned().unwrap_or_else(|| "".into()));
        Ok(Value::dict((0..a.0.len()).step_by(2).map(member)))
    }),
    ("get", |a| Ok(member(&a.dict(0)?, &a.text(1)).unwrap_or_else(|| "".into()))),
    ("hasKey", |a| Ok(member(&a.dict(0)?, &a.text(1)).is_some().into())),
    ("keys", |a| Ok(dicts(a, 0)?.iter().flat_map(|dict| dict.borrow().clone().into_keys()).collect())),
    ("values", |a| Ok(a.dict(0)?.borrow().values().cloned().collect())),
    ("pluck", |a| Ok(dicts(a, 1)?.iter().filter_map(|dict| member(dict, &a.text(0))).collect())),
    ("pick", |a| choose(a, true)),
    ("omit", |a| choose(a, false)),
    ("dig", dig),
    ("deepCopy mustDeepCopy", |a| Ok(deep_copy(a.any(0)))),
    ("merge mustMerge", |a| merge_all(a, false)),
    ("mergeOverwrite mustMergeOverwrite", |a| merge_all(a, true)),
    ("set", |a| {
        let Value::Dict(dict) = a.any(0) else { return Err("expected a dictionary".into()) };
        insert(dict, a.text(1), a.any(2).clone())?;
        Ok(a.any(0).clone())
    }),
    ("unset", |a| {
        let dict = a.dict(0)?;
        dict.borrow_mut().remove(&a.text(1));
        Ok(Value::Dict(dict))
    }),
];

fn member(dict: &Dict, name: &str) -> Option<Value> {
    dict.borrow().get(name).cloned()
}

fn dicts(a: Arguments, start: usize) -> Result<Vec<Dict>, String> {
    (start..a.0.len()).map(|index| a.dict(index)).collect()
}

fn choose(a: Arguments, is_kept: bool) -> Outcome {
    let mut members = a.dict(0)?.borrow().clone();
    members.retain(|name, _| a.from(1).contains(&name.as_str().into()) == is_kept);
    Ok(Value::dict(members))
}

fn dig(a: Arguments) -> Outcome {
    let [path @ .., fallback, start] = a.0 else { return Err("expected names, a default and a dictionary".into()) };
    let mut value = start.clone();
    for name in path {
        let Value::Dict(dict) = &value else { return Err("expected a dictionary".into()) };
        let Some(next) = member(dict, &name.to_string()) else { return Ok(fallback.clone()) };
        value = next;
    }
    Ok(value)
}

fn deep_copy(value: &Value) -> Value {
    match value {
        Value::List(items) => items.iter().map(deep_copy).collect(),
        Value::Dict(dict) => Value::dict(dict.borrow().iter().map(|(name, item)| (name.clone(), deep_copy(item)))),
        other => other.clone(),
    }
}

/// A dictionary within itself could be neither printed nor freed.
fn insert(dict: &Dict, name: String, value: Value) -> Result<(), String> {
    if holds(&value, dict) {
        return Err("a dictionary cannot hold itself".into());
    }
    dict.borrow_mut().insert(name, value);
    Ok(())
}

fn holds(value: &Value, sought: &Dict) -> bool {
    match value {
        Value::List(items) => items.iter().any(|item| holds(item, sought)),
        Value::Dict(dict) => Rc::ptr_eq(dict, sought) || dict.borrow().values().any(|item| holds(item, sought)),
        _ => false,
    }
}

fn merge_all(a: Arguments, overwrites: bool) -> Outcome {
    let target = a.dict(0)?;
    dicts(a, 1)?.iter().try_for_each(|source| merge(&target, source, overwrites))?;
    Ok(Value::Dict(target))
}

fn merge(target: &Dict, source: &Dict, overwrites: bool) -> Result<(), String> {
    // A copy, because the two may be one.
    let members = source.borrow().clone();
    for (name, new) in members {
        match (member(target, &name).unwrap_or_default(), new) {
            (Value::Dict(old), Value::Dict(new)) => merge(&old, &new, overwrites)?,
            (old, new) if overwrites || !old.is_true() && new != Value::Nil => insert(target, name, new)?,
            _ => {}
        }
    }
    Ok(())
}
