//! The certificate that a client presented. The handshake shows that the client holds its key; each API decides
//! whether to trust it.

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;

use super::Certificate;
use crate::base::tls::PROVIDER;
use crate::base::{clock, hash};

tokio::task_local! {
    /// Pingora shows its hooks only a digest of the certificate.
    static PEER: Arc<ClientCertificate>;
}

#[derive(Debug)]
pub struct ClientCertificate {
    pub fingerprint: String,
    chain: Vec<CertificateDer<'static>>,
    validity: std::ops::RangeInclusive<i64>,
    /// Whether each authority issued it, so that a connection pays for the signatures once.
    verdicts: Mutex<Vec<(String, bool)>>,
}

impl ClientCertificate {
    pub fn new(chain: &[CertificateDer<'static>]) -> Option<Self> {
        let leaf = chain.first()?;
        let validity = super::parse(leaf)?.validity().clone();
        Some(Self {
            fingerprint: hex::encode(hash::sha256(leaf)),
            chain: chain.to_vec(),
            validity: validity.not_before.timestamp()..=validity.not_after.timestamp(),
            verdicts: Mutex::default(),
        })
    }

    /// Runs one of this peer's requests.
    pub async fn scope<T>(self: Arc<Self>, request: impl Future<Output = T>) -> T {
        PEER.scope(self, request).await
    }

    pub fn current() -> Option<Arc<Self>> {
        PEER.try_with(Arc::clone).ok()
    }

    pub fn is_valid_now(&self) -> bool {
        self.validity.contains(&clock::unix_now())
    }

    /// Whether this is `allowed` itself, or was issued by it.
    pub fn is_vouched_for_by(&self, allowed: &Certificate) -> bool {
        if allowed.fingerprint == self.fingerprint {
            return true;
        }
        let mut verdicts = self.verdicts.lock();
        if let Some((_, verdict)) = verdicts.iter().find(|(authority, _)| *authority == allowed.fingerprint) {
            return *verdict;
        }
        let verdict = self.verify(allowed).is_some();
        verdicts.push((allowed.fingerprint.clone(), verdict));
        verdict
    }

    fn verify(&self, authority: &Certificate) -> Option<()> {
        authority.leaf().filter(|leaf| leaf.is_ca() && leaf.validity().is_valid())?;
        let mut roots = RootCertStore::empty();
        roots.add(authority.chain.first()?.clone()).ok()?;
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone()).build().ok()?;
        let (leaf, intermediates) = self.chain.split_first()?;
        verifier.verify_client_cert(leaf, intermediates, UnixTime::now()).ok().map(drop)
    }
}
