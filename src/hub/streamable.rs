//! The Streamable HTTP transport, from the client's side.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::Failure;
use super::http_client::{HttpRequest, HttpResponse};
use super::link::Endpoint;
use crate::protocol::http::events::{Event, EventReader};
use crate::protocol::http::headers;
use crate::protocol::mcp::{Object, PROTOCOL_VERSION, SESSION_ID};
use crate::upstream::Target;

/// Of one message from a server, on any transport.
pub const MAX_MESSAGE_SIZE: usize = 16 << 20;
const MAX_ERROR_SIZE: usize = 64 << 10;
/// How long the end of a stream is waited for after its last message, so that its connection can be used again.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Streamable {
    pub endpoint: Arc<Endpoint>,
    pub target: Arc<Target>,
    /// Below the target's own.
    pub path: String,
    pub session_id: Option<HeaderValue>,
    pub revision: Option<HeaderValue>,
}

/// The messages of one response.
pub enum Body {
    Whole(Option<Bytes>),
    Events(Box<EventStream>),
}

pub struct EventStream {
    /// Taken only when the stream is dropped.
    response: Option<HttpResponse>,
    pub reader: EventReader,
}

impl Streamable {
    /// Also returns the id of the session that the response names.
    pub async fn post(
        &self,
        message: Bytes,
        mut own: HeaderMap,
        is_repeatable: bool,
    ) -> Result<(Body, Option<HeaderValue>), Failure> {
        own.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        own.insert(header::ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
        let mut response = self.send(Method::POST, own, message, is_repeatable).await?;
        let session_id = response.headers.remove(SESSION_ID);
        Ok((self.read(response).await?, session_id))
    }

    /// The stream of what the server says unasked, or with `last_id` the rest of one that it has closed.
    pub async fn get(&self, last_id: Option<&[u8]>) -> Result<Body, Failure> {
        let mut own = HeaderMap::new();
        own.insert(header::ACCEPT, HeaderValue::from_static("text/event-stream"));
        if let Some(id) = last_id.and_then(|id| HeaderValue::from_bytes(id).ok()) {
            own.insert("last-event-id", id);
        }
        self.read(self.send(Method::GET, own, Bytes::new(), true).await?).await
    }

    pub async fn end_session(&self) {
        if self.session_id.is_some() {
            let _ =
                super::failure::within(DRAIN_TIMEOUT, self.send(Method::DELETE, HeaderMap::new(), Bytes::new(), true))
                    .await;
        }
    }

    async fn send(
        &self,
        method: Method,
        mut headers: HeaderMap,
        body: Bytes,
        is_repeatable: bool,
    ) -> Result<HttpResponse, Failure> {
        let api = &self.endpoint.api;
        headers.extend(self.session_id.clone().map(|id| (SESSION_ID, id)));
        headers.extend(self.revision.clone().map(|revision| (PROTOCOL_VERSION, revision)));
        loop {
            let uri = api.upstream.request_target(&self.target, &self.path, "");
            let request = HttpRequest {
                api,
                target: &self.target,
                method: method.clone(),
                uri: &uri,
                headers: headers.clone(),
                body: body.clone(),
                is_repeatable,
            };
            let response = self.endpoint.send(request).await?;
            if !asks_for_a_slash(&response, &uri) {
                return Ok(response);
            }
            api.upstream.add_slash_from_now_on();
            if api.upstream.request_target(&self.target, &self.path, "") == uri {
                return Ok(response);
            }
        }
    }

    async fn read(&self, mut response: HttpResponse) -> Result<Body, Failure> {
        let status = response.status;
        if status.is_success() && headers::is_event_stream(&response.headers) {
            return Ok(Body::Events(Box::new(EventStream::new(response))));
        }
        if status.is_success() {
            return Ok(Body::Whole(Some(response.body(MAX_MESSAGE_SIZE).await?).filter(|body| !body.is_empty())));
        }
        let body = response.body(MAX_ERROR_SIZE).await.unwrap_or_default();
        // The protocol says 404, and many servers answer 400.
        let speaks_of_session = || memchr::memmem::find(&body.to_ascii_lowercase(), b"session").is_some();
        let is_rpc_error = || {
            Object::from_bytes(&body)
                .is_some_and(|body| body.object("error").is_some_and(|error| error.get("code").is_some()))
        };
        match status {
            StatusCode::NOT_FOUND if self.session_id.is_some() => Err(Failure::SessionGone),
            StatusCode::BAD_REQUEST if self.session_id.is_some() && speaks_of_session() => Err(Failure::SessionGone),
            StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND if is_rpc_error() => Ok(Body::Whole(Some(body))),
            _ => Err(Failure::Status(status)),
        }
    }
}

/// No other redirect is followed, since the credentials are for this one URL.
fn asks_for_a_slash(response: &HttpResponse, uri: &str) -> bool {
    let path = |text: &str| text.split('?').next().unwrap_or_default().to_owned();
    let leads_there = |location: &HeaderValue| path(&headers::text(location)).ends_with(&format!("{}/", path(uri)));
    response.status.is_redirection() && response.headers.get(header::LOCATION).is_some_and(leads_there)
}

/// The headers in which revision 2026-07-28 repeats a request's method and name.
pub fn routing_headers(method: &str, params: &Object<'_>) -> HeaderMap {
    let mut own = HeaderMap::new();
    own.insert("mcp-method", headers::value(method));
    if let Some(name) = params.text(if method.starts_with("resources/") { "uri" } else { "name" }) {
        let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic()) && !name.starts_with("=?");
        let text = if is_plain { name.into_owned() } else { format!("=?base64?{}?=", BASE64_STANDARD.encode(&*name)) };
        own.insert("mcp-name", headers::value(&text));
    }
    own
}

impl Body {
    /// `None` when no more will come.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match self {
            Self::Whole(message) => Ok(message.take()),
            Self::Events(events) => Ok(events.next().await?.map(|event| event.data)),
        }
    }
}

impl EventStream {
    pub fn new(response: HttpResponse) -> Self {
        Self { response: Some(response), reader: EventReader::default() }
    }

    pub async fn next(&mut self) -> Result<Option<Event>, Failure> {
        loop {
            if let Some(event) = self.reader.pop() {
                return Ok(Some(event));
            }
            if self.reader.held() > MAX_MESSAGE_SIZE {
                return Err(Failure::other(format_args!(
                    "a message is over the limit of {} MiB",
                    MAX_MESSAGE_SIZE >> 20
                )));
            }
            let Some(response) = &mut self.response else { return Ok(None) };
            let Some(chunk) = response.chunk().await? else { return Ok(None) };
            self.reader.feed(&chunk);
            // A server that floods must leave the thread to others too.
            tokio::task::coop::consume_budget().await;
        }
    }

    /// For a stream whose response has come. One that is merely dropped loses its connection.
    pub fn finish(&mut self) {
        if let Some(mut response) = self.response.take().filter(|response| !response.has_ended()) {
            tokio::spawn(async move { tokio::time::timeout(DRAIN_TIMEOUT, response.body(MAX_ERROR_SIZE)).await });
        }
    }
}
