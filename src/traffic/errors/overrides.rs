//! The rules of `error_overrides`.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use http::StatusCode;
use regex_automata::meta::Regex;
use serde::Deserialize;
use serde_json::json;

use super::names;
use super::template::ErrorTemplate;
use crate::base::document::{self, AtField, Invalid};
use crate::base::pattern;
use crate::config::Includes;
use crate::protocol::http::headers::HeaderEdit;
use crate::traffic::markup::Markup;
use crate::traffic::mock;

/// How much of an upstream's body a rule looks at.
pub const MATCHED_SIZE: usize = 4096;

/// By a status, or a class such as `5xx`.
pub type OverrideSettings = BTreeMap<String, Vec<RuleSettings>>;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RuleSettings {
    r#match: MatchSettings,
    response: ResponseSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct MatchSettings {
    flag: String,
    message_pattern: String,
    body_field: String,
    body_value: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct ResponseSettings {
    status_code: u16,
    body: String,
    message: String,
    template: String,
    headers: BTreeMap<String, String>,
}

#[derive(Debug, Default)]
pub struct Overrides {
    /// Those for one status come before those for its class.
    rules: Vec<Rule>,
    pub(super) reads_bodies: bool,
}

#[derive(Debug)]
pub struct Rule {
    statuses: RangeInclusive<u16>,
    flag: Option<String>,
    pattern: Option<Regex>,
    /// A dotted path into a JSON body, and the text that must stand there.
    field: Option<(String, String)>,
    pub status: Option<StatusCode>,
    pub headers: HeaderEdit,
    pub message: String,
    for_json: Option<ErrorTemplate>,
    for_xml: Option<ErrorTemplate>,
}

impl Overrides {
    /// A broken rule is left out with a warning.
    pub fn compile(settings: &OverrideSettings, includes: &Includes<'_>) -> Self {
        let mut rules = Vec::new();
        for (statuses, listed) in settings {
            for (index, rule) in listed.iter().enumerate() {
                match Rule::compile(statuses, rule, includes).at(format_args!("error_overrides.{statuses}[{index}]")) {
                    Ok(rule) => rules.push(rule),
                    Err(invalid) => {
                        includes.warn(invalid.field, format_args!("{}; the rule is ignored", invalid.problem))
                    }
                }
            }
        }
        rules.sort_by_key(|rule| rule.statuses.len());
        let reads_bodies =
            rules.iter().any(|rule| rule.flag.is_none() && (rule.pattern.is_some() || rule.field.is_some()));
        Self { rules, reads_bodies }
    }

    pub(super) fn of(&self, status: StatusCode) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| rule.statuses.contains(&status.as_u16()))
    }
}

impl Rule {
    fn compile(
        statuses: &str,
        RuleSettings { r#match, response }: &RuleSettings,
        includes: &Includes<'_>,
    ) -> Result<Self, Invalid> {
        let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        let first = statuses.replace('x', "0").parse().ok().filter(|status| (400..600).contains(status));
        let first: u16 = first.ok_or("expected a status from 400 to 599, 4xx or 5xx")?;
        let flag = given(&r#match.flag);
        if flag.as_ref().is_some_and(|flag| !names::is_flag(flag)) {
            return Err(Invalid::new("match.flag", "Sluice does not tell this kind of error from others"));
        }
        let status = (response.status_code != 0).then(|| mock::status(response.status_code, StatusCode::OK));
        let [for_json, for_xml] = ["json", "xml"].map(|extension| response.template(extension, includes));
        let rule = Self {
            statuses: first..=if statuses.ends_with("xx") { first + 99 } else { first },
            flag,
            pattern: given(&r#match.message_pattern)
                .map(|text| pattern::regex(&text))
                .transpose()
                .at("match.message_pattern")?,
            field: given(&r#match.body_field).zip(given(&r#match.body_value)),
            status: status.transpose().at("response.status_code")?,
            headers: HeaderEdit::of_script(&json!([]), &json!(response.headers)).at("response.headers")?,
            message: response.message.clone(),
            for_json: for_json?,
            for_xml: for_xml?,
        };
        if !response.template.is_empty() && rule.for_json.is_none() && rule.for_xml.is_none() {
            return Err(Invalid::new("response.template", "there is no such file in template_path"));
        }
        Ok(rule)
    }

    pub(super) fn takes_refusal(&self, flags: &[&str], message: &str) -> bool {
        match (&self.flag, &self.pattern) {
            (Some(flag), _) if flags.contains(&flag.as_str()) => true,
            (_, Some(pattern)) => pattern.is_match(message),
            (flag, None) => flag.is_none() && self.field.is_none(),
        }
    }

    pub(super) fn takes_upstreams(&self, status: StatusCode, body: &[u8]) -> bool {
        let body = &body[..body.len().min(MATCHED_SIZE)];
        let has_field = |(path, wanted): &(String, String)| {
            let json = document::from_json(body).unwrap_or_default();
            document::find(&json, path).is_some_and(|found| document::as_text(found) == **wanted)
        };
        match (&self.flag, &self.pattern, &self.field) {
            (Some(flag), ..) => flag == names::UPSTREAM_STATUS && status.is_server_error(),
            (_, None, None) => true,
            (_, pattern, field) => {
                field.as_ref().is_some_and(has_field) || pattern.as_ref().is_some_and(|pattern| pattern.is_match(body))
            }
        }
    }

    pub(super) fn has_page(&self) -> bool {
        !self.message.is_empty() || self.for_json.is_some() || self.for_xml.is_some()
    }

    pub(super) fn template(&self, markup: Markup) -> Option<&ErrorTemplate> {
        if markup == Markup::Xml { self.for_xml.as_ref() } else { self.for_json.as_ref() }
    }
}

impl ResponseSettings {
    fn template(&self, extension: &str, includes: &Includes<'_>) -> Result<Option<ErrorTemplate>, Invalid> {
        if !self.body.is_empty() {
            return ErrorTemplate::compile(&self.body).map(Some).at("response.body");
        }
        let names = [format!("{}.{extension}", self.template), self.template.clone()];
        let mut files =
            names.iter().filter(|_| !self.template.is_empty()).map(|name| includes.config.template_path.join(name));
        let compile = |file: &Path| ErrorTemplate::compile(&includes.file(file)?);
        files.find(|file| file.is_file()).map(|file| compile(&file)).transpose().at("response.template")
    }
}
