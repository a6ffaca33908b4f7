//! Tyk's two token formats, and the ids that tokens are stored under.
//!
//! A token is either `{"org":…,"id":…,"h":…}` in base64, where `h` names its hash function, or an organisation's id
//! with the key's id after it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use crate::base::hash::{self, HashFunction};
use crate::config::Config;

const ORG_ID_LENGTH: usize = 24;

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
struct Claims {
    org: String,
    id: String,
    h: String,
}

fn claims(token: &str) -> Option<Claims> {
    serde_json::from_slice(&BASE64_STANDARD.decode(token.starts_with("ey").then_some(token)?).ok()?).ok()
}

/// The token for a name that an operator chose, or a fresh one.
pub fn mint(org: &str, name: Option<&str>, config: &Config) -> String {
    format(org, &name.map_or_else(hash::random_id, str::to_owned), config.hash_key_function)
}

fn format(org: &str, name: &str, function: Option<HashFunction>) -> String {
    let id = name.strip_prefix(org).filter(|id| !id.is_empty()).unwrap_or(name);
    match function.filter(|function| *function != HashFunction::Unnamed) {
        None => format!("{org}{id}"),
        Some(function) => {
            let claims = Claims { org: org.to_owned(), id: id.to_owned(), h: function.name().to_owned() };
            BASE64_STANDARD.encode(crate::base::document::write(&claims).to_string())
        }
    }
}

pub fn org_of(token: &str) -> Option<String> {
    let legacy = || token.get(..ORG_ID_LENGTH).filter(|head| *head != token && hex::decode(head).is_ok());
    claims(token).map(|claims| claims.org).or_else(|| legacy().map(str::to_owned))
}

fn hash_of(token: &str) -> String {
    claims(token).map_or(HashFunction::Unnamed, |claims| HashFunction::named(&claims.h)).hex(token)
}

/// What names a token in the store.
pub fn id_of(token: &str, config: &Config) -> String {
    if config.hash_keys { hash_of(token) } else { token.to_owned() }
}

/// What names the key with this id in logs and events. Never the key itself.
pub fn label_of(id: &str, config: &Config) -> String {
    if config.hash_keys { id.to_owned() } else { hash::short(id) }
}

/// Enough of an unknown credential to recognise it by.
pub fn mask(token: &str) -> String {
    let tail = token.len().checked_sub(4).filter(|start| *start >= 16).and_then(|start| token.get(start..));
    format!("****{}", tail.unwrap_or_default())
}

/// The tokens that `presented` may stand for on an API of `org`, likeliest first.
/// A key with a chosen name is stored as the token made from that name.
pub fn readings(presented: &str, org: &str, config: &Config) -> Vec<String> {
    if org_of(presented).as_deref() == Some(org) || config.disable_key_actions_by_username {
        return vec![presented.to_owned()];
    }
    let fallbacks = config.hash_key_function_fallback.iter().map(|function| format(org, presented, Some(*function)));
    let mut tokens: Vec<_> =
        [format(org, presented, config.hash_key_function), presented.to_owned()].into_iter().chain(fallbacks).collect();
    tokens.dedup();
    tokens
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_a_token_with_the_function_that_it_names() {
        let token = |function| format("5e9d9544a1dcd60001d0ed20", "0123456789abcdef0123456789abcdef", function);
        assert_eq!(hash_of(&token(None)), "2c8ddb56");
        assert_eq!(hash_of(&token(Some(HashFunction::Murmur32))), "47c02307");
        assert_eq!(hash_of(&token(Some(HashFunction::Murmur64))), "b35c953809612557");
        assert_eq!(hash_of(&token(Some(HashFunction::Murmur128))), "254de687a36b1402de9082b0fa8877f1");
        assert_eq!(hash_of(&token(Some(HashFunction::Sha256))).len(), 64);
    }

    #[test]
    fn a_chosen_name_stays_text_inside_its_token() {
        let token = format("org", r#"a","h":"sha256"#, Some(HashFunction::Murmur64));
        assert_eq!(claims(&token).unwrap().h, "murmur64");
    }
}
