//! HTTP signatures, as in the Cavage draft: an HMAC or an RSA signature over some of the request's headers.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ring::{hmac, signature};
use x509_parser::prelude::FromDer;
use x509_parser::x509::SubjectPublicKeyInfo;

use super::{AuthContext, CredentialSource, Settings};
use crate::access::Grant;
use crate::base::clock;
use crate::protocol::http::headers;
use crate::protocol::http::signature::{InvalidSignature, Signature};
use crate::refusal::{Denial, Refusal};
use crate::traffic::InboundRequest;

/// For clients that cannot set `Date`.
const OTHER_DATE: &str = "x-aux-date";
const INVALID: Denial = Denial::HttpSignature(InvalidSignature::Malformed);

#[derive(Debug)]
pub struct HttpSignature {
    /// Zero for any age.
    skew: Duration,
    /// When empty, all.
    algorithms: Vec<String>,
}

impl HttpSignature {
    pub fn new(settings: &Settings) -> Self {
        Self {
            skew: clock::seconds(settings.hmac_allowed_clock_skew / 1000.0),
            algorithms: settings.hmac_allowed_algorithms.clone(),
        }
    }

    pub async fn identify(
        &self,
        source: &CredentialSource,
        request: &InboundRequest<'_>,
        context: AuthContext<'_>,
    ) -> Result<Arc<Grant>, Refusal> {
        let credential = source.find(request).ok_or(INVALID)?;
        let signature = Signature::parse(&credential).map_err(Denial::HttpSignature)?;
        let algorithm = signature.algorithm;
        let is_allowed = self.algorithms.is_empty() || self.algorithms.iter().any(|allowed| allowed == algorithm);
        if !is_allowed || !self.is_timely(&signature.covered, request) {
            return Err(INVALID.into());
        }
        let grant = context.grant(signature.key_id, INVALID).await?;
        let certificate = match (algorithm, grant.credentials.rsa_certificate_id.as_str()) {
            ("rsa-sha256", id) if !id.is_empty() => context.certificates.get(id, context.now).await?,
            _ => None,
        };
        let verifies = |text: String| match &certificate {
            Some(certificate) => verify_rsa(&certificate.public_key, &text, &signature.bytes),
            None => verify_hmac(algorithm, grant.credentials.hmac_secret.expose(), &text, &signature.bytes),
        };
        // The draft signs the query too, and Tyk's clients do not.
        let uri = &request.session.req_header().uri;
        let targets = [uri.path_and_query().map_or("", |target| target.as_str()), uri.path()];
        let method = request.session.req_header().method.as_str();
        let signed_text = |target| signature.signed_text(method, target, |name| value_of(name, request));
        if targets.into_iter().filter_map(signed_text).any(verifies) { Ok(grant) } else { Err(INVALID.into()) }
    }

    /// A date that the signature does not cover proves nothing.
    fn is_timely(&self, covered: &[String], request: &InboundRequest<'_>) -> bool {
        let name = covered.iter().map(String::as_str).find(|name| ["date", OTHER_DATE].contains(name));
        let date =
            name.and_then(|name| httpdate::parse_http_date(&value_of(name, request)?.replace("UTC", "GMT")).ok());
        let distance = date.map(|date| SystemTime::now().duration_since(date).unwrap_or_else(|ahead| ahead.duration()));
        self.skew.is_zero() || distance.is_some_and(|distance| distance <= self.skew)
    }
}

fn value_of(name: &str, request: &InboundRequest<'_>) -> Option<String> {
    match name {
        "host" => Some(headers::host(request.session.req_header()).to_owned()),
        "date" if request.headers().contains_key(OTHER_DATE) => value_of(OTHER_DATE, request),
        _ => request.headers().get_all(name).iter().map(headers::text).reduce(|all, next| format!("{all}, {next}")),
    }
}

fn verify_hmac(algorithm: &str, secret: &str, text: &str, signature: &[u8]) -> bool {
    let algorithm = match algorithm {
        "hmac-sha1" => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        "hmac-sha256" => hmac::HMAC_SHA256,
        "hmac-sha384" => hmac::HMAC_SHA384,
        "hmac-sha512" => hmac::HMAC_SHA512,
        _ => return false,
    };
    !secret.is_empty()
        && hmac::verify(&hmac::Key::new(algorithm, secret.as_bytes()), text.as_bytes(), signature).is_ok()
}

fn verify_rsa(public_key: &[u8], text: &str, signed: &[u8]) -> bool {
    SubjectPublicKeyInfo::from_der(public_key).is_ok_and(|(_, info)| {
        let key =
            signature::UnparsedPublicKey::new(&signature::RSA_PKCS1_2048_8192_SHA256, &info.subject_public_key.data);
        key.verify(text.as_bytes(), signed).is_ok()
    })
}
