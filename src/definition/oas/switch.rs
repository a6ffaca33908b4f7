//! An OAS definition is open to all unless `server.authentication.enabled` is true, so no slip may stand in for false.

use serde_json::Value;

use super::EXTENSION;
use super::translator::Node;
use crate::base::document::spelling::misspells;
use crate::base::document::{self, Invalid};

/// These say nothing of whether callers must show anything.
const NEUTRAL: [&str; 5] = [
    "stripAuthorizationData",
    "baseIdentityProvider",
    "customKeyLifetime",
    "protectedResourceMetadata",
    "securityProcessingMode",
];

/// Refuses a document that speaks of authentication without saying whether it is on.
pub fn check(root: &Node<'_>, settings: &Node<'_>) -> Result<(), Invalid> {
    let switch = settings.get("enabled");
    if !switch.is_absent() {
        return Ok(());
    }
    let is_neutral = |name: &str| NEUTRAL.iter().any(|neutral| neutral.eq_ignore_ascii_case(name));
    if let Some((name, _)) = members(settings.peek()).find(|(name, value)| !is_neutral(name) && !is_empty(value)) {
        let problem = format!("expected true or false beside {name:?}; without it the API would be open to all");
        return Err(Invalid::new(switch.path, problem).in_guard());
    }
    let extension = document::member(root.peek(), EXTENSION).unwrap_or(&Value::Null);
    let at_root = members(root.peek()).find(|(name, value)| is_authentication(name) && !is_empty(value));
    let beside_extension = || {
        let sections =
            members(root.peek()).filter(|(name, _)| ["server", "components", "info"].contains(&name.as_str()));
        let mut inside = sections.flat_map(|(section, value)| members(value).map(move |(name, _)| (section, name)));
        inside.find(|(_, name)| is_authentication(name)).map(|(section, name)| format!("{section}.{name}"))
    };
    let stray = at_root.map(|(name, _)| name.clone()).or_else(beside_extension);
    match stray.or_else(|| find_stray(extension, EXTENSION, &settings.path, 3)) {
        Some(path) => {
            let problem = format!("expected this as {}; as it stands the API would be open to all", settings.path);
            Err(Invalid::new(path, problem).in_guard())
        }
        None => Ok(()),
    }
}

/// The path of an authentication section under another name, or in another place than `proper`.
fn find_stray(section: &Value, path: &str, proper: &str, depth: u8) -> Option<String> {
    let deeper = depth.checked_sub(1)?;
    for (name, value) in members(section).filter(|(_, value)| !is_empty(value)) {
        let path = format!("{path}.{name}");
        let has_schemes = members(value).any(|(name, _)| misspells(name, "securitySchemes"));
        // The upstream has a section of that name, and the middleware has names that users choose.
        let is_other = ["upstream.authentication", "middleware"]
            .iter()
            .any(|other| path.eq_ignore_ascii_case(&format!("{EXTENSION}.{other}")));
        if path.eq_ignore_ascii_case(proper)
            || (is_other && !has_schemes && !members(value).any(|(name, _)| is_authentication(name)))
        {
            continue;
        }
        if has_schemes || is_authentication(name) {
            return Some(path);
        }
        if let Some(stray) = find_stray(value, &path, proper, deeper) {
            return Some(stray);
        }
    }
    None
}

fn is_authentication(name: &str) -> bool {
    ["authentication", "authorization", "auth", "authn"].iter().any(|known| misspells(name, known))
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn is_empty(value: &Value) -> bool {
    value.is_null()
        || value.as_object().is_some_and(serde_json::Map::is_empty)
        || value.as_array().is_some_and(Vec::is_empty)
}
