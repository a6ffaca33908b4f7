//! Writes and reads times by Go's layouts, which spell out one reference time.

use jiff::Zoned;
use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};

/// How Go prints a time.
pub const PRINTED: &str = "2006-01-02 15:04:05.999999999 -0700 MST";

const MONTHS: &str = "January February March April May June July August September October November December";
const WEEKDAYS: &str = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday";
const OFFSETS: [&str; 5] = ["07:00:00", "070000", "07:00", "0700", "07"];
/// Each with its `strftime` directive. Where one begins another, the longer is first.
const FIELDS: [(&str, &str); 23] = [
    ("January", "%B"),
    ("Jan", "%b"),
    ("Monday", "%A"),
    ("Mon", "%a"),
    ("MST", "%Z"),
    ("2006", "%Y"),
    ("002", "%j"),
    ("01", "%m"),
    ("02", "%d"),
    ("03", "%I"),
    ("04", "%M"),
    ("05", "%S"),
    ("06", "%y"),
    ("15", "%H"),
    ("1", "%-m"),
    ("2", "%-d"),
    ("__2", "%_j"),
    ("_2", "%e"),
    ("3", "%-I"),
    ("4", "%-M"),
    ("5", "%-S"),
    ("PM", "%p"),
    ("pm", "%P"),
];

enum Part {
    Field(&'static str),
    Offset,
    Fraction,
    Literal,
}

fn parts(mut layout: &str) -> impl Iterator<Item = (&str, Part)> {
    std::iter::from_fn(move || {
        let (length, part) = first_part(layout)?;
        let (text, rest) = layout.split_at(length);
        layout = rest;
        Some((text, part))
    })
}

fn first_part(layout: &str) -> Option<(usize, Part)> {
    let first = layout.chars().next()?;
    let rest = &layout[first.len_utf8()..];
    if let ('-' | 'Z', Some(offset)) = (first, OFFSETS.iter().find(|offset| rest.starts_with(**offset))) {
        return Some((1 + offset.len(), Part::Offset));
    }
    if matches!(first, '.' | ',') {
        let run = &rest[..count_digits(rest)];
        if !run.is_empty() && ['0', '9'].iter().any(|digit| run.trim_matches(*digit).is_empty()) {
            return Some((1 + run.len(), Part::Fraction));
        }
    }
    let is_field = |name: &str| match (name, layout.strip_prefix(name)) {
        ("Jan" | "Mon", Some(after)) => !after.starts_with(char::is_lowercase),
        ("_2", Some(after)) => !after.starts_with("006"),
        (_, after) => after.is_some(),
    };
    let field = FIELDS.iter().find(|(name, _)| is_field(name));
    Some(field.map_or((first.len_utf8(), Part::Literal), |(name, directive)| (name.len(), Part::Field(directive))))
}

fn count_digits(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

pub fn format(layout: &str, time: &Zoned) -> String {
    let written = parts(layout).map(|(text, part)| match part {
        Part::Field("%Z") if time.time_zone().iana_name().is_none() => write_offset("-0700", time.offset()),
        Part::Field(directive) => jiff::fmt::strtime::format(directive, time).unwrap_or_default(),
        Part::Offset => write_offset(text, time.offset()),
        Part::Fraction => write_fraction(text, time.subsec_nanosecond()),
        Part::Literal => text.to_owned(),
    });
    written.collect()
}

fn write_offset(shape: &str, offset: Offset) -> String {
    if shape.starts_with('Z') && offset.is_zero() {
        return "Z".into();
    }
    let sign = if offset.is_negative() { '-' } else { '+' };
    let colon = if shape.contains(':') { ":" } else { "" };
    let seconds = offset.seconds().abs();
    let mut text = format!("{sign}{:02}{colon}{:02}{colon}{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    text.truncate(shape.len());
    text
}

fn write_fraction(shape: &str, nanoseconds: i32) -> String {
    let mut text = format!("{}{nanoseconds:09}", &shape[..1]);
    text.truncate(shape.len());
    if shape.ends_with('9') { text.trim_end_matches('0').trim_end_matches(['.', ',']).into() } else { text }
}

/// Reads an offset such as `+02:00`, `-0330` or `+01`.
pub fn offset(text: &str) -> Option<Offset> {
    let digits = text.strip_prefix(['+', '-'])?.replace(':', "");
    if !matches!(digits.len(), 2 | 4 | 6) || count_digits(&digits) != digits.len() {
        return None;
    }
    let number: i32 = format!("{digits:0<6}").parse().ok()?;
    let seconds = number / 10_000 * 3600 + number / 100 % 100 * 60 + number % 100;
    Offset::from_seconds(if text.starts_with('-') { -seconds } else { seconds }).ok()
}

#[derive(Default)]
struct Reader<'a> {
    rest: &'a str,
    year: i16,
    month: Option<i16>,
    day: Option<i16>,
    day_of_year: Option<i16>,
    hour: i16,
    minute: i16,
    second: i16,
    nanosecond: i32,
    is_afternoon: Option<bool>,
    offset: Option<Offset>,
}

pub fn parse(layout: &str, text: &str) -> Option<Zoned> {
    let mut reader = Reader { rest: text, ..Reader::default() };
    let mut parts = parts(layout).peekable();
    while let Some((shape, part)) = parts.next() {
        match part {
            Part::Field(_) => reader.field(shape)?,
            Part::Offset => reader.offset(shape)?,
            Part::Fraction => reader.fraction(),
            Part::Literal => reader.rest = reader.rest.strip_prefix(shape)?,
        }
        // Seconds may have a fraction that the layout does not show.
        if matches!(shape, "05" | "5") && !matches!(parts.peek(), Some(("." | ",", _))) {
            reader.fraction();
        }
    }
    reader.finish()
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest;
        Some(taken)
    }

    fn number(&mut self, fewest: usize, most: usize) -> Option<i16> {
        let length = count_digits(self.rest).min(most);
        self.take(length).filter(|_| length >= fewest)?.parse().ok()
    }

    /// The place of a name among `names`, from one.
    fn name(&mut self, names: &str, is_short: bool) -> Option<i16> {
        let names = names.split(' ').map(|name| if is_short { &name[..3] } else { name });
        let is_next = |name: &str| self.rest.get(..name.len()).is_some_and(|next| next.eq_ignore_ascii_case(name));
        let (place, name) = (1..).zip(names).find(|(_, name)| is_next(name))?;
        self.take(name.len()).map(|_| place)
    }

    fn field(&mut self, shape: &str) -> Option<()> {
        if shape.starts_with('_') {
            self.rest = self.rest.trim_start_matches(' ');
        }
        let fewest = if shape.starts_with('0') { shape.len() } else { 1 };
        match shape {
            "2006" => self.year = self.number(4, 4)?,
            "06" => self.year = self.number(2, 2).map(|year| year + if year < 69 { 2000 } else { 1900 })?,
            "January" | "Jan" => self.month = Some(self.name(MONTHS, shape == "Jan")?),
            "01" | "1" => self.month = Some(self.number(fewest, 2)?),
            "02" | "2" | "_2" => self.day = Some(self.number(fewest, 2)?),
            "002" | "__2" => self.day_of_year = Some(self.number(fewest, 3)?),
            "15" => self.hour = self.number(1, 2)?,
            "03" | "3" => self.hour = self.number(fewest, 2).filter(|hour| *hour <= 12)?,
            "04" | "4" => self.minute = self.number(fewest, 2)?,
            "05" | "5" => self.second = self.number(fewest, 2)?,
            "PM" | "pm" => self.is_afternoon = Some(self.name("AM PM", false)? == 2),
            "Monday" | "Mon" => _ = self.name(WEEKDAYS, shape == "Mon")?,
            // A zone's abbreviation does not tell its offset.
            _ => {
                let length = self.rest.bytes().take_while(|c| c.is_ascii_alphanumeric() || b"+-".contains(c)).count();
                self.take(length.max(3))?;
            }
        }
        Some(())
    }

    fn offset(&mut self, shape: &str) -> Option<()> {
        match self.rest.strip_prefix('Z').filter(|_| shape.starts_with('Z')) {
            Some(rest) => self.rest = rest,
            None => self.offset = Some(offset(self.take(shape.len())?)?),
        }
        Some(())
    }

    fn fraction(&mut self) {
        let Some(rest) = self.rest.strip_prefix(['.', ',']).filter(|rest| count_digits(rest) > 0) else { return };
        let (digits, rest) = rest.split_at(count_digits(rest));
        self.nanosecond = format!("{digits:0<9.9}").parse().unwrap_or(0);
        self.rest = rest;
    }

    fn finish(self) -> Option<Zoned> {
        let mut date = Date::new(self.year, self.month.unwrap_or(1) as i8, self.day.unwrap_or(1) as i8).ok()?;
        if let Some(day) = self.day_of_year {
            date = date.with().day_of_year(day).build().ok()?;
        }
        let hour = match (self.is_afternoon, self.hour) {
            (Some(true), ..12) => self.hour + 12,
            (Some(false), 12) => 0,
            _ => self.hour,
        };
        let time = Time::new(hour as i8, self.minute as i8, self.second as i8, self.nanosecond).ok()?;
        let zone = self.offset.map_or(TimeZone::UTC, TimeZone::fixed);
        date.to_datetime(time).to_zoned(zone).ok().filter(|_| self.rest.is_empty())
    }
}
