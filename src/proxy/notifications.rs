//! Puts `list_changed` notifications on a server's event stream, between two of its events.

use std::sync::Arc;

use bytes::Bytes;
use http::header;
use pingora::protocols::http::HttpTask;
use serde_json::{Value, json};

use crate::base::document;
use crate::gateway::streams::ListChanges;
use crate::protocol::http::headers;
use crate::protocol::mcp::Kind;

/// A larger `subscriptions/listen` is not read a second time, and gets no notifications from the gateway.
const MAX_SUBSCRIPTION_SIZE: usize = 64 << 10;

pub struct Notifications {
    pub list_changes: Arc<ListChanges>,
    /// The `subscriptions/listen` request, which says what the caller wants to hear. A session hears everything.
    subscription: Option<Value>,
    is_open: bool,
    framing: Framing,
}

impl Notifications {
    pub fn of_session() -> Self {
        Self { list_changes: Arc::default(), subscription: None, is_open: false, framing: Framing::default() }
    }

    pub fn of_subscription(body: &[u8]) -> Self {
        let request = Some(body)
            .filter(|body| body.len() <= MAX_SUBSCRIPTION_SIZE)
            .and_then(|body| document::from_json(body).ok());
        Self { subscription: Some(request.unwrap_or_default()), ..Self::of_session() }
    }

    /// Takes note of what is about to be written.
    pub fn follow(&mut self, tasks: &[HttpTask]) {
        for task in tasks {
            match task {
                HttpTask::Header(head, _) => {
                    let is_plain = [header::CONTENT_LENGTH, header::CONTENT_ENCODING]
                        .iter()
                        .all(|name| !head.headers.contains_key(name));
                    self.is_open = head.status.is_success() && is_plain && headers::is_event_stream(&head.headers);
                }
                HttpTask::Body(Some(chunk), _) => chunk.iter().for_each(|byte| self.framing.step(*byte)),
                _ => {}
            }
        }
    }

    /// The events to write. Never ready in the middle of one of the server's.
    pub async fn next(&self) -> Bytes {
        // A subscription's first message must be the server's acknowledgement.
        let awaits_acknowledgement = self.subscription.is_some() && !self.framing.has_had_message;
        if !self.is_open || awaits_acknowledgement || !self.framing.is_between_events() {
            return std::future::pending().await;
        }
        loop {
            let events: String = self.list_changes.next().await.filter_map(|kind| self.event(kind)).collect();
            if !events.is_empty() {
                return events.into();
            }
        }
    }

    fn event(&self, kind: Kind) -> Option<String> {
        let mut message = json!({ "jsonrpc": "2.0", "method": format!("notifications/{}s/list_changed", kind.noun()) });
        if let Some(request) = &self.subscription {
            request["params"]["notifications"][format!("{}sListChanged", kind.noun())]
                .as_bool()
                .filter(|is_wanted| *is_wanted)?;
            message["params"] = json!({ "_meta": { "io.modelcontextprotocol/subscriptionId": request["id"] } });
        }
        Some(format!("event: message\ndata: {message}\n\n"))
    }
}

#[derive(Default)]
struct Framing {
    is_in_line: bool,
    /// A comment starts no event.
    is_in_event: bool,
    is_after_carriage_return: bool,
    has_had_message: bool,
}

impl Framing {
    fn step(&mut self, byte: u8) {
        self.has_had_message |= self.is_in_event && byte == b'{';
        match (byte, std::mem::replace(&mut self.is_after_carriage_return, byte == b'\r')) {
            (b'\n', true) => {}
            (b'\n' | b'\r', _) => self.is_in_event &= std::mem::take(&mut self.is_in_line),
            _ => self.is_in_event |= !std::mem::replace(&mut self.is_in_line, true) && byte != b':',
        }
    }

    fn is_between_events(&self) -> bool {
        !self.is_in_line && !self.is_in_event
    }
}
