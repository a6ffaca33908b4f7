//! A certificate authority for one test, and TLS on both sides of the gateway.

use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
    SupportedProtocolVersion,
};
use tempfile::TempDir;

use super::{Connection, Upstream};

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
    pub file: PathBuf,
}

pub struct Identity {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

impl Identity {
    pub fn certificate(&self) -> CertificateDer<'static> {
        CertificateDer::from_pem_file(&self.cert_file).unwrap()
    }

    pub fn key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::from_pem_file(&self.key_file).unwrap()
    }

    pub fn server(&self) -> ServerConfig {
        self.server_with(rustls::ALL_VERSIONS, None)
    }

    /// With `clients`, only for those whom that authority vouches for.
    pub fn server_with(
        &self,
        versions: &[&'static SupportedProtocolVersion],
        clients: Option<&Authority>,
    ) -> ServerConfig {
        let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(versions).unwrap();
        let builder = match clients {
            Some(clients) => builder.with_client_cert_verifier(
                WebPkiClientVerifier::builder_with_provider(clients.roots(), provider()).build().unwrap(),
            ),
            None => builder.with_no_client_auth(),
        };
        builder.with_single_cert(vec![self.certificate()], self.key()).unwrap()
    }

    pub fn pem(&self) -> String {
        std::fs::read_to_string(&self.cert_file).unwrap()
    }

    pub fn key_pem(&self) -> String {
        std::fs::read_to_string(&self.key_file).unwrap()
    }
}

impl Authority {
    pub fn new() -> Self {
        let (mut params, folder) = (CertificateParams::default(), TempDir::new().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let file = folder.path().join("ca.pem");
        std::fs::write(&file, issuer.pem()).unwrap();
        Self { issuer, folder, file }
    }

    pub fn issue(&self, name: &str) -> Identity {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.issuer).unwrap();
        let [cert_file, key_file] =
            ["crt", "key"].map(|extension| self.folder.path().join(format!("{name}.{extension}")));
        std::fs::write(&cert_file, certificate.pem()).and(std::fs::write(&key_file, key.serialize_pem())).unwrap();
        Identity { cert_file, key_file }
    }

    pub fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        Arc::new(roots)
    }

    pub fn client(&self) -> ClientConfig {
        self.client_with(rustls::ALL_VERSIONS, None)
    }

    pub fn client_on_curve(&self, curve: &'static dyn rustls::crypto::SupportedKxGroup) -> ClientConfig {
        let provider = rustls::crypto::CryptoProvider { kx_groups: vec![curve], ..(*provider()).clone() };
        let builder = ClientConfig::builder_with_provider(Arc::new(provider)).with_safe_default_protocol_versions();
        builder.unwrap().with_root_certificates(self.roots()).with_no_client_auth()
    }

    pub fn client_with(
        &self,
        versions: &[&'static SupportedProtocolVersion],
        identity: Option<&Identity>,
    ) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(versions)
            .unwrap()
            .with_root_certificates(self.roots());
        match identity {
            Some(identity) => builder.with_client_auth_cert(vec![identity.certificate()], identity.key()).unwrap(),
            None => builder.with_no_client_auth(),
        }
    }
}

#[allow(deprecated, reason = "the gateway's own provider")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn connect(port: u16, name: &str, settings: ClientConfig) -> Connection {
    let tls = ClientConnection::new(Arc::new(settings), name.to_owned().try_into().unwrap()).unwrap();
    Connection::over(StreamOwned::new(tls, Connection::socket(port).unwrap()))
}

/// Reached as `localhost`.
pub fn upstream(settings: ServerConfig) -> Upstream {
    let settings = Arc::new(settings);
    Upstream::with_transport("https://localhost", move |socket| {
        Connection::over(StreamOwned::new(ServerConnection::new(settings.clone()).unwrap(), socket))
    })
}
