//! HTTP signatures, as in the Cavage draft: an HMAC or an RSA signature over some of the request's headers.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;
use ring::{hmac, signature};
use x509_parser::prelude::FromDer;
use x509_parser::x509::SubjectPublicKeyInfo;

use super::{AuthContext, CredentialSource, Settings};
use crate::access::Grant;
use crate::base::clock;
use crate::protocol::http::headers;
use crate::refusal::{Denial, Refusal};
use crate::traffic::InboundRequest;

/// For clients that cannot set `Date`.
const OTHER_DATE: &str = "x-aux-date";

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
        let credential = source.find(request).ok_or(Denial::HttpSignature)?;
        let parameters = credential
            .split_once(' ')
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Signature"))
            .map_or(&*credential, |(_, rest)| rest);
        let parameter = |name: &str| {
            let mut pairs = parameters.split(',').filter_map(|pair| pair.split_once('='));
            pairs
                .find(|(found, _)| found.trim().eq_ignore_ascii_case(name))
                .map(|(_, value)| value.trim().trim_matches('"'))
        };
        let algorithm = parameter("algorithm").unwrap_or_default();
        let covered = parameter("headers").unwrap_or("date").to_ascii_lowercase();
        let is_allowed = self.algorithms.is_empty() || self.algorithms.iter().any(|allowed| allowed == algorithm);
        let signature = parameter("signature")
            .and_then(|text| BASE64_STANDARD.decode(percent_decode_str(text).collect::<Vec<_>>()).ok());
        let signature =
            signature.filter(|_| is_allowed && self.is_timely(&covered, request)).ok_or(Denial::HttpSignature)?;

        let grant = context.grant(parameter("keyId").unwrap_or_default(), Denial::HttpSignature).await?;
        let certificate = match (algorithm, grant.credentials.rsa_certificate_id.as_str()) {
            ("rsa-sha256", id) if !id.is_empty() => context.certificates.get(id, context.now).await?,
            _ => None,
        };
        let verifies = |text: String| match &certificate {
            Some(certificate) => verify_rsa(&certificate.public_key, &text, &signature),
            None => verify_hmac(algorithm, grant.credentials.hmac_secret.expose(), &text, &signature),
        };
        // The draft signs the query too, and Tyk's clients do not.
        let uri = &request.session.req_header().uri;
        let targets = [uri.path_and_query().map_or("", |target| target.as_str()), uri.path()];
        let is_signed = targets.into_iter().filter_map(|target| signed_text(&covered, target, request)).any(verifies);
        is_signed.then_some(grant).ok_or(Denial::HttpSignature.into())
    }

    /// A date that the signature does not cover proves nothing.
    fn is_timely(&self, covered: &str, request: &InboundRequest<'_>) -> bool {
        let name = covered.split(' ').find(|name| ["date", OTHER_DATE].contains(name));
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

fn signed_text(covered: &str, target: &str, request: &InboundRequest<'_>) -> Option<String> {
    let line = |name| match name {
        "(request-target)" => {
            Some(format!("{name}: {} {target}", request.session.req_header().method.as_str().to_ascii_lowercase()))
        }
        _ => Some(format!("{name}: {}", value_of(name, request)?)),
    };
    Some(covered.split_whitespace().map(line).collect::<Option<Vec<_>>>()?.join("\n")).filter(|text| !text.is_empty())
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
