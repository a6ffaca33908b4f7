//! Each API's approved tools, and those that wait for approval, as one document in the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::access::{CachedDocument, DocumentStore};
use crate::base::{document, hash};
use crate::config::Config;
use crate::definition::Api;
use crate::protocol::mcp::{PinCheck, Pins};
use crate::report::events::Events;
use crate::store::{self, Store};
use crate::telemetry::METRICS;

/// A server cannot make the document grow past these. Its further tools are hidden all the same.
const MAX_PENDING: usize = 1000;
const MAX_PENDING_SIZE: usize = 128 << 10;
/// Until then a tool is not reported again, since the store may not have the first report yet.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default, Serialize)]
pub struct PinDocument {
    pub tools: Vec<Value>,
    pub pending: Vec<Value>,
}

#[derive(Debug)]
pub struct ApiPins {
    pub pins: Pins,
    pending: Vec<Value>,
    reported: Cache<[u8; 32], Instant>,
}

impl PinDocument {
    /// One that cannot be read approves nothing.
    pub fn parse(text: &str) -> Self {
        let mut stored = document::from_json(text).unwrap_or_default();
        let mut list =
            |name| stored.get_mut(name).and_then(Value::as_array_mut).map(std::mem::take).unwrap_or_default();
        Self { tools: list("tools"), pending: list("pending") }
    }

    /// Returns whether the document has changed.
    fn enter(&mut self, check: &PinCheck) -> bool {
        let before = self.pending.len();
        match check {
            PinCheck::Unapproved(tool) if !is_among(tool, &self.pending) && !is_among(tool, &self.tools) => {
                let is_approved_name = self.tools.iter().any(|approved| approved["name"] == tool["name"]);
                match self.pending.iter_mut().find(|waiting| waiting["name"] == tool["name"]) {
                    Some(waiting) => waiting.clone_from(tool),
                    // A change must reach the other nodes, however many new tools are waiting.
                    None if before < MAX_PENDING || is_approved_name => self.pending.push(tool.clone()),
                    None => return false,
                }
                return true;
            }
            PinCheck::Restored(name) => self.pending.retain(|waiting| waiting["name"] != *name),
            _ => {}
        }
        self.pending.len() != before
    }
}

impl CachedDocument for ApiPins {
    const PREFIX: &str = "sluice-pins.";
    const KEEPS_ABSENCE: bool = true;

    fn compile(text: &str, _: &Config) -> Option<Self> {
        let PinDocument { tools, pending } = PinDocument::parse(text);
        Some(Self { pins: Pins::new(&tools, &pending), pending, reported: Cache::new(MAX_PENDING) })
    }
}

pub struct PinStore {
    pub documents: Arc<DocumentStore<ApiPins>>,
    reports: mpsc::Sender<(Arc<Api>, PinCheck)>,
}

impl PinStore {
    /// Starts writing reports to the store on the current runtime.
    pub fn start(store: Arc<Store>, config: Arc<Config>, events: Events) -> Self {
        let documents = Arc::new(DocumentStore::new(store, config));
        let (reports, mut waiting) = mpsc::channel::<(Arc<Api>, _)>(MAX_PENDING);
        let stored = documents.clone();
        tokio::spawn(async move {
            let mut reports = Vec::new();
            while waiting.recv_many(&mut reports, MAX_PENDING).await > 0 {
                for of_one_api in std::mem::take(&mut reports).chunk_by(|a, b| a.0.id == b.0.id) {
                    if let Err(error) = record(&stored, of_one_api, &events).await {
                        tracing::warn!(%error, "a changed tool is withheld on this node only");
                    }
                }
            }
        });
        Self { documents, reports }
    }

    /// Whether a tool in a list may be shown. The rest is done off the request's path.
    pub fn inspect(&self, api: &Arc<Api>, pinned: &ApiPins, name: &str, tool: &[u8]) -> bool {
        let check = match pinned.pins.inspect(name, tool) {
            PinCheck::Approved => return true,
            PinCheck::Unreadable if name.is_empty() => return false,
            PinCheck::Unapproved(_) if tool.len() > MAX_PENDING_SIZE => stand_in(name, "is too large to show"),
            PinCheck::Unreadable => stand_in(name, "has a repeated member"),
            check => check,
        };
        let is_restored = matches!(check, PinCheck::Restored(_));
        let digest = hash::sha256(tool);
        let is_known = matches!(&check, PinCheck::Unapproved(tool) if is_among(tool, &pinned.pending));
        if !is_known && pinned.reported.get(&digest).is_none_or(|at| at.elapsed() >= REPORT_INTERVAL) {
            pinned.reported.insert(digest, Instant::now());
            if self.reports.try_send((api.clone(), check)).is_err() {
                METRICS.dropped("pins").inc();
            }
        }
        is_restored
    }
}

pub fn is_among(tool: &Value, tools: &[Value]) -> bool {
    tools.iter().any(|other| other["name"] == tool["name"] && document::same_value(other, tool))
}

fn stand_in(name: &str, fault: &str) -> PinCheck {
    PinCheck::Unapproved(
        json!({ "name": &name[..name.floor_char_boundary(1024)], "sluice_note": format!("The definition {fault}.") }),
    )
}

/// Of several nodes that see one change, one enters it and raises the event.
async fn record(
    documents: &DocumentStore<ApiPins>,
    reports: &[(Arc<Api>, PinCheck)],
    events: &Events,
) -> store::Result<()> {
    let Some((api, _)) = reports.first() else { return Ok(()) };
    let mut entered = Vec::new();
    let enter = |old: Option<&str>| {
        let mut document = PinDocument::parse(old?);
        entered = reports.iter().map(|(_, check)| check).filter(|check| document.enter(check)).collect();
        (!entered.is_empty()).then(|| json!(document).to_string())
    };
    if !documents.update(&api.id, enter).await? {
        return Ok(());
    }
    for check in entered {
        let PinCheck::Unapproved(tool) = check else { continue };
        tracing::warn!(api = api.id, tool = tool["name"].as_str(), "a tool is new or has changed, and is withheld");
        let meta =
            || json!({ "Message": "A tool is withheld until it is approved", "APIID": api.id, "Tool": tool["name"] });
        events.raise(&api.handlers, "ToolDefinitionChanged", meta);
    }
    Ok(())
}
