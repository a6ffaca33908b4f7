//! Reading and editing the headers of a request or of a response.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use pingora::http::{RequestHeader, ResponseHeader};
use serde_json::Value;

use crate::base::{document, outbound};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Anything that has headers.
pub trait Headers {
    fn unset(&mut self, name: &HeaderName);
    fn add(&mut self, name: HeaderName, value: HeaderValue);

    fn set(&mut self, name: HeaderName, value: HeaderValue) {
        self.unset(&name);
        self.add(name, value);
    }
}

impl Headers for HeaderMap {
    fn unset(&mut self, name: &HeaderName) {
        self.remove(name);
    }

    fn add(&mut self, name: HeaderName, value: HeaderValue) {
        self.append(name, value);
    }
}

impl Headers for ResponseHeader {
    /// Looks first, since Pingora's removal costs two lookups.
    fn unset(&mut self, name: &HeaderName) {
        if self.headers.contains_key(name) {
            self.remove_header(name);
        }
    }

    fn add(&mut self, name: HeaderName, value: HeaderValue) {
        let _ = self.append_header(name, value);
    }
}

/// For one request. The headers that frame the body are never touched.
#[derive(Debug, Clone, Default)]
pub struct HeaderEdit {
    removed: Vec<HeaderName>,
    added: Vec<(HeaderName, HeaderValue)>,
}

impl HeaderEdit {
    /// From a script's list of names, and its object of names and values.
    pub fn of_script(removed: &Value, set: &Value) -> Result<Self, &'static str> {
        outbound::check_header_count(set.as_object().map_or(0, serde_json::Map::len))?;
        let mut edit = Self::default();
        for name in removed.as_array().into_iter().flatten() {
            edit.remove(outbound::header_name(&document::as_text(name))?);
        }
        for (name, text) in set.as_object().into_iter().flatten() {
            edit.set(outbound::header_name(name)?, value(&document::as_text(text)));
        }
        Ok(edit)
    }

    pub fn remove(&mut self, name: HeaderName) {
        self.removed.extend((!is_framing(&name)).then_some(name));
    }

    pub fn set(&mut self, name: HeaderName, value: HeaderValue) {
        self.remove(name.clone());
        self.append(name, value);
    }

    pub fn append(&mut self, name: HeaderName, value: HeaderValue) {
        self.added.extend((!is_framing(&name)).then_some((name, value)));
    }

    /// Adds the changes of `later`, which stand where both have a header.
    pub fn follow_with(&mut self, later: &Self) {
        self.added.retain(|(name, _)| !later.removed.contains(name));
        self.removed.extend_from_slice(&later.removed);
        self.added.extend_from_slice(&later.added);
    }

    pub fn apply(&self, headers: &mut impl Headers) {
        for name in &self.removed {
            headers.unset(name);
        }
        for (name, value) in &self.added {
            headers.add(name.clone(), value.clone());
        }
    }
}

/// Of the names and the values.
pub fn size(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum()
}

/// In a request and in a response alike.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(name.as_str(), "keep-alive" | "proxy-authenticate" | "proxy-connection" | "upgrade")
}

pub fn is_framing(name: &HeaderName) -> bool {
    name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING
}

/// Any text as a header's value. Control characters are percent-encoded, so that it stays one header.
pub fn value(text: &str) -> HeaderValue {
    let encoded = || HeaderValue::from_str(&utf8_percent_encode(text, CONTROLS).to_string());
    HeaderValue::from_bytes(text.as_bytes()).or_else(|_| encoded()).unwrap_or(HeaderValue::from_static(""))
}

pub fn text(value: &HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into_owned()
}

/// As Go spells a name: `X-Request-Id`.
pub fn canonical(name: &HeaderName) -> String {
    let before = std::iter::once('-').chain(name.as_str().chars());
    name.as_str()
        .chars()
        .zip(before)
        .map(|(c, before)| if before == '-' { c.to_ascii_uppercase() } else { c })
        .collect()
}

/// Each canonical name with the list of its values.
pub fn to_json(headers: &HeaderMap) -> Value {
    headers.keys().map(|name| (canonical(name), headers.get_all(name).iter().map(text).collect::<Value>())).collect()
}

pub fn has_content_type(headers: &HeaderMap, prefix: &str) -> bool {
    let start = headers.get(header::CONTENT_TYPE).and_then(|value| value.as_bytes().get(..prefix.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

pub fn is_event_stream(headers: &HeaderMap) -> bool {
    has_content_type(headers, "text/event-stream")
}

/// In lower case, without parameters. Several `Content-Type` headers come out as one that matches nothing.
pub fn media_type(headers: &HeaderMap) -> String {
    let bare = |value| text(value).split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    headers.get_all(header::CONTENT_TYPE).iter().map(bare).collect::<Vec<_>>().join(", ")
}

pub fn connection_tokens(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    tokens(headers, header::CONNECTION)
}

pub fn connection_says(headers: &HeaderMap, word: &str) -> bool {
    connection_tokens(headers).any(|token| token.eq_ignore_ascii_case(word.as_bytes()))
}

/// The items of a header that is a list with commas.
pub fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let items = headers.get_all(name).into_iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// The host that a request is for, with its port if it names one.
pub fn host(request: &RequestHeader) -> &str {
    if let Some(authority) = request.uri.authority() {
        return authority.as_str();
    }
    request.headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default()
}

pub fn without_port(host: &str) -> &str {
    match host.rsplit_once(':') {
        Some((name, port)) if !port.contains(']') => name,
        _ => host,
    }
}
