//! What a JSON-RPC body asks for, read in the only way that every server would read it.

#[cfg(test)]
mod tests;

use std::ops::Range;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderMap;
use smallvec::SmallVec;

use super::Kind;
use super::json::{Json, Member};
use crate::base::document::{self, Extent};

const MAX_DEPTH: usize = 128;
const MAX_BATCH: usize = 1000;
/// Of a method, a tool, a prompt, a task or a resource's URI.
pub const MAX_NAME_LENGTH: usize = 16 << 10;
/// How many of those one request may name.
const MAX_NAMES: usize = 10_000;
const MAX_NAMES_SIZE: usize = 1 << 20;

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
    /// The ids of the tasks that it asks about.
    pub tasks: Vec<String>,
    /// It asks for a task, or tells the server that it may answer with one.
    pub may_start_task: bool,
    /// Set by [`RpcRequest::read_arguments`].
    pub arguments: Option<Box<serde_json::Value>>,
    /// Where in the body they are. Empty when there are none, and `None` when that depends on the reader.
    arguments_at: Option<Range<usize>>,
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
    #[error(
        "invalid params: a request holds at most {MAX_NAMES} names, of at most {MAX_NAME_LENGTH} bytes each and {MAX_NAMES_SIZE} in all"
    )]
    NamesTooLarge,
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
            InvalidRequest::MissingParameter(_)
            | InvalidRequest::InvalidParameter(_)
            | InvalidRequest::NamesTooLarge => -32602,
            InvalidRequest::HeaderMismatch(_) => -32020,
        }
    }
}

impl RpcRequest {
    pub fn parse(body: &[u8]) -> Result<Self, (RequestId, InvalidRequest)> {
        let text = str::from_utf8(body).map_err(|_| (RequestId::Null, InvalidRequest::Unparsable))?;
        if memchr::memchr2_iter(b'[', b'{', body).nth(MAX_DEPTH).is_some() && Extent::of(body).depth > MAX_DEPTH {
            return Err((RequestId::Null, InvalidRequest::TooDeep));
        }
        let mut request = Self::default();
        match request.read(Json(text.trim_start_matches([' ', '\t', '\r', '\n'])), body) {
            Ok(()) if request.names_size() > MAX_NAMES_SIZE => Err((request.id, InvalidRequest::NamesTooLarge)),
            Ok(()) => Ok(request),
            Err(fault) => Err((request.id, fault)),
        }
    }

    fn read(&mut self, root: Json<'_>, body: &[u8]) -> Result<(), InvalidRequest> {
        if !root.0.starts_with('[') {
            let message = Message::read(root)?;
            self.id = message.id();
            self.calls.extend(Call::read(&message, body)?);
            return Ok(());
        }
        let batch = root.items(MAX_BATCH).ok_or(InvalidRequest::Unparsable)?;
        if !(1..=MAX_BATCH).contains(&batch.len()) {
            return Err(InvalidRequest::BatchSize);
        }
        let mut names = 0;
        for message in batch {
            let Some(call) = Call::read(&Message::read(message)?, body)? else { continue };
            names += call.targets.len() + call.tasks.len();
            if names > MAX_NAMES {
                return Err(InvalidRequest::NamesTooLarge);
            }
            self.calls.push(call);
        }
        Ok(())
    }

    /// Builds a tree of the arguments of each call that `is_wanted`. Few calls need that.
    pub fn read_arguments(&mut self, body: &[u8], is_wanted: impl Fn(&Call) -> bool) -> Result<(), InvalidRequest> {
        let unreadable = |error: &dyn std::error::Error| InvalidRequest::TwoReadings(error.to_string());
        if self.calls.iter().any(&is_wanted) {
            document::check_values(body, document::MAX_VALUES).map_err(|error| unreadable(&error))?;
        }
        for call in self.calls.iter_mut().filter(|call| is_wanted(call)) {
            let arguments = document::parse_strictly(call.arguments_in(body)?).map_err(|error| unreadable(&error))?;
            call.arguments = Some(Box::new(arguments));
        }
        Ok(())
    }

    /// The bytes of all its methods and names, which is what judging it costs.
    pub fn names_size(&self) -> usize {
        let size = |call: &Call| call.method.len() + call.targets.iter().map(|(_, name)| name.len()).sum::<usize>();
        self.calls.iter().map(size).sum()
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

    pub fn lists_tasks(&self) -> bool {
        self.method.eq_ignore_ascii_case("tasks/list")
    }

    pub fn subscribes_by_listening(&self) -> bool {
        !self.targets.is_empty() && self.method.eq_ignore_ascii_case("subscriptions/listen")
    }

    /// The primitive that the call runs or reads, as against one that it only mentions.
    pub fn used(&self) -> Option<(Kind, &str)> {
        let uses =
            ["tools/call", "prompts/get", "resources/read"].iter().any(|name| self.method.eq_ignore_ascii_case(name));
        self.targets.first().filter(|_| uses).map(|(kind, name)| (*kind, name.as_str()))
    }

    /// The tool that the call runs.
    pub fn tool(&self) -> Option<&str> {
        self.used().filter(|(kind, _)| *kind == Kind::Tool).map(|(_, name)| name)
    }

    /// The text of the arguments, in the `body` that the call was read from.
    pub fn arguments_in<'a>(&self, body: &'a [u8]) -> Result<&'a [u8], InvalidRequest> {
        let text = self
            .arguments_at
            .clone()
            .and_then(|range| body.get(range))
            .ok_or(InvalidRequest::Ambiguous("arguments"))?;
        Ok(if text.is_empty() { b"null" } else { text })
    }

    /// `None` for a client's answer to a request of the server.
    fn read(message: &Message<'_>, body: &[u8]) -> Result<Option<Self>, InvalidRequest> {
        if message.jsonrpc.get()?.and_then(Json::text).as_deref() != Some("2.0") {
            return Err(InvalidRequest::Invalid("expected an object with \"jsonrpc\": \"2.0\""));
        }
        let Some(method) = message.method.get()? else {
            let is_answer = message.result.get()?.or(message.error.get()?).is_some();
            return if is_answer {
                Ok(None)
            } else {
                Err(InvalidRequest::Invalid("expected a method, a result or an error"))
            };
        };
        let method = name_in(method)?.filter(|method| !method.is_empty() && method.bytes().all(|byte| byte > b' '));
        let method = method.ok_or(InvalidRequest::Invalid("expected the method's name"))?;
        let params = Params::read(message.params.or_null()?)?;
        let arguments_at = match params.arguments {
            Member::Absent => Some(0..0),
            Member::Present(Json(text)) => {
                let start = text.as_ptr().addr() - body.as_ptr().addr();
                Some(start..start + text.len())
            }
            Member::Ambiguous(_) => None,
        };
        Ok(Some(Self {
            targets: params.targets(&method)?,
            tasks: params.tasks(&method)?,
            may_start_task: params.may_start_task() && !is_in_family(&method, "tasks/"),
            method,
            arguments: None,
            arguments_at,
            has_id: message.id.get()?.is_some(),
        }))
    }
}

/// The members of one message that anything depends on.
struct Message<'a> {
    jsonrpc: Member<'a>,
    id: Member<'a>,
    method: Member<'a>,
    params: Member<'a>,
    result: Member<'a>,
    error: Member<'a>,
}

impl<'a> Message<'a> {
    fn read(message: Json<'a>) -> Result<Self, InvalidRequest> {
        let [jsonrpc, id, method, params, result, error] =
            members(message, ["jsonrpc", "id", "method", "params", "result", "error"])?;
        Ok(Self { jsonrpc, id, method, params, result, error })
    }

    fn id(&self) -> RequestId {
        match self.id {
            Member::Present(Json(id)) if !id.starts_with(['[', '{', 't', 'f']) => {
                serde_json::from_str(id).unwrap_or_default()
            }
            _ => RequestId::Null,
        }
    }
}

struct Params<'a> {
    name: Member<'a>,
    uri: Member<'a>,
    reference: Member<'a>,
    notifications: Member<'a>,
    arguments: Member<'a>,
    task: Member<'a>,
    task_id: Member<'a>,
    meta: Member<'a>,
}

impl<'a> Params<'a> {
    fn read(params: Json<'a>) -> Result<Self, InvalidRequest> {
        let [name, uri, reference, notifications, arguments, task, task_id, meta] =
            members(params, ["name", "uri", "ref", "notifications", "arguments", "task", "taskId", "_meta"])?;
        Ok(Self { name, uri, reference, notifications, arguments, task, task_id, meta })
    }

    fn may_start_task(&self) -> bool {
        let has_extension = match self.meta {
            Member::Absent => false,
            Member::Present(Json(meta)) => meta.contains("/tasks") || meta.contains("\\u"),
            Member::Ambiguous(_) => true,
        };
        has_extension || !matches!(self.task, Member::Absent)
    }

    fn tasks(&self, method: &str) -> Result<Vec<String>, InvalidRequest> {
        if method.eq_ignore_ascii_case("subscriptions/listen") {
            let [ids] = members(self.notifications.or_null()?, ["taskIds"])?;
            return ids.names("expected taskIds to be a list of ids");
        }
        let asks_about_one = is_in_family(method, "tasks/") && self.task_id.get()?.is_some();
        Ok(if asks_about_one { vec![self.task_id.name("taskId")?] } else { Vec::new() })
    }

    fn targets(&self, method: &str) -> Result<SmallVec<[(Kind, String); 1]>, InvalidRequest> {
        let is = |name: &str| method.eq_ignore_ascii_case(name);
        let target = if is("tools/call") {
            (Kind::Tool, self.name.name("name")?)
        } else if is("prompts/get") {
            (Kind::Prompt, self.name.name("name")?)
        } else if is("resources/read") || is("resources/subscribe") || is("resources/unsubscribe") {
            (Kind::Resource, self.uri.name("uri")?)
        } else if is("completion/complete") {
            let reference = self.reference.get()?.ok_or(InvalidRequest::MissingParameter("ref"))?;
            let [kind, name, uri] = members(reference, ["type", "name", "uri"])?;
            match kind.get()?.and_then(Json::text).as_deref() {
                Some("ref/prompt") => (Kind::Prompt, name.name("name")?),
                Some("ref/resource") => (Kind::Resource, uri.name("uri")?),
                _ => return Err(InvalidRequest::InvalidParameter("expected a ref of type ref/prompt or ref/resource")),
            }
        } else if is("subscriptions/listen") {
            let [uris] = members(self.notifications.or_null()?, ["resourceSubscriptions"])?;
            let uris = uris.names("expected resourceSubscriptions to be a list of URIs")?;
            return Ok(uris.into_iter().map(|uri| (Kind::Resource, uri)).collect());
        } else if is_in_family(method, "resources/") && self.uri.get()?.is_some() {
            // An extension's method, such as one that reads a directory.
            (Kind::Resource, self.uri.name("uri")?)
        } else {
            return Ok(SmallVec::new());
        };
        Ok(SmallVec::from_buf([target]))
    }
}

impl<'a> Member<'a> {
    fn get(self) -> Result<Option<Json<'a>>, InvalidRequest> {
        match self {
            Self::Absent => Ok(None),
            Self::Present(value) => Ok(Some(value)),
            Self::Ambiguous(name) => Err(InvalidRequest::Ambiguous(name)),
        }
    }

    fn or_null(self) -> Result<Json<'a>, InvalidRequest> {
        Ok(self.get()?.unwrap_or(Json::NULL))
    }

    fn name(self, member: &'static str) -> Result<String, InvalidRequest> {
        name_in(self.or_null()?)?.filter(|name| !name.is_empty()).ok_or(InvalidRequest::MissingParameter(member))
    }

    fn names(self, expected: &'static str) -> Result<Vec<String>, InvalidRequest> {
        let items = match self.or_null()? {
            Json("null") => Vec::new(),
            list => list.items(MAX_NAMES).ok_or(InvalidRequest::InvalidParameter(expected))?,
        };
        if items.len() > MAX_NAMES {
            return Err(InvalidRequest::NamesTooLarge);
        }
        items.into_iter().map(|item| name_in(item)?.ok_or(InvalidRequest::InvalidParameter(expected))).collect()
    }
}

fn members<'a, const N: usize>(object: Json<'a>, names: [&'static str; N]) -> Result<[Member<'a>; N], InvalidRequest> {
    object.members(names).ok_or(InvalidRequest::Unparsable)
}

/// `None` for what is not text.
fn name_in(value: Json<'_>) -> Result<Option<String>, InvalidRequest> {
    match value.text() {
        Some(name) if name.len() > MAX_NAME_LENGTH => Err(InvalidRequest::NamesTooLarge),
        name => Ok(name.map(String::from)),
    }
}

fn is_in_family(method: &str, prefix: &str) -> bool {
    method.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}
