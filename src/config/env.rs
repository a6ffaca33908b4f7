//! `TYK_GW_*` variables. A setting's variable is its path in capitals, with the underscores of each name left out.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{Config, GUARDS, HARMLESS};
use crate::base::document::{self, Invalid};

const PREFIX: &str = "TYK_GW";

/// Settings whose variable has another name than the rule gives.
const IRREGULAR: &[(&str, &str)] = &[
    ("max_idle_connections_per_host", "MAXIDLECONNSPERHOST"),
    ("disable_cached_session_state", "DISABLECACHESESSIONSTATE"),
    ("ssl_ciphers", "CIPHERS"),
    ("optimisation_max_idle", "MAXIDLE"),
    ("optimisation_max_active", "MAXACTIVE"),
];

/// Writes the variables into `document`, and returns those that match no setting.
pub fn apply(document: &mut Value, environment: &BTreeMap<String, String>) -> Result<Vec<String>, Invalid> {
    let mut settings = BTreeMap::new();
    list_settings(&document::write(&Config::default()), "", &mut settings);

    let mut unknown = Vec::new();
    for (name, text) in environment.iter().filter(|(name, _)| name.starts_with(&format!("{PREFIX}_"))) {
        if let Some((path, default)) = settings.get(name) {
            *document::member_mut(document, path) =
                parse(text, default).map_err(|wanted| Invalid::new(name, wanted))?;
        } else if !matches!(text.as_str(), "" | "0" | "false") {
            if GUARDS.iter().any(|guard| name.starts_with(&variable(guard))) {
                return Err(Invalid::unsupported_guard(name));
            }
            if !HARMLESS.iter().any(|setting| name.ends_with(&variable(setting)[PREFIX.len()..])) {
                unknown.push(name.clone());
            }
        }
    }
    Ok(unknown)
}

fn list_settings(section: &Value, path: &str, settings: &mut BTreeMap<String, (String, Value)>) {
    for (name, default) in section.as_object().into_iter().flatten() {
        let path = format!("{path}{name}");
        list_settings(default, &format!("{path}."), settings);
        settings.insert(variable(&path), (path, default.clone()));
    }
}

fn variable(path: &str) -> String {
    path.split('.').fold(PREFIX.to_owned(), |variable, name| match IRREGULAR.iter().find(|(field, _)| *field == name) {
        Some((_, irregular)) => format!("{variable}_{irregular}"),
        None => format!("{variable}_{}", name.replace('_', "").to_uppercase()),
    })
}

/// Reads `text` as the same kind of value as the setting's default.
pub fn parse(text: &str, default: &Value) -> Result<Value, &'static str> {
    let items = || text.split(',').map(str::trim).filter(|item| !item.is_empty());
    match default {
        Value::String(_) => Ok(text.into()),
        _ if text.is_empty() => Ok(Value::Null),
        Value::Null => Ok(flag(text).map_or_else(|| text.into(), Value::Bool)),
        Value::Bool(_) => flag(text).map(Value::Bool).ok_or("expected true or false"),
        Value::Number(_) => text.trim().parse().map(Value::Number).map_err(|_| "expected a number"),
        _ if text.starts_with(['[', '{']) => serde_json::from_str(text).map_err(|_| "expected JSON"),
        Value::Array(_) => Ok(items().collect()),
        Value::Object(_) => {
            items().map(|pair| pair.split_once(':')).collect::<Option<_>>().ok_or("expected name:value,name:value")
        }
    }
}

fn flag(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "1" | "t" | "true" => Some(true),
        "0" | "f" | "false" => Some(false),
        _ => None,
    }
}
