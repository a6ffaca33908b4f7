//! Conversions to numbers, arithmetic and counting.

use std::iter::successors;

use super::{Arguments, Family, MAX_ITEMS, Outcome, at_most};
use crate::plugin::template::value::{Value, joined};

pub const FUNCTIONS: Family = &[
    ("int int64", |a| Ok(a.int(0).into())),
    ("atoi", |a| Ok(Value::Int(a.text(0).parse().unwrap_or(0)))),
    ("toDecimal", |a| Ok(i64::from_str_radix(&a.text(0), 8).unwrap_or(0).into())),
    ("float64", |a| Ok(a.float(0).into())),
    ("add", |a| whole(a, i64::checked_add)),
    ("add1", |a| Ok(a.int(0).saturating_add(1).into())),
    ("sub", |a| whole(a, i64::checked_sub)),
    ("mul", |a| whole(a, i64::checked_mul)),
    ("div", |a| whole(a, i64::checked_div)),
    ("mod", |a| whole(a, i64::checked_rem)),
    ("max biggest", |a| whole(a, |left, right| Some(left.max(right)))),
    ("min", |a| whole(a, |left, right| Some(left.min(right)))),
    ("addf", |a| fractional(a, sum)),
    ("add1f", |a| Ok(sum(a.float(0), 1.0).into())),
    ("subf", |a| fractional(a, |left, right| sum(left, -right))),
    ("mulf", |a| fractional(a, |left, right| to_places(left * right, places(left) + places(right)))),
    ("divf", |a| fractional(a, quotient)),
    ("maxf", |a| fractional(a, f64::max)),
    ("minf", |a| fractional(a, f64::min)),
    ("floor", |a| Ok(a.float(0).floor().into())),
    ("ceil", |a| Ok(a.float(0).ceil().into())),
    ("round", round),
    ("until", |a| Ok(steps(0, a.int(0), a.int(0).signum())?.into_iter().collect())),
    ("untilStep", |a| Ok(steps(a.int(0), a.int(1), a.int(2))?.into_iter().collect())),
    ("seq", sequence),
];

pub fn to_float(value: &Value) -> f64 {
    match value {
        Value::Int(number) | Value::Named(number, _) => *number as f64,
        Value::Float(number) => *number,
        Value::Bool(flag) => f64::from(*flag),
        Value::Text(text) => text.parse().unwrap_or(0.0),
        _ => 0.0,
    }
}

pub fn to_int(value: &Value) -> i64 {
    match value {
        Value::Int(number) => *number,
        Value::Text(text) => literal(text).unwrap_or(0),
        other => to_float(other) as i64,
    }
}

/// Sprig reads text as Go source would have it, so `010` is eight.
fn literal(text: &str) -> Option<i64> {
    let whole = text.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
    let text = whole.map_or(text, |(whole, _)| whole).to_ascii_lowercase();
    let (sign, digits) = text.split_at(usize::from(text.starts_with(['-', '+'])));
    let prefixes = [("0x", 16), ("0b", 2), ("0o", 8), ("0", 8), ("", 10)];
    let (digits, radix) =
        prefixes.into_iter().find_map(|(prefix, radix)| Some((digits.strip_prefix(prefix)?, radix)))?;
    i64::from_str_radix(&format!("{sign}{digits}"), radix).ok()
}

fn whole(a: Arguments, step: fn(i64, i64) -> Option<i64>) -> Outcome {
    let result = a.from(1).iter().map(to_int).try_fold(a.int(0), step);
    Ok(result.ok_or("the result is not a number")?.into())
}

fn fractional(a: Arguments, step: fn(f64, f64) -> f64) -> Outcome {
    let result = a.from(1).iter().map(to_float).fold(a.float(0), step);
    result.is_finite().then(|| result.into()).ok_or_else(|| "the result is not a number".into())
}

fn places(number: f64) -> usize {
    number.to_string().split_once('.').map_or(0, |(_, fraction)| fraction.len())
}

/// Sprig reckons in decimals, where 0.1 and 0.2 make 0.3. Adding zero drops the sign of a negative zero.
fn to_places(number: f64, places: usize) -> f64 {
    format!("{number:.places$}").parse().unwrap_or(number) + 0.0
}

fn sum(left: f64, right: f64) -> f64 {
    to_places(left + right, places(left).max(places(right)))
}

fn quotient(left: f64, right: f64) -> f64 {
    let scale = 10_f64.powi(places(left).max(places(right)) as i32);
    to_places((left * scale).round() / (right * scale).round(), 16)
}

fn round(a: Arguments) -> Outcome {
    let scale = 10_f64.powf(a.float(1));
    let scaled = a.float(0) * scale;
    let threshold = a.0.get(2).map_or(0.5, to_float);
    let rounded = if scaled.fract() >= threshold { scaled.ceil() } else { scaled.floor() };
    Ok((rounded / scale).into())
}

fn steps(start: i64, end: i64, step: i64) -> Result<Vec<i64>, String> {
    let all = successors(Some(start), move |number| number.checked_add(step));
    let before_end = all.take_while(|number| step != 0 && end.cmp(number) == step.cmp(&0));
    let numbers: Vec<_> = before_end.take(MAX_ITEMS + 1).collect();
    at_most(MAX_ITEMS, numbers.len())?;
    Ok(numbers)
}

fn sequence(a: Arguments) -> Outcome {
    let (start, step, end) = match a.0.len() {
        1 => (1, None, a.int(0)),
        2 => (a.int(0), None, a.int(1)),
        3 => (a.int(0), Some(a.int(1)), a.int(2)),
        _ => return Ok("".into()),
    };
    let direction = if end < start { -1 } else { 1 };
    let numbers = steps(start, end.saturating_add(direction), step.unwrap_or(direction))?;
    Ok(joined(numbers.iter(), " ").into())
}
