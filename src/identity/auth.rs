//! A request becomes an identity. Every method ends in the same compiled grant.

mod basic;
mod discovery;
mod http_signature;
mod jwt;
mod login;
mod mirror;
mod mutual_tls;
mod settings;
mod source;
mod token;

use std::sync::Arc;
use std::time::Instant;

use futures::future::BoxFuture;

use crate::access::{Grant, KeyStore, Policies, Vouched};
use crate::base::document::{AtField, Invalid};
use crate::base::outbound::HttpClient;
use crate::config::{Config, Includes};
use crate::identity::certificates::Certificates;
use crate::identity::oauth::OauthClients;
use crate::refusal::{Denial, Refusal};
use crate::traffic::InboundRequest;
pub use basic::{check_password, decode_basic};
pub use discovery::{ResourceMetadata, WELL_KNOWN};
pub use jwt::Claims;
pub use login::Login;
pub use mirror::{Mirror, Mirrored};
pub use mutual_tls::AllowedCertificates;
pub use settings::Settings;
pub use source::CredentialNames;
use source::{CredentialSource, without_bearer};

/// Where the credentials for one request are looked up.
#[derive(Clone, Copy)]
pub struct AuthContext<'a> {
    pub api_id: &'a str,
    pub org_id: &'a str,
    pub config: &'a Config,
    pub keys: &'a KeyStore,
    pub policies: &'a Arc<Policies>,
    pub clients: &'a OauthClients,
    pub certificates: &'a Certificates,
    pub outbound: &'a HttpClient,
    /// `None` where a caller is only admitted again, as for an open stream.
    pub hook: Option<&'a dyn AuthHook>,
    pub now: Instant,
}

/// An API's `auth_check`.
pub trait AuthHook: Sync {
    fn vouch<'a>(&'a self, request: &'a mut InboundRequest<'_>) -> BoxFuture<'a, Result<Arc<Vouched>, Refusal>>;
}

impl AuthContext<'_> {
    async fn ask_hook(&self, request: &mut InboundRequest<'_>) -> Result<Arc<Grant>, Refusal> {
        let vouched = self.hook.ok_or(Denial::HookFailed)?.vouch(request).await?;
        self.keys.vouched(&vouched, self.policies, self.now).await.map_err(|_| Denial::NoSession.into())
    }
    /// The grant of the key with this name. `unknown` is the method's way to say that there is none.
    async fn grant(&self, name: &str, unknown: impl Into<Refusal>) -> Result<Arc<Grant>, Refusal> {
        let grant = self.keys.grant(name, self.org_id, self.policies, self.now).await;
        grant.map_err(|refusal| if refusal == Refusal::UnknownKey { unknown.into() } else { refusal })
    }
}

#[derive(Debug, Clone)]
pub struct Caller {
    pub grant: Arc<Grant>,
    /// Of the JWT, if the caller showed one.
    pub claims: Option<Arc<Claims>>,
    /// Where an API asks for several credentials: the grants of those that do not give the identity.
    pub others: Vec<Arc<Grant>>,
    /// The client that an OAuth access token was issued to, as it is stored for this API.
    pub oauth_client: Option<String>,
}

impl Caller {
    /// The same caller as things are now, for a stream that goes on. A JWT's times are not looked at.
    pub async fn renew(&self, context: AuthContext<'_>) -> Result<Self, Refusal> {
        if let Some(id) = &self.oauth_client {
            context.clients.get(id, context.now).await?.ok_or(Denial::OauthClientGone)?;
        }
        let mut renewed = self.clone();
        for grant in renewed.others.iter_mut().chain([&mut renewed.grant]) {
            *grant = context.keys.renew(grant, context.policies, context.now).await?;
            grant.check_validity()?;
        }
        Ok(renewed)
    }
}

impl From<Arc<Grant>> for Caller {
    fn from(grant: Arc<Grant>) -> Self {
        Self { grant, claims: None, others: Vec::new(), oauth_client: None }
    }
}

/// How an API's callers prove who they are.
#[derive(Debug)]
pub struct Authentication {
    methods: Vec<Method>,
    /// A caller must pass all methods of one of these, whose last gives the identity. A keyless API has none.
    alternatives: Vec<Vec<usize>>,
    /// Takes the place of the methods for a credential that is a JWT.
    login: Option<Box<jwt::Verifier>>,
    pub strips_credentials: bool,
    pub client_certificates: Option<AllowedCertificates>,
    pub resource: Option<ResourceMetadata>,
}

#[derive(Debug)]
struct Method {
    source: CredentialSource,
    proof: Proof,
}

#[derive(Debug)]
enum Proof {
    Token(token::Token),
    Oauth,
    Basic(basic::Basic),
    Signature(http_signature::HttpSignature),
    Jwt(Box<jwt::Verifier>),
    Hook,
}

impl Authentication {
    pub fn compile(settings: &Settings, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let config = includes.config;
        let names = settings.methods();
        let method = |name: &&str| {
            let (field, place) = settings.source_of(name);
            let proof = match *name {
                "oauth" => Proof::Oauth,
                "coprocess" => Proof::Hook,
                "basic" => Proof::Basic(basic::Basic::compile(&settings.basic_auth, &settings.name).at("basic_auth")?),
                "hmac" => Proof::Signature(http_signature::HttpSignature::new(settings)),
                "jwt" => Proof::Jwt(Box::new(jwt::Verifier::for_jwt(settings, config)?)),
                "oidc" => Proof::Jwt(Box::new(jwt::Verifier::for_openid(settings, config).at("openid_options")?)),
                _ => Proof::Token(token::Token::compile(place, config).at(&field)?),
            };
            Ok(Method { source: CredentialSource::compile(place).at(&field)?, proof })
        };
        let certificates = || AllowedCertificates::compile(&settings.client_certificates, includes);
        Ok(Self {
            methods: names.iter().map(method).collect::<Result<_, Invalid>>()?,
            alternatives: settings.alternatives(&names)?,
            login: settings
                .login
                .as_ref()
                .map(|login| jwt::Verifier::for_login(login, config).map(Box::new))
                .transpose()?,
            strips_credentials: settings.strip_auth_data,
            client_certificates: settings
                .use_mutual_tls_auth
                .then(certificates)
                .transpose()
                .at("client_certificates")?,
            resource: ResourceMetadata::compile(
                &settings.protected_resource_metadata,
                settings.mapped_scopes(),
                config,
            )
            .at("protected_resource_metadata")?,
        })
    }

    pub fn is_keyless(&self) -> bool {
        self.alternatives.is_empty()
    }

    pub fn uses_jwt(&self) -> bool {
        self.verifiers().next().is_some()
    }

    /// Whether the TLS handshake must ask for a client's certificate.
    pub fn wants_certificates(&self) -> bool {
        let binds_keys = |method: &Method| matches!(&method.proof, Proof::Token(token) if token.needs_certificate);
        self.client_certificates.is_some() || self.methods.iter().any(binds_keys)
    }

    pub async fn identify(
        &self,
        request: &mut InboundRequest<'_>,
        context: AuthContext<'_>,
    ) -> Result<Caller, Refusal> {
        let has_jwt = |source: &CredentialSource| {
            source.find(request).is_some_and(|text| login::is_jwt(source::without_bearer(&text)))
        };
        let caller = match (&self.methods[..], &self.login) {
            ([Method { source, .. }], Some(login)) if has_jwt(source) => {
                Box::pin(login.identify(source, request, context)).await?
            }
            // The commonest case has a future of its own, which is small enough to need no box.
            ([Method { source, proof: Proof::Token(token) }], _) => {
                let grant = token.identify(source, request, context).await?;
                if grant.credentials.signs() && !token.asks_for_more() {
                    return Err(Refusal::UnknownKey);
                }
                grant.into()
            }
            _ => Box::pin(self.try_alternatives(request, context)).await?,
        };
        mutual_tls::check_binding(&caller.grant)?;
        Ok(caller)
    }

    /// Of several refusals, the caller hears of the first that is not merely a missing credential.
    async fn try_alternatives(
        &self,
        request: &mut InboundRequest<'_>,
        context: AuthContext<'_>,
    ) -> Result<Caller, Refusal> {
        let mut told = Refusal::MissingKey;
        for alternative in &self.alternatives {
            match self.authenticate_all(alternative, request, context).await {
                Ok(caller) => return Ok(caller),
                Err(refusal) if matches!(told, Refusal::MissingKey | Refusal::Credential(Denial::MissingToken)) => {
                    told = refusal
                }
                Err(_) => {}
            }
        }
        Err(told)
    }

    async fn authenticate_all(
        &self,
        methods: &[usize],
        request: &mut InboundRequest<'_>,
        context: AuthContext<'_>,
    ) -> Result<Caller, Refusal> {
        let mut passed: Option<Caller> = None;
        // The name of a key that signs is no secret, so it counts as a token only beside that key's signature.
        let mut awaiting_signature = None;
        let mut signers = Vec::new();
        for Method { source, proof } in methods.iter().map(|place| &self.methods[*place]) {
            let mut caller = match proof {
                Proof::Token(token) => token.identify(source, request, context).await?.into(),
                Proof::Oauth => token::identify_oauth(source, request, context).await?,
                Proof::Basic(basic) => basic.identify(source, request, context).await?.into(),
                Proof::Signature(signature) => signature.identify(source, request, context).await?.into(),
                Proof::Jwt(verifier) => verifier.identify(source, request, context).await?,
                Proof::Hook => context.ask_hook(request).await?.into(),
            };
            match proof {
                Proof::Token(token) if caller.grant.credentials.signs() && !token.asks_for_more() => {
                    awaiting_signature = Some(caller.grant.id.clone())
                }
                Proof::Signature(_) | Proof::Jwt(_) => signers.push(caller.grant.id.clone()),
                _ => {}
            }
            if let Some(earlier) = passed {
                earlier.grant.check_validity().and_then(|()| mutual_tls::check_binding(&earlier.grant))?;
                caller.claims = caller.claims.or(earlier.claims);
                caller.oauth_client = caller.oauth_client.or(earlier.oauth_client);
                caller.others = earlier.others;
                caller.others.push(earlier.grant);
            }
            passed = Some(caller);
        }
        if awaiting_signature.is_some_and(|id| !signers.contains(&id)) {
            return Err(Refusal::UnknownKey);
        }
        passed.ok_or(Refusal::MissingKey)
    }

    /// The credential that the first method finds, to recognise a refused caller by.
    pub fn presented<'a>(&self, request: &'a InboundRequest<'_>) -> Option<std::borrow::Cow<'a, str>> {
        self.methods
            .iter()
            .filter(|method| matches!(method.proof, Proof::Token(_)))
            .find_map(|method| method.source.find(request))
    }

    /// An OAuth client looks for its authorization server, or signs in again, only after a 401.
    pub fn as_oauth_refusal(&self, refusal: Refusal) -> Refusal {
        use Denial::{Jwt, JwtAlgorithm, MalformedBearer, OauthClientGone, OauthToken};
        let invalid_token = || Denial::InvalidToken(refusal.terms().message.into()).into();
        match &refusal {
            _ if self.resource.is_none() => refusal,
            Refusal::Credential(Denial::MissingToken) => Refusal::MissingKey,
            Refusal::Credential(Jwt | JwtAlgorithm | MalformedBearer | OauthToken | OauthClientGone) => invalid_token(),
            Refusal::UnknownKey => invalid_token(),
            _ => refusal,
        }
    }

    /// What to send in `WWW-Authenticate` with a refusal.
    pub fn challenges(
        &self,
        request: &InboundRequest<'_>,
        refusal: &Refusal,
        is_mcp: bool,
    ) -> impl Iterator<Item = http::HeaderValue> {
        let basic = self.methods.iter().filter_map(|method| {
            if let Proof::Basic(basic) = &method.proof { Some(basic.challenge.clone()) } else { None }
        });
        self.resource.as_ref().map(|resource| resource.challenge(request, refusal, is_mcp)).into_iter().chain(basic)
    }

    pub fn strip(&self, request: &mut InboundRequest<'_>) {
        for Method { source, proof } in &self.methods {
            source.strip(request);
            if let Proof::Token(token) = proof
                && let Some(source) = token.signature_source()
            {
                source.strip(request);
            }
        }
    }

    /// Whether a caller's credential reaches the upstream, although the definition replaces some headers.
    pub fn leaves_credentials(&self, is_replaced: impl Fn(&str) -> bool) -> bool {
        let mut names = CredentialNames::default();
        self.add_credentials_to(&mut names);
        !self.strips_credentials && names.outlast(is_replaced)
    }

    pub fn add_credentials_to(&self, names: &mut CredentialNames) {
        for Method { source, proof } in &self.methods {
            source.add_to(names);
            if let Proof::Token(token) = proof
                && let Some(source) = token.signature_source()
            {
                source.add_to(names);
            }
        }
    }

    pub fn forget_provider_keys(&self) {
        self.verifiers().for_each(jwt::Verifier::forget_keys);
    }

    fn verifiers(&self) -> impl Iterator<Item = &jwt::Verifier> {
        let of_methods = self
            .methods
            .iter()
            .filter_map(|method| if let Proof::Jwt(verifier) = &method.proof { Some(&**verifier) } else { None });
        of_methods.chain(self.login.as_deref())
    }
}
