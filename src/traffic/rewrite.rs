//! URL rewrites: which rule applies to a request, and where it leads.

mod builder;

use std::collections::BTreeMap;

use http::Method;
use regex_automata::meta::Regex;
use serde::Deserialize;

use super::variables::{self, Text, Variables};
use super::{Inbound, endpoint_row};
use crate::base::document::{self, AtField, Invalid};
use crate::base::{outbound, pattern};
use crate::config::Config;
use crate::protocol::http::{headers, query};
use crate::refusal::Refusal;
pub use builder::Location;

const DEFAULT_LOOP_LIMIT: usize = 5;
const MAX_LOOP_LIMIT: usize = 100;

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
    goal: Goal,
    triggers: Vec<Trigger>,
}

#[derive(Debug)]
struct Goal {
    text: Text,
    looping: Looping,
}

/// The parameters of a `tyk://` URL. They are read when the definition loads, so that no caller can supply them.
#[derive(Debug, Clone)]
pub struct Looping {
    pub method: Option<Method>,
    pub limit: usize,
    pub counts_again: bool,
}

impl Default for Looping {
    fn default() -> Self {
        Self { method: None, limit: DEFAULT_LOOP_LIMIT, counts_again: false }
    }
}

#[derive(Debug)]
struct Trigger {
    needs_all: bool,
    conditions: Vec<Condition>,
    goal: Goal,
}

#[derive(Debug)]
struct Condition {
    place: Place,
    name: String,
    pattern: Regex,
    is_reversed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Place {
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
            goal: Goal::compile(&row.rewrite_to, config).at("rewrite_to")?,
            triggers: document::each(&row.triggers, |trigger| Trigger::compile(trigger, config)).at("triggers")?,
        })
    }

    pub fn reads_body(&self) -> bool {
        self.triggers.iter().flat_map(|trigger| &trigger.conditions).any(|condition| condition.place == Place::Body)
    }

    /// `None` when the pattern does not match. What a trigger matches becomes `trigger-N-NAME-I` in the context.
    pub fn apply(
        &self,
        request: &Inbound<'_>,
        variables: &mut Variables,
    ) -> Result<Option<(Location, &Looping)>, Refusal> {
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
        let goal = fired.map_or(&self.goal, |(_, trigger)| &trigger.goal);
        Ok(Some((builder::build(&goal.text, url, &groups, variables)?, &goal.looping)))
    }
}

impl Goal {
    fn compile(text: &str, config: &Config) -> Result<Self, Invalid> {
        let Some((base, query)) = text.split_once('?').filter(|_| text.starts_with("tyk://")) else {
            return Ok(Self { text: Text::compile(text, config)?, looping: Looping::default() });
        };
        let limit = query::parameter(query, "loop_limit").map_or(Some(DEFAULT_LOOP_LIMIT), |limit| limit.parse().ok());
        let looping = Looping {
            method: query::parameter(query, "method").map(|method| outbound::method(&method)).transpose()?,
            limit: limit
                .filter(|limit| *limit <= MAX_LOOP_LIMIT)
                .ok_or(format!("expected a loop_limit of at most {MAX_LOOP_LIMIT}"))?,
            counts_again: query::parameter(query, "check_limits").is_some_and(|flag| flag == "true"),
        };
        let query = ["method", "loop_limit", "check_limits"]
            .into_iter()
            .fold(query.to_owned(), |query, name| query::without_parameter(&query, name));
        Ok(Self { text: Text::compile(format!("{base}?{query}").trim_end_matches('?'), config)?, looping })
    }
}

impl Trigger {
    fn compile(settings: &TriggerSettings, config: &Config) -> Result<Self, Invalid> {
        let options = &settings.options;
        let named = [
            (Place::Header, &options.header_matches),
            (Place::Query, &options.query_val_matches),
            (Place::PathPart, &options.path_part_matches),
            (Place::Meta, &options.session_meta_matches),
            (Place::Context, &options.request_context_matches),
        ];
        let named = named
            .into_iter()
            .flat_map(|(place, matches)| matches.iter().map(move |(name, test)| (place, name.as_str(), test)));
        let payload =
            Some((Place::Body, "payload", &options.payload_matches)).filter(|(.., test)| !test.match_rx.is_empty());
        let condition = |(place, name, test): (Place, &str, &Match)| {
            let pattern = pattern::regex(&test.match_rx).at(format_args!("options.{name}.match_rx"))?;
            Ok(Condition { place, name: name.to_owned(), pattern, is_reversed: test.reverse })
        };
        Ok(Self {
            needs_all: settings.on != "any",
            conditions: named.chain(payload).map(condition).collect::<Result<_, Invalid>>()?,
            goal: Goal::compile(&settings.rewrite_to, config).at("rewrite_to")?,
        })
    }

    fn fires(&self, index: usize, request: &Inbound<'_>, variables: &mut Variables) -> bool {
        let held = self.conditions.iter().filter(|condition| condition.holds(index, request, variables)).count();
        held > 0 && (held == self.conditions.len() || !self.needs_all)
    }
}

impl Condition {
    fn holds(&self, trigger: usize, request: &Inbound<'_>, variables: &mut Variables) -> bool {
        let name = self.name.as_str();
        let texts: Vec<String> = match self.place {
            Place::Header => request.headers().get_all(name).iter().map(headers::text).collect(),
            Place::Query => form_urlencoded::parse(request.query.as_bytes())
                .filter(|(found, _)| found == name)
                .map(|(_, value)| value.into())
                .collect(),
            Place::PathPart => request.path.decoded().split('/').map(String::from).collect(),
            Place::Meta => variables.meta.get(name).map(|value| variables::text_of(Some(value))).into_iter().collect(),
            Place::Context => {
                variables.context.get(name).map(|value| variables::text_of(Some(value))).into_iter().collect()
            }
            Place::Body => vec![String::from_utf8_lossy(request.body_read().map_or(&[], |body| body)).into_owned()],
        };
        let matched: Vec<_> = texts.iter().filter_map(|text| Some(&text[self.pattern.find(text)?.range()])).collect();
        let named = matched
            .iter()
            .enumerate()
            .map(|(place, text)| (format!("trigger-{trigger}-{name}-{place}"), (*text).into()));
        variables.context.extend(named);
        matched.is_empty() == self.is_reversed
    }
}
