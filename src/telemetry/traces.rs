//! OpenTelemetry spans. One is queued when it is dropped, and nothing on a request's way waits for the collector.

mod export;
mod otlp;

use std::sync::Arc;

use http::{HeaderName, HeaderValue, StatusCode};

use super::backlog::Backlog;
use crate::base::clock;
use crate::config::TraceExport;

pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const MAX_TEXT_LENGTH: usize = 256;

tokio::task_local! {
    /// The request on whose behalf the hub is working.
    pub static CURRENT: Parent;
}

pub struct Tracer {
    pub queue: Backlog,
    ratio: f64,
    follows_parent: bool,
}

/// What a `traceparent` says.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SpanContext {
    trace_id: u128,
    span_id: u64,
    is_sampled: bool,
}

/// A span to start others under.
#[derive(Clone)]
pub struct Parent(Arc<Tracer>, SpanContext);

pub struct Span {
    tracer: Arc<Tracer>,
    context: SpanContext,
    record: otlp::Span,
}

impl SpanContext {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let mut number = |length: usize| {
            let digits = parts.next().filter(|part| {
                part.len() == length && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
            })?;
            u128::from_str_radix(digits, 16).ok()
        };
        let [version, trace_id, span_id, flags] = [number(2)?, number(32)?, number(16)?, number(2)?];
        let is_valid = version != 0xff && trace_id != 0 && span_id != 0 && (version > 0 || parts.next().is_none());
        is_valid.then_some(Self { trace_id, span_id: span_id as u64, is_sampled: flags & 1 == 1 })
    }
}

impl std::fmt::Display for SpanContext {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "00-{:032x}-{:016x}-{:02x}", self.trace_id, self.span_id, u8::from(self.is_sampled))
    }
}

impl Tracer {
    /// Starts exporting on the current runtime.
    pub fn start(settings: &TraceExport) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self {
            queue: export::start(settings)?,
            ratio: settings.ratio,
            follows_parent: settings.follows_parent,
        }))
    }

    pub fn server_span(self: &Arc<Self>, caller: Option<SpanContext>) -> Span {
        let trace_id = uuid::Uuid::new_v4().as_u128();
        let mut span = Parent(self.clone(), SpanContext { trace_id, span_id: 0, is_sampled: self.samples(trace_id) })
            .span(otlp::SERVER);
        if let Some(caller) = caller {
            span.continue_from(caller);
        }
        span
    }

    /// By the id's last 56 bits, which are random, so that all nodes agree.
    fn samples(&self, trace_id: u128) -> bool {
        let range = 1_u128 << 56;
        trace_id % range < (self.ratio * range as f64) as u128
    }
}

impl Parent {
    pub fn client_span(&self) -> Span {
        self.span(otlp::CLIENT)
    }

    fn span(&self, kind: i32) -> Span {
        let Self(tracer, parent) = self;
        let context = SpanContext { span_id: uuid::Uuid::new_v4().as_u64_pair().1, ..*parent };
        let record =
            otlp::Span { kind, start_time: now(), parent_span_id: id_bytes(parent.span_id), ..Default::default() };
        Span { tracer: tracer.clone(), context, record }
    }
}

impl Span {
    /// For a span that has no children yet.
    pub fn continue_from(&mut self, caller: SpanContext) {
        let is_sampled =
            if self.tracer.follows_parent { caller.is_sampled } else { self.tracer.samples(caller.trace_id) };
        self.context = SpanContext { trace_id: caller.trace_id, is_sampled, ..self.context };
        self.record.parent_span_id = id_bytes(caller.span_id);
    }

    /// Has the same children, and is not exported itself.
    pub fn stand_in(&self) -> Self {
        Self { tracer: self.tracer.clone(), context: self.context, record: otlp::Span::default() }
    }

    pub fn as_parent(&self) -> Parent {
        Parent(self.tracer.clone(), self.context)
    }

    pub fn traceparent(&self) -> HeaderValue {
        crate::protocol::http::headers::value(&self.context.to_string())
    }

    /// The first name stands.
    pub fn name(&mut self, name: &str) {
        if self.record.name.is_empty() {
            name[..name.floor_char_boundary(MAX_TEXT_LENGTH)].clone_into(&mut self.record.name);
        }
    }

    pub fn set_text(&mut self, key: &str, text: &str) {
        self.set(otlp::KeyValue::text(key, &text[..text.floor_char_boundary(MAX_TEXT_LENGTH)]));
    }

    pub fn set_number(&mut self, key: &str, number: u16) {
        self.set(otlp::KeyValue::number(key, number.into()));
    }

    pub fn set_method(&mut self, method: &http::Method) {
        let is_known =
            ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"].contains(&method.as_str());
        self.set_text("http.request.method", if is_known { method.as_str() } else { "_OTHER" });
    }

    /// A 4xx is the client's fault, and so an error only in a client's span.
    pub fn set_status(&mut self, status: StatusCode) {
        self.set_number("http.response.status_code", status.as_u16());
        if status.is_server_error() || (status.is_client_error() && self.record.kind == otlp::CLIENT) {
            self.fail(status.as_str());
        }
    }

    /// `name` is that of a tool or a prompt. A resource's URI is left out, as arguments are.
    pub fn set_call(&mut self, method: &str, name: Option<&str>) {
        self.set_text("mcp.method.name", method);
        match (method, name) {
            ("tools/call", Some(tool)) => {
                self.set_text("gen_ai.operation.name", "execute_tool");
                self.set_text("gen_ai.tool.name", tool);
            }
            ("prompts/get", Some(prompt)) => self.set_text("gen_ai.prompt.name", prompt),
            _ => return self.name(method),
        }
        self.name(&format!("{method} {}", name.unwrap_or_default()));
    }

    pub fn fail(&mut self, kind: &str) {
        self.set_text("error.type", kind);
        self.record.status = Some(otlp::Status { code: otlp::ERROR });
    }

    fn set(&mut self, attribute: otlp::KeyValue) {
        self.record.attributes.retain(|other| other.key != attribute.key);
        self.record.attributes.push(attribute);
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        if self.context.is_sampled && self.record.start_time > 0 {
            let SpanContext { trace_id, span_id, .. } = self.context;
            let record = std::mem::take(&mut self.record);
            let record = otlp::Span {
                trace_id: trace_id.to_be_bytes().into(),
                span_id: id_bytes(span_id),
                end_time: now(),
                ..record
            };
            self.tracer.queue.add(prost::Message::encode_to_vec(&record));
        }
    }
}

fn now() -> u64 {
    clock::since_epoch().as_nanos() as u64
}

/// Zero stands for none.
fn id_bytes(span_id: u64) -> Vec<u8> {
    if span_id == 0 { Vec::new() } else { span_id.to_be_bytes().into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_traceparent_is_read_only_as_it_would_be_written() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..2000 {
            let context =
                SpanContext { trace_id: random.u128(1..), span_id: random.u64(1..), is_sampled: random.bool() };
            let mut text = context.to_string();
            assert_eq!(SpanContext::parse(&text), Some(context));
            text.insert(random.usize(..=text.len()), random.choice(['a', '-', '+', 'é']).unwrap());
            assert_eq!(SpanContext::parse(&text), None, "{text}");
        }
    }
}
