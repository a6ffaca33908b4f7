//! What an error looks like to a caller: the templates in `template_path`, `override_messages` and `error_overrides`.

mod names;
mod overrides;
mod template;

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use serde::Deserialize;
use serde_json::json;

use super::markup::Markup;
use super::mock;
use crate::base::document::{self, AtField, Diagnostics, Invalid};
use crate::config::{Config, Includes};
use crate::plugin::Workers;
use crate::protocol::http::headers::{self, HeaderEdit};
use crate::refusal::{Refusal, Style};
use overrides::Rule;
pub use overrides::{MATCHED_SIZE, OverrideSettings, Overrides};
use template::ErrorTemplate;

/// What the configuration says for all APIs.
#[derive(Debug, Default)]
pub struct ErrorPages {
    /// By file name, such as `error.json` and `error_404.xml`.
    templates: BTreeMap<String, ErrorTemplate>,
    messages: BTreeMap<String, Reworded>,
    overrides: Overrides,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Reworded {
    message: String,
    code: u16,
}

/// The errors of one request.
pub struct Errors<'a> {
    pub pages: &'a ErrorPages,
    /// The API's, which come before the configuration's.
    pub own: &'a Overrides,
    pub request: &'a HeaderMap,
    pub workers: &'a Workers,
}

/// What a rule makes of an upstream's error.
pub struct Replacement {
    pub status: StatusCode,
    pub headers: HeaderEdit,
    /// `None` keeps the upstream's.
    pub body: Option<Bytes>,
}

impl ErrorPages {
    /// What is broken is left out with a warning, since the usual error says no less.
    pub fn load(config: &Config, diagnostics: &mut Diagnostics) -> Self {
        let includes = Includes::new(config);
        let mut pages = Self::default();
        for path in std::fs::read_dir(&config.template_path).into_iter().flatten().flatten().map(|entry| entry.path()) {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if is_error_template(&name) {
                match includes.file(&path).and_then(|source| ErrorTemplate::compile(&source)) {
                    Ok(template) => drop(pages.templates.insert(name, template)),
                    Err(invalid) => diagnostics.warn_all(&path, [invalid]),
                }
            }
        }
        let read = |pages: &mut Self| {
            pages.overrides =
                Overrides::compile(&document::read(&json!(config.error_overrides)).at("error_overrides")?, &includes);
            pages.messages = document::read(&json!(config.override_messages)).at("override_messages")?;
            Ok::<_, Invalid>(())
        };
        let fault = read(&mut pages).err();
        for name in pages.messages.keys().filter(|name| !names::is_message(name)) {
            includes.warn(format!("override_messages.{name}"), "there is no such message");
        }
        diagnostics.warn_all(&config.file, includes.take_warnings().into_iter().chain(fault));
        pages
    }

    /// Whether the start of an upstream's error must be read before its header is sent on.
    pub fn reads_bodies(&self, own: &Overrides) -> bool {
        self.overrides.reads_bodies || own.reads_bodies
    }
}

fn is_error_template(name: &str) -> bool {
    let status = name.strip_prefix("error").and_then(|rest| rest.strip_suffix(".json").or(rest.strip_suffix(".xml")));
    status.is_some_and(|status| {
        status.is_empty() || status.strip_prefix('_').is_some_and(|code| code.parse::<u16>().is_ok())
    })
}

impl Errors<'_> {
    pub async fn of_refusal(&self, refusal: &Refusal) -> Response<Bytes> {
        let mut response = refusal.render(Style::Plain);
        if matches!(refusal, Refusal::Verbatim(_) | Refusal::Graphql(_)) {
            return response;
        }
        let terms = refusal.terms();
        let mut status = terms.status;
        let mut message = &*terms.message;
        if let Some(reworded) = names::message_of(refusal).and_then(|name| self.pages.messages.get(name)) {
            status = mock::status(reworded.code, status).unwrap_or(status);
            message = if reworded.message.is_empty() { message } else { &reworded.message };
        }
        let statuses = [Some(status), names::status_in_tyk(refusal)].into_iter().flatten();
        let flags = names::flags_of(refusal);
        let rule = statuses.flat_map(|status| self.rules(status)).find(|rule| rule.takes_refusal(flags, message));

        let status = rule.and_then(|rule| rule.status).unwrap_or(status);
        let (content_type, body) = self.page(rule, status, message).await;
        *response.status_mut() = status;
        *response.body_mut() = body;
        let has_own_type =
            matches!(refusal, Refusal::ByHook(custom) if custom.headers.contains_key(header::CONTENT_TYPE));
        if !has_own_type {
            response.headers_mut().insert(header::CONTENT_TYPE, content_type);
        }
        if let Some(rule) = rule {
            rule.headers.apply(response.headers_mut());
        }
        response
    }

    /// `body` is the start of the upstream's, if that has been read.
    pub async fn of_upstream(&self, status: StatusCode, body: &[u8]) -> Option<Replacement> {
        let rule = self.rules(status).find(|rule| rule.takes_upstreams(status, body))?;
        let status = rule.status.unwrap_or(status);
        let mut replacement = Replacement { status, headers: HeaderEdit::default(), body: None };
        if rule.has_page() {
            let (content_type, body) =
                self.page(Some(rule), status, status.canonical_reason().unwrap_or_default()).await;
            replacement.headers.set(header::CONTENT_TYPE, content_type);
            replacement.headers.remove(header::CONTENT_ENCODING);
            replacement.headers.remove(header::ETAG);
            replacement.body = Some(body);
        }
        replacement.headers.follow_with(&rule.headers);
        Some(replacement)
    }

    fn rules(&self, status: StatusCode) -> impl Iterator<Item = &Rule> {
        self.own.of(status).chain(self.pages.overrides.of(status))
    }

    /// With its content type, which is the request's if that is XML.
    async fn page(&self, rule: Option<&Rule>, status: StatusCode, message: &str) -> (HeaderValue, Bytes) {
        let message = rule.map(|rule| rule.message.as_str()).filter(|own| !own.is_empty()).unwrap_or(message);
        let asked = headers::media_type(self.request);
        let (markup, content_type, extension) = match asked.as_str() {
            "text/xml" | "application/xml" | "application/soap+xml" => (Markup::Xml, asked.as_str(), "xml"),
            _ => (Markup::Json, "application/json", "json"),
        };
        let file = |stem: &str| self.pages.templates.get(&format!("{stem}.{extension}"));
        let by_status = || file(&format!("error_{}", status.as_u16())).or_else(|| file("error"));
        let escaped = markup.escape(message);
        let mut text = None;
        if let Some(template) = rule.and_then(|rule| rule.template(markup)).or_else(by_status) {
            text = template.render(status, &escaped, self.workers).await;
        }
        let text = text.unwrap_or_else(|| match markup {
            Markup::Json => format!(r#"{{"error":"{escaped}"}}"#),
            Markup::Xml => format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<error>{escaped}</error>"),
        });
        (headers::value(content_type), text.into())
    }
}
