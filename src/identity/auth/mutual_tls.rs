//! The client certificates that an API lets in, and those that a key is bound to.

use std::sync::Arc;

use crate::access::Grant;
use crate::base::document::{self, Invalid};
use crate::config::Includes;
use crate::identity::certificates::{CertificateRef, Certificates, ClientCertificate, fingerprint_in};
use crate::refusal::{Denial, Refusal};

/// Each is a client's own certificate, or an authority's.
#[derive(Debug)]
pub struct AllowedCertificates(Vec<CertificateRef>);

impl AllowedCertificates {
    pub fn compile(ids: &[String], includes: &Includes<'_>) -> Result<Self, Invalid> {
        document::each(ids, |id| CertificateRef::compile(id, includes)).map(Self)
    }

    pub async fn admit(&self, certificates: &Certificates) -> Result<(), Refusal> {
        let peer = valid_peer()?;
        for reference in &self.0 {
            if reference.resolve(certificates).await?.is_some_and(|allowed| peer.is_vouched_for_by(&allowed)) {
                return Ok(());
            }
        }
        Err(Denial::Certificate(peer.fingerprint.clone()).into())
    }
}

/// A key that is bound to certificates is of no use without one, on any API.
pub fn check_binding(grant: &Grant) -> Result<(), Refusal> {
    let bound = &grant.credentials.certificates;
    if bound.is_empty() {
        return Ok(());
    }
    let peer = valid_peer()?;
    if bound.iter().any(|id| fingerprint_in(id).eq_ignore_ascii_case(&peer.fingerprint)) {
        Ok(())
    } else {
        Err(Refusal::UnknownKey)
    }
}

fn valid_peer() -> Result<Arc<ClientCertificate>, Denial> {
    let peer = ClientCertificate::current().ok_or(Denial::MissingCertificate)?;
    if peer.is_valid_now() { Ok(peer) } else { Err(Denial::ExpiredCertificate) }
}
