//! Trimming, cutting, joining and quoting text. Lengths are in characters, so that none is cut in two.

use super::{Arguments, Family, MAX_TEXT, Outcome, at_most};
use crate::plugin::template::value::{Value, joined};

pub const FUNCTIONS: Family = &[
    ("hello", |_| Ok("Hello!".into())),
    ("trim", |a| Ok(a.text(0).trim().into())),
    ("trimAll trimall", |a| Ok(a.text(1).trim_matches(|c| a.text(0).contains(c)).into())),
    ("trimPrefix", |a| Ok(a.text(1).strip_prefix(&a.text(0)).unwrap_or(&a.text(1)).into())),
    ("trimSuffix", |a| Ok(a.text(1).strip_suffix(&a.text(0)).unwrap_or(&a.text(1)).into())),
    ("nospace", |a| Ok(a.text(0).replace(char::is_whitespace, "").into())),
    ("contains", |a| Ok(a.text(1).contains(&a.text(0)).into())),
    ("hasPrefix", |a| Ok(a.text(1).starts_with(&a.text(0)).into())),
    ("hasSuffix", |a| Ok(a.text(1).ends_with(&a.text(0)).into())),
    ("replace", |a| Ok(a.text(2).replace(&a.text(0), &a.text(1)).into())),
    ("repeat", |a| Ok(repeated(&a.text(1), a.count(0))?.into())),
    ("substr", |a| Ok(part(&a.text(2), a.count(0), a.limit(1)).into())),
    ("trunc", truncate),
    ("abbrev", |a| Ok(abbreviate(&a.text(1), a.count(0)).into())),
    ("abbrevboth", |a| Ok(abbreviate_both(&a.text(2), a.count(0), a.count(1)).into())),
    ("initials", |a| Ok(joined(a.text(0).split_whitespace().flat_map(|word| word.chars().next()), "").into())),
    ("wrap", |a| Ok(wrap(&a.text(1), a.count(0), false).join("\n").into())),
    ("wrapWith", |a| Ok(wrap(&a.text(2), a.count(0), true).join(&a.text(1)).into())),
    ("indent", |a| Ok(indent(a)?.into())),
    ("nindent", |a| Ok(format!("\n{}", indent(a)?).into())),
    ("plural", |a| Ok(a.text(usize::from(a.int(2) != 1)).into())),
    ("quote", |a| Ok(joined(present(a.0).map(|text| quote(&text)), " ").into())),
    ("squote", |a| Ok(joined(present(a.0).map(|text| format!("'{text}'")), " ").into())),
    ("cat", |a| Ok(joined(present(a.0), " ").into())),
    ("toString", |a| Ok(a.any(0).to_string().into())),
    ("toStrings", |a| Ok(texts(a.any(0)).into_iter().collect())),
    ("join", |a| Ok(texts(a.any(1)).join(&a.text(0)).into())),
    ("splitList", |a| Ok(split(&a.text(1), &a.text(0), usize::MAX).into_iter().collect())),
    ("split", |a| Ok(numbered(split(&a.text(1), &a.text(0), usize::MAX)))),
    ("splitn", |a| Ok(numbered(split(&a.text(2), &a.text(0), a.limit(1))))),
    ("sortAlpha", |a| {
        let mut texts = texts(a.any(0));
        texts.sort();
        Ok(texts.into_iter().collect())
    }),
];

fn present(values: &[Value]) -> impl Iterator<Item = String> {
    values.iter().filter(|value| !matches!(value, Value::Nil)).map(Value::to_string)
}

fn texts(value: &Value) -> Vec<String> {
    match value {
        Value::List(items) => present(items).collect(),
        single => present(std::slice::from_ref(single)).collect(),
    }
}

fn repeated(text: &str, count: usize) -> Result<String, String> {
    at_most(MAX_TEXT, text.len().saturating_mul(count))?;
    Ok(text.repeat(count))
}

fn part(text: &str, start: usize, end: usize) -> String {
    text.chars().take(end).skip(start).collect()
}

fn truncate(a: Arguments) -> Outcome {
    let text = a.text(1);
    let from_end = text.chars().count().saturating_sub(a.int(0).unsigned_abs() as usize);
    let start = if a.int(0) < 0 { from_end } else { 0 };
    Ok(part(&text, start, a.limit(0)).into())
}

fn abbreviate(text: &str, width: usize) -> String {
    if width < 4 || text.chars().count() <= width { text.into() } else { part(text, 0, width - 3) + "..." }
}

fn abbreviate_both(text: &str, start: usize, width: usize) -> String {
    let length = text.chars().count();
    if width < 4 || start > 0 && width < 7 || length <= width {
        return text.into();
    }
    match start.min(length - (width - 3)) {
        ..=4 => abbreviate(text, width),
        start => format!("...{}", abbreviate(&part(text, start, length), width - 3)),
    }
}

fn wrap(text: &str, width: usize, cuts_words: bool) -> Vec<String> {
    let width = width.max(1);
    let characters: Vec<_> = text.chars().collect();
    let mut rest = &characters[..];
    let mut lines = Vec::new();
    while rest.len() > width {
        let last_space = rest[..=width].iter().rposition(|c| *c == ' ');
        let (end, next) = match last_space.or_else(|| rest.iter().position(|c| *c == ' ' || cuts_words)) {
            _ if rest[0] == ' ' => (0, 1),
            _ if last_space.is_none() && cuts_words => (width, width),
            Some(space) => (space, space + 1),
            None => break,
        };
        lines.extend((end > 0).then(|| String::from_iter(&rest[..end])));
        rest = &rest[next..];
    }
    lines.push(String::from_iter(rest));
    lines
}

fn indent(a: Arguments) -> Result<String, String> {
    let text = a.text(1);
    let lines = text.split('\n');
    at_most(MAX_TEXT, lines.clone().count().saturating_mul(a.count(0)))?;
    let padding = " ".repeat(a.count(0));
    Ok(joined(lines.map(|line| format!("{padding}{line}")), "\n"))
}

/// Quotes as JSON does. Go's own `\x01` would break the documents that this is mostly used for.
fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn split<'a>(text: &'a str, separator: &str, limit: usize) -> Vec<&'a str> {
    if !separator.is_empty() {
        return text.splitn(limit, separator).collect();
    }
    text.splitn(limit.saturating_add(1), "").filter(|part| !part.is_empty() && limit > 0).collect()
}

fn numbered(parts: Vec<&str>) -> Value {
    Value::dict(parts.into_iter().enumerate().map(|(index, part)| (format!("_{index}"), part.into())))
}
