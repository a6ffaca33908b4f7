//! A request's spans, by OpenTelemetry's conventions for HTTP and MCP. None has a query, a credential or an argument.

use std::sync::Arc;

use http::{StatusCode, Version};
use pingora::http::RequestHeader;

use super::{AdmissionState, Arrival};
use crate::protocol::http::headers;
use crate::protocol::mcp::{Call, Object, PROTOCOL_VERSION};
use crate::proxy::exchange::UpstreamExchange;
use crate::telemetry::traces::{Parent, Span, SpanContext, TRACEPARENT, Tracer};

pub struct Spans {
    request: Span,
    /// Of the latest attempt, and whether that has been answered.
    upstream: Option<(Span, bool)>,
    method: http::Method,
    /// The JSON-RPC method, and what it names.
    call: Option<(String, Option<String>)>,
}

impl Spans {
    pub fn new(tracer: &Arc<Tracer>, header: &RequestHeader, is_tls: bool) -> Box<Self> {
        let mut request = tracer
            .server_span(header.headers.get(TRACEPARENT).and_then(|text| SpanContext::parse(text.to_str().ok()?)));
        request.set_method(&header.method);
        request.set_text("url.path", header.uri.path());
        request.set_text("url.scheme", if is_tls { "https" } else { "http" });
        request.set_text("server.address", headers::without_port(headers::host(header)));
        let version = match header.version {
            Version::HTTP_2 => "2",
            Version::HTTP_10 => "1.0",
            _ => "1.1",
        };
        request.set_text("network.protocol.version", version);
        if let Some(revision) = header.headers.get(PROTOCOL_VERSION) {
            request.set_text("mcp.protocol.version", &headers::text(revision));
        }
        Box::new(Self { request, upstream: None, method: header.method.clone(), call: None })
    }

    /// A message's own `traceparent` counts for more than the header's, which may be a connection's.
    pub fn read_call(&mut self, call: &Call, body: &[u8]) {
        let message = Object::from_bytes(body).unwrap_or_default();
        let params = message.object("params").unwrap_or_default();
        if let Some(caller) = params.object("_meta").and_then(|meta| SpanContext::parse(&meta.text("traceparent")?)) {
            self.request.continue_from(caller);
        }
        if let Some(id) = message.get("id") {
            self.request.set_text("jsonrpc.request.id", id.trim_matches('"'));
        }
        let name = call.used().map(|(_, name)| name);
        self.request.set_call(&call.method, name);
        self.call = Some((call.method.clone(), name.map(String::from)));
    }

    pub fn parent(&self) -> Parent {
        self.request.as_parent()
    }

    /// For a subrequest that only talks to the upstream, while this request goes on to answer.
    pub fn for_subrequest(&self) -> Box<Self> {
        Box::new(Self {
            request: self.request.stand_in(),
            upstream: None,
            method: self.method.clone(),
            call: self.call.clone(),
        })
    }

    pub fn attempt(&mut self, exchange: &UpstreamExchange) {
        self.end_attempt();
        let method = exchange.changed_method().unwrap_or(&self.method);
        let target = exchange.target();
        let mut span = self.parent().client_span();
        if let Some((method, name)) = &self.call {
            span.set_call(method, name.as_deref());
        }
        span.name(method.as_str());
        span.set_method(method);
        span.set_text("server.address", &target.host);
        span.set_number("server.port", target.port);
        // Some MCP servers have a secret in their path.
        let path = if exchange.api().mcp.is_some() { "" } else { exchange.path() };
        span.set_text("url.full", &format!("{}{path}", target.origin()));
        self.upstream = Some((span, false));
    }

    pub fn propagate(&self, request: &mut RequestHeader) -> pingora::Result<()> {
        self.upstream.as_ref().map_or(Ok(()), |(span, _)| request.insert_header(TRACEPARENT, span.traceparent()))
    }

    pub fn upstream_responded(&mut self, status: StatusCode) {
        if let Some((span, is_answered)) = &mut self.upstream {
            span.set_status(status);
            *is_answered = true;
        }
    }

    pub(super) fn end(mut self, status: u16, cause: Option<&str>, arrival: &Arrival, admission: &AdmissionState) {
        self.end_attempt();
        let span = &mut self.request;
        let route = admission.api().map_or("", |api| &api.mount.listen_path);
        span.name(format!("{} {route}", self.method).trim_end());
        span.set_text("client.address", &arrival.client().to_string());
        span.set_text("sluice.request_id", arrival.id_text());
        if let Some(api) = admission.api() {
            span.set_text("http.route", route);
            span.set_text("sluice.api", &api.id);
        }
        span.set_status(StatusCode::from_u16(status).unwrap_or_default());
        if let Some(cause) = cause {
            span.set_text("sluice.cause", cause);
        }
        if let Some(cause) = cause.filter(|_| self.call.is_some()) {
            span.fail(cause);
        }
    }

    fn end_attempt(&mut self) {
        if let Some((mut span, false)) = self.upstream.take() {
            span.fail("no_response");
        }
    }
}
