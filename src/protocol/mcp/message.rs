//! JSON-RPC messages, written from parts that are JSON already.

use bytes::Bytes;

use super::object::{Object, quoted};

pub const METHOD_NOT_FOUND: i64 = -32601;
pub const INVALID_PARAMS: i64 = -32602;
pub const INTERNAL_ERROR: i64 = -32603;

pub fn request(id: &str, method: &str, params: &str) -> Bytes {
    [r#"{"jsonrpc":"2.0","id":"#, id, r#","method":"#, &quoted(method), r#","params":"#, params, "}"].concat().into()
}

pub fn notification(method: &str, params: &str) -> Bytes {
    [r#"{"jsonrpc":"2.0","method":"#, &quoted(method), r#","params":"#, params, "}"].concat().into()
}

pub fn result(id: &str, result: &str) -> Bytes {
    response(id, "result", result)
}

pub fn error(id: &str, code: i64, message: &str) -> Bytes {
    response(id, "error", &format!(r#"{{"code":{code},"message":{}}}"#, quoted(message)))
}

/// A result that a model gets to read, as it does not an error.
pub fn tool_error(id: &str, text: &str) -> Bytes {
    result(
        id,
        &format!(r#"{{"content":[{{"type":"text","text":{}}}],"isError":true,"resultType":"complete"}}"#, quoted(text)),
    )
}

/// For a line of stdio or of an event stream. JSON has line breaks only between its tokens.
pub fn on_one_line(json: &[u8]) -> Vec<u8> {
    let mut line = Vec::with_capacity(json.len() + 2);
    line.extend_from_slice(json);
    for at in memchr::memchr2_iter(b'\r', b'\n', json) {
        line[at] = b' ';
    }
    line
}

/// `outcome` is `result` or `error`.
pub fn response(id: &str, outcome: &str, json: &str) -> Bytes {
    [r#"{"jsonrpc":"2.0","id":"#, id, ",\"", outcome, "\":", json, "}"].concat().into()
}

/// One message, by what its members make it.
pub enum Message<'a> {
    Result(&'a str),
    Error(&'a str),
    Request { id: &'a str, method: String, params: &'a str },
    Notification { method: String, params: &'a str },
}

impl<'a> Message<'a> {
    pub fn of(object: &'a Object<'_>) -> Option<Self> {
        let member = |name| object.get(name).filter(|json| *json != "null");
        let Some(method) = object.text("method").map(String::from) else {
            return member("error").map(Self::Error).or(member("result").map(Self::Result));
        };
        let params = member("params").unwrap_or("{}");
        Some(match member("id") {
            Some(id) => Self::Request { id, method, params },
            None => Self::Notification { method, params },
        })
    }
}
