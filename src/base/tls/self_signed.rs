//! Certificates that OpenSSL makes by default, and that webpki refuses: a server's own that calls itself an authority,
//! and one of version 1.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme, crypto};
use x509_parser::prelude::{ASN1Time, X509Certificate, X509Version};

use super::PROVIDER;
use crate::base::hash;

/// The trusted certificates that name a host, and so may be a server's own.
#[derive(Debug, Default)]
pub struct TrustedServers(Vec<([u8; 32], CertificateDer<'static>)>);

impl TrustedServers {
    pub fn among(trusted: &[CertificateDer<'static>]) -> Self {
        let names_a_host = |der: &&CertificateDer<'_>| {
            parse(der).is_ok_and(|certificate| matches!(certificate.subject_alternative_name(), Ok(Some(_))))
        };
        Self(trusted.iter().filter(names_a_host).map(|der| (hash::sha256(der), der.clone())).collect())
    }

    /// `None` if the certificate with this SHA-256 is not one of them.
    pub fn check(&self, digest: &[u8], host: &ServerName<'_>, now: UnixTime) -> Option<Result<(), rustls::Error>> {
        let (_, der) = self.0.iter().find(|(known, _)| known == digest)?;
        let check = || {
            let now =
                ASN1Time::from_timestamp(now.as_secs() as i64).map_err(|_| rustls::Error::FailedToGetCurrentTime)?;
            if !parse(der)?.validity().is_valid_at(now) {
                return Err(CertificateError::Expired.into());
            }
            rustls::client::verify_server_name(&ParsedCertificate::try_from(der)?, host)
        };
        Some(check())
    }
}

/// Trusts what the authorities have issued, and the listed certificates themselves.
#[derive(Debug)]
pub struct Verifier {
    servers: TrustedServers,
    /// `None` on a system without any.
    authorities: Option<Arc<WebPkiServerVerifier>>,
}

impl Verifier {
    pub fn new(trusted: Vec<CertificateDer<'static>>) -> Self {
        let servers = TrustedServers::among(&trusted);
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted);
        Self {
            servers,
            authorities: WebPkiServerVerifier::builder_with_provider(roots.into(), PROVIDER.clone()).build().ok(),
        }
    }
}

impl ServerCertVerifier for Verifier {
    super::verify_handshake_signatures!();

    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.servers.check(&hash::sha256(own), host, now) {
            Some(checked) => checked.map(|()| ServerCertVerified::assertion()),
            None => self
                .authorities
                .as_ref()
                .ok_or(CertificateError::UnknownIssuer)?
                .verify_server_cert(own, issuers, host, ocsp, now),
        }
    }
}

pub fn verify_tls12_signature(
    message: &[u8],
    der: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    let supported = &PROVIDER.signature_verification_algorithms;
    let Some(certificate) = of_version_1(der) else {
        return crypto::verify_tls12_signature(message, der, signed, supported);
    };
    let key = &certificate.public_key().subject_public_key.data;
    let of_scheme = supported.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
    let mut algorithms = of_scheme.flat_map(|(_, algorithms)| algorithms.iter());
    let is_valid = algorithms.any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok());
    if is_valid { Ok(HandshakeSignatureValid::assertion()) } else { Err(CertificateError::BadSignature.into()) }
}

pub fn verify_tls13_signature(
    message: &[u8],
    der: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    let supported = &PROVIDER.signature_verification_algorithms;
    let Some(certificate) = of_version_1(der) else {
        return crypto::verify_tls13_signature(message, der, signed, supported);
    };
    let key = SubjectPublicKeyInfoDer::from(certificate.public_key().raw);
    crypto::verify_tls13_signature_with_raw_key(message, &key, signed, supported)
}

fn of_version_1<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    parse(der).ok().filter(|certificate| certificate.version() == X509Version::V1)
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, rustls::Error> {
    x509_parser::parse_x509_certificate(der)
        .map(|(_, certificate)| certificate)
        .map_err(|_| CertificateError::BadEncoding.into())
}
