//! What is valid in a key or a policy, and probably not what its author meant.

use serde_json::Value;

use super::Session;
use super::policy::Heading;
use crate::base::document::{self, Invalid};
use crate::base::{pattern, schema};
use crate::protocol::mcp::Kind;
use crate::telemetry::logs;

/// What Tyk writes for its own bookkeeping.
const HARMLESS_IN_KEYS: &[&str] = &[
    "last_check",
    "allowance",
    "oauth_keys",
    "data_expires",
    "id_extractor_deadline",
    "enable_http_signature_validation",
    "set_by_policy",
    "key_id",
];
const HARMLESS_IN_POLICIES: &[&str] = &[
    "name",
    "active",
    "state",
    "auth_type",
    "enable_http_signature_validation",
    "set_by_policy",
    "access_rights_array",
    "auth_types",
    "graphql_enabled",
    "allowance",
];
/// A policy is read as a session is, but passes none of these on.
const ONLY_IN_KEYS: &[&str] = &[
    "expires",
    "alias",
    "apply_policies",
    "apply_policy_id",
    "session_lifetime",
    "basic_auth_data",
    "jwt_data",
    "hmac_string",
    "rsa_certificate_id",
    "certificate",
    "mtls_static_certificate_bindings",
    "monitor",
];
/// For one key, whose document may be large and nobody's to mend at once.
const MAX_LOGGED: usize = 20;

pub fn in_key(document: &Value) -> Vec<Invalid> {
    let Ok((session, unread)) = document::read_noting::<Session>(document) else { return Vec::new() };
    let mut slips = unread.warnings(HARMLESS_IN_KEYS);
    slips.extend(in_patterns(&session));
    slips
}

pub fn in_policy(document: &Value) -> Vec<Invalid> {
    let Ok((terms, unread)) = document::read_noting::<Session>(document) else { return Vec::new() };
    let Ok((heading, unread_in_heading)) = document::read_noting::<Heading>(document) else { return Vec::new() };
    let mut slips = unread.in_both(unread_in_heading).warnings(HARMLESS_IN_POLICIES);
    for name in
        ONLY_IN_KEYS.iter().filter(|name| document::member(document, name).is_some_and(document::is_switched_on))
    {
        slips.push(Invalid::new(*name, "this has no effect in a policy; it belongs in a key"));
    }
    slips.extend(in_patterns(&terms));
    slips.extend(terms.validate().err());
    if heading.partitions.is_partial()
        && !heading.partitions.acl
        && terms
            .access_rights
            .values()
            .any(|right| right.name_lists().iter().any(|(_, lists)| !document::is_default(*lists)))
    {
        slips
            .push(Invalid::new("partitions.acl", "the policy's allowed and blocked names have no effect without this"));
    }
    slips
}

pub fn log(key_label: &str, slips: Vec<Invalid>) {
    for slip in slips.iter().take(MAX_LOGGED) {
        logs::warn_once(format_args!("key {key_label}: {slip}"));
    }
}

fn in_patterns(session: &Session) -> Vec<Invalid> {
    let mut slips = Vec::new();
    for (api, right) in &session.access_rights {
        let mut check = |kind, field: std::fmt::Arguments<'_>, text: &str| {
            let problem = misreading(text).or_else(|| misreading_of_uri(text).filter(|_| kind == Kind::Resource));
            slips.extend(problem.map(|problem| Invalid::new(format!("access_rights.{api}.{field}"), problem)));
        };
        for (kind, lists) in right.name_lists() {
            let section = match kind {
                Kind::Method => "json_rpc_methods_access_rights".to_owned(),
                _ => format!("mcp_access_rights.{}s", kind.noun()),
            };
            for (list, patterns) in [("allowed", &lists.allowed), ("blocked", &lists.blocked)] {
                for (index, text) in patterns.iter().enumerate() {
                    check(kind, format_args!("{section}.{list}[{index}]"), text);
                }
            }
        }
        for (index, rule) in right.mcp_approval_rules.iter().enumerate() {
            check(Kind::Tool, format_args!("mcp_approval_rules[{index}]"), rule.pattern());
        }
        for (index, rule) in right.mcp_argument_rules.iter().enumerate() {
            check(Kind::Tool, format_args!("mcp_argument_rules[{index}].tool"), &rule.tool);
        }
        for (index, rule) in right.mcp_argument_rules.iter().enumerate() {
            let field = format!("access_rights.{api}.mcp_argument_rules[{index}].schema");
            slips.extend(schema::unknown_keywords(&rule.schema).into_iter().map(|slip| slip.within(&field)));
        }
    }
    slips
}

/// Says how a name pattern is read, if that is not how it looks.
pub fn misreading(text: &str) -> Option<String> {
    if text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-/:.".contains(&byte)) {
        return None;
    }
    if pattern::check(text).is_err() {
        return Some(format!(
            "{text:?} is no regular expression, so it matches only that very name; any text is written `.*`"
        ));
    }
    let follows_a_letter = |(before, _): (usize, &str)| {
        let mut earlier = text[..before].chars().rev();
        earlier.next().is_some_and(|c| c.is_alphanumeric() || "_-/:".contains(c)) && earlier.next() != Some('\\')
    };
    let is_glob = !text.contains('[') && text.match_indices('*').any(follows_a_letter);
    is_glob.then(|| {
        format!("{text:?} is a regular expression, in which `*` repeats the sign before it; any text is written `.*`")
    })
}

pub fn misreading_of_uri(text: &str) -> Option<String> {
    let is_before_a_letter = |sign| {
        text.match_indices(sign)
            .any(|(at, _)| !text[..at].ends_with(['\\', '(']) && text[at + 1..].starts_with(char::is_alphabetic))
    };
    let host = text.strip_prefix("https://").or(text.strip_prefix("http://")).and_then(|rest| rest.split('/').next());
    let problem = if is_before_a_letter('?') && text.contains('=') {
        r"`?` makes the sign before it optional; a query begins with `\?`"
    } else if is_before_a_letter('{') && !text.contains(r"\p{") {
        "it matches that template, and none of the URIs that are made from it; any text is written `.*`"
    } else if text.ends_with('/') {
        "it matches nothing inside that folder; add `.*`"
    } else if host.is_some_and(|host| !host.contains(['\\', '[']) && host.contains(char::is_uppercase)) {
        "a host is compared in small letters"
    } else {
        return None;
    };
    Some(format!("{text:?}: {problem}"))
}
