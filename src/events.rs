//! Tyk's events, delivered to webhooks and the log from a bounded queue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use http::{HeaderMap, HeaderValue, Method, header};
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::document::{self, AtField, Invalid};
use crate::limits::{Scope, Shift};
use crate::outbound::{self, Client};
use crate::refusal::Refusal;
use crate::telemetry::METRICS;
use crate::{clock, hash};

const QUEUE_LENGTH: usize = 1024;
const CONCURRENT_DELIVERIES: usize = 32;

#[derive(Debug, Clone)]
pub struct Event {
    pub kind: &'static str,
    /// Under the names that Tyk's templates use: `Message`, `Path`, `Origin`, `Key` and so on.
    pub meta: Value,
}

impl Event {
    /// The kind of event that a refusal raises.
    pub fn kind_of(refusal: &Refusal) -> Option<&'static str> {
        Some(match refusal {
            Refusal::UnknownKey | Refusal::UnusableKey => "AuthFailure",
            Refusal::KeyExpired | Refusal::KeyInactive => "KeyExpired",
            Refusal::ApiExpired | Refusal::EndpointForbidden => "VersionFailure",
            Refusal::Limit(exceeded) => match exceeded.scope {
                Scope::KeyRate | Scope::ApiRate => "RatelimitExceeded",
                Scope::KeyQuota => "QuotaExceeded",
                Scope::OrgRate => "OrgRateLimitExceeded",
                Scope::OrgQuota => "OrgQuotaExceeded",
            },
            _ => return None,
        })
    }

    pub fn of_shift(shift: Shift) -> (&'static str, &'static str) {
        match shift {
            Shift::Up => ("RateLimitSmoothingUp", "Rate limit increased with smoothing"),
            Shift::Down => ("RateLimitSmoothingDown", "Rate limit decreased with smoothing"),
        }
    }

    /// What a webhook without a template sends.
    fn default_body(&self) -> String {
        let mut body = json!({ "event": self.kind });
        for (name, value) in self.meta.as_object().into_iter().flatten() {
            body[name.to_ascii_lowercase()] = value.clone();
        }
        body.to_string()
    }
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct HandlerSettings {
    events: BTreeMap<String, Vec<HandlerEntry>>,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
struct HandlerEntry {
    handler_name: String,
    handler_meta: HandlerMeta,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct HandlerMeta {
    disabled: bool,
    method: String,
    target_path: String,
    header_map: BTreeMap<String, String>,
    /// For this many seconds, an equal event is not sent again.
    event_timeout: f64,
    prefix: String,
}

/// The handlers of one API, by kind of event.
#[derive(Debug, Default)]
pub struct Handlers(Vec<(String, Arc<Handler>)>);

#[derive(Debug)]
enum Handler {
    Webhook(Box<Webhook>),
    Log { prefix: String },
}

#[derive(Debug)]
struct Webhook {
    method: Method,
    url: url::Url,
    headers: HeaderMap,
    cool_down: Duration,
    last_sent: Cache<[u8; 32], Instant>,
}

impl Handlers {
    pub fn compile(settings: &HandlerSettings) -> Result<Self, Invalid> {
        let mut handlers = Vec::new();
        for (kind, entries) in &settings.events {
            let compiled = document::each(entries, Handler::compile).at(format_args!("events.{kind}"))?;
            handlers.extend(compiled.into_iter().flatten().map(|handler| (kind.clone(), Arc::new(handler))));
        }
        Ok(Self(handlers))
    }
}

impl Handler {
    fn compile(entry: &HandlerEntry) -> Result<Option<Self>, Invalid> {
        let meta = &entry.handler_meta;
        Ok(Some(match entry.handler_name.as_str() {
            _ if meta.disabled => return Ok(None),
            "eh_web_hook_handler" => Self::Webhook(Box::new(Webhook::compile(meta).at("handler_meta")?)),
            "eh_log_handler" => Self::Log { prefix: meta.prefix.clone() },
            _ => return Err(Invalid::new("handler_name", "expected eh_web_hook_handler or eh_log_handler")),
        }))
    }
}

impl Webhook {
    fn compile(meta: &HandlerMeta) -> Result<Self, Invalid> {
        let mut headers = outbound::headers(&meta.header_map).at("header_map")?;
        headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        Ok(Self {
            method: outbound::method(&meta.method).at("method")?,
            url: outbound::url(&meta.target_path).at("target_path")?,
            headers,
            cool_down: clock::seconds(meta.event_timeout),
            last_sent: Cache::new(1024),
        })
    }

    fn is_cooling_down(&self, body: &str) -> bool {
        let digest = hash::sha256(body.as_bytes());
        let is_repeat = self.last_sent.get(&digest).is_some_and(|sent| sent.elapsed() < self.cool_down);
        if !is_repeat && !self.cool_down.is_zero() {
            self.last_sent.insert(digest, Instant::now());
        }
        is_repeat
    }

    async fn deliver(&self, event: &Event, client: &Client) -> Result<(), String> {
        let body = event.default_body();
        if self.is_cooling_down(&body) {
            return Ok(());
        }
        let request = client.request(self.method.clone(), self.url.clone()).await?;
        outbound::fetch(request.headers(self.headers.clone()).body(body)).await.map(drop)
    }
}

/// Takes events from the request path, and never waits.
#[derive(Clone)]
pub struct Events {
    queue: mpsc::Sender<(Arc<Handler>, Event)>,
}

impl Events {
    /// Starts delivering on the current runtime.
    pub fn start(client: Client) -> Self {
        let (queue, mut waiting) = mpsc::channel::<(Arc<Handler>, Event)>(QUEUE_LENGTH);
        let waiting = futures::stream::poll_fn(move |context| waiting.poll_recv(context));
        tokio::spawn(waiting.for_each_concurrent(CONCURRENT_DELIVERIES, move |(handler, event)| {
            let client = client.clone();
            async move {
                match &*handler {
                    Handler::Log { prefix } => tracing::warn!(event = event.kind, meta = %event.meta, "{prefix}"),
                    Handler::Webhook(webhook) => {
                        if let Err(error) = webhook.deliver(&event, &client).await {
                            METRICS.dropped("event").inc();
                            tracing::warn!(event = event.kind, error, "a webhook failed");
                        }
                    }
                }
            }
        }));
        Self { queue }
    }

    /// Calls `meta` only if some handler wants the event.
    pub fn raise(&self, handlers: &Handlers, kind: &'static str, meta: impl Fn() -> Value) {
        for (_, handler) in handlers.0.iter().filter(|(wanted, _)| wanted.eq_ignore_ascii_case(kind)) {
            if self.queue.try_send((handler.clone(), Event { kind, meta: meta() })).is_err() {
                METRICS.dropped("event").inc();
            }
        }
    }
}
