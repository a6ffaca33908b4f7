//! The keys that tokens are signed with. The definition and the key decide the algorithm's family, and never the token.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use quick_cache::sync::Cache;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::claims::Unverified;
use super::subjects::Subjects;
use crate::access::Grant;
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::{self, HttpClient, Polled};
use crate::base::{clock, hash};
use crate::config::Config;
use crate::identity::auth::{AuthContext, Settings};
use crate::refusal::{Denial, Refusal};

/// The most keys that one token is tried against.
const MAX_CANDIDATES: usize = 8;

/// An id that two fetches in a row have lacked is refused at once for this long.
const ABSENCE_MEMORY: Duration = Duration::from_secs(2);
const ABSENT_IDS: usize = 64;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct KeySetSettings {
    url: String,
    cache_timeout: String,
}

#[derive(Debug)]
pub struct SigningKeys {
    /// `None` leaves it to the key.
    family: Option<AlgorithmFamily>,
    source: KeySource,
}

#[derive(Debug)]
enum KeySource {
    Fixed(DecodingKey),
    Published(Vec<Arc<KeySet>>),
    /// The token names a session, which holds the key.
    Session {
        by_kid: bool,
    },
}

/// The key that verified a token.
#[derive(Debug)]
pub enum Signer {
    Fixed,
    Published(Arc<KeySet>, Arc<Published>),
    Session(Arc<Grant>),
}

/// A JWKS.
#[derive(Debug)]
pub struct KeySet {
    url: Url,
    /// Set when `url` leads to this issuer's OpenID configuration, which has the set's own URL.
    issuer: Option<String>,
    keys: Polled<Published>,
    /// By each id's digest: when a fetch last lacked it, and whether the one before did too.
    absent: Cache<[u8; 32], (Instant, bool)>,
}

/// Each key with its id.
type Published = Vec<(Value, DecodingKey)>;

impl SigningKeys {
    pub fn compile(settings: &Settings, config: &Config) -> Result<Self, Invalid> {
        let family = match settings.jwt_signing_method.to_ascii_lowercase().as_str() {
            "" => None,
            "hmac" => Some(AlgorithmFamily::Hmac),
            "rsa" => Some(AlgorithmFamily::Rsa),
            "ecdsa" => Some(AlgorithmFamily::Ec),
            _ => return Err(Invalid::new("jwt_signing_method", "expected hmac, rsa or ecdsa")),
        };
        let set = |url: &str, timeout: Duration| {
            let lifetime = if timeout.is_zero() { config.jwks.cache.timeout.get() } else { timeout };
            Ok::<_, Invalid>(Arc::new(KeySet::new(outbound::url(url)?, None, lifetime)))
        };
        let given = settings.jwt_source.trim();
        let decoded = BASE64_STANDARD.decode(given).ok();
        let as_url = [Some(given), decoded.as_deref().and_then(|bytes| str::from_utf8(bytes).ok())]
            .into_iter()
            .flatten()
            .find(|text| outbound::url(text).is_ok());

        let source = if !settings.jwt_jwks_uris.is_empty() {
            let listed = |listed: &KeySetSettings| {
                set(&listed.url, clock::parse_duration(&listed.cache_timeout).at("cache_timeout")?)
            };
            KeySource::Published(document::each(&settings.jwt_jwks_uris, listed).at("jwt_jwks_uris")?)
        } else if let Some(url) = as_url {
            KeySource::Published(vec![set(url, Duration::ZERO)?])
        } else if given.is_empty() {
            KeySource::Session { by_kid: !settings.jwt_skip_kid }
        } else {
            let key =
                decoded.or_else(|| given.starts_with("-----").then(|| given.into())).and_then(|bytes| read_key(&bytes));
            let key = key.filter(|key| family.is_none_or(|family| key.family() == family));
            KeySource::Fixed(key.ok_or(Invalid::new(
                "jwt_source",
                "expected a URL, or in base64 a key of the kind that jwt_signing_method names",
            ))?)
        };
        Ok(Self { family, source })
    }

    pub fn of_provider(set: KeySet) -> Self {
        Self { family: None, source: KeySource::Published(vec![Arc::new(set)]) }
    }

    pub fn forget(&self) {
        if let KeySource::Published(sets) = &self.source {
            for set in sets.iter() {
                set.keys.forget();
            }
        }
    }

    pub async fn verify(
        &self,
        token: &Unverified<'_>,
        subjects: &Subjects,
        context: AuthContext<'_>,
    ) -> Result<Signer, Refusal> {
        let algorithm = token.header["alg"].as_str().and_then(|name| name.parse::<Algorithm>().ok());
        let algorithm = algorithm
            .filter(|algorithm| self.family.is_none_or(|family| algorithm.family() == family))
            .ok_or(Denial::JwtAlgorithm)?;
        let signs = |key: &DecodingKey| {
            key.family() == algorithm.family()
                && jsonwebtoken::crypto::verify(token.signature, token.signed.as_bytes(), key, algorithm)
                    .unwrap_or(false)
        };
        let id = &token.header["kid"];
        let signer = match &self.source {
            KeySource::Fixed(key) => signs(key).then_some(Signer::Fixed),
            KeySource::Session { by_kid } => {
                let name = id.as_str().filter(|_| *by_kid).or_else(|| subjects.name(&token.claims));
                let grant = context.grant(name.unwrap_or_default(), Denial::Jwt).await?;
                read_key(grant.credentials.jwt_secret.expose().as_bytes()).filter(signs).map(|_| Signer::Session(grant))
            }
            KeySource::Published(sets) => {
                // All sets are asked at once, so that one provider's outage holds up no other's tokens.
                let mut answers: futures::stream::FuturesUnordered<_> =
                    sets.iter().map(|set| set.with_key(id, context.outbound)).collect();
                let mut failure = Denial::Jwt.into();
                while let Some((set, keys)) = futures::StreamExt::next(&mut answers).await {
                    match keys {
                        Some(keys) if candidates(&keys, id).any(signs) => return Ok(Signer::Published(set, keys)),
                        Some(_) => {}
                        None => failure = Refusal::ProviderDown,
                    }
                }
                return Err(failure);
            }
        };
        signer.ok_or(Denial::Jwt.into())
    }
}

impl Signer {
    /// Empty for a key that is not published.
    pub fn key_set_url(&self) -> &str {
        match self {
            Self::Published(set, _) => set.url.as_str(),
            Self::Fixed | Self::Session(_) => "",
        }
    }
    pub async fn is_current(&self, context: AuthContext<'_>) -> bool {
        match self {
            Self::Fixed => true,
            Self::Published(set, keys) => set.keys.is_current(keys, context.now),
            Self::Session(grant) => Box::pin(context.keys.renew(grant, context.policies, context.now))
                .await
                .is_ok_and(|now| now.serial == grant.serial),
        }
    }
}

impl KeySet {
    fn new(url: Url, issuer: Option<String>, lifetime: Duration) -> Self {
        Self { url, issuer, absent: Cache::new(ABSENT_IDS), keys: Polled::new("an identity provider", lifetime) }
    }

    pub fn of_issuer(issuer: &str, config: &Config) -> Result<Self, &'static str> {
        let url = outbound::url(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')))?;
        Ok(Self::new(url, Some(issuer.to_owned()), config.jwks.cache.timeout.get()))
    }

    /// An id that the set lacks makes it be fetched again. `None` when the provider does not answer.
    async fn with_key(self: &Arc<Self>, id: &Value, client: &HttpClient) -> (Arc<Self>, Option<Arc<Published>>) {
        let fetch = || self.clone().fetch(client.clone());
        let has_key = |keys: &Published| candidates(keys, id).next().is_some();
        let digest = hash::sha256(id.to_string().as_bytes());
        let absence = self.absent.get(&digest).filter(|(at, _)| at.elapsed() < ABSENCE_MEMORY);
        let is_retired = absence.is_some_and(|(_, was_absent_before)| was_absent_before);
        let keys = self.keys.get(|keys| is_retired || has_key(keys), fetch).await;
        if !is_retired && keys.as_ref().is_some_and(|keys| !has_key(keys)) {
            self.absent.insert(digest, (Instant::now(), absence.is_some()));
        }
        (self.clone(), keys)
    }

    async fn fetch(self: Arc<Self>, client: HttpClient) -> Result<Published, String> {
        let mut document = match (client.get_json(self.url.clone()).await, &self.issuer) {
            (Err(error), Some(issuer)) => client.get_json(oauth_metadata_url(issuer)?).await.map_err(|_| error)?,
            (fetched, _) => fetched?,
        };
        if let Some(issuer) = &self.issuer {
            let named = document::as_text(&document["issuer"]);
            if named.trim_end_matches('/') != issuer.trim_end_matches('/') {
                return Err(format!(
                    "the metadata of {issuer} names the issuer {:?}",
                    &named[..named.floor_char_boundary(200)]
                ));
            }
            let url =
                document["jwks_uri"].as_str().ok_or_else(|| format!("the metadata of {issuer} has no jwks_uri"))?;
            document = client.get_json(outbound::url(url)?).await?;
        }
        let keys =
            document["keys"].as_array().ok_or("its answer is not a JWKS")?.iter().filter(|key| key["use"] != "enc");
        Ok(keys.filter_map(|key| Some((key["kid"].clone(), read_published(key)?))).collect())
    }
}

/// Where an issuer without OpenID Connect describes itself, by RFC 8414.
fn oauth_metadata_url(issuer: &str) -> Result<Url, &'static str> {
    let mut url = outbound::url(issuer)?;
    url.set_path(&format!("/.well-known/oauth-authorization-server{}", url.path().trim_end_matches('/')));
    Ok(url)
}

fn candidates<'a>(keys: &'a Published, id: &'a Value) -> impl Iterator<Item = &'a DecodingKey> {
    keys.iter().filter(move |(own, _)| id.is_null() || own == id).map(|(_, key)| key).take(MAX_CANDIDATES)
}

/// A secret that is published is none, so only public keys count.
fn read_published(key: &Value) -> Option<DecodingKey> {
    let from_numbers = serde_json::from_value(key.clone()).ok().and_then(|key| DecodingKey::from_jwk(&key).ok());
    let from_certificate = || {
        read_key(
            format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----", key["x5c"][0].as_str()?).as_bytes(),
        )
    };
    from_numbers.or_else(from_certificate).filter(|key| key.family() != AlgorithmFamily::Hmac)
}

/// PEM is never taken for an HMAC secret, or anyone who has the public key could sign.
fn read_key(bytes: &[u8]) -> Option<DecodingKey> {
    if memchr::memmem::find(bytes, b"-----BEGIN").is_none() {
        return DecodingKey::from_secret(bytes).ok().filter(|_| !bytes.is_empty());
    }
    let from_certificate = crate::identity::certificates::Certificate::from_pem(str::from_utf8(bytes).ok()?)
        .map(|found| found.public_key_pem());
    let pem = from_certificate.as_ref().map_or(bytes, String::as_bytes);
    DecodingKey::from_rsa_pem(pem)
        .or_else(|_| DecodingKey::from_ec_pem(pem))
        .or_else(|_| DecodingKey::from_ed_pem(pem))
        .ok()
}
