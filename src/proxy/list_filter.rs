//! Puts a response from an MCP server through the list filter.
//!
//! Every response to a restricted caller is filtered, whatever was asked. A server routes answers by their id, so a
//! caller who reuses one can have a list delivered on the stream of a `ping`.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use pingora::http::{RequestHeader, ResponseHeader};

use crate::gateway::{ApiAccess, CallerAudience, TaskScope};
use crate::governance::pinning::PinStore;
use crate::protocol::http::headers::{self, Headers};
use crate::protocol::mcp::filter::{Filter, Labels, Simd, Unreadable};
use crate::refusal::Refusal;

pub struct ListFilter {
    /// Otherwise the response is only watched for the names of tools, and passes untouched.
    is_enforced: bool,
    learns_tools: bool,
    tasks: Option<Box<TaskScope>>,
    filter: Option<Box<Filter>>,
    hidden: u64,
}

impl ListFilter {
    /// A stream of notifications may outlast the rights that it was opened with, so a key's is always filtered.
    pub fn new(
        accesses: &[ApiAccess],
        asks_for_tools: bool,
        is_lasting: bool,
        tasks: Option<Box<TaskScope>>,
    ) -> Option<Self> {
        let is_enforced = tasks.is_some()
            || accesses.iter().any(|access| !access.rules().hide_nothing() || (is_lasting && access.caller.is_some()));
        let learns_tools =
            asks_for_tools && accesses.last().is_some_and(|access| access.api.metrics.tools.wants_a_list());
        (is_enforced || learns_tools).then_some(Self { is_enforced, learns_tools, tasks, filter: None, hidden: 0 })
    }

    /// For a mock's or a hook's answer. Returns the filter, if one was needed.
    pub fn filter_answer(
        accesses: &[ApiAccess],
        pins: &PinStore,
        response: &mut Response<Bytes>,
    ) -> Result<Option<Self>, Refusal> {
        let Some(mut list_filter) = Self::new(accesses, false, false, None).filter(|_| !response.body().is_empty())
        else {
            return Ok(None);
        };
        list_filter.filter =
            Some(filter_for(response.status(), response.headers()).map_err(Refusal::UnreadableResponse)?);
        let mut body = Some(std::mem::take(response.body_mut()));
        list_filter.feed(accesses, pins, &mut body, true)?;
        *response.body_mut() = body.unwrap_or_default();
        Ok(Some(list_filter))
    }

    pub fn hidden_items(&self) -> u64 {
        self.hidden
    }

    pub fn prepare_request(&self, request: &mut RequestHeader) -> pingora::Result<()> {
        if self.is_enforced {
            // A slice of a list cannot be read as one.
            if request.headers.contains_key(header::RANGE) {
                request.remove_header(&header::RANGE);
            }
            request.insert_header(header::ACCEPT_ENCODING, const { HeaderValue::from_static("identity") })?;
        }
        Ok(())
    }

    /// Returns whether the body's length may change.
    pub fn begin(&mut self, response: &mut ResponseHeader) -> Result<bool, Refusal> {
        let filter = filter_for(response.status, &response.headers);
        if !self.is_enforced {
            self.filter = filter.ok();
            return Ok(false);
        }
        self.filter = Some(filter.map_err(Refusal::UnreadableResponse)?);
        for outdated in [header::CONTENT_ENCODING, header::ETAG, header::ACCEPT_RANGES] {
            response.unset(&outdated);
        }
        let may_be_shared =
            |value: &HeaderValue| value.to_str().is_ok_and(|text| text.contains("public") || text.contains("max"));
        if response.headers.get_all(header::CACHE_CONTROL).iter().any(may_be_shared) {
            response.set(header::CACHE_CONTROL, HeaderValue::from_static("private, no-cache, no-transform"));
        }
        Ok(true)
    }

    pub fn feed(
        &mut self,
        accesses: &[ApiAccess],
        pins: &PinStore,
        chunk: &mut Option<Bytes>,
        is_last: bool,
    ) -> Result<(), Refusal> {
        let Some(filter) = &mut self.filter else { return Ok(()) };
        let input = chunk.clone().unwrap_or_default();
        let mut audience = CallerAudience {
            accesses,
            pins,
            learns_tools: self.learns_tools,
            tasks: self.tasks.as_deref(),
            kept: 0,
            hidden: 0,
        };
        let mut fed = filter.feed(&input, &mut audience);
        if is_last {
            fed = fed.and_then(|passed| filter.finish().map(|()| passed));
        }
        if self.is_enforced {
            let passed = match fed.map_err(Refusal::UnreadableResponse)? {
                Cow::Borrowed(part) => input.slice_ref(part),
                Cow::Owned(copy) => copy.into(),
            };
            *chunk = Some(passed).filter(|passed| !passed.is_empty());
            self.hidden += audience.hidden;
            if let Some(access) = accesses.last() {
                access.api.metrics.listed(audience.kept, audience.hidden);
            }
        } else if fed.is_err() {
            self.filter = None;
        }
        Ok(())
    }
}

fn filter_for(status: StatusCode, head: &HeaderMap) -> Result<Box<Filter>, Unreadable> {
    let mut encodings = head.get_all(header::CONTENT_ENCODING).iter().map(HeaderValue::as_bytes);
    let labels = Labels {
        is_event_stream: headers::is_event_stream(head),
        is_error: !status.is_success(),
        content_encoding: encodings.next().unwrap_or_default(),
    };
    match (encodings.next(), status) {
        (Some(_), _) => Err(Unreadable::Encoding),
        (_, StatusCode::PARTIAL_CONTENT) => Err(Unreadable::CutOff),
        _ => Filter::new(labels, Simd::best()).map(Box::new),
    }
}
