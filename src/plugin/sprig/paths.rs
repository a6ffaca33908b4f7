//! Paths with slashes, and URLs.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::{Arguments, Family, Outcome};
use crate::plugin::template::value::Value;

const IN_FRAGMENT: &AsciiSet = &{
    let brackets = CONTROLS.add(b'<').add(b'>').add(b'[').add(b']').add(b'{').add(b'}');
    brackets.add(b' ').add(b'"').add(b'#').add(b'%').add(b'\'').add(b'\\').add(b'^').add(b'`').add(b'|')
};
const IN_PATH: &AsciiSet = &IN_FRAGMENT.add(b'?').add(b'!').add(b'(').add(b')').add(b'*');

pub const FUNCTIONS: Family = &[
    ("base", |a| Ok(base(&a.text(0)).into())),
    ("dir", |a| Ok(clean(a.text(0).trim_end_matches(|c| c != '/')).into())),
    ("clean", |a| Ok(clean(&a.text(0)).into())),
    ("ext", |a| Ok(extension(&a.text(0)).into())),
    ("isAbs", |a| Ok(a.text(0).starts_with('/').into())),
    ("urlParse", |a| Ok(parse_url(&a.text(0)))),
    ("urlJoin", join_url),
];

fn base(path: &str) -> &str {
    path.rsplit('/').find(|name| !name.is_empty()).unwrap_or(if path.is_empty() { "." } else { "/" })
}

fn extension(path: &str) -> &str {
    path.rfind('.').map(|dot| &path[dot..]).filter(|extension| !extension.contains('/')).unwrap_or_default()
}

fn clean(path: &str) -> String {
    let root = if path.starts_with('/') { "/" } else { "" };
    let mut names = Vec::new();
    for name in path.split('/').filter(|name| !matches!(*name, "" | ".")) {
        if name == ".." && names.last().is_some_and(|last| *last != "..") {
            names.pop();
        } else if name != ".." || root.is_empty() {
            names.push(name);
        }
    }
    if root.is_empty() && names.is_empty() { ".".into() } else { format!("{root}{}", names.join("/")) }
}

/// The `url` crate would refuse a relative URL, and tidy the others.
fn parse_url(url: &str) -> Value {
    let (url, fragment) = url.split_once('#').unwrap_or((url, ""));
    let (url, query) = url.split_once('?').unwrap_or((url, ""));
    let (scheme, rest) = url.split_once(':').filter(|(scheme, _)| !scheme.contains('/')).unwrap_or(("", url));
    let (authority, path, opaque) = match rest.strip_prefix("//") {
        Some(rest) => {
            let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            (authority, path, "")
        }
        None if scheme.is_empty() || rest.starts_with('/') => ("", rest, ""),
        None => ("", "", rest),
    };
    let (user, host) = authority.rsplit_once('@').unwrap_or(("", authority));
    let name = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(name, _)| name);
    let decoded = |text| Value::from(percent_decode_str(text).decode_utf8_lossy().as_ref());
    let parts = [
        ("scheme", scheme.to_lowercase().into()),
        ("userinfo", user.into()),
        ("host", host.into()),
        ("hostname", name.trim_matches(['[', ']']).into()),
        ("path", decoded(path)),
        ("opaque", opaque.into()),
        ("query", query.into()),
        ("fragment", decoded(fragment)),
    ];
    Value::dict(parts.map(|(name, part)| (name.to_owned(), part)))
}

fn join_url(a: Arguments) -> Outcome {
    let parts = a.dict(0)?;
    let part = |name: &str| parts.borrow().get(name).map(Value::to_string).unwrap_or_default();
    let marked = |before, text: String, after| if text.is_empty() { text } else { format!("{before}{text}{after}") };
    let scheme = marked("", part("scheme"), ":");
    let authority = marked("", part("userinfo"), "@") + &part("host");
    let path = utf8_percent_encode(&part("path"), IN_PATH).to_string();
    let place = match part("opaque") {
        opaque if !opaque.is_empty() => opaque,
        _ if authority.is_empty() && scheme.is_empty() => path,
        _ if authority.is_empty() || path.starts_with('/') => marked("//", authority + &path, ""),
        _ => format!("//{authority}{}", marked("/", path, "")),
    };
    let fragment = utf8_percent_encode(&part("fragment"), IN_FRAGMENT).to_string();
    Ok([scheme, place, marked("?", part("query"), ""), marked("#", fragment, "")].concat().into())
}
