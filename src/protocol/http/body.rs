//! Reading a whole request body, and writing a whole response.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response, StatusCode, header};
use pingora::http::ResponseHeader;
use pingora::protocols::http::{HttpTask, ServerSession};

use super::cork;
use crate::base::share::{Permit, Shares};

/// Bodies up to this size are bounded by the number of connections. Larger ones share the budget.
const FREE_SIZE: usize = 64 << 10;
const BUDGET: usize = 1 << 30;
static BUDGET_LEFT: LazyLock<Shares> = LazyLock::new(|| Shares::new(BUDGET));

/// How long the rest of a refused body is read, so that the client gets the refusal and not a reset.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a request's body was not read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BodyError {
    TooLarge {
        limit: u64,
    },
    TooSlow,
    Malformed,
    /// Other requests' bodies hold all the memory that is set aside for them.
    OverBudget {
        limit: usize,
    },
}

#[derive(Default)]
struct Budgeted {
    bytes: Vec<u8>,
    share: Option<Permit>,
}

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Budgeted {
    fn push(&mut self, owner: &str, chunk: &[u8]) -> Result<(), BodyError> {
        if self.bytes.len() + chunk.len() > FREE_SIZE {
            let more =
                BUDGET_LEFT.try_acquire(owner, chunk.len() as u32).ok_or(BodyError::OverBudget { limit: BUDGET })?;
            match &mut self.share {
                Some(share) => share.merge(more),
                None => self.share = Some(more),
            }
        }
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }
}

pub fn declared_length(headers: &http::HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// A large body counts against `owner`'s share of the memory for bodies.
pub async fn read(session: &mut ServerSession, owner: &str, limit: u64, timeout: Duration) -> Result<Bytes, BodyError> {
    if declared_length(&session.req_header().headers).is_some_and(|length| length > limit) {
        return Err(BodyError::TooLarge { limit });
    }
    let broken = |error: Box<pingora::Error>| match error.etype {
        pingora::ErrorType::ReadTimedout => BodyError::TooSlow,
        _ => BodyError::Malformed,
    };
    if session.req_header().headers.contains_key(header::EXPECT) {
        session.req_header_mut().remove_header(&header::EXPECT);
        session.write_continue_response().await.map_err(broken)?;
    }
    let whole = async {
        let mut body = Budgeted::default();
        while let Some(chunk) = session.read_request_body().await.map_err(broken)? {
            if (body.bytes.len() + chunk.len()) as u64 > limit {
                return Err(BodyError::TooLarge { limit });
            }
            if body.bytes.is_empty() && session.is_body_done() {
                return Ok(chunk);
            }
            body.push(owner, &chunk)?;
        }
        Ok(Bytes::from_owner(body))
    };
    tokio::time::timeout(timeout, whole).await.map_err(|_| BodyError::TooSlow)?
}

pub async fn respond(session: &mut ServerSession, response: Response<Bytes>) -> pingora::Result<()> {
    let (mut parts, body) = response.into_parts();
    let has_no_body = matches!(parts.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let is_head = session.req_header().method == Method::HEAD;
    parts.headers.remove(header::TRANSFER_ENCODING);
    if !(has_no_body || is_head && body.is_empty() && parts.headers.contains_key(header::CONTENT_LENGTH)) {
        parts.headers.insert(header::CONTENT_LENGTH, body.len().into());
    }
    let mut header = ResponseHeader::from(parts);
    header.set_version(http::Version::HTTP_11);
    let body = Some(body).filter(|body| !body.is_empty() && !has_no_body && !is_head);
    let header = HttpTask::Header(Box::new(header), body.is_none());
    cork::write(session, [Some(header), body.map(|body| HttpTask::Body(Some(body), true))].into_iter().flatten())
        .await?;

    if !session.is_body_done() && !session.is_subrequest() {
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, session.drain_request_body()).await;
        session.set_total_drain_timeout(Some(Duration::from_millis(1)));
    }
    Ok(())
}
