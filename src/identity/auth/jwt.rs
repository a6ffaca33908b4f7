//! JSON Web Tokens, from a plain issuer or from OpenID Connect providers.

mod claims;
mod keys;
mod subjects;

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use quick_cache::sync::Cache;
use serde::Deserialize;

use super::{AuthContext, Caller, CredentialSource, Login, Settings, without_bearer};
use crate::access::Subject;
use crate::base::document::{self, AtField, Invalid};
use crate::base::hash;
use crate::config::Config;
use crate::identity::oauth;
use crate::refusal::{Denial, Refusal};
use crate::traffic::InboundRequest;
pub use claims::{ClaimRules, Claims};
use claims::{Skews, Unverified};
pub use keys::KeySetSettings;
use keys::{KeySet, Signer, SigningKeys};
pub use subjects::Scopes;
use subjects::Subjects;

const CACHED_TOKENS: usize = 20_000;
const MAX_CACHED_LENGTH: usize = 4096;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct OpenIdSettings {
    providers: Vec<ProviderSettings>,
    segregate_by_client: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct ProviderSettings {
    issuer: String,
    /// Each client's id in base64, with its policy.
    client_ids: BTreeMap<String, String>,
}

#[derive(Debug)]
pub struct Verifier {
    issuers: Issuers,
    rules: ClaimRules,
    skews: Skews,
    subjects: Subjects,
    /// So that a token's signature is checked once, for as long as its key is the issuer's.
    verified: Cache<Box<str>, Arc<Verified>>,
}

#[derive(Debug)]
enum Issuers {
    One(SigningKeys),
    OpenId { providers: Vec<Provider>, segregates: bool },
}

#[derive(Debug)]
struct Provider {
    issuer: String,
    policies: BTreeMap<String, String>,
    keys: SigningKeys,
}

#[derive(Debug)]
struct Verified {
    claims: Arc<Claims>,
    signer: Signer,
    /// `None` when the token stands for a stored key, or its policy depends on a stored client.
    subject: Option<Arc<Subject>>,
}

impl Verifier {
    pub fn for_jwt(settings: &Settings, config: &Config) -> Result<Self, Invalid> {
        Ok(Self::new(Issuers::One(SigningKeys::compile(settings, config)?), Subjects::for_jwt(settings), settings))
    }

    pub fn for_openid(settings: &Settings, config: &Config) -> Result<Self, Invalid> {
        let provider = |ProviderSettings { issuer, client_ids }: &ProviderSettings| {
            let decoded = |id: &String| BASE64_STANDARD.decode(id).ok().and_then(|id| String::from_utf8(id).ok());
            let policies = client_ids
                .iter()
                .map(|(id, policy)| (decoded(id).unwrap_or_else(|| id.clone()), policy.clone()))
                .collect();
            Ok(Provider {
                issuer: issuer.clone(),
                policies,
                keys: SigningKeys::of_provider(KeySet::of_issuer(issuer, config).at("issuer")?),
            })
        };
        let providers = document::each(&settings.openid_options.providers, provider).at("providers")?;
        let issuers = Issuers::OpenId { providers, segregates: settings.openid_options.segregate_by_client };
        Ok(Self::new(issuers, Subjects::for_openid(settings), settings))
    }

    pub fn for_login(login: &Login, config: &Config) -> Result<Self, Invalid> {
        let keys = SigningKeys::of_provider(KeySet::of_issuer(&login.issuer, config)?);
        let plain = Self::new(Issuers::One(keys), Subjects::for_login(login), &Settings::default());
        Ok(Self { rules: ClaimRules::for_login(login), skews: Skews::FOR_LOGIN, ..plain })
    }

    fn new(issuers: Issuers, subjects: Subjects, settings: &Settings) -> Self {
        Self {
            issuers,
            rules: settings.jwt_claim_rules.clone(),
            skews: Skews::of(settings),
            subjects,
            verified: Cache::new(CACHED_TOKENS),
        }
    }

    pub fn forget_keys(&self) {
        match &self.issuers {
            Issuers::One(keys) => keys.forget(),
            Issuers::OpenId { providers, .. } => providers.iter().for_each(|provider| provider.keys.forget()),
        }
    }

    pub async fn identify(
        &self,
        source: &CredentialSource,
        request: &InboundRequest<'_>,
        context: AuthContext<'_>,
    ) -> Result<Caller, Refusal> {
        let caller = match source.find(request) {
            Some(credential) => self.caller(without_bearer(&credential), context).await,
            None => Err(Denial::MissingToken.into()),
        };
        caller.map_err(|refusal| match (&self.issuers, refusal) {
            (Issuers::OpenId { .. }, Refusal::Credential(_)) => Denial::OpenId.into(),
            (_, refusal) => refusal,
        })
    }

    async fn caller(&self, token: &str, context: AuthContext<'_>) -> Result<Caller, Refusal> {
        let verified = match self.verified.get(token) {
            Some(known) if known.signer.is_current(context).await => known,
            _ => {
                let fresh = Arc::new(Box::pin(self.verify(token, context)).await?);
                if token.len() <= MAX_CACHED_LENGTH {
                    self.verified.insert(token.into(), fresh.clone());
                }
                fresh
            }
        };
        verified.claims.check_time()?;

        let grant = match (&verified.signer, &verified.subject) {
            (Signer::Session(grant), _) => Ok(grant.clone()),
            (_, Some(subject)) => context.keys.subject(subject, context.policies, context.now).await,
            (_, None) => {
                Box::pin(async {
                    context
                        .keys
                        .subject(&self.subject_by_client(&verified, context).await?, context.policies, context.now)
                        .await
                })
                .await
            }
        };
        let grant = grant
            .map_err(|refusal| if refusal == Refusal::UnusableKey { Denial::JwtPolicy("").into() } else { refusal })?;
        Ok(Caller { claims: Some(verified.claims.clone()), ..grant.into() })
    }

    async fn verify(&self, token: &str, context: AuthContext<'_>) -> Result<Verified, Refusal> {
        let token = Unverified::parse(token).ok_or(Denial::Jwt)?;
        let (keys, client) = match &self.issuers {
            Issuers::One(keys) => (keys, None),
            Issuers::OpenId { providers, segregates } => {
                let own = providers
                    .iter()
                    .filter(|provider| token.claims["iss"] == provider.issuer && token.claims["exp"].is_number());
                let mut clients = own.filter_map(|provider| {
                    Some((provider, token.audiences().find_map(|id| provider.policies.get_key_value(id))?))
                });
                let (provider, (client, policy)) = clients.next().ok_or(Denial::OpenId)?;
                (&provider.keys, Some((if *segregates { hash::md5(client) } else { String::new() }, policy)))
            }
        };
        let signer = keys.verify(&token, &self.subjects, context).await?;
        let claims = Claims::new(token.claims, self.skews)?;
        claims.check_time()?;
        self.rules.check(&claims.all, self.subjects.name(&claims.all))?;

        let subject = match (&signer, client) {
            (Signer::Session(_), _) => None,
            (_, Some((prefix, policy))) => {
                Some(self.subjects.subject(&claims.all, &signer, &prefix, Some(policy), context)?)
            }
            (_, None) if self.subjects.client(&claims.all).is_some() => None,
            (_, None) => Some(self.subjects.subject(&claims.all, &signer, "", None, context)?),
        };
        Ok(Verified { claims: Arc::new(claims), signer, subject })
    }

    async fn subject_by_client(&self, verified: &Verified, context: AuthContext<'_>) -> Result<Arc<Subject>, Refusal> {
        let Verified { claims, signer, .. } = verified;
        let id = oauth::client_id(context.api_id, self.subjects.client(&claims.all).unwrap_or_default());
        let client = context.clients.get(&id, context.now).await?.ok_or(Denial::JwtPolicy(" found"))?;
        Ok(self.subjects.subject(&claims.all, signer, "", Some(&client.policyid), context)?)
    }
}
