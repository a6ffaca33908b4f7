//! The management API's arguments and answers, in Tyk's shapes.

use std::convert::Infallible;
use std::fmt::Display;

use axum::Json;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::base::document::{self, Invalid};
use crate::base::offload;
use crate::protocol::http::query;
use crate::refusal::Refusal;
use crate::store::Unavailable;

/// The largest public OpenAPI documents have about half a million.
const MAX_VALUES: usize = 2_000_000;
/// Parsing more than this would hold up the thread's other requests.
const INLINE_SIZE: usize = 64 << 10;

pub type Reply = Result<Json<Value>, AdminError>;

pub fn done(action: &str, key: &str) -> Reply {
    Ok(Json(json!({ "key": key, "status": "ok", "action": action })))
}

pub fn ok(message: impl Display) -> Reply {
    Ok(Json(json!({ "status": "ok", "message": message.to_string() })))
}

/// What Tyk calls a write, by its method.
pub fn action(method: &http::Method) -> &'static str {
    if method == http::Method::POST { "added" } else { "modified" }
}

#[derive(Debug)]
pub struct AdminError {
    status: StatusCode,
    message: String,
}

impl AdminError {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self { status, message: message.to_string() }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }
}

impl IntoResponse for AdminError {
    fn into_response(self) -> Response {
        (self.status, Json(json!({ "status": "error", "message": self.message }))).into_response()
    }
}

impl From<Invalid> for AdminError {
    fn from(invalid: Invalid) -> Self {
        Self::bad_request(format_args!("Request malformed: {invalid}"))
    }
}

impl From<Unavailable> for AdminError {
    fn from(error: Unavailable) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }
}

impl From<Refusal> for AdminError {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.terms().status, refusal)
    }
}

impl From<std::io::Error> for AdminError {
    fn from(error: std::io::Error) -> Self {
        let is_conflict = error.kind() == std::io::ErrorKind::AlreadyExists;
        let status = if is_conflict { StatusCode::CONFLICT } else { StatusCode::INTERNAL_SERVER_ERROR };
        Self::new(status, format_args!("The file could not be changed: {error}"))
    }
}

/// A body that is a JSON object, whatever its content type says.
pub struct JsonBody(pub Value);

impl<S: Send + Sync> FromRequest<S> for JsonBody {
    type Rejection = AdminError;

    async fn from_request(request: Request, _: &S) -> Result<Self, AdminError> {
        let body = axum::body::to_bytes(request.into_body(), usize::MAX).await.map_err(AdminError::bad_request)?;
        let is_quick = body.len() <= INLINE_SIZE;
        let parsed = offload::run(super::OWNER, is_quick, move || document::parse_within(&body, MAX_VALUES)).await;
        match parsed.map_err(Refusal::from)?? {
            document @ Value::Object(_) => Ok(Self(document)),
            _ => Err(Invalid::from("expected an object").into()),
        }
    }
}

/// The route's parameters.
pub struct PathParams<T = String>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for PathParams<T> {
    type Rejection = AdminError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, AdminError> {
        Path::from_request_parts(parts, state).await.map(|Path(names)| Self(names)).map_err(AdminError::bad_request)
    }
}

pub struct QueryParams(String);

impl QueryParams {
    pub fn of_form(body: &[u8]) -> Self {
        Self(String::from_utf8_lossy(body).into_owned())
    }

    pub fn require(&self, name: &str, status: StatusCode) -> Result<String, AdminError> {
        self.get(name).ok_or_else(|| AdminError::new(status, format_args!("{name} is required")))
    }

    /// `None` also when it is empty.
    pub fn get(&self, name: &str) -> Option<String> {
        query::parameter(&self.0, name).filter(|value| !value.is_empty()).map(String::from)
    }

    pub fn flag(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| !matches!(value.to_ascii_lowercase().as_str(), "0" | "false"))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for QueryParams {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self(parts.uri.query().unwrap_or_default().to_owned()))
    }
}
