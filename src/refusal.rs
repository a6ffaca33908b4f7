//! Every way to say no, and the one function that says it.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use serde_json::{Value, json};

use crate::clock;
use crate::limits::{Exceeded, Scope};
use crate::mcp::filter::Unreadable;
use crate::mcp::{Fault, Kind};
use crate::store::Unavailable;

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
    ApiExpired,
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
    OrgInactive,
    Limit(Exceeded),

    JsonRpc(Fault),
    NotAvailable {
        kind: Kind,
        name: String,
    },

    StoreDown,
    UpstreamUnresolved,
    UpstreamFailed,
    UpstreamTimeout,
    UnreadableResponse(Unreadable),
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
    JsonRpc { id: &'a Value },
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

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Self::JsonRpc(fault)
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
            Self::TooManyBodies { limit } => {
                terms(503, "overload", format!("The gateway is at its limit of {limit} bytes of request bodies"))
            }
            Self::ApiExpired => {
                terms(403, "api_expired", "API has expired, please check documentation or contact administrator")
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
            Self::OrgInactive => terms(
                403,
                "org_inactive",
                "this organisation access has been disabled, please contact your API administrator",
            ),
            Self::Limit(exceeded) => match exceeded.scope {
                Scope::KeyRate => terms(429, "rate", "Rate Limit Exceeded"),
                Scope::KeyQuota => terms(403, "quota", "Quota exceeded"),
                Scope::ApiRate => terms(429, "api_rate", "API Rate Limit Exceeded"),
                Scope::OrgRate => terms(403, "org_rate", of_org("rate limit")),
                Scope::OrgQuota => terms(403, "org_quota", of_org("quota")),
            },

            Self::JsonRpc(fault) => terms(400, "json_rpc", fault.to_string()),
            Self::NotAvailable { kind, name } => {
                let name = &name[..name.floor_char_boundary(1024)];
                terms(403, "mcp_rule", format!("{} '{name}' is not available", kind.noun()))
            }

            Self::StoreDown => terms(503, "store", "The key store is unavailable, please try again"),
            Self::UpstreamUnresolved => terms(502, "upstream", "Upstream host lookup failed"),
            Self::UpstreamFailed => terms(502, "upstream", "There was a problem proxying the request"),
            Self::UpstreamTimeout => terms(504, "upstream_timeout", "Upstream service reached hard timeout."),
            Self::UnreadableResponse(reason) => {
                terms(502, "unreadable_list", format!("The upstream's response cannot be filtered: {reason}"))
            }
            Self::Internal => terms(500, "internal", "There was a problem proxying the request"),
        }
    }

    pub fn render(&self, style: Style<'_>) -> Response<Bytes> {
        let Terms { status, message, .. } = self.terms();
        let retry_after = self.retry_after().map(|wait| clock::whole_seconds(wait).max(1));
        let body = match style {
            Style::Plain => json!({ "error": message }),
            Style::JsonRpc { id } => {
                let mut data = json!({ "http_code": status.as_u16() });
                if let Some(seconds) = retry_after {
                    data["retry_after_seconds"] = seconds.into();
                }
                let error = json!({ "code": self.json_rpc_code(status), "message": message, "data": data });
                json!({ "jsonrpc": "2.0", "id": id, "error": error })
            }
        };
        let mut response = json_response(status, &body);
        response.headers_mut().extend(retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        response
    }

    fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Limit(exceeded) => exceeded.retry_after,
            Self::StoreDown | Self::TooManyConnections { .. } | Self::TooManyBodies { .. } => {
                Some(Duration::from_secs(1))
            }
            _ => None,
        }
    }

    fn json_rpc_code(&self, status: StatusCode) -> i32 {
        match (self, status.as_u16()) {
            (Self::JsonRpc(fault), _) => fault.code(),
            (_, 400 | 405 | 413 | 415) => -32600,
            (_, 401) => -32001,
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
