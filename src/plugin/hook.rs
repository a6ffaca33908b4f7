//! The one interface to a hook, whichever language it is in: what it is told, and what it can ask for.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode};
use serde_json::{Map, Value};

use super::Program;
use crate::protocol::http::headers::HeaderEdit;
use crate::refusal::{Custom, Refusal};

#[derive(Debug, Clone)]
pub struct Hook {
    pub api: Arc<HookApi>,
    pub runner: Runner,
    pub sees_session: bool,
}

#[derive(Debug, Clone)]
pub enum Runner {
    JavaScript(Program),
    /// A function of the plugin server. With `is_raw_only`, it is sent a body as bytes and not as text too.
    Grpc {
        name: String,
        is_raw_only: bool,
    },
}

/// What a hook is told of its API.
#[derive(Debug, Default)]
pub struct HookApi {
    pub id: String,
    pub org_id: String,
    pub config_data: Map<String, Value>,
    pub bundle_hash: String,
}

/// When a hook runs, in the order of a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Pre,
    Auth,
    PostAuth,
    /// A virtual endpoint, which always answers.
    Endpoint,
    Post,
    Response,
}

#[derive(Debug, Clone)]
pub struct HookRequest {
    pub method: Method,
    pub scheme: &'static str,
    /// The path, with the listen path, and the query.
    pub url: String,
    /// The same, as the client sent it.
    pub request_uri: String,
    /// With `Host`.
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub struct HookInput<'a> {
    pub stage: Stage,
    pub request: &'a HookRequest,
    /// With its policies applied.
    pub session: Option<&'a Value>,
    pub response: Option<&'a Response<Bytes>>,
}

#[derive(Default)]
pub struct HookOutput {
    pub changes: RequestChanges,
    /// Given in place of the upstream's response, or of the response so far.
    pub answer: Option<Result<Response<Bytes>, Refusal>>,
    /// The members of the session's metadata that have changed. Null removes one.
    pub meta: Map<String, Value>,
    pub identity: Option<Identity>,
}

/// Each is `None` or empty where the hook has left the request as it was.
#[derive(Default)]
pub struct RequestChanges {
    pub url: Option<String>,
    pub method: Option<Method>,
    pub body: Option<Bytes>,
    pub headers: HeaderEdit,
    pub removed_parameters: Vec<String>,
    pub added_parameters: Vec<(String, String)>,
}

/// Whom an authentication hook has let in.
pub struct Identity {
    /// What the session is counted under.
    pub token: Option<String>,
    pub session: Value,
}

/// A hook's own answer to a request, in either language.
pub(super) struct Overrides {
    pub status: StatusCode,
    pub headers: HeaderEdit,
    pub error: String,
    pub body: String,
    /// An error's text is sent as it is, and not as the message of one of the gateway's errors.
    pub is_verbatim: bool,
}

impl Overrides {
    pub fn into_answer(self) -> Result<Response<Bytes>, Refusal> {
        let text = if self.error.is_empty() { self.body } else { self.error };
        let mut response = Response::new(Bytes::from(text));
        *response.status_mut() = self.status;
        self.headers.apply(response.headers_mut());
        if self.status < StatusCode::BAD_REQUEST || self.is_verbatim {
            return Ok(response);
        }
        Err(Refusal::ByHook(Custom::of(response)))
    }
}

pub(super) fn status(code: i64) -> Result<StatusCode, &'static str> {
    let code = u16::try_from(code).ok().filter(|code| (200..600).contains(code));
    code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or("expected a status from 200 to 599")
}
