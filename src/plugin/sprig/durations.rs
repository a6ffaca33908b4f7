//! Lengths of time, as Go writes them.

use jiff::{SignedDuration, Timestamp};

use super::{Arguments, Family, Outcome, dates};
use crate::plugin::template::value::Value;

const DAY: u64 = 86_400;

pub const FUNCTIONS: Family = &[
    ("duration", |a| Ok(written(a.int(0)).into())),
    ("ago", |a| Ok(written(since(a)?.as_secs_f64().round() as i64).into())),
    ("durationRound", largest_unit),
];

pub fn parse(text: &str) -> Option<SignedDuration> {
    let mut rest = text.strip_prefix(['-', '+']).unwrap_or(text);
    let is_number = |c: char| c.is_ascii_digit() || c == '.';
    let mut total = 0_i64;
    if rest == "0" {
        return Some(SignedDuration::ZERO);
    }
    loop {
        let (number, after) = rest.split_at(rest.find(|c| !is_number(c))?);
        let (unit, after) = after.split_at(after.find(is_number).unwrap_or(after.len()));
        let nanoseconds = match unit {
            "ns" => 1.0,
            "us" | "µs" | "μs" => 1e3,
            "ms" => 1e6,
            "s" => 1e9,
            "m" => 6e10,
            "h" => 36e11,
            _ => return None,
        };
        let part = number.parse::<f64>().ok()? * nanoseconds;
        total = total.checked_add((part.round() as i128).try_into().ok()?)?;
        rest = after;
        if rest.is_empty() {
            return Some(SignedDuration::from_nanos(if text.starts_with('-') { -total } else { total }));
        }
    }
}

fn since(a: Arguments) -> Result<SignedDuration, String> {
    Ok(Timestamp::now().duration_since(dates::time(a.any(0))?.timestamp()))
}

fn written(seconds: i64) -> String {
    let sign = if seconds < 0 { "-" } else { "" };
    let seconds = seconds.unsigned_abs();
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, 0, seconds) => format!("{sign}{seconds}s"),
        (0, minutes, seconds) => format!("{sign}{minutes}m{seconds}s"),
        (hours, minutes, seconds) => format!("{sign}{hours}h{minutes}m{seconds}s"),
    }
}

fn largest_unit(a: Arguments) -> Outcome {
    let duration = match a.any(0) {
        Value::Text(text) => parse(text).unwrap_or_default(),
        Value::Time(_) => since(a)?,
        _ => SignedDuration::from_nanos(a.int(0)),
    };
    let duration = duration.unsigned_abs();
    let units = [(365 * DAY, "y"), (30 * DAY, "mo"), (DAY, "d"), (3600, "h"), (60, "m"), (1, "s")];
    let unit = units.into_iter().find(|(seconds, _)| duration.as_secs_f64() > *seconds as f64);
    Ok(unit.map_or("0s".into(), |(seconds, name)| format!("{}{name}", duration.as_secs() / seconds).into()))
}
