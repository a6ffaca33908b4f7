//! What a key or a policy says about one API.

use std::collections::BTreeMap;

use crate::base::document::{self, AtField, Invalid, stored};
use crate::limits::{Quota, Rate, Smoothing};
use crate::protocol::graphql::{FieldLimit, TypeFields};
use crate::protocol::mcp::{ArgumentRule, Kind};
use crate::traffic::MatchOptions;

/// The most patterns of every sort that a key may have for one API.
pub const MAX_PATTERNS: usize = 10_000;
const MAX_PATTERN_LENGTH: usize = 4096;
/// For its named limits and GraphQL entries together, which are merged pair by pair.
const MAX_NAMED_ENTRIES: usize = 10_000;
const MAX_METHODS: usize = 32;
/// Argument rules each have an automaton of their own.
const MAX_ARGUMENT_PATTERN_MEMORY: usize = 32 << 20;

pub type AccessRights = BTreeMap<String, AccessRight>;

stored!(AccessRight {
    api_name: String,
    api_id: String,
    versions: Vec<String>,
    allowed_urls: Vec<AllowedUrl>,
    limit: Limit,
    /// APIs with the same scope draw on the same counters.
    allowance_scope: String,
    endpoints: Vec<EndpointLimits>,
    json_rpc_methods: Vec<NamedLimit>,
    json_rpc_methods_access_rights: NameLists,
    mcp_primitives: Vec<NamedLimit>,
    mcp_access_rights: McpRights,
    mcp_argument_rules: Vec<ArgumentRuleSettings>,
    mcp_read_only: bool,
    mcp_approval_rules: Vec<ApprovalRule>,
    allowed_types: Vec<TypeFields>,
    restricted_types: Vec<TypeFields>,
    field_access_rights: Vec<FieldLimit>,
    disable_introspection: bool,
});

stored!(ArgumentRuleSettings { tool: String, schema: serde_json::Value });
/// A pattern for the tools whose calls wait for a person, by itself or in the shape of an argument rule.
#[derive(Debug, Clone, PartialEq, serde::Deserialize, serde::Serialize)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a pattern, or an object with only `tool`")]
pub enum ApprovalRule {
    Pattern(String),
    Rule { tool: String },
}

impl ApprovalRule {
    pub fn pattern(&self) -> &String {
        let (Self::Pattern(tool) | Self::Rule { tool }) = self;
        tool
    }
}

stored!(AllowedUrl { url: String, methods: Vec<String> });
stored!(EndpointLimits { path: String, methods: Vec<NamedLimit> });
stored!(NameLists { allowed: Vec<String>, blocked: Vec<String> });
stored!(McpRights { tools: NameLists, resources: NameLists, prompts: NameLists });

stored!(NamedLimit {
    /// Only a primitive has one.
    #[serde(rename = "type")]
    kind: Option<Kind>,
    name: String,
    limit: Limit,
});

stored!(Limit {
    rate: f64,
    per: f64,
    smoothing: Option<Smoothing>,
    throttle_interval: f64,
    throttle_retry_limit: i64,
    max_query_depth: i64,
    quota_max: i64,
    quota_renews: i64,
    quota_remaining: Option<i64>,
    quota_renewal_rate: i64,
});

impl AccessRight {
    pub fn name_lists(&self) -> [(Kind, &NameLists); 4] {
        let McpRights { tools, resources, prompts, .. } = &self.mcp_access_rights;
        [
            (Kind::Method, &self.json_rpc_methods_access_rights),
            (Kind::Tool, tools),
            (Kind::Prompt, prompts),
            (Kind::Resource, resources),
        ]
    }

    pub fn has_mcp_settings(&self) -> bool {
        let has_rules =
            self.name_lists().iter().any(|(_, lists)| !lists.allowed.is_empty() || !lists.blocked.is_empty());
        has_rules
            || self.mcp_read_only
            || !self.mcp_approval_rules.is_empty()
            || !self.mcp_argument_rules.is_empty()
            || !self.json_rpc_methods.is_empty()
            || !self.mcp_primitives.is_empty()
    }

    pub fn check_size(&self) -> Result<(), Invalid> {
        let names = self.name_lists().into_iter().flat_map(|(_, lists)| lists.allowed.iter().chain(&lists.blocked));
        let paths =
            self.allowed_urls.iter().map(|entry| &entry.url).chain(self.endpoints.iter().map(|entry| &entry.path));
        let (count, longest) = names
            .chain(paths)
            .chain(self.mcp_argument_rules.iter().map(|rule| &rule.tool))
            .chain(self.mcp_approval_rules.iter().map(ApprovalRule::pattern))
            .fold((0, 0), |(count, longest), pattern| (count + 1, pattern.len().max(longest)));
        if count > MAX_PATTERNS || longest > MAX_PATTERN_LENGTH {
            return Err(format!(
                "expected at most {MAX_PATTERNS} patterns, of at most {MAX_PATTERN_LENGTH} bytes each"
            )
            .into());
        }
        let mut methods = self
            .allowed_urls
            .iter()
            .map(|entry| entry.methods.len())
            .chain(self.endpoints.iter().map(|entry| entry.methods.len()));
        if methods.any(|count| count > MAX_METHODS) {
            return Err(format!("expected at most {MAX_METHODS} methods for each URL").into());
        }
        let limits = self.json_rpc_methods.len() + self.mcp_primitives.len();
        let types = self.allowed_types.len() + self.restricted_types.len() + self.field_access_rights.len();
        if limits + types > MAX_NAMED_ENTRIES {
            return Err(format!("expected at most {MAX_NAMED_ENTRIES} named limits and GraphQL entries").into());
        }
        Ok(())
    }

    pub fn compile_argument_rules(&self) -> Result<Vec<ArgumentRule>, Invalid> {
        let mut memory = 0;
        let compile = |settings: &ArgumentRuleSettings| {
            let rule = ArgumentRule::compile(&settings.tool, &settings.schema)?;
            memory += rule.pattern_memory();
            if memory > MAX_ARGUMENT_PATTERN_MEMORY {
                return Err(format!(
                    "the patterns compile to more than the limit of {} MiB",
                    MAX_ARGUMENT_PATTERN_MEMORY >> 20
                )
                .into());
            }
            Ok(rule)
        };
        document::each(&self.mcp_argument_rules, compile).at("mcp_argument_rules")
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        self.check_size()?;
        self.limit.validate().at("limit")?;
        let pattern = |pattern| MatchOptions::default().expression(pattern, false);
        let limits = |list: &[NamedLimit]| document::each(list, |entry| entry.limit.validate().at("limit"));
        document::each(&self.allowed_urls, |entry| pattern(&entry.url).at("url")).at("allowed_urls")?;
        let endpoint = |entry: &'_ EndpointLimits| {
            MatchOptions::default().expression(&entry.path, false).at("path").and(limits(&entry.methods).at("methods"))
        };
        document::each(&self.endpoints, endpoint).at("endpoints")?;
        self.compile_argument_rules()?;
        limits(&self.json_rpc_methods).at("json_rpc_methods")?;
        limits(&self.mcp_primitives).at("mcp_primitives")?;
        match self.mcp_primitives.iter().position(|entry| matches!(entry.kind, None | Some(Kind::Method))) {
            Some(index) => {
                Err(Invalid::new(format!("mcp_primitives[{index}].type"), "expected tool, prompt or resource"))
            }
            None => Ok(()),
        }
    }
}

pub fn validate(rights: &AccessRights) -> Result<(), Invalid> {
    rights.iter().try_for_each(|(api, right)| right.validate().at(format_args!("access_rights.{api}")))
}

impl Limit {
    /// An API's limit that says nothing leaves the key's own in force.
    pub fn is_empty(&self) -> bool {
        let fractions = [self.rate, self.per, self.throttle_interval];
        let wholes = [
            self.throttle_retry_limit,
            self.max_query_depth,
            self.quota_max,
            self.quota_renews,
            self.quota_renewal_rate,
        ];
        fractions == [0.0; 3] && wholes == [0; 5]
    }

    pub fn as_rate(&self) -> Rate {
        Rate { rate: self.rate, per: self.per, smoothing: self.smoothing }
    }

    pub fn as_quota(&self) -> Quota {
        Quota { max: self.quota_max, renewal: self.quota_renewal_rate }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        let numbers = [
            ("rate", self.rate),
            ("per", self.per),
            ("throttle_interval", self.throttle_interval),
            ("throttle_retry_limit", self.throttle_retry_limit as f64),
            ("max_query_depth", self.max_query_depth as f64),
            ("quota_max", self.quota_max as f64),
            ("quota_renewal_rate", self.quota_renewal_rate as f64),
        ];
        if let Some((field, _)) = numbers.into_iter().find(|(_, number)| *number < 0.0 && *number != -1.0) {
            return Err(Invalid::new(field, "expected a number that is not negative, or -1 for no limit"));
        }
        if self.rate > 0.0 && self.per <= 0.0 {
            return Err(Invalid::new("per", "expected the seconds in which `rate` requests are allowed"));
        }
        match self.smoothing.filter(|smoothing| smoothing.enabled) {
            Some(smoothing) if self.rate > 0.0 && smoothing.threshold as f64 > self.rate => {
                Err(Invalid::new("smoothing.threshold", "expected no more than `rate`"))
            }
            smoothing => smoothing.map_or(Ok(()), |smoothing| smoothing.validate()).at("smoothing"),
        }
    }
}
