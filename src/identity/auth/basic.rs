//! A user's name and password, from the `Authorization` header or from the body.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;
use quick_cache::sync::Cache;
use regex_automata::meta::Regex;
use serde::Deserialize;

use super::{AuthContext, CredentialSource};
use crate::access::Grant;
use crate::base::document::{AtField, Invalid};
use crate::base::share::Shares;
use crate::base::{clock, hash, pattern};
use crate::protocol::http::headers;
use crate::refusal::{Denial, Refusal};
use crate::traffic::InboundRequest;

const DEFAULT_CACHE_SECONDS: f64 = 60.0;
/// A flood of wrong passwords keeps no more cores busy than this, and on one API only one.
static HASHING: LazyLock<Shares> = LazyLock::new(|| Shares::new(2));
/// When each password was last found right, by a salted digest of it and of the stored hash.
static VERIFIED: LazyLock<(String, Cache<[u8; 32], Instant>)> =
    LazyLock::new(|| (hash::random_id(), Cache::new(50_000)));

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct BasicSettings {
    disable_caching: bool,
    cache_ttl: f64,
    extract_from_body: bool,
    body_user_regexp: String,
    body_password_regexp: String,
}

#[derive(Debug)]
pub struct Basic {
    pub challenge: HeaderValue,
    cache_timeout: Duration,
    in_body: Option<[Regex; 2]>,
}

impl Basic {
    pub fn compile(settings: &BasicSettings, realm: &str) -> Result<Self, Invalid> {
        let with_group = |text: &str| {
            Some(pattern::regex(text)?)
                .filter(|regex| regex.captures_len() > 1)
                .ok_or("expected a pattern with a group".to_owned())
        };
        let patterns = || {
            Ok::<_, Invalid>([
                with_group(&settings.body_user_regexp).at("body_user_regexp")?,
                with_group(&settings.body_password_regexp).at("body_password_regexp")?,
            ])
        };
        let seconds = if settings.cache_ttl > 0.0 { settings.cache_ttl } else { DEFAULT_CACHE_SECONDS };
        Ok(Self {
            challenge: headers::value(&format!("Basic realm=\"{}\"", realm.replace(['"', '\\'], "'"))),
            cache_timeout: if settings.disable_caching { Duration::ZERO } else { clock::seconds(seconds) },
            in_body: settings.extract_from_body.then(patterns).transpose()?,
        })
    }

    pub async fn identify(
        &self,
        source: &CredentialSource,
        request: &mut InboundRequest<'_>,
        context: AuthContext<'_>,
    ) -> Result<Arc<Grant>, Refusal> {
        let in_header =
            source.find(request).ok_or(Refusal::MissingKey).and_then(|credential| Ok(decode_basic(&credential)?));
        let (user, password) = match (in_header, &self.in_body) {
            (Err(_), Some([user, password])) => {
                let body = request.plain_body().await?;
                (
                    first_group(user, &body).ok_or(Denial::NotInBody("username"))?,
                    first_group(password, &body).ok_or(Denial::NotInBody("password"))?,
                )
            }
            (in_header, _) => in_header?,
        };
        let grant = context.grant(&user, Denial::Password).await?;
        check_password(context.api_id, &grant, password, self.cache_timeout)
            .await
            .then_some(grant)
            .ok_or(Denial::Password.into())
    }
}

pub fn decode_basic(credential: &str) -> Result<(String, String), Denial> {
    let encoded = credential.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Basic"));
    let (_, encoded) = encoded.ok_or(Denial::MalformedBasic("header not in basic auth format"))?;
    let pair = BASE64_STANDARD.decode(encoded.trim()).ok().and_then(|pair| String::from_utf8(pair).ok());
    let pair = pair.ok_or(Denial::MalformedBasic("auth data not encoded correctly"))?;
    let (user, password) = pair.split_once(':').ok_or(Denial::MalformedBasic("values not in basic auth format"))?;
    Ok((user.to_owned(), password.to_owned()))
}

fn first_group(pattern: &Regex, body: &[u8]) -> Option<String> {
    let mut groups = pattern.create_captures();
    pattern.captures(body, &mut groups);
    String::from_utf8(body[groups.get_group(1)?.range()].to_vec()).ok()
}

pub async fn check_password(api_id: &str, grant: &Grant, offered: String, cache_timeout: Duration) -> bool {
    let (Some(stored), (salt, verified)) = (grant.credentials.password.clone(), &*VERIFIED) else { return false };
    let digest = hash::sha256(format!("{salt}{:?}{offered}", stored.password).as_bytes());
    let is_known = || verified.get(&digest).is_some_and(|at| at.elapsed() < cache_timeout);
    if is_known() {
        return true;
    }
    let slot = HASHING.acquire(api_id).await;
    // A request that waited ahead of this one may have brought the same password.
    if is_known() {
        return true;
    }
    let hashing = tokio::task::spawn_blocking(move || {
        let _slot = slot;
        let is_right = stored.matches(&offered);
        is_right.then(|| verified.insert(digest, Instant::now())).is_some()
    });
    hashing.await.unwrap_or(false)
}
