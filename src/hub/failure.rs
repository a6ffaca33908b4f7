//! Why a server gave no answer. Each reads as the end of "The server 'NAME' failed: …".

use std::time::Duration;

use http::StatusCode;

use crate::definition::Api;
use crate::protocol::mcp::Object;
use crate::refusal::Refusal;
use crate::upstream;

/// Of a server's own words, in a message.
const MAX_QUOTED: usize = 200;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Failure {
    /// It has not acted on the request, which may go again in a new session.
    #[error("it has forgotten the session")]
    SessionGone,
    #[error("{}", upstream::describe_status(*.0))]
    Status(StatusCode),
    #[error("it answered with the error {code}, {message:?}")]
    Rpc { code: i64, message: String },
    #[error("it was silent for {} s", .0.as_secs())]
    Silent(Duration),
    /// Its standard error may hold anything, and so is for operators alone.
    #[error("its process {how}")]
    Exited { how: String, last_words: String },
    #[error("{0}")]
    Other(String),
}

impl Failure {
    pub fn other(reason: impl std::fmt::Display) -> Self {
        Self::Other(reason.to_string())
    }

    /// `json` is a response's `error`.
    pub fn of_error(json: &str) -> Self {
        let error = Object::parse(json).unwrap_or_default();
        let code = error.get("code").and_then(|code| code.parse().ok()).unwrap_or_default();
        let message = error.text("message").unwrap_or_default();
        Self::Rpc { code, message: message[..message.floor_char_boundary(MAX_QUOTED)].to_owned() }
    }

    pub fn for_operators(&self) -> Self {
        match self {
            Self::Exited { last_words, .. } if !last_words.is_empty() => {
                Self::other(format_args!("{self}, saying: {last_words}"))
            }
            other => other.clone(),
        }
    }

    pub fn naming(&self, api: &Api) -> Refusal {
        Refusal::ServerFailed { server: api.id.clone(), reason: self.to_string() }
    }
}

impl From<Box<pingora::Error>> for Failure {
    fn from(error: Box<pingora::Error>) -> Self {
        Self::Other(upstream::describe_error(&error))
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::UpstreamTls(reason) => Self::other(reason),
            Refusal::UpstreamTimeout => Self::other("it did not answer in time"),
            Refusal::UpstreamUnresolved => Self::other("its host name is not known"),
            other => Self::other(other),
        }
    }
}

/// Fails as silent if `work` takes longer than `limit`.
pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Failure::Silent(limit)))
}
