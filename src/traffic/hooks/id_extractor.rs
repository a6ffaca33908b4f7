//! The part of a request by which a caller is recognised again, without asking the authentication hook.

use http::HeaderName;
use regex_automata::meta::Regex;
use serde::Deserialize;

use crate::base::document::{AtField, Invalid};
use crate::base::{outbound, pattern};
use crate::plugin::{Language, Program, Workers};
use crate::protocol::http::query;
use crate::refusal::Refusal;
use crate::traffic::InboundRequest;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct IdExtractorSettings {
    disabled: bool,
    extract_from: String,
    extract_with: String,
    extractor_config: Details,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Details {
    header_name: String,
    param_name: String,
    regex_expression: String,
    regex_match_index: usize,
    xpath_expression: String,
}

#[derive(Debug)]
pub struct IdExtractor {
    source: Source,
    part: Part,
}

#[derive(Debug)]
enum Source {
    Header(HeaderName),
    /// In the query or in a form.
    Parameter(String),
    Body,
}

#[derive(Debug)]
enum Part {
    Whole,
    /// The match with this number, from 0.
    Match(Regex, usize),
    Element(Program),
}

impl IdExtractor {
    pub fn compile(settings: &IdExtractorSettings) -> Result<Option<Self>, Invalid> {
        if settings.disabled || settings.extract_from.is_empty() || settings.extract_with.is_empty() {
            return Ok(None);
        }
        let details = &settings.extractor_config;
        let source = match settings.extract_from.as_str() {
            "header" => Source::Header(outbound::header_name(&details.header_name).at("extractor_config.header_name")?),
            "form" | "querystring" => Source::Parameter(details.param_name.clone()),
            "body" => Source::Body,
            _ => return Err(Invalid::new("extract_from", "expected header, form or body")),
        };
        let part = match settings.extract_with.as_str() {
            "value" => Part::Whole,
            "regex" => {
                let regex = pattern::regex(&details.regex_expression).at("extractor_config.regex_expression")?;
                Part::Match(regex, details.regex_match_index)
            }
            "xpath" => {
                let path = Program::compile(Language::XPath, &details.xpath_expression);
                Part::Element(path.at("extractor_config.xpath_expression")?)
            }
            _ => return Err(Invalid::new("extract_with", "expected value, regex or xpath")),
        };
        Ok(Some(Self { source, part }))
    }

    /// Never empty. It is bytes, since two credentials must not become one where neither is UTF-8.
    pub async fn extract(
        &self,
        request: &mut InboundRequest<'_>,
        workers: &Workers,
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let whole = match &self.source {
            Source::Header(name) => {
                request.headers().get(name).map(|value| value.as_bytes().to_vec()).unwrap_or_default()
            }
            Source::Parameter(name) => {
                let is_form = request.media_type() == "application/x-www-form-urlencoded";
                let form = if is_form { request.body().await? } else { Default::default() };
                let pairs = query::pairs([&form[..], request.query.as_bytes()])?;
                let values = pairs.iter().filter(|(found, _)| found == name).map(|(_, value)| &**value);
                values.collect::<Vec<_>>().join("\n").into_bytes()
            }
            Source::Body => request.body().await?.into(),
        };
        let id = match &self.part {
            Part::Whole => Some(whole),
            Part::Match(regex, index) => regex.find_iter(&whole).nth(*index).map(|found| whole[found.range()].to_vec()),
            Part::Element(path) => {
                let xml = String::from_utf8(whole).unwrap_or_default();
                let found =
                    workers.run(request.api_id, path, xml.into(), &()).await.map_err(|error| error.to_refusal())?;
                found.as_str().map(Vec::from)
            }
        };
        Ok(id.filter(|id| !id.is_empty()))
    }
}
