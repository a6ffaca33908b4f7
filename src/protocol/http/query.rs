//! Reading and removing parameters and cookies, leaving the others byte for byte.

use std::borrow::Cow;

use http::{HeaderMap, header};
use serde_json::{Map, Value, json};

pub const MAX_PARAMETERS: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("The request is over the limit of {MAX_PARAMETERS} parameters")]
pub struct TooManyParameters;

pub fn parameter<'a>(query: &'a str, name: &str) -> Option<Cow<'a, str>> {
    form_urlencoded::parse(query.as_bytes()).find(|(found, _)| found == name).map(|(_, value)| value)
}

pub fn without_parameter(query: &str, name: &str) -> String {
    query.split('&').filter(|pair| parameter(pair, name).is_none()).collect::<Vec<_>>().join("&")
}

/// The values of all that some server takes for the parameter `name`.
pub fn values_like<'a>(query: &'a str, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
    let name = plain_name(name);
    let pairs = query.split(';').flat_map(|part| form_urlencoded::parse(part.as_bytes()));
    pairs.filter(move |(found, _)| plain_name(found) == name).map(|(_, value)| value)
}

pub fn is_name_like(name: &str, other: &str) -> bool {
    plain_name(name) == plain_name(other)
}

/// `query`, less every parameter that some server takes for one of those in `fixed`.
pub fn without_those_of(query: &str, fixed: &str) -> String {
    let names: Vec<_> = form_urlencoded::parse(fixed.as_bytes()).map(|(name, _)| name).collect();
    let is_free = |pair: &&str| names.iter().all(|name| values_like(pair, name).next().is_none());
    query.split('&').filter(is_free).collect::<Vec<_>>().join("&")
}

/// Servers variously ignore a name's case, take `a[]` and `a[0]` for `a`, and take a dot or a space for an underscore.
fn plain_name(name: &str) -> String {
    let name = name.split('\0').next().unwrap_or_default().trim_start();
    let name = match name.strip_suffix(']').and_then(|name| name.rsplit_once('[')) {
        Some((list, index)) if index.bytes().all(|byte| byte.is_ascii_digit()) => list,
        _ => name,
    };
    name.to_lowercase().replace(['.', ' '], "_")
}

/// Each cookie's name and value, with the text that they came from.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str, &str)> {
    let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    lines.flat_map(|line| line.split(';')).map(str::trim).map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        (name, value.trim_matches('"'), pair)
    })
}

/// The names and values of some queries or forms.
pub fn pairs<'a>(forms: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Pair<'a>>, TooManyParameters> {
    let pairs: Vec<_> = forms.into_iter().flat_map(form_urlencoded::parse).take(MAX_PARAMETERS + 1).collect();
    if pairs.len() > MAX_PARAMETERS { Err(TooManyParameters) } else { Ok(pairs) }
}

pub type Pair<'a> = (Cow<'a, str>, Cow<'a, str>);

/// Each name with the list of its values.
pub fn to_json<'a>(forms: impl IntoIterator<Item = &'a [u8]>) -> Result<Map<String, Value>, TooManyParameters> {
    let mut all = Map::new();
    for (name, value) in pairs(forms)? {
        if let Value::Array(values) = all.entry(name).or_insert(json!([])) {
            values.push(value.into());
        }
    }
    Ok(all)
}
