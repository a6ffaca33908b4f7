//! Every way to say no, and the one function that says it.

mod custom;
mod denial;
mod not_approved;

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use serde_json::{Value, json};

use crate::base::clock;
use crate::base::panic::Panicked;
use crate::limits::{Exceeded, LimitKind};
use crate::protocol::graphql;
use crate::protocol::http::body::BodyError;
use crate::protocol::http::path::InvalidPath;
use crate::protocol::http::query::TooManyParameters;
use crate::protocol::mcp::filter::Unreadable;
use crate::protocol::mcp::{InvalidRequest, Kind};
use crate::store::Unavailable;
pub use custom::Custom;
pub use denial::Denial;
pub use not_approved::NotApproved;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{}", self.terms().message)]
pub enum Refusal {
    NoRoute,
    BadRequest(Cow<'static, str>),
    HeaderTooLarge {
        limit: usize,
    },
    BodyTooLarge {
        limit: u64,
    },
    BodyTooSlow,
    UnsupportedBody(&'static str),
    TooManyConnections {
        limit: usize,
    },
    TooManyBodies {
        limit: usize,
    },
    MethodNotAllowed,
    AddressForbidden,
    OriginForbidden,
    ApiExpired,
    VersionMissing,
    VersionUnknown,
    VersionExpired,
    OverSizeLimit,
    /// The request does not meet a schema. The definition chooses the status.
    Invalid(StatusCode, String),
    Credential(Denial),
    ProviderDown,
    EndpointForbidden,
    UpgradeForbidden,

    MissingKey,
    UnknownKey,
    /// The key exists, but it or its policies cannot be enforced.
    UnusableKey,
    NoAccess,
    KeyInactive,
    KeyExpired,
    UrlForbidden,
    /// A server needs this value from the caller's key.
    MissingKeyValue(String),
    OrgInactive,
    Limit(Exceeded),

    JsonRpc(InvalidRequest),
    NotAvailable {
        kind: Kind,
        name: String,
    },

    Arguments {
        tool: String,
        objection: String,
    },
    NotApproved(NotApproved),
    TooManyWaiting {
        limit: usize,
    },
    UnknownMcpSession,
    UnknownMcpTask,
    Graphql(graphql::Fault),
    LoopTooDeep {
        limit: usize,
    },
    NoLoopTarget,
    ScriptFailed,
    ScriptsBusy,
    PluginFailed,
    /// Its text is the error's message.
    ByHook(Box<Custom>),
    /// It is sent as it is: an authentication hook's own answer, or what stands in for an upstream's error.
    Verbatim(Box<Custom>),
    BreakerOpen,
    NoTarget,
    StoreDown,
    UpstreamUnresolved,
    UpstreamFailed,
    /// The reason is for the log, and not for the caller.
    UpstreamTls(&'static str),
    UpstreamTimeout,
    /// A server of `sluice.yaml`, and what went wrong with it in plain words.
    ServerFailed {
        server: String,
        reason: String,
    },
    UnreadableResponse(Unreadable),
    /// A response that a transform or a batch needs whole cannot be.
    NotHeld(&'static str),
    Internal,
}

pub struct Terms {
    pub status: StatusCode,
    /// The label in metrics and logs.
    pub cause: &'static str,
    pub message: Cow<'static, str>,
}

/// The form that the caller expects errors in.
#[derive(Clone, Copy)]
pub enum Style<'a> {
    Plain,
    /// Revision 2026-07-28 of MCP has retired the code -32002.
    JsonRpc {
        id: &'a Value,
        is_2026: bool,
    },
}

impl From<Exceeded> for Refusal {
    fn from(exceeded: Exceeded) -> Self {
        Self::Limit(exceeded)
    }
}

impl From<Unavailable> for Refusal {
    fn from(_: Unavailable) -> Self {
        Self::StoreDown
    }
}

impl From<InvalidRequest> for Refusal {
    fn from(fault: InvalidRequest) -> Self {
        Self::JsonRpc(fault)
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge { limit } => Self::BodyTooLarge { limit },
            BodyError::TooSlow => Self::BodyTooSlow,
            BodyError::Malformed => Self::bad_request("The request's body is cut off or malformed"),
            BodyError::OverBudget { limit } => Self::TooManyBodies { limit },
        }
    }
}

impl From<InvalidPath> for Refusal {
    fn from(InvalidPath(reason): InvalidPath) -> Self {
        Self::bad_request(reason)
    }
}

impl From<TooManyParameters> for Refusal {
    fn from(error: TooManyParameters) -> Self {
        Self::bad_request(error.to_string())
    }
}

impl From<Panicked> for Refusal {
    fn from(_: Panicked) -> Self {
        Self::Internal
    }
}

impl From<NotApproved> for Refusal {
    fn from(reason: NotApproved) -> Self {
        Self::NotApproved(reason)
    }
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        Self::Credential(denial)
    }
}

/// Carries a refusal out of one of Pingora's hooks, to `fail_to_proxy`.
impl From<Refusal> for Box<pingora::Error> {
    fn from(refusal: Refusal) -> Self {
        pingora::Error::because(pingora::ErrorType::HTTPStatus(refusal.terms().status.as_u16()), "refused", refusal)
    }
}

const DISALLOWED: &str = "Access to this API has been disallowed";

impl Refusal {
    pub fn bad_request(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::BadRequest(reason.into())
    }

    pub fn terms(&self) -> Terms {
        fn terms(status: u16, cause: &'static str, message: impl Into<Cow<'static, str>>) -> Terms {
            let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
            Terms { status, cause, message: message.into() }
        }
        let of_org =
            |limit| format!("This organisation {limit} has been exceeded, please contact your API administrator");
        match self {
            Self::NoRoute => terms(404, "no_route", "Not Found"),
            Self::BadRequest(reason) => terms(400, "bad_request", reason.clone()),
            Self::HeaderTooLarge { limit } => {
                terms(431, "too_large", format!("The request's header is over the limit of {limit} bytes"))
            }
            Self::BodyTooLarge { limit } => {
                terms(413, "too_large", format!("The request's body is over the limit of {limit} bytes"))
            }
            Self::BodyTooSlow => terms(408, "too_slow", "The request's body did not arrive within read_timeout"),
            Self::UnsupportedBody(reason) => terms(415, "bad_request", *reason),
            Self::TooManyConnections { limit } => {
                terms(503, "overload", format!("The gateway is at its limit of {limit} connections"))
            }
            Self::TooManyBodies { limit } => terms(
                503,
                "overload",
                format!("The gateway is at its limit of {limit} bytes of request bodies, or this API at half of it"),
            ),
            Self::ApiExpired => {
                terms(403, "api_expired", "API has expired, please check documentation or contact administrator")
            }
            Self::MethodNotAllowed => terms(405, "bad_request", "Method not supported"),
            Self::AddressForbidden => terms(403, "address", "access from this IP has been disallowed"),
            Self::OriginForbidden => terms(403, "origin", "This Origin is not among the API's allowed origins"),
            Self::VersionMissing => terms(403, "version", "Version information not found"),
            Self::VersionUnknown => terms(403, "version", "This API version does not seem to exist"),
            Self::VersionExpired => {
                terms(403, "version", "Api Version has expired, please check documentation or contact administrator")
            }
            Self::OverSizeLimit => terms(400, "too_large", "Request is too large"),
            Self::Invalid(status, objection) => terms(status.as_u16(), "invalid", objection.clone()),
            Self::Credential(denial) => terms(denial.status(), "credential", denial.to_string()),
            Self::ProviderDown => {
                terms(503, "identity_provider", "The identity provider is unavailable, please try again")
            }
            Self::EndpointForbidden => terms(403, "endpoint", "Requested endpoint is forbidden"),
            Self::UpgradeForbidden => terms(403, "endpoint", "WebSockets are not allowed on this API"),

            Self::MissingKey => terms(401, "missing_key", "Authorization field missing"),
            Self::UnknownKey => terms(403, "unknown_key", DISALLOWED),
            Self::UnusableKey => terms(403, "unusable_key", DISALLOWED),
            Self::NoAccess => terms(403, "no_access", DISALLOWED),
            Self::KeyInactive => terms(403, "key_inactive", "Key is inactive, please renew"),
            Self::KeyExpired => terms(401, "key_expired", "Key has expired, please renew"),
            Self::UrlForbidden => terms(403, "url", "Access to this resource has been disallowed"),
            Self::MissingKeyValue(name) => terms(
                403,
                "key_value",
                format!(
                    "This server needs the caller's own `{name}`, and so a key that was issued with --set {name}=…"
                ),
            ),
            Self::ServerFailed { server, reason } => {
                terms(502, "upstream", format!("The server '{server}' failed: {reason}"))
            }
            Self::OrgInactive => terms(
                403,
                "org_inactive",
                "this organisation access has been disabled, please contact your API administrator",
            ),
            Self::Limit(exceeded) => match exceeded.kind {
                LimitKind::KeyRate => terms(429, "rate", "Rate Limit Exceeded"),
                LimitKind::KeyQuota => terms(403, "quota", "Quota exceeded"),
                LimitKind::ApiRate => terms(429, "api_rate", "API Rate Limit Exceeded"),
                LimitKind::OrgRate => terms(403, "org_rate", of_org("rate limit")),
                LimitKind::OrgQuota => terms(403, "org_quota", of_org("quota")),
            },

            Self::JsonRpc(fault) => terms(400, "json_rpc", fault.to_string()),
            Self::NotAvailable { kind, name } => {
                let name = &name[..name.floor_char_boundary(1024)];
                terms(403, "mcp_rule", format!("{} '{name}' is not available", kind.noun()))
            }

            Self::Arguments { tool, objection } => {
                let tool = &tool[..tool.floor_char_boundary(1024)];
                terms(403, "mcp_arguments", format!("the arguments of tool '{tool}' are not allowed: {objection}"))
            }
            Self::NotApproved(NotApproved::Pending) => terms(202, "approval_pending", NotApproved::Pending.to_string()),
            Self::NotApproved(reason) => terms(403, "approval", reason.to_string()),
            Self::TooManyWaiting { limit } => {
                terms(429, "approval", format!("{limit} calls wait for approval already, which is the limit"))
            }
            Self::UnknownMcpSession => terms(404, "mcp_session", "Session not found"),
            Self::UnknownMcpTask => terms(403, "mcp_task", "Task not found"),
            Self::Graphql(fault @ (graphql::Fault::TooDeep | graphql::Fault::Introspection)) => {
                terms(403, "graphql", fault.to_string())
            }
            Self::Graphql(fault) => terms(400, "graphql", fault.to_string()),
            Self::LoopTooDeep { limit } => {
                terms(500, "loop", format!("Loop level too deep. Found more than {limit} loops in single request"))
            }
            Self::NoLoopTarget => terms(500, "loop", "Can't detect loop target"),
            Self::ScriptFailed => terms(500, "script", "A script or a template failed"),
            Self::ScriptsBusy => terms(503, "overload", "The gateway is at its limit of running scripts"),
            Self::PluginFailed => terms(500, "plugin", "Middleware error"),
            Self::ByHook(custom) | Self::Verbatim(custom) => {
                terms(custom.status.as_u16(), "custom", String::from_utf8_lossy(&custom.text).into_owned())
            }
            Self::BreakerOpen => terms(503, "breaker", "Service temporarily unavailable."),
            Self::NoTarget => terms(503, "upstream", "all hosts are down"),
            Self::StoreDown => terms(503, "store", "The key store is unavailable, please try again"),
            Self::UpstreamUnresolved => terms(502, "upstream", "Upstream host lookup failed"),
            Self::UpstreamFailed | Self::UpstreamTls(_) => {
                terms(502, "upstream", "There was a problem proxying the request")
            }
            Self::UpstreamTimeout => terms(504, "upstream_timeout", "Upstream service reached hard timeout."),
            Self::UnreadableResponse(reason) => {
                terms(502, "unreadable_list", format!("The upstream's response cannot be filtered: {reason}"))
            }
            Self::NotHeld(reason) => {
                terms(502, "upstream", format!("The upstream's response cannot be held: {reason}"))
            }
            Self::Internal => terms(500, "internal", "There was a problem proxying the request"),
        }
    }

    pub fn render(&self, style: Style<'_>) -> Response<Bytes> {
        let Terms { status, message, .. } = self.terms();
        let retry_after = self.retry_after().map(|wait| clock::whole_seconds(wait).max(1));
        let body = match (style, self) {
            (Style::Plain, Self::Graphql(_)) if status == StatusCode::BAD_REQUEST => {
                json!({ "errors": [{ "message": message }] })
            }
            (_, Self::Verbatim(custom)) => return custom.to_response(),
            (Style::Plain, _) | (_, Self::ByHook(_)) => json!({ "error": message }),
            (Style::JsonRpc { id, .. }, Self::NotApproved(_)) => {
                let result = json!({ "content": [{ "type": "text", "text": message }], "isError": true, "resultType": "complete" });
                json!({ "jsonrpc": "2.0", "id": id, "result": result })
            }
            (Style::JsonRpc { id, is_2026 }, _) => {
                let mut data = json!({ "http_code": status.as_u16() });
                if let Some(seconds) = retry_after {
                    data["retry_after_seconds"] = seconds.into();
                }
                let error = json!({ "code": self.json_rpc_code(status, is_2026), "message": message, "data": data });
                json!({ "jsonrpc": "2.0", "id": id, "error": error })
            }
        };
        let mut response = json_response(status, &body);
        if let Self::ByHook(custom) = self {
            response.headers_mut().extend(custom.headers.clone());
        }
        response.headers_mut().extend(retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        response
    }

    /// Whether it is about one call, and says nothing against the session.
    pub fn is_about_a_call(&self) -> bool {
        matches!(
            self,
            Self::NotAvailable { .. }
                | Self::Arguments { .. }
                | Self::UnknownMcpTask
                | Self::Limit(_)
                | Self::NotApproved(_)
                | Self::TooManyWaiting { .. }
        )
    }

    fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Limit(exceeded) => exceeded.retry_after,
            Self::StoreDown
            | Self::ProviderDown
            | Self::ScriptsBusy
            | Self::TooManyConnections { .. }
            | Self::TooManyBodies { .. } => Some(Duration::from_secs(1)),
            _ => None,
        }
    }

    fn json_rpc_code(&self, status: StatusCode, is_2026: bool) -> i32 {
        match (self, status.as_u16()) {
            (Self::JsonRpc(fault), _) => fault.code(),
            (Self::UnknownMcpSession, _) => -32001,
            (Self::UnknownMcpTask, _) => -32602,
            (_, 400 | 405 | 413 | 415) => -32600,
            (_, 401) => -32001,
            (Self::NotAvailable { kind: Kind::Method, .. }, _) if is_2026 => -32601,
            (Self::NotAvailable { .. } | Self::Arguments { .. }, _) if is_2026 => -32602,
            (_, 403) if is_2026 => -32600,
            (_, 403) => -32002,
            (_, 404) => -32601,
            (_, 429) => -32003,
            (_, 502..=504) => -32004,
            (_, 500..) => -32603,
            _ => -32000,
        }
    }
}

pub fn json_response(status: StatusCode, body: &Value) -> Response<Bytes> {
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
