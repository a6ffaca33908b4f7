//! The HTTP request for one call of a tool. Whatever the arguments hold stays text in it.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::operation::{Location, Operation, Style};
use crate::base::document::as_text;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const MAX_QUERY_SIZE: usize = 32 << 10;
/// A name is repeated for each item below it, so a form can be far larger than its arguments.
const MAX_FORM_SIZE: usize = 16 << 20;

#[derive(Debug)]
pub struct RestCall {
    pub method: Method,
    pub path: String,
    pub query: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl RestCall {
    pub(super) fn of(operation: &Operation, arguments: &Value) -> Result<Self, String> {
        operation.schema.check(arguments)?;
        let mut path = operation.path.clone();
        let mut query = Pairs::within(MAX_QUERY_SIZE);
        let mut headers = HeaderMap::new();
        let mut body = Bytes::new();
        for input in &operation.inputs {
            let Some(given) = arguments.get(&input.argument) else { continue };
            let as_json = input.is_json.then(|| Value::String(given.to_string()));
            let value = as_json.as_ref().unwrap_or(given);
            let objection = |problem: &str| format!("{}: {problem}", input.argument);
            match &input.location {
                Location::Path(name) => {
                    path = path.replace(&format!("{{{name}}}"), &segment(value).map_err(objection)?)
                }
                _ if value.is_null() => {}
                Location::Query { name, style } => {
                    if matches!(style, Style::Exploded) && poses_as_a_parameter(value, operation) {
                        return Err(objection("a member has the name of another parameter"));
                    }
                    query.add(name, value, *style).map_err(objection)?;
                }
                Location::Header(name) => {
                    let text = HeaderValue::from_bytes(joined(value, ",").as_bytes());
                    headers.insert(name, text.map_err(|_| objection("expected text on one line"))?);
                }
                Location::Body { media_type, styles } => {
                    headers.insert(header::CONTENT_TYPE, media_type.clone());
                    let is_form = media_type.as_bytes().starts_with(b"application/x-www-form");
                    body = if is_form { form(value, styles).map_err(objection)? } else { as_text(value).into_owned() }
                        .into();
                }
            }
        }
        Ok(Self { method: operation.method.clone(), path, query: query.text, headers, body })
    }
}

/// A server may decode a path before it resolves its dot segments.
fn segment(value: &Value) -> Result<String, &'static str> {
    let text = joined(value, ",");
    let leaves = |part: &str| matches!(part.split(';').next(), Some("." | ".."));
    if text.is_empty() || text.split(['/', '\\']).any(leaves) {
        return Err("expected text that is not empty, and has no `.` or `..` as a segment");
    }
    let encoded = |part: &Value| utf8_percent_encode(&as_text(part), RESERVED).to_string();
    Ok(match value {
        Value::Array(items) => items.iter().map(encoded).collect::<Vec<_>>().join(","),
        _ => encoded(&text.into()),
    })
}

/// That would get around the other's schema, and any rule on it.
fn poses_as_a_parameter(value: &Value, operation: &Operation) -> bool {
    let is_member = |location: &Location| matches!(location, Location::Query { name, .. } if value.get(name).is_some());
    operation.inputs.iter().any(|input| is_member(&input.location))
}

fn joined(value: &Value, separator: &str) -> String {
    match value {
        Value::Array(items) => items.iter().map(as_text).collect::<Vec<_>>().join(separator),
        Value::Object(members) => {
            members.iter().flat_map(|(name, value)| [name.into(), as_text(value)]).collect::<Vec<_>>().join(separator)
        }
        scalar => as_text(scalar).into_owned(),
    }
}

fn form(value: &Value, styles: &std::collections::HashMap<String, Style>) -> Result<String, &'static str> {
    let mut pairs = Pairs::within(MAX_FORM_SIZE);
    for (name, member) in value.as_object().ok_or("expected an object")? {
        let is_flat =
            member.as_array().is_some_and(|items| !items.iter().any(|item| item.is_object() || item.is_array()));
        let usual = if is_flat { Style::Exploded } else { Style::Deep };
        pairs.add(name, member, styles.get(name).copied().unwrap_or(usual))?;
    }
    Ok(pairs.text)
}

/// A query or a form, as it is written.
struct Pairs {
    text: String,
    limit: usize,
}

impl Pairs {
    fn within(limit: usize) -> Self {
        Self { text: String::new(), limit }
    }

    fn add(&mut self, name: &str, value: &Value, style: Style) -> Result<(), &'static str> {
        match (style, value) {
            (_, Value::Null) => Ok(()),
            (Style::Joined(separator), _) => self.push(name, &joined(value, separator)),
            (Style::Exploded, Value::Array(items)) => items.iter().try_for_each(|item| self.push(name, &as_text(item))),
            (Style::Exploded, Value::Object(members)) => {
                members.iter().try_for_each(|(name, member)| self.push(name, &as_text(member)))
            }
            (Style::Deep, Value::Array(items)) => items
                .iter()
                .enumerate()
                .try_for_each(|(index, item)| self.add(&format!("{name}[{index}]"), item, style)),
            (Style::Deep, Value::Object(members)) => {
                members.iter().try_for_each(|(key, member)| self.add(&format!("{name}[{key}]"), member, style))
            }
            (_, scalar) => self.push(name, &as_text(scalar)),
        }
    }

    fn push(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        if !self.text.is_empty() {
            self.text.push('&');
        }
        self.text.extend(utf8_percent_encode(name, RESERVED).chain(["="]).chain(utf8_percent_encode(value, RESERVED)));
        if self.text.len() > self.limit { Err("it is too large to send") } else { Ok(()) }
    }
}
