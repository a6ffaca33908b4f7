//! Keys that are presented as they are: plain, signed, known by a certificate, or issued by the OAuth server.

use std::sync::Arc;

use serde::Deserialize;

use super::source::SourceSettings;
use super::{AuthContext, Caller, CredentialSource, without_bearer};
use crate::access::Grant;
use crate::base::document::{AtField, Invalid};
use crate::base::{clock, hash};
use crate::config::{Config, Secret};
use crate::identity::certificates::ClientCertificate;
use crate::identity::oauth;
use crate::refusal::{Denial, Refusal};
use crate::traffic::variables::{VariableText, Variables};
use crate::traffic::{InboundRequest, mock};

/// Each second of skew costs a forged signature two more hashes.
const MAX_SIGNATURE_SKEW: u32 = 900;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct SignatureSettings {
    algorithm: String,
    header: String,
    use_param: bool,
    param_name: String,
    secret: String,
    allowed_clock_skew: u32,
    error_code: u16,
    error_message: String,
}

#[derive(Debug)]
pub struct Token {
    pub needs_certificate: bool,
    signature: Option<Box<Signature>>,
}

/// A digest of the key, a secret and the time.
#[derive(Debug)]
struct Signature {
    source: CredentialSource,
    digest: fn(&str) -> String,
    secret: VariableText,
    skew: i64,
    denial: Denial,
}

impl Token {
    pub fn compile(settings: &SourceSettings, config: &Config) -> Result<Self, Invalid> {
        let signature =
            settings.validate_signature.then(|| Signature::compile(&settings.signature, config).map(Box::new));
        Ok(Self { needs_certificate: settings.use_certificate, signature: signature.transpose().at("signature")? })
    }

    pub async fn identify(
        &self,
        source: &CredentialSource,
        request: &InboundRequest<'_>,
        context: AuthContext<'_>,
    ) -> Result<Arc<Grant>, Refusal> {
        let certificate = self
            .needs_certificate
            .then(|| ClientCertificate::current().ok_or(Denial::MissingCertificate))
            .transpose()?;
        let by_certificate = || certificate.map(|peer| peer.fingerprint.clone().into());
        let credential = source.find(request).or_else(by_certificate).ok_or(Refusal::MissingKey)?;
        let token = without_bearer(&credential);

        let grant = context.grant(token, Refusal::UnknownKey).await?;
        if grant.credentials.is_name_public || (self.needs_certificate && grant.credentials.certificates.is_empty()) {
            return Err(Refusal::UnknownKey);
        }
        self.signature.as_ref().map_or(Ok(()), |signature| signature.check(token, &grant, request))?;
        Ok(grant)
    }

    /// Whether the token is of no use by itself.
    pub fn asks_for_more(&self) -> bool {
        self.needs_certificate || self.signature.is_some()
    }

    pub fn signature_source(&self) -> Option<&CredentialSource> {
        self.signature.as_ref().map(|signature| &signature.source)
    }
}

impl Signature {
    fn compile(settings: &SignatureSettings, config: &Config) -> Result<Self, Invalid> {
        if settings.allowed_clock_skew > MAX_SIGNATURE_SKEW {
            return Err(Invalid::new(
                "allowed_clock_skew",
                format_args!("expected at most {MAX_SIGNATURE_SKEW} seconds"),
            ));
        }
        let parameter = if settings.param_name.is_empty() { &settings.header } else { &settings.param_name };
        let status = mock::status(settings.error_code, http::StatusCode::UNAUTHORIZED).at("error_code")?;
        let message = if settings.error_message.is_empty() {
            "Request signature verification failed"
        } else {
            &settings.error_message
        };
        Ok(Self {
            source: CredentialSource::of_signature(&settings.header, settings.use_param.then_some(parameter))?,
            digest: match settings.algorithm.as_str() {
                "MasherySHA256" => |text| hash::HashFunction::Sha256.hex(text),
                "MasheryMD5" => hash::md5,
                _ => return Err(Invalid::new("algorithm", "expected MasherySHA256 or MasheryMD5")),
            },
            secret: VariableText::compile(&settings.secret, config).at("secret")?,
            skew: settings.allowed_clock_skew.into(),
            denial: Denial::TokenSignature(status.as_u16(), message.to_owned()),
        })
    }

    fn check(&self, token: &str, grant: &Grant, request: &InboundRequest<'_>) -> Result<(), Denial> {
        let secret = self.secret.render(&Variables { meta: grant.meta().clone(), ..Variables::default() });
        let offered = Secret::from(self.source.find(request).unwrap_or_default().to_ascii_lowercase());
        let now = clock::unix_now();
        let mut times = (0..=self.skew).flat_map(|offset| [now - offset, now + offset]);
        let is_signed = !secret.is_empty()
            && times.any(|time| offered.matches((self.digest)(&format!("{token}{secret}{time}")).as_bytes()));
        is_signed.then_some(()).ok_or_else(|| self.denial.clone())
    }
}

/// An access token is good for as long as its client is registered with this API.
pub async fn identify_oauth(
    source: &CredentialSource,
    request: &InboundRequest<'_>,
    context: AuthContext<'_>,
) -> Result<Caller, Refusal> {
    let credential = source.find(request).filter(|credential| credential.contains(' ')).ok_or(Denial::MissingToken)?;
    let token =
        Some(without_bearer(&credential)).filter(|token| *token != credential).ok_or(Denial::MalformedBearer)?;
    let grant = context.grant(token, Denial::OauthToken).await?;
    if grant.credentials.is_name_public {
        return Err(Denial::OauthToken.into());
    }
    let id = oauth::client_id(context.api_id, grant.oauth_client_id());
    context.clients.get(&id, context.now).await?.ok_or(Denial::OauthClientGone)?;
    Ok(Caller { oauth_client: Some(id), ..grant.into() })
}
