//! Where events go: webhooks, hooks and the log.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, Method, header};
use quick_cache::sync::Cache;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Event;
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::{self, HttpClient};
use crate::base::{clock, hash};
use crate::config::{Includes, Secret};
use crate::plugin::hook::Hook;
use crate::plugin::{BodyFormat, Language, Program, Workers};
use crate::traffic::hooks::HookLoader;
use crate::traffic::markup::Markup;

/// Tyk ships these. Where the file is missing, the body that Sluice makes by itself stands in.
const STOCK_TEMPLATES: [&str; 3] = ["default_webhook.json", "breaker_webhook.json", "monitor_template.json"];

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct HandlerSettings {
    events: BTreeMap<String, Vec<HandlerEntry>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct HandlerEntry {
    handler_name: String,
    handler_meta: HandlerMeta,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct HandlerMeta {
    disabled: bool,
    method: String,
    target_path: String,
    template_path: PathBuf,
    header_map: BTreeMap<String, String>,
    /// For this many seconds, an equal event is not sent again.
    event_timeout: f64,
    prefix: String,
    /// Of a hook, and where its script is.
    name: String,
    path: PathBuf,
}

/// The handlers of one API, by kind of event.
#[derive(Debug, Default)]
pub struct Handlers(Vec<(String, Arc<Handler>)>);

#[derive(Debug)]
pub enum Handler {
    Webhook(Box<Webhook>),
    Log { prefix: String },
    Hook(Hook),
}

#[derive(Debug)]
pub struct Webhook {
    method: Method,
    url: url::Url,
    headers: HeaderMap,
    template: Option<Program>,
    cool_down: Duration,
    last_sent: Cache<[u8; 32], Instant>,
}

impl Handlers {
    pub fn compile(settings: &HandlerSettings, loader: &HookLoader<'_>) -> Result<Self, Invalid> {
        let mut handlers = Vec::new();
        for (kind, entries) in &settings.events {
            let compiled =
                document::each(entries, |entry| Handler::compile(entry, loader)).at(format_args!("events.{kind}"))?;
            handlers.extend(compiled.into_iter().flatten().map(|handler| (kind.clone(), Arc::new(handler))));
        }
        Ok(Self(handlers))
    }

    pub fn add_webhook(&mut self, kind: &str, meta: &HandlerMeta, includes: &Includes<'_>) -> Result<(), Invalid> {
        self.0.push((kind.to_owned(), Arc::new(Handler::Webhook(Box::new(Webhook::compile(meta, includes)?)))));
        Ok(())
    }

    pub fn of(&self, kind: &str) -> impl Iterator<Item = &Arc<Handler>> {
        self.0.iter().filter(move |(wanted, _)| wanted.eq_ignore_ascii_case(kind)).map(|(_, handler)| handler)
    }
}

impl Handler {
    pub fn posting_to(url: url::Url, (name, secret): (&'static str, &Secret)) -> Self {
        let mut headers = HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        headers.insert(name, crate::protocol::http::headers::value(secret.expose()));
        Self::Webhook(Box::new(Webhook {
            method: Method::POST,
            url,
            headers,
            template: None,
            cool_down: Duration::ZERO,
            last_sent: Cache::new(1),
        }))
    }

    /// Whose share of the queue its events take.
    pub fn receiver(&self) -> &str {
        match self {
            Self::Webhook(webhook) => webhook.url.authority(),
            Self::Hook(hook) => &hook.api.id,
            Self::Log { .. } => "",
        }
    }

    fn compile(entry: &HandlerEntry, loader: &HookLoader<'_>) -> Result<Option<Self>, Invalid> {
        let meta = &entry.handler_meta;
        let includes = loader.includes;
        let hook = |path| loader.event_handler(&meta.name, path).map(Self::Hook).at("handler_meta");
        Ok(Some(match entry.handler_name.as_str() {
            _ if meta.disabled => return Ok(None),
            "eh_web_hook_handler" => Self::Webhook(Box::new(Webhook::compile(meta, includes).at("handler_meta")?)),
            "eh_log_handler" => Self::Log { prefix: meta.prefix.clone() },
            "cp_dynamic_handler" => hook(None)?,
            // An OAS definition has one type of handler for both.
            "eh_dynamic_handler" if loader.has_grpc_driver() && document::is_default(&meta.path) => hook(None)?,
            "eh_dynamic_handler" => hook(Some(&meta.path))?,
            _ => {
                let expected = "expected eh_web_hook_handler, eh_log_handler, eh_dynamic_handler or cp_dynamic_handler";
                return Err(Invalid::new("handler_name", expected));
            }
        }))
    }
}

impl Webhook {
    fn compile(meta: &HandlerMeta, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let file = &meta.template_path;
        let is_stock = STOCK_TEMPLATES.iter().any(|name| file.ends_with(name)) && includes.locate(file).is_none();
        let template = || Program::compile(Language::Template(BodyFormat::Json), &includes.file(file)?);
        let mut headers = outbound::headers(&meta.header_map).at("header_map")?;
        headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        Ok(Self {
            method: outbound::method(&meta.method).at("method")?,
            url: outbound::url(&meta.target_path).at("target_path")?,
            headers,
            template: (!is_stock && !document::is_default(file)).then(template).transpose().at("template_path")?,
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

    async fn body(&self, event: &Event, workers: &Workers) -> Result<String, String> {
        let Some(template) = &self.template else { return Ok(event.default_body()) };
        let mut message = event.message();
        let is_json = self
            .headers
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.to_str().is_ok_and(|kind| kind.contains("json")));
        escape(&mut message["Meta"], if is_json { Markup::Json } else { Markup::Xml });
        let data = json!({ "extra": message });
        let body = workers.run(self.url.as_str(), template, data, &()).await.map_err(|failure| failure.to_string())?;
        Ok(document::as_text(&body).into_owned())
    }

    pub async fn deliver(&self, event: &Event, client: &HttpClient, workers: &Workers) -> Result<(), String> {
        let body = self.body(event, workers).await?;
        if self.is_cooling_down(&body) {
            return Ok(());
        }
        let request = client.request(self.method.clone(), self.url.clone()).await?;
        outbound::fetch(request.headers(self.headers.clone()).body(body)).await.map(drop)
    }
}

/// A template puts a caller's path between quotes or tags, which the path must not be able to close.
fn escape(value: &mut Value, markup: Markup) {
    match value {
        Value::String(text) => *text = markup.escape(text),
        Value::Object(members) => members.values_mut().for_each(|member| escape(member, markup)),
        _ => {}
    }
}
