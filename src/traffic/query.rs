//! Reading and removing parameters and cookies, leaving the others byte for byte.

use std::borrow::Cow;

use http::{HeaderMap, header};

pub fn parameter<'a>(query: &'a str, name: &str) -> Option<Cow<'a, str>> {
    form_urlencoded::parse(query.as_bytes()).find(|(found, _)| found == name).map(|(_, value)| value)
}

pub fn without_parameter(query: &str, name: &str) -> String {
    query.split('&').filter(|pair| parameter(pair, name).is_none()).collect::<Vec<_>>().join("&")
}

/// Each cookie's name and value, with the text that they came from.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str, &str)> {
    let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    lines.flat_map(|line| line.split(';')).map(str::trim).map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        (name, value.trim_matches('"'), pair)
    })
}
