//! An open conversation with a server, in whichever revision the two have in common.

mod handshake;
mod shared;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use serde_json::Value;

use super::duplex::{Duplex, Pending};
use super::link::Endpoint;
use super::streamable::{self, Body, Streamable};
use super::{Failure, rest};
use crate::protocol::mcp::message::{self, Message};
use crate::protocol::mcp::{MODERN_REVISION, Object, quoted};
use crate::protocol::openapi::RestTools;
use crate::telemetry::traces::{self, Span, TRACEPARENT};

pub const META_VERSION: &str = "io.modelcontextprotocol/protocolVersion";
pub const META_CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";
pub const META_CLIENT: &str = "io.modelcontextprotocol/clientInfo";
/// Before a stream that the server has closed early is asked for again.
const RESUME_PAUSE: Duration = Duration::from_millis(500);

pub struct Connection {
    pub endpoint: Arc<Endpoint>,
    /// It speaks revision 2026-07-28, which has no sessions.
    pub is_modern: bool,
    /// Its answer to `initialize` or to `server/discover`.
    pub greeting: Value,
    pub wire: Wire,
    is_closed: AtomicBool,
}

#[derive(Clone)]
pub enum Wire {
    Http(Streamable),
    Duplex(Arc<Duplex>),
    Rest(Arc<RestTools>),
}

/// A request for a server.
pub struct Outgoing<'a> {
    pub id: u64,
    pub method: &'a str,
    pub params: &'a Object<'a>,
    /// Set when a client takes part. They go along where the transport has headers.
    pub client_headers: Option<&'a HeaderMap>,
}

impl<'a> Outgoing<'a> {
    pub fn own(method: &'a str, params: &'a Object<'a>) -> Self {
        Self { id: next_id(), method, params, client_headers: None }
    }
}

/// What a server sends about one request, up to and including its response.
pub struct Replies {
    pub connection: Arc<Connection>,
    source: Source,
    /// Lasts until the response has been read.
    span: Option<Box<Span>>,
}

enum Source {
    Http(Body),
    Duplex(Pending),
    Known(Option<Bytes>),
}

impl Connection {
    fn new(endpoint: &Arc<Endpoint>, wire: Wire, is_modern: bool, greeting: Value) -> Arc<Self> {
        Arc::new(Self { endpoint: endpoint.clone(), is_modern, greeting, wire, is_closed: AtomicBool::new(false) })
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed) || matches!(&self.wire, Wire::Duplex(duplex) if duplex.has_ended())
    }

    pub fn offers(&self, capability: &str) -> bool {
        self.greeting["capabilities"].get(capability).is_some()
    }

    pub async fn request(self: &Arc<Self>, request: &Outgoing<'_>) -> Result<Replies, Failure> {
        let mut span = traces::CURRENT.try_with(|parent| Box::new(parent.client_span())).ok();
        if let Some(span) = &mut span {
            span.set_call(request.method, request.params.text("name").as_deref());
            span.set_text("sluice.api", &self.endpoint.api.id);
            span.set_text("network.transport", if self.endpoint.command().is_some() { "pipe" } else { "tcp" });
            if let Wire::Http(http) = &self.wire {
                span.set_text("server.address", &http.target.host);
                span.set_number("server.port", http.target.port);
            }
        }
        let source = self.start(request, span.as_ref().map(|span| span.traceparent())).await;
        if let Some(span) = span.as_mut().filter(|_| source.is_err()) {
            span.fail("no_response");
        }
        Ok(Replies { connection: self.clone(), source: source?, span })
    }

    async fn start(&self, request: &Outgoing<'_>, traceparent: Option<http::HeaderValue>) -> Result<Source, Failure> {
        let Outgoing { id, method, params, client_headers } = *request;
        let mut headers = client_headers.filter(|_| self.is_modern).cloned().unwrap_or_default();
        headers.extend(traceparent.clone().map(|value| (TRACEPARENT, value)));
        let message = || self.compose(id, method, params, traceparent.as_ref().and_then(|value| value.to_str().ok()));
        Ok(match &self.wire {
            Wire::Http(http) => {
                if self.is_modern {
                    headers.extend(streamable::routing_headers(method, params));
                }
                let is_repeatable = method.ends_with("/list") || method == "server/discover";
                Source::Http(http.post(message(), headers, is_repeatable).await?.0)
            }
            Wire::Duplex(duplex) => Source::Duplex(duplex.request(id, message(), client_headers.is_some()).await?),
            Wire::Rest(tools) => {
                Source::Known(Some(Box::pin(rest::answer(&self.endpoint, tools, request, headers)).await?))
            }
        })
    }

    /// For a notification, or an answer to the server.
    pub async fn send(&self, message: Bytes) -> Result<(), Failure> {
        match &self.wire {
            Wire::Http(http) => http.post(message, HeaderMap::new(), true).await.map(drop),
            Wire::Duplex(duplex) => duplex.send(message).await,
            Wire::Rest(_) => Ok(()),
        }
    }

    /// The request's id is also its progress token, so that no caller's choice of either can meet another's.
    fn compose(&self, id: u64, method: &str, params: &Object<'_>, traceparent: Option<&str>) -> Bytes {
        let id = id.to_string();
        let mut meta = params.object("_meta").unwrap_or_default();
        if meta.get("progressToken").is_some() {
            meta.set("progressToken", id.as_str());
        }
        if let Some(traceparent) = traceparent {
            meta.set("traceparent", quoted(traceparent));
        }
        if self.is_modern {
            let hello = self.endpoint.hello();
            meta.set(META_VERSION, quoted(MODERN_REVISION));
            meta.set(META_CAPABILITIES, hello.capabilities.to_string());
            meta.set(META_CLIENT, hello.client_info.to_string());
        } else {
            for name in [META_VERSION, META_CAPABILITIES, META_CLIENT] {
                meta.remove(name);
            }
        }
        let mut params = params.clone();
        if meta.is_empty() {
            params.remove("_meta")
        } else {
            params.set("_meta", meta.to_json())
        }
        message::request(&id, method, &params.to_json())
    }
}

/// Two nodes may use one session, so each counts from a place of its own. Some servers hold an id in 32 bits.
pub fn next_id() -> u64 {
    static COUNT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(uuid::Uuid::new_v4().as_u64_pair().1));
    COUNT.fetch_add(1, Relaxed) % (1 << 31)
}

/// The answer to a server's request that no client is there to take.
pub fn declined(id: &str, method: &str) -> Bytes {
    match method {
        "ping" => message::result(id, "{}"),
        "roots/list" => message::result(id, r#"{"roots":[]}"#),
        _ => message::error(id, message::METHOD_NOT_FOUND, "No client is there to answer this"),
    }
}

/// As the conventions for MCP's spans name it.
fn error_type(message: &[u8]) -> Option<String> {
    let message = Object::from_bytes(message)?;
    match message.object("error") {
        Some(error) => {
            Some(error.get("code").and_then(|code| code.parse::<i64>().ok()).unwrap_or_default().to_string())
        }
        None => (message.object("result")?.get("isError") == Some("true")).then(|| "tool_error".to_owned()),
    }
}

impl Replies {
    pub async fn next(&mut self) -> Result<Bytes, Failure> {
        let message = self.read().await;
        if let Some(span) = &mut self.span
            && let Some(kind) = message.as_ref().map_or(Some("no_response".to_owned()), |message| error_type(message))
        {
            span.fail(&kind);
        }
        message
    }

    async fn read(&mut self) -> Result<Bytes, Failure> {
        let unanswered = || Failure::other("it ended its answer without a result");
        let (body, http) = match (&mut self.source, &self.connection.wire) {
            (Source::Http(body), Wire::Http(http)) => (body, http),
            (Source::Duplex(pending), _) => return pending.next().await,
            (Source::Known(message), _) => return message.take().ok_or_else(unanswered),
            (Source::Http(_), _) => return Err(unanswered()),
        };
        loop {
            if let Some(message) = body.next().await? {
                return Ok(message);
            }
            let last_id = if let Body::Events(events) = body { events.reader.last_id.take() } else { None };
            let last_id = last_id.ok_or_else(unanswered)?;
            tokio::time::sleep(RESUME_PAUSE).await;
            *body = Box::pin(http.get(Some(&last_id))).await?;
            if let Body::Events(events) = body {
                events.reader.last_id = Some(last_id);
            }
        }
    }

    /// Once the response has come.
    pub fn finish(&mut self) {
        if let Source::Http(Body::Events(events)) = &mut self.source {
            events.finish();
        }
    }

    /// The result, for a request that no client takes part in. `read` gives what is kept of each message.
    pub async fn result_with(
        mut self,
        mut read: impl FnMut(Bytes) -> Result<Bytes, Failure>,
    ) -> Result<String, Failure> {
        loop {
            let text = read(self.next().await?)?;
            let object = Object::from_bytes(&text).ok_or_else(|| Failure::other("its answer is not JSON-RPC"))?;
            match Message::of(&object) {
                Some(Message::Result(result)) => {
                    self.finish();
                    return Ok(result.to_owned());
                }
                Some(Message::Error(error)) => return Err(Failure::of_error(error)),
                Some(Message::Request { id, method, .. }) => self.connection.send(declined(id, &method)).await?,
                Some(Message::Notification { .. }) | None => {}
            }
        }
    }
}
