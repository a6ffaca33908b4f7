//! URL rewrites: which rule applies to a request, and where it leads.

mod builder;

use std::collections::BTreeMap;

use http::Method;
use regex_automata::meta::Regex;
use serde::Deserialize;

use super::variables::{self, VariableText, Variables};
use super::{InboundRequest, endpoint_row};
use crate::base::document::{self, AtField, Invalid};
use crate::base::{outbound, pattern};
use crate::config::Config;
use crate::protocol::http::{headers, query};
use crate::refusal::Refusal;
pub use builder::Location;

const DEFAULT_LOOP_LIMIT: usize = 5;
const MAX_LOOP_LIMIT: usize = 100;
/// How many of a condition's matches become variables.
const MAX_MATCHES: usize = 100;

endpoint_row!(RewriteRow { match_pattern: String, rewrite_to: String, triggers: Vec<TriggerSettings> });

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct TriggerSettings {
    on: String,
    options: TriggerOptions,
    rewrite_to: String,
}

type Matches = BTreeMap<String, Match>;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct TriggerOptions {
    header_matches: Matches,
    query_val_matches: Matches,
    path_part_matches: Matches,
    session_meta_matches: Matches,
    request_context_matches: Matches,
    payload_matches: Match,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Match {
    match_rx: String,
    reverse: bool,
}

#[derive(Debug)]
pub struct Rewrite {
    pattern: Regex,
    rewrite_to: RewriteTo,
    triggers: Vec<Trigger>,
}

#[derive(Debug)]
struct RewriteTo {
    text: VariableText,
    looping: LoopOptions,
}

/// The parameters of a `tyk://` URL. They are read when the definition loads, so that no caller can supply them.
#[derive(Debug, Clone)]
pub struct LoopOptions {
    pub method: Option<Method>,
    pub limit: usize,
    pub counts_again: bool,
}

impl Default for LoopOptions {
    fn default() -> Self {
        Self { method: None, limit: DEFAULT_LOOP_LIMIT, counts_again: false }
    }
}

#[derive(Debug)]
struct Trigger {
    needs_all: bool,
    conditions: Vec<Condition>,
    rewrite_to: RewriteTo,
}

#[derive(Debug)]
struct Condition {
    operand: Operand,
    name: String,
    pattern: Regex,
    is_reversed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Operand {
    Header,
    Query,
    PathPart,
    Meta,
    Context,
    Body,
}

impl Rewrite {
    pub fn compile(row: &RewriteRow, config: &Config) -> Result<Self, Invalid> {
        Ok(Self {
            pattern: pattern::regex(&row.match_pattern).at("match_pattern")?,
            rewrite_to: RewriteTo::compile(&row.rewrite_to, config).at("rewrite_to")?,
            triggers: document::each(&row.triggers, |trigger| Trigger::compile(trigger, config)).at("triggers")?,
        })
    }

    pub fn reads_body(&self) -> bool {
        self.triggers.iter().flat_map(|trigger| &trigger.conditions).any(|condition| condition.operand == Operand::Body)
    }

    /// `None` when the pattern does not match. What a trigger matches becomes `trigger-N-NAME-I` in the context, and
    /// each of its groups `trigger-N-NAME-I-G`.
    pub fn apply(
        &self,
        request: &InboundRequest<'_>,
        variables: &mut Variables,
    ) -> Result<Option<(Location, &LoopOptions)>, Refusal> {
        let whole = request.url();
        // A pattern that starts with `^` may be written for the path below the listen path.
        let below = &whole[request.listen_path().len()..];
        let mut groups = self.pattern.create_captures();
        let Some(url) = [&whole, below].into_iter().find(|url| {
            self.pattern.captures(*url, &mut groups);
            groups.is_match()
        }) else {
            return Ok(None);
        };
        let fired = self.triggers.iter().enumerate().find(|(index, trigger)| trigger.fires(*index, request, variables));
        let rewrite_to = fired.map_or(&self.rewrite_to, |(_, trigger)| &trigger.rewrite_to);
        Ok(Some((builder::build(&rewrite_to.text, url, &groups, variables)?, &rewrite_to.looping)))
    }
}

impl RewriteTo {
    fn compile(text: &str, config: &Config) -> Result<Self, Invalid> {
        let Some((base, query)) = text.split_once('?').filter(|_| text.starts_with("tyk://")) else {
            return Ok(Self { text: VariableText::compile(text, config)?, looping: LoopOptions::default() });
        };
        let limit = query::parameter(query, "loop_limit").map_or(Some(DEFAULT_LOOP_LIMIT), |limit| limit.parse().ok());
        let looping = LoopOptions {
            method: query::parameter(query, "method").map(|method| outbound::method(&method)).transpose()?,
            limit: limit
                .filter(|limit| *limit <= MAX_LOOP_LIMIT)
                .ok_or(format!("expected a loop_limit of at most {MAX_LOOP_LIMIT}"))?,
            counts_again: query::parameter(query, "check_limits").is_some_and(|flag| flag == "true"),
        };
        let query = ["method", "loop_limit", "check_limits"]
            .into_iter()
            .fold(query.to_owned(), |query, name| query::without_parameter(&query, name));
        Ok(Self { text: VariableText::compile(format!("{base}?{query}").trim_end_matches('?'), config)?, looping })
    }
}

impl Trigger {
    fn compile(settings: &TriggerSettings, config: &Config) -> Result<Self, Invalid> {
        let options = &settings.options;
        let named = [
            (Operand::Header, &options.header_matches),
            (Operand::Query, &options.query_val_matches),
            (Operand::PathPart, &options.path_part_matches),
            (Operand::Meta, &options.session_meta_matches),
            (Operand::Context, &options.request_context_matches),
        ];
        let named = named
            .into_iter()
            .flat_map(|(operand, matches)| matches.iter().map(move |(name, test)| (operand, name.as_str(), test)));
        let payload =
            Some((Operand::Body, "payload", &options.payload_matches)).filter(|(.., test)| !test.match_rx.is_empty());
        let condition = |(operand, name, test): (Operand, &str, &Match)| {
            let pattern = pattern::regex(&test.match_rx).at(format_args!("options.{name}.match_rx"))?;
            Ok(Condition { operand, name: name.to_owned(), pattern, is_reversed: test.reverse })
        };
        Ok(Self {
            needs_all: settings.on != "any",
            conditions: named.chain(payload).map(condition).collect::<Result<_, Invalid>>()?,
            rewrite_to: RewriteTo::compile(&settings.rewrite_to, config).at("rewrite_to")?,
        })
    }

    fn fires(&self, index: usize, request: &InboundRequest<'_>, variables: &mut Variables) -> bool {
        let held = self.conditions.iter().filter(|condition| condition.holds(index, request, variables)).count();
        held > 0 && (held == self.conditions.len() || !self.needs_all)
    }
}

impl Condition {
    fn holds(&self, trigger: usize, request: &InboundRequest<'_>, variables: &mut Variables) -> bool {
        let name = self.name.as_str();
        let texts: Vec<String> = match self.operand {
            Operand::Header => request.headers().get_all(name).iter().map(headers::text).collect(),
            Operand::Query => form_urlencoded::parse(request.query.as_bytes())
                .filter(|(found, _)| found == name)
                .map(|(_, value)| value.into())
                .collect(),
            Operand::PathPart => request.path.decoded().split('/').map(String::from).collect(),
            Operand::Meta => {
                variables.meta.get(name).map(|value| variables::text_of(Some(value))).into_iter().collect()
            }
            Operand::Context => {
                variables.context.get(name).map(|value| variables::text_of(Some(value))).into_iter().collect()
            }
            Operand::Body => vec![String::from_utf8_lossy(request.body_read().map_or(&[], |body| body)).into_owned()],
        };
        let mut matches = 0;
        for (position, text) in texts.iter().enumerate() {
            let most = if self.operand == Operand::Body { MAX_MATCHES } else { 1 };
            for groups in self.pattern.captures_iter(text).take(most) {
                let found: Vec<_> = groups.iter().map(|span| span.map_or("", |span| &text[span.range()])).collect();
                let index = if matches!(self.operand, Operand::PathPart | Operand::Body) { matches } else { position };
                if index < MAX_MATCHES {
                    self.name_match(trigger, index, &found, variables);
                }
                matches += 1;
            }
        }
        (matches > 0) != self.is_reversed
    }

    /// `found` has the whole match, and then its groups.
    fn name_match(&self, trigger: usize, index: usize, found: &[&str], variables: &mut Variables) {
        let mut names = vec![self.name.clone()];
        if self.operand == Operand::Header {
            names.extend(outbound::header_name(&self.name).map(|name| headers::canonical(&name)));
        }
        let Some((whole, groups)) = found.split_first() else { return };
        for name in names {
            let plain = format!("trigger-{trigger}-{name}");
            let numbered = format!("{plain}-{index}");
            variables.context.insert(numbered.clone(), (*whole).into());
            // A value of the metadata or of the context comes once, and so has no number.
            let stem = if matches!(self.operand, Operand::Meta | Operand::Context) { &plain } else { &numbered };
            for (number, group) in groups.iter().enumerate() {
                variables.context.insert(format!("{stem}-{number}"), (*group).into());
            }
            variables.context.entry(plain).or_insert((*whole).into());
        }
    }
}
