//! What a JSON-RPC body asks for, read in the only way that every server would read it.

#[cfg(test)]
mod tests;

use std::cell::RefCell;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderMap;
use simd_json::{Buffers, Node, StaticNode};
use smallvec::SmallVec;

use super::{Kind, reads_as};

const MAX_DEPTH: usize = 128;
const MAX_BATCH: usize = 1000;
/// Bodies up to this size are parsed in buffers that the thread keeps.
const REUSED_BUFFER_SIZE: usize = 16 << 10;

/// The `id` that a refusal repeats. Null for a batch, and for a body that was not understood.
pub type RequestId = serde_json::Value;

#[derive(Debug, Default)]
pub struct RpcRequest {
    pub id: RequestId,
    /// A client's answers to the server ask for nothing, and are not among these.
    pub calls: SmallVec<[Call; 1]>,
}

#[derive(Debug, PartialEq)]
pub struct Call {
    pub method: String,
    /// The tools, prompts and resources that the call names.
    pub targets: SmallVec<[(Kind, String); 1]>,
    /// Set by [`RpcRequest::read_arguments`].
    pub arguments: Option<Box<serde_json::Value>>,
    has_id: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InvalidRequest {
    #[error("parse error")]
    Unparsable,
    #[error("parse error: the body is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("invalid request: a batch holds 1 to {MAX_BATCH} messages")]
    BatchSize,
    #[error("invalid request: {0}")]
    Invalid(&'static str),
    #[error("invalid request: the member '{0}' is repeated, or spelt in another letter case")]
    Ambiguous(&'static str),
    #[error("invalid request: {0}")]
    TwoReadings(String),
    #[error("missing required parameter: {0}")]
    MissingParameter(&'static str),
    #[error("invalid params: {0}")]
    InvalidParameter(&'static str),
    #[error("the {0} header does not match the body")]
    HeaderMismatch(&'static str),
}

impl InvalidRequest {
    pub fn code(&self) -> i32 {
        match self {
            InvalidRequest::Unparsable | InvalidRequest::TooDeep => -32700,
            InvalidRequest::BatchSize
            | InvalidRequest::Invalid(_)
            | InvalidRequest::Ambiguous(_)
            | InvalidRequest::TwoReadings(_) => -32600,
            InvalidRequest::MissingParameter(_) | InvalidRequest::InvalidParameter(_) => -32602,
            InvalidRequest::HeaderMismatch(_) => -32020,
        }
    }
}

thread_local! {
    static SCRATCH: RefCell<(Vec<u8>, Buffers)> = RefCell::new((Vec::new(), Buffers::with_max_depth(0, MAX_DEPTH)));
}

impl RpcRequest {
    pub fn parse(body: &[u8]) -> Result<Self, (RequestId, InvalidRequest)> {
        // simd-json unescapes in place, and the upstream must get the client's own bytes.
        if body.len() > REUSED_BUFFER_SIZE {
            return Self::parse_in_place(&mut body.to_vec(), &mut Buffers::with_max_depth(body.len(), MAX_DEPTH));
        }
        SCRATCH.with_borrow_mut(|(copy, buffers)| {
            body.clone_into(copy);
            Self::parse_in_place(copy, buffers)
        })
    }

    fn parse_in_place(body: &mut [u8], buffers: &mut Buffers) -> Result<Self, (RequestId, InvalidRequest)> {
        let tape = simd_json::to_tape_with_buffers(body, buffers).map_err(|error| match error.error() {
            simd_json::ErrorType::DepthLimitExceeded => (RequestId::Null, InvalidRequest::TooDeep),
            _ => (RequestId::Null, InvalidRequest::Unparsable),
        })?;
        let root = Json(&tape.0);
        let id = root.member("id").ok().flatten().map_or(RequestId::Null, Json::to_id);
        let calls = match root.0.first() {
            Some(Node::Array { len: 1..=MAX_BATCH, .. }) => {
                root.children().filter_map(|message| Call::read(message).transpose()).collect()
            }
            Some(Node::Array { .. }) => Err(InvalidRequest::BatchSize),
            _ => Call::read(root).map(|call| call.into_iter().collect()),
        };
        match calls {
            Ok(calls) => Ok(Self { id, calls }),
            Err(fault) => Err((id, fault)),
        }
    }

    /// Reads `body` again, this time into trees. Few calls need that.
    pub fn read_arguments(&mut self, body: &[u8]) -> Result<(), InvalidRequest> {
        let mut whole = crate::base::document::parse_strictly(body)
            .map_err(|error| InvalidRequest::TwoReadings(error.to_string()))?;
        let messages = match &mut whole {
            serde_json::Value::Array(batch) => batch.as_mut_slice(),
            single => std::slice::from_mut(single),
        };
        for (call, message) in
            self.calls.iter_mut().zip(messages.iter_mut().filter(|message| message["method"].is_string()))
        {
            if crate::base::document::has_lookalike(&message["params"], "arguments") {
                return Err(InvalidRequest::Ambiguous("arguments"));
            }
            call.arguments =
                Some(Box::new(message.pointer_mut("/params/arguments").map(std::mem::take).unwrap_or_default()));
        }
        Ok(())
    }

    /// Revision 2026-07-28 repeats the method and the name in headers, which something further on may route by.
    pub fn check_headers(&self, headers: &HeaderMap) -> Result<(), InvalidRequest> {
        for method in headers.get_all("mcp-method") {
            if self.calls.is_empty() || self.calls.iter().any(|call| *method != call.method) {
                return Err(InvalidRequest::HeaderMismatch("Mcp-Method"));
            }
        }
        for value in headers.get_all("mcp-name") {
            let encoded = value.as_bytes().strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?="));
            let decoded = encoded.map(|encoded| BASE64_STANDARD.decode(encoded).unwrap_or_default());
            let name = decoded.as_deref().unwrap_or(value.as_bytes());
            if self.calls.iter().flat_map(|call| &call.targets).any(|(_, target)| target.as_bytes() != name) {
                return Err(InvalidRequest::HeaderMismatch("Mcp-Name"));
            }
        }
        Ok(())
    }
}

impl Call {
    pub fn is_list(&self) -> bool {
        self.method.ends_with("/list")
    }

    pub fn is_notification(&self) -> bool {
        !self.has_id && self.method.starts_with("notifications/")
    }

    /// The primitive that the call runs or reads, as against one that it only mentions.
    pub fn used(&self) -> Option<(Kind, &str)> {
        let uses =
            ["tools/call", "prompts/get", "resources/read"].iter().any(|name| self.method.eq_ignore_ascii_case(name));
        self.targets.first().filter(|_| uses).map(|(kind, name)| (*kind, name.as_str()))
    }

    /// `None` for a client's answer to a request of the server.
    fn read(message: Json<'_>) -> Result<Option<Self>, InvalidRequest> {
        if message.member("jsonrpc")?.and_then(Json::text) != Some("2.0") {
            return Err(InvalidRequest::Invalid("expected an object with \"jsonrpc\": \"2.0\""));
        }
        let Some(method) = message.member("method")? else {
            let is_answer = message.member("result")?.or(message.member("error")?).is_some();
            return if is_answer {
                Ok(None)
            } else {
                Err(InvalidRequest::Invalid("expected a method, a result or an error"))
            };
        };
        let method = method.text().filter(|method| !method.is_empty() && method.bytes().all(|byte| byte > b' '));
        let method = method.ok_or(InvalidRequest::Invalid("expected the method's name"))?;
        let targets = Self::targets(method, message.member("params")?.unwrap_or(Json::ABSENT))?;
        Ok(Some(Self { method: method.to_owned(), targets, arguments: None, has_id: message.member("id")?.is_some() }))
    }

    fn targets(method: &str, params: Json<'_>) -> Result<SmallVec<[(Kind, String); 1]>, InvalidRequest> {
        let one = |kind, holder: Json<'_>, member| {
            let name = holder.member(member)?.and_then(Json::text).filter(|name| !name.is_empty());
            Ok(SmallVec::from_buf([(kind, name.ok_or(InvalidRequest::MissingParameter(member))?.to_owned())]))
        };
        let is = |name: &str| method.eq_ignore_ascii_case(name);
        if is("tools/call") {
            one(Kind::Tool, params, "name")
        } else if is("prompts/get") {
            one(Kind::Prompt, params, "name")
        } else if is("resources/read") || is("resources/subscribe") || is("resources/unsubscribe") {
            one(Kind::Resource, params, "uri")
        } else if is("completion/complete") {
            let reference = params.member("ref")?.ok_or(InvalidRequest::MissingParameter("ref"))?;
            match reference.member("type")?.and_then(Json::text) {
                Some("ref/prompt") => one(Kind::Prompt, reference, "name"),
                Some("ref/resource") => one(Kind::Resource, reference, "uri"),
                _ => Err(InvalidRequest::InvalidParameter("expected a ref of type ref/prompt or ref/resource")),
            }
        } else if is("subscriptions/listen") {
            let notifications = params.member("notifications")?.unwrap_or(Json::ABSENT);
            let uris = notifications.member("resourceSubscriptions")?.unwrap_or(Json::ABSENT);
            let not_uris = InvalidRequest::InvalidParameter("expected resourceSubscriptions to be a list of URIs");
            match uris.0.first() {
                None | Some(Node::Array { .. } | Node::Static(StaticNode::Null)) => {
                    let target = |uri: Json<'_>| Some((Kind::Resource, uri.text()?.to_owned()));
                    uris.children().map(target).collect::<Option<_>>().ok_or(not_uris)
                }
                Some(_) => Err(not_uris),
            }
        } else if method.starts_with("resources/") && params.member("uri")?.is_some() {
            // An extension's method, such as one that reads a directory.
            one(Kind::Resource, params, "uri")
        } else {
            Ok(SmallVec::new())
        }
    }
}

/// One value on simd-json's tape: its own node, then those of everything inside it.
#[derive(Clone, Copy)]
struct Json<'a>(&'a [Node<'a>]);

impl<'a> Json<'a> {
    const ABSENT: Self = Self(&[]);

    /// An array's items, or an object's keys and values in turn.
    fn children(self) -> impl Iterator<Item = Json<'a>> {
        let mut rest = self.0.get(1..).unwrap_or_default();
        std::iter::from_fn(move || {
            let inside = match rest.first()? {
                Node::Object { count, .. } | Node::Array { count, .. } => *count,
                _ => 0,
            };
            rest.split_off(..=inside).map(Json)
        })
    }

    /// The member `name`, provided that no other could be taken for it.
    fn member(self, name: &'static str) -> Result<Option<Json<'a>>, InvalidRequest> {
        if !matches!(self.0.first(), Some(Node::Object { .. })) {
            return Ok(None);
        }
        let mut children = self.children();
        let mut found = None;
        while let (Some(key), Some(value)) = (children.next().and_then(Json::text), children.next()) {
            if reads_as(key, name) && (key != name || found.replace(value).is_some()) {
                return Err(InvalidRequest::Ambiguous(name));
            }
        }
        Ok(found)
    }

    fn text(self) -> Option<&'a str> {
        if let Some(Node::String(text)) = self.0.first() { Some(text) } else { None }
    }

    fn to_id(self) -> RequestId {
        match self.0.first() {
            Some(Node::String(text)) => (*text).into(),
            Some(Node::Static(StaticNode::I64(number))) => (*number).into(),
            Some(Node::Static(StaticNode::U64(number))) => (*number).into(),
            Some(Node::Static(StaticNode::F64(number))) => (*number).into(),
            _ => RequestId::Null,
        }
    }
}
