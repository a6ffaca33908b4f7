//! Tyk's events, delivered to webhooks, hooks and the log from a bounded queue.

mod handlers;

use std::sync::Arc;

use futures::StreamExt;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::HttpClient;
use crate::base::share::{Permit, Shares};
use crate::config::{Config, Includes, Secret};
use crate::limits::{LimitKind, SmoothingStep};
use crate::plugin::hook::HookApi;
use crate::plugin::{HostFunctions, Plugins};
use crate::refusal::Refusal;
use crate::telemetry::METRICS;
use crate::traffic::hooks::{HookLoader, MiddlewareSettings};
use handlers::Handler;
pub use handlers::{HandlerSettings, Handlers};

const QUEUE_LENGTH: usize = 2048;
const CONCURRENT_DELIVERIES: usize = 64;
/// What Tyk's stock templates call some of an event's members.
const DEFAULT_BODY_NAMES: [(&str, &str); 9] = [
    ("org", "OrgID"),
    ("trigger_limit", "TriggerLimit"),
    ("api_id", "APIID"),
    ("status", "CircuitEvent"),
    ("url", "HostInfo.CheckURL"),
    ("response_code", "HostInfo.ResponseCode"),
    ("tcp_error", "HostInfo.IsTCPError"),
    ("host", "HostInfo.MetaData.host_name"),
    ("api_id", "HostInfo.MetaData.api_id"),
];

#[derive(Debug, Clone)]
pub struct Event {
    pub kind: &'static str,
    /// Under the names that Tyk's templates use: `Message`, `Path`, `Origin`, `Key` and so on.
    pub meta: Value,
    time: jiff::Timestamp,
}

impl Event {
    fn new(kind: &'static str, meta: Value) -> Self {
        Self { kind, meta, time: jiff::Timestamp::now() }
    }

    /// What a template or a hook is given.
    fn message(&self) -> Value {
        json!({ "Type": self.kind, "Meta": self.meta, "TimeStamp": self.time.strftime("%F %T%.f +0000 UTC").to_string() })
    }

    /// The kind of event that a refusal raises.
    pub fn kind_of(refusal: &Refusal) -> Option<&'static str> {
        Some(match refusal {
            Refusal::UnknownKey | Refusal::UnusableKey | Refusal::Credential(_) | Refusal::AddressForbidden => {
                "AuthFailure"
            }
            Refusal::ByHook(custom) if matches!(custom.status.as_u16(), 401 | 403) => "AuthFailure",
            Refusal::KeyExpired | Refusal::KeyInactive => "KeyExpired",
            Refusal::ApiExpired
            | Refusal::EndpointForbidden
            | Refusal::VersionMissing
            | Refusal::VersionUnknown
            | Refusal::VersionExpired => "VersionFailure",
            Refusal::Limit(exceeded) => match exceeded.kind {
                LimitKind::KeyRate | LimitKind::ApiRate => "RatelimitExceeded",
                LimitKind::KeyQuota => "QuotaExceeded",
                LimitKind::OrgRate => "OrgRateLimitExceeded",
                LimitKind::OrgQuota => "OrgQuotaExceeded",
            },
            _ => return None,
        })
    }

    pub fn of_smoothing_step(step: SmoothingStep) -> (&'static str, &'static str) {
        match step {
            SmoothingStep::Up => ("RateLimitSmoothingUp", "Rate limit increased with smoothing"),
            SmoothingStep::Down => ("RateLimitSmoothingDown", "Rate limit decreased with smoothing"),
        }
    }

    /// What a webhook without a template sends.
    fn default_body(&self) -> String {
        let mut body = json!({ "event": self.kind });
        for (name, value) in self.meta.as_object().into_iter().flatten() {
            body[name.to_ascii_lowercase()] = value.clone();
        }
        for (name, path) in DEFAULT_BODY_NAMES {
            if let Some(value) = document::find(&self.meta, path) {
                body[name] = document::as_text(value).into();
            }
        }
        body.to_string()
    }
}

/// Takes events from the request path, and never waits.
#[derive(Clone)]
pub struct Events {
    queue: mpsc::UnboundedSender<(Arc<Handler>, Event, Permit)>,
    /// Bounds the queue. A receiver that is slow fills no more than half of it.
    room: Arc<Shares>,
    global: Arc<Handlers>,
}

/// The handlers that the configuration names, which hear of every API.
pub fn global_handlers(config: &Config) -> Result<Handlers, Invalid> {
    let includes = Includes::new(config);
    let monitor = &config.monitor;
    let settings = document::read(&config.event_handlers.clone().into());
    let no_middleware = MiddlewareSettings::default();
    let loader = HookLoader::new(HookApi::default(), &no_middleware, None, Vec::new(), &includes);
    let mut handlers = settings.and_then(|settings| Handlers::compile(&settings, &loader)).at("event_handlers")?;
    if monitor.enable_trigger_monitors && document::is_switched_on(&json!(monitor.configuration.get("target_path"))) {
        let webhook = document::read(&monitor.configuration.clone().into());
        webhook
            .and_then(|webhook| handlers.add_webhook("TriggerExceeded", &webhook, &includes))
            .at("monitor.configuration")?;
    }
    Ok(handlers)
}

/// The other end of the queue.
pub struct Deliveries(mpsc::UnboundedReceiver<(Arc<Handler>, Event, Permit)>);

impl Deliveries {
    /// Never ends. `host` serves a handler that is a script, and is told the event's key.
    pub async fn run<H: HostFunctions>(
        mut self,
        client: &HttpClient,
        plugins: &Plugins,
        host: impl Fn(&Arc<HookApi>, Option<&str>) -> H,
    ) {
        let slots = &Shares::new(CONCURRENT_DELIVERIES);
        let host = &host;
        let deliver = |(handler, event, room): (Arc<Handler>, Event, Permit)| async move {
            let _slot = slots.acquire(handler.receiver()).await;
            let delivered = match &*handler {
                Handler::Log { prefix } => return tracing::warn!(event = event.kind, meta = %event.meta, "{prefix}"),
                Handler::Webhook(webhook) => webhook.deliver(&event, client, &plugins.workers).await,
                Handler::Hook(hook) => {
                    let host = host(&hook.api, event.meta["Key"].as_str());
                    plugins.notify(hook, event.message(), &host).await.map_err(|error| error.to_string())
                }
            };
            if let Err(error) = delivered {
                METRICS.dropped("event").inc();
                let handler = if matches!(*handler, Handler::Hook(_)) { "an event's hook" } else { "a webhook" };
                tracing::warn!(event = event.kind, error, "{handler} failed");
            }
            drop(room);
        };
        futures::stream::poll_fn(|context| self.0.poll_recv(context)).for_each_concurrent(None, deliver).await;
    }
}

impl Events {
    pub fn new(global: Handlers) -> (Self, Deliveries) {
        let (queue, waiting) = mpsc::unbounded_channel();
        (Self { queue, room: Arc::new(Shares::new(QUEUE_LENGTH)), global: Arc::new(global) }, Deliveries(waiting))
    }

    /// Sends `body`, whose names are in lower case, to a webhook that no definition lists.
    pub fn post(&self, url: url::Url, secret: (&'static str, &Secret), body: Value) {
        self.send(Arc::new(Handler::posting_to(url, secret)), Event::new("OAuthKeyChange", body));
    }

    fn send(&self, handler: Arc<Handler>, event: Event) {
        match self.room.try_acquire(handler.receiver(), 1) {
            Some(room) => drop(self.queue.send((handler, event, room))),
            None => METRICS.dropped("event").inc(),
        }
    }

    /// Calls `meta` only if some handler wants the event.
    pub fn raise(&self, handlers: &Handlers, kind: &'static str, meta: impl Fn() -> Value) {
        for handler in handlers.of(kind).chain(self.global.of(kind)) {
            self.send(handler.clone(), Event::new(kind, meta()));
        }
    }
}
