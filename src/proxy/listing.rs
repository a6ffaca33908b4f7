//! Puts a response from an MCP server through the list filter.
//!
//! Every response to a restricted caller is filtered, whatever was asked. A server routes answers by their id, so a
//! caller who reuses one can have a list delivered on the stream of a `ping`.

use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};
use pingora::http::{RequestHeader, ResponseHeader};

use super::response;
use crate::access::Right;
use crate::definition::Api;
use crate::mcp::filter::{Audience, Filter, Labels, Simd, Unreadable};
use crate::mcp::{Kind, RuleSet, Rules};
use crate::refusal::Refusal;

pub fn rules<'a>(api: &'a Api, right: Option<&'a Right>) -> Rules<'a> {
    Rules {
        definition: api.mcp.as_ref().map_or(RuleSet::NONE, |mcp| &mcp.rules),
        key: right.map_or(RuleSet::NONE, |right| &right.mcp),
    }
}

pub struct Listing {
    viewer: Viewer,
    /// Otherwise the response is only watched for the names of tools, and passes untouched.
    is_enforced: bool,
    filter: Option<Filter>,
}

struct Viewer {
    api: Arc<Api>,
    right: Option<Arc<Right>>,
    learns_tools: bool,
    kept: u64,
    hidden: u64,
}

impl Listing {
    pub fn new(api: &Arc<Api>, right: Option<Arc<Right>>, asks_for_tools: bool) -> Option<Self> {
        let is_enforced = !rules(api, right.as_deref()).is_empty();
        let learns_tools = asks_for_tools && api.metrics.tools.wants_a_list();
        let viewer = || Viewer { api: api.clone(), right, learns_tools, kept: 0, hidden: 0 };
        (is_enforced || learns_tools).then(|| Self { viewer: viewer(), is_enforced, filter: None })
    }

    pub fn prepare_request(&self, request: &mut RequestHeader) -> pingora::Result<()> {
        if self.is_enforced {
            // A slice of a list cannot be read as one.
            request.remove_header(&header::RANGE);
            request.insert_header(header::ACCEPT_ENCODING, const { http::HeaderValue::from_static("identity") })?;
        }
        Ok(())
    }

    /// Returns whether the body's length may change.
    pub fn begin(&mut self, response: &mut ResponseHeader) -> pingora::Result<bool> {
        let mut encodings = response.headers.get_all(header::CONTENT_ENCODING).iter().map(http::HeaderValue::as_bytes);
        let labels = Labels {
            is_event_stream: response::has_content_type(&response.headers, "text/event-stream"),
            is_error: !response.status.is_success(),
            content_encoding: encodings.next().unwrap_or_default(),
        };
        let filter = match (encodings.next(), response.status) {
            (Some(_), _) => Err(Unreadable::Encoding),
            (_, StatusCode::PARTIAL_CONTENT) => Err(Unreadable::CutOff),
            _ => Filter::new(labels, Simd::best()),
        };
        if !self.is_enforced {
            self.filter = filter.ok();
            return Ok(false);
        }
        self.filter = Some(filter.map_err(Refusal::UnreadableResponse)?);
        for outdated in [header::CONTENT_ENCODING, header::ETAG, header::ACCEPT_RANGES] {
            response::remove(response, &outdated);
        }
        let may_be_shared = |value: &http::HeaderValue| {
            value.to_str().is_ok_and(|text| text.contains("public") || text.contains("max"))
        };
        if response.headers.get_all(header::CACHE_CONTROL).iter().any(may_be_shared) {
            response.insert_header(header::CACHE_CONTROL, "private, no-cache, no-transform")?;
        }
        Ok(true)
    }

    pub fn feed(&mut self, chunk: &mut Option<Bytes>, is_last: bool) -> Result<(), Refusal> {
        let Some(filter) = &mut self.filter else { return Ok(()) };
        let input = chunk.as_deref().unwrap_or_default();
        let mut out = Vec::with_capacity(input.len() + 16);
        let fed = filter
            .feed(input, &mut self.viewer, &mut out)
            .and_then(|()| if is_last { filter.finish() } else { Ok(()) });
        if self.is_enforced {
            fed.map_err(Refusal::UnreadableResponse)?;
            *chunk = (!out.is_empty()).then(|| out.into());
            self.viewer
                .api
                .metrics
                .listed(std::mem::take(&mut self.viewer.kept), std::mem::take(&mut self.viewer.hidden));
        } else if fed.is_err() {
            self.filter = None;
        }
        Ok(())
    }
}

impl Viewer {
    fn rules(&self) -> Rules<'_> {
        rules(&self.api, self.right.as_deref())
    }
}

impl Audience for Viewer {
    fn restricts(&self, kind: Kind) -> bool {
        self.rules().govern(kind) || (kind == Kind::Tool && self.learns_tools)
    }

    fn sees(&mut self, kind: Kind, name: &str) -> bool {
        if kind == Kind::Tool && self.learns_tools {
            self.api.metrics.tools.learn(name);
        }
        let is_seen = self.rules().decide(kind, name).allowed;
        *(if is_seen { &mut self.kept } else { &mut self.hidden }) += 1;
        is_seen
    }

    fn is_offered(&self, capability: &str) -> bool {
        self.rules().offer(capability)
    }
}
