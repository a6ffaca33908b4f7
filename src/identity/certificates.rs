//! Certificates and public keys: in the store under Tyk's ids, or in files that a definition names.

mod peer;
mod sealing;

use std::sync::Arc;
use std::time::Instant;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use pingora::utils::tls::CertKey;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, SubjectPublicKeyInfoDer};
use rustls::sign::CertifiedKey;
use x509_parser::prelude::{FromDer, X509Certificate};
use x509_parser::x509::SubjectPublicKeyInfo;

use crate::access::{CachedDocument, DocumentStore};
use crate::base::document::Invalid;
use crate::base::hash;
use crate::base::tls::PROVIDER;
use crate::config::{Config, Includes};
use crate::store;
pub use peer::ClientCertificate;

pub type Certificates = DocumentStore<Certificate>;

const FINGERPRINT_LENGTH: usize = 64;

/// A chain with the leaf first and perhaps its private key, or a bare public key.
#[derive(Debug)]
pub struct Certificate {
    /// Of the leaf, or of the bare key.
    pub fingerprint: String,
    pub chain: Vec<CertificateDer<'static>>,
    /// The SubjectPublicKeyInfo.
    pub public_key: Vec<u8>,
    pub identity: Option<Arc<CertKey>>,
}

impl Certificate {
    pub fn from_pem(text: &str) -> Result<Self, &'static str> {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        let is_sound = |chain: &Vec<CertificateDer<'_>>| chain.iter().all(|der| parse(der).is_some());
        let chain = chain.ok().filter(is_sound).ok_or("a certificate is malformed")?;
        let bare_key = || SubjectPublicKeyInfoDer::from_pem_slice(text.as_bytes()).ok().map(|key| key.to_vec());
        let public_key = chain.first().and_then(|leaf| public_key_of(leaf)).or_else(bare_key);
        let public_key = public_key.filter(|key| SubjectPublicKeyInfo::from_der(key).is_ok());
        let public_key = public_key.ok_or("expected a certificate or a public key in PEM")?;

        let identity = text.contains("PRIVATE KEY-----").then(|| {
            let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| "the private key cannot be read")?;
            let pair =
                CertifiedKey::from_der(chain.clone(), key.clone_key(), &PROVIDER).ok().filter(|_| !chain.is_empty());
            pair.ok_or("the private key does not belong to the first certificate")?;
            Ok::<_, &str>(Arc::new(CertKey::new(
                chain.iter().map(|der| der.to_vec()).collect(),
                key.secret_der().to_vec(),
            )))
        });
        let fingerprint = hex::encode(hash::sha256(chain.first().map_or(&public_key[..], |leaf| leaf)));
        Ok(Self { fingerprint, identity: identity.transpose()?, chain, public_key })
    }

    pub fn leaf(&self) -> Option<X509Certificate<'_>> {
        parse(self.chain.first()?)
    }

    pub fn public_key_pem(&self) -> String {
        pem_block("PUBLIC KEY", "", &self.public_key)
    }

    /// As it is stored, with the private key encrypted.
    pub fn to_sealed_pem(&self, config: &Config) -> String {
        let bare_key = self.chain.is_empty().then(|| self.public_key_pem());
        let private_key = self.identity.as_ref().map(|identity| sealing::seal(identity.key(), config));
        self.chain.iter().map(|der| pem_block("CERTIFICATE", "", der)).chain(bare_key).chain(private_key).collect()
    }
}

impl CachedDocument for Certificate {
    const PREFIX: &str = "cert-raw-";
    const KEEPS_ABSENCE: bool = true;

    fn compile(text: &str, config: &Config) -> Option<Self> {
        let certificate = sealing::unseal(text, config).and_then(|text| Self::from_pem(&text));
        certificate.inspect_err(|error| tracing::warn!(error, "a stored certificate cannot be used")).ok()
    }
}

/// What a definition names a certificate by.
#[derive(Debug, Clone)]
pub enum CertificateRef {
    Stored(String),
    File(Arc<Certificate>),
}

impl CertificateRef {
    pub fn compile(id: &str, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let id = id.trim();
        if hex::decode(fingerprint_in(id)).is_ok_and(|bytes| bytes.len() * 2 == FINGERPRINT_LENGTH) {
            return Ok(Self::Stored(id.to_owned()));
        }
        Ok(Self::File(Arc::new(Certificate::from_pem(&includes.file(id.as_ref())?)?)))
    }

    pub async fn resolve(&self, certificates: &Certificates) -> store::Result<Option<Arc<Certificate>>> {
        match self {
            Self::Stored(id) => certificates.get(id, Instant::now()).await,
            Self::File(certificate) => Ok(Some(certificate.clone())),
        }
    }
}

/// An id is an organisation's id with the fingerprint after it.
pub fn fingerprint_in(id: &str) -> &str {
    id.get(id.len().saturating_sub(FINGERPRINT_LENGTH)..).unwrap_or(id)
}

pub fn public_key_of(der: &[u8]) -> Option<Vec<u8>> {
    parse(der).map(|certificate| certificate.public_key().raw.to_vec())
}

fn parse(der: &[u8]) -> Option<X509Certificate<'_>> {
    X509Certificate::from_der(der).ok().map(|(_, certificate)| certificate)
}

fn pem_block(label: &str, headers: &str, bytes: &[u8]) -> String {
    let lines: String = bytes.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{headers}{lines}-----END {label}-----\n")
}
