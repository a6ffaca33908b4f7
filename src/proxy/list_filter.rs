//! Puts a response from an MCP server through the list filter.
//!
//! Every response to a restricted caller is filtered, whatever was asked. A server routes answers by their id, so a
//! caller who reuses one can have a list delivered on the stream of a `ping`.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use pingora::http::{RequestHeader, ResponseHeader};

use crate::gateway::ApiAccess;
use crate::governance::pinning::PinStore;
use crate::governance::task_owners::OwnTasks;
use crate::protocol::http::headers::{self, Headers};
use crate::protocol::mcp::filter::{Audience, Filter, Labels, ListCache, Simd, Unreadable};
use crate::protocol::mcp::{self, Kind};
use crate::refusal::Refusal;

pub struct ListFilter {
    /// Otherwise the response is only watched for the names of tools, and passes untouched.
    is_enforced: bool,
    learns_tools: bool,
    tasks: Option<Box<TaskScope>>,
    filter: Option<Box<Filter>>,
    hidden: u64,
}

/// The caller's tasks, for a response that may tell of some.
pub struct TaskScope {
    pub own: OwnTasks,
    /// Otherwise a task's id in a result is not news of its start.
    pub may_start: bool,
    /// Nor is the id of one that the request asks about.
    pub asked: Vec<String>,
}

/// What one chunk is filtered by.
struct CallerAudience<'a> {
    accesses: &'a [ApiAccess],
    pins: &'a PinStore,
    learns_tools: bool,
    tasks: Option<&'a TaskScope>,
    kept: u64,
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

    /// For a mock's or a script's answer.
    pub fn filter_whole(
        &mut self,
        accesses: &[ApiAccess],
        pins: &PinStore,
        response: &mut Response<Bytes>,
    ) -> Result<(), Refusal> {
        self.filter = Some(filter_for(response.status(), response.headers()).map_err(Refusal::UnreadableResponse)?);
        let mut body = Some(std::mem::take(response.body_mut()));
        self.feed(accesses, pins, &mut body, true)?;
        *response.body_mut() = body.unwrap_or_default();
        Ok(())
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
        let input = chunk.as_deref().unwrap_or_default();
        let mut audience = CallerAudience {
            accesses,
            pins,
            learns_tools: self.learns_tools,
            tasks: self.tasks.as_deref(),
            kept: 0,
            hidden: 0,
        };
        let mut out = Vec::with_capacity(input.len());
        let fed =
            filter.feed(input, &mut audience, &mut out).and_then(|()| if is_last { filter.finish() } else { Ok(()) });
        if self.is_enforced {
            fed.map_err(Refusal::UnreadableResponse)?;
            *chunk = (!out.is_empty()).then(|| out.into());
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

impl CallerAudience<'_> {
    fn count(&mut self, is_seen: bool) -> bool {
        if is_seen {
            self.kept += 1;
        } else {
            self.hidden += 1;
        }
        is_seen
    }
}

impl Audience for CallerAudience<'_> {
    fn restricts(&self, kind: Kind) -> bool {
        self.accesses.iter().any(|access| access.rules().govern(kind)) || (kind == Kind::Tool && self.learns_tools)
    }

    /// Pins and annotations have their say in [`Self::approves`], which must also get to see a tool that is withheld.
    fn sees(&mut self, kind: Kind, name: &str) -> bool {
        if let Some(access) = self.accesses.last().filter(|_| kind == Kind::Tool && self.learns_tools) {
            access.api.metrics.tools.learn(name);
        }
        self.count(self.accesses.iter().all(|access| access.rules().decide_by_name(kind, name).allowed))
    }

    fn has_own_tasks(&self) -> bool {
        self.tasks.is_some()
    }

    fn sees_task(&mut self, id: &str) -> bool {
        self.count(self.tasks.is_none_or(|tasks| tasks.own.contains(id)))
    }

    fn got_task(&mut self, id: &str) {
        if let Some(tasks) = self.tasks
            && tasks.may_start
            && !tasks.asked.iter().any(|asked| asked == id)
        {
            tasks.own.add(id);
        }
    }

    fn cache(&self) -> Option<&Arc<ListCache>> {
        let [only] = self.accesses else { return None };
        Some(&only.api.mcp.as_ref().filter(|_| !self.learns_tools)?.cache)
    }

    /// The note holds the serials of the two sets of rules that were asked last, and then a bit for their answer.
    fn sees_cached(&mut self, name: &str, note: &AtomicU64) -> bool {
        let serial = |access: &ApiAccess| {
            [access.rules().definition, access.rules().key].map(|set| u32::try_from(set.serial(Kind::Tool) + 1).ok())
        };
        let Some([Some(definition @ ..0x8000_0000), Some(key)]) = self.accesses.first().map(serial) else {
            return self.sees(Kind::Tool, name);
        };
        let rules = u64::from(definition) << 32 | u64::from(key);
        let noted = note.load(Relaxed);
        if noted >> 1 == rules {
            return self.count(noted & 1 == 1);
        }
        let is_seen = self.sees(Kind::Tool, name);
        note.store(rules << 1 | u64::from(is_seen), Relaxed);
        is_seen
    }

    fn is_offered(&self, capability: &str) -> bool {
        self.accesses.iter().all(|access| access.rules().offer(capability))
    }

    fn inspects_tools(&self) -> bool {
        self.accesses.iter().any(|access| access.rules().inspect_tools())
    }

    fn approves(&mut self, name: &str, tool: &[u8]) -> bool {
        let is_approved = self.accesses.iter().all(|access| {
            access.pinned.as_ref().is_none_or(|pinned| self.pins.inspect(&access.api, pinned, name, tool))
                && (!access.rules().key.is_read_only || mcp::is_read_only(tool))
        });
        if !is_approved && !tool.is_empty() {
            self.kept = self.kept.saturating_sub(1);
            self.hidden += 1;
        }
        is_approved
    }
}
