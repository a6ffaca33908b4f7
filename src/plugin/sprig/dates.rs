//! Times. The local zone is UTC.

use jiff::tz::{Offset, TimeZone, TimeZoneDatabase};
use jiff::{SignedDuration, Span, Timestamp, Zoned};

use super::{Arguments, Family, Outcome, durations, layout};
use crate::plugin::template::value::Value;

const DAY: &str = "2006-01-02";
const RFC_3339: &str = "2006-01-02T15:04:05Z07:00";
/// The start of the year 1, which Go gives for a time that it cannot read.
const ZERO: Value = Value::Int(-62_135_596_800);

pub const FUNCTIONS: Family = &[
    ("now", |_| Ok(time(&Value::Nil)?.into())),
    ("date", |a| in_zone(&a.text(0), a.any(1), "UTC")),
    ("dateInZone date_in_zone", |a| in_zone(&a.text(0), a.any(1), &a.text(2))),
    ("htmlDate", |a| in_zone(DAY, a.any(0), "UTC")),
    ("htmlDateInZone", |a| in_zone(DAY, a.any(0), &a.text(1))),
    ("unixEpoch", |a| Ok(time(a.any(0))?.timestamp().as_second().to_string().into())),
    ("toDate", |a| Ok(layout::parse(&a.text(0), &a.text(1)).map_or_else(|| time(&ZERO), Ok)?.into())),
    ("mustToDate", |a| Ok(layout::parse(&a.text(0), &a.text(1)).ok_or("the text does not fit the layout")?.into())),
    ("dateModify date_modify", |a| modify(a).or_else(|_| Ok(a.any(1).clone()))),
    ("mustDateModify must_date_modify", modify),
    // Tyk gives these two to the templates of webhooks.
    ("as_rfc3339", |a| match a.any(0) {
        Value::Nil => Err("expected a time".into()),
        value => Ok(layout::format(RFC_3339, &time(value)?).into()),
    }),
    ("as_rfc3339_from_string", |a| {
        let time = layout::parse(layout::PRINTED, &a.text(0));
        Ok(time.map_or_else(|| a.text(0), |time| layout::format(RFC_3339, &time)).into())
    }),
];

pub fn method(time: &Zoned, name: &str, a: Arguments) -> Option<Value> {
    Some(match (name, a.any(0)) {
        ("Format", _) => layout::format(&a.text(0), time).into(),
        ("String", _) => layout::format(layout::PRINTED, time).into(),
        ("UTC" | "Local", _) => time.with_time_zone(TimeZone::UTC).into(),
        ("Unix", _) => time.timestamp().as_second().into(),
        ("UnixMilli", _) => time.timestamp().as_millisecond().into(),
        ("UnixMicro", _) => time.timestamp().as_microsecond().into(),
        ("UnixNano", _) => (time.timestamp().as_nanosecond() as i64).into(),
        ("Year", _) => time.year().into(),
        ("Month", _) => Value::Named(time.month().into(), layout::format("January", time).into()),
        ("Weekday", _) => {
            let number = time.weekday().to_sunday_zero_offset();
            Value::Named(number.into(), layout::format("Monday", time).into())
        }
        ("YearDay", _) => time.day_of_year().into(),
        ("Day", _) => time.day().into(),
        ("Hour", _) => time.hour().into(),
        ("Minute", _) => time.minute().into(),
        ("Second", _) => time.second().into(),
        ("Nanosecond", _) => time.subsec_nanosecond().into(),
        ("IsZero", _) => (ZERO == time.timestamp().as_second().into()).into(),
        ("Before", Value::Time(other)) => (*time < **other).into(),
        ("After", Value::Time(other)) => (*time > **other).into(),
        ("Equal", Value::Time(other)) => (*time == **other).into(),
        ("Add", _) => time.checked_add(SignedDuration::from_nanos(a.int(0))).ok()?.into(),
        ("AddDate", _) => add_date(time, a).ok()?.into(),
        _ => return None,
    })
}

/// Counts from the first of the month, because in Go a day past a month's end runs into the next.
fn add_date(time: &Zoned, a: Arguments) -> Result<Zoned, jiff::Error> {
    let month = time.first_of_month()?.checked_add(Span::new().try_years(a.int(0))?)?;
    let month = month.checked_add(Span::new().try_months(a.int(1))?)?;
    month.checked_add(Span::new().try_days(a.int(2).saturating_add(i64::from(time.day()) - 1))?)
}

/// Takes seconds since 1970 and RFC 3339 too, which is how a time comes in JSON.
pub fn time(value: &Value) -> Result<Zoned, String> {
    let seconds = match value {
        Value::Time(time) => return Ok(Zoned::clone(time)),
        Value::Nil => return Ok(Timestamp::now().to_zoned(TimeZone::UTC)),
        Value::Text(text) => match layout::parse(RFC_3339, text) {
            Some(time) => return Ok(time),
            None => text.parse().map_err(|_| "expected a time")?,
        },
        other => super::numbers::to_int(other),
    };
    Ok(Timestamp::from_second(seconds).map_err(|error| error.to_string())?.to_zoned(TimeZone::UTC))
}

/// As in Sprig, a zone that is not known is UTC.
fn in_zone(layout: &str, value: &Value, zone: &str) -> Outcome {
    let fixed = || layout::offset(zone).map(Offset::to_time_zone);
    let zone = TimeZoneDatabase::bundled().get(zone).ok().or_else(fixed).unwrap_or(TimeZone::UTC);
    Ok(layout::format(layout, &time(value)?.with_time_zone(zone)).into())
}

fn modify(a: Arguments) -> Outcome {
    let change = durations::parse(&a.text(0)).ok_or("expected a duration such as \"1h30m\"")?;
    Ok(time(a.any(1))?.checked_add(change).map_err(|error| error.to_string())?.into())
}
