//! Certificates, keys and client-side TLS settings, shared by listeners, Redis and outgoing requests.

mod self_signed;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};

pub use self_signed::TrustedServers;

/// Protocol versions, as Tyk's settings number them.
pub const TLS_1_2: u16 = 771;
pub const TLS_1_3: u16 = 772;

#[allow(deprecated, reason = "the provider with post-quantum algorithms needs cmake to build")]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    // Other crates look for a process-wide default. If one is installed already, it is this same provider.
    let _ = crypto::ring::default_provider().install_default();
    Arc::new(crypto::ring::default_provider())
});

pub fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match chain {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        Ok(_) => Err(format!("{} holds no PEM certificate", file.display())),
        Err(error) => Err(format!("cannot read the certificate {}: {error}", file.display())),
    }
}

pub fn read_private_key(file: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_file(file).map_err(|error| format!("cannot read the key {}: {error}", file.display()))
}

/// Which servers a client trusts.
#[derive(Clone, Copy)]
pub enum Trust<'a> {
    System,
    File(&'a Path),
    Anyone,
}

impl<'a> Trust<'a> {
    pub fn new(ca_file: &'a Path, skip_verification: bool) -> Self {
        match (skip_verification, ca_file.as_os_str().is_empty()) {
            (true, _) => Self::Anyone,
            (false, true) => Self::System,
            (false, false) => Self::File(ca_file),
        }
    }

    /// Blocks.
    pub fn certificates(self) -> Result<Vec<CertificateDer<'static>>, String> {
        match self {
            Self::System => Ok(rustls_native_certs::load_native_certs().certs),
            Self::File(file) => read_certificates(file),
            Self::Anyone => Ok(Vec::new()),
        }
    }
}

/// `identity` is the files of a client certificate and of its key.
pub fn client_config(trust: Trust<'_>, identity: Option<(&Path, &Path)>) -> Result<ClientConfig, String> {
    let builder = client_builder(trust)?;
    let Some((certificate, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let unusable = |error| format!("cannot use the certificate {}: {error}", certificate.display());
    let key = PROVIDER.key_provider.load_private_key(read_private_key(key)?).map_err(unusable)?;
    let identity = CertifiedKey::new(read_certificates(certificate)?, key);
    // Any other fault is for the server to find, which may well take a certificate of version 1.
    if let Err(error @ rustls::Error::InconsistentKeys(rustls::InconsistentKeys::KeyMismatch)) = identity.keys_match() {
        return Err(unusable(error));
    }
    Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
}

pub fn client_builder(
    trust: Trust<'_>,
) -> Result<rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert>, String> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone());
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    let verifier: Arc<dyn ServerCertVerifier> = match trust {
        Trust::Anyone => Arc::new(AnyCertificate),
        _ => Arc::new(self_signed::Verifier::new(trust.certificates()?)),
    };
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier))
}

/// Takes any certificate, as long as the peer holds its key.
#[derive(Debug)]
pub struct AnyCertificate;

macro_rules! verify_handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            $crate::base::tls::self_signed::verify_tls12_signature(message, certificate, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            $crate::base::tls::self_signed::verify_tls13_signature(message, certificate, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            PROVIDER.signature_verification_algorithms.supported_schemes()
        }
    };
}

use verify_handshake_signatures;

/// Asks clients for a certificate while the flag is set. Whether one will do is for each API to say.
#[derive(Debug)]
pub struct AnyClient(pub Arc<AtomicBool>);

impl ClientCertVerifier for AnyClient {
    verify_handshake_signatures!();

    fn offer_client_auth(&self) -> bool {
        self.0.load(Relaxed)
    }

    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[rustls::DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }
}

impl ServerCertVerifier for AnyCertificate {
    verify_handshake_signatures!();

    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }
}
