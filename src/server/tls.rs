//! TLS towards clients.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use pingora::listeners::tls::Acceptor;
use rustls::crypto::CryptoProvider;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{NamedGroup, ServerConfig};

use crate::base::document::{self, AtField, Invalid};
use crate::base::tls::{self, AnyClient, PROVIDER, TLS_1_2, TLS_1_3};
use crate::config::{CertificateFiles, Config, HttpServerOptions};

/// `None` unless `use_ssl` is set.
pub fn acceptor(config: &Config, wants_certificates: Arc<AtomicBool>) -> Result<Option<Acceptor>, Invalid> {
    let options = &config.http_server_options;
    let settings = options
        .use_ssl
        .then(|| server_config(options, AnyClient(wants_certificates)))
        .transpose()
        .at("http_server_options")?;
    Ok(settings.map(|settings| Acceptor::from_server_config(Arc::new(settings))))
}

fn server_config(options: &HttpServerOptions, clients: AnyClient) -> Result<ServerConfig, Invalid> {
    let certificates = document::each(&options.certificates, Certificate::load).at("certificates")?;
    if certificates.is_empty() {
        return Err(Invalid::new("certificates", "expected at least one certificate, since use_ssl is set"));
    }
    let is_in_range =
        |number| number >= options.min_version && (options.max_version == 0 || number <= options.max_version);
    let known = [(TLS_1_2, &rustls::version::TLS12), (TLS_1_3, &rustls::version::TLS13)];
    let versions: Vec<_> =
        known.into_iter().filter(|(number, _)| is_in_range(*number)).map(|(_, version)| version).collect();
    if versions.is_empty() {
        return Err(Invalid::new("min_version", "expected a range with 771 (TLS 1.2) or 772 (TLS 1.3) in it"));
    }

    // As in Go, the list limits TLS 1.2 only. Go has older names without the hash, too.
    let mut provider = CryptoProvider::clone(&PROVIDER);
    provider.cipher_suites.retain(|suite| {
        let is_named = |name: &String| {
            name.len() > "TLS_ECDHE_".len() && suite.suite().as_str().is_some_and(|own| own.starts_with(name))
        };
        suite.tls13().is_some() || options.ssl_ciphers.is_empty() || options.ssl_ciphers.iter().any(is_named)
    });
    let curves = document::each(&options.ssl_curves, |name| curve(name)).at("ssl_curves")?;
    provider.kx_groups.retain(|group| curves.is_empty() || curves.contains(&group.name()));
    let builder = ServerConfig::builder_with_provider(Arc::new(provider)).with_protocol_versions(&versions);
    let builder =
        builder.map_err(|_| Invalid::new("ssl_ciphers", "expected an ECDHE cipher suite with AES-GCM or ChaCha20"))?;
    let mut settings =
        builder.with_client_cert_verifier(Arc::new(clients)).with_cert_resolver(Arc::new(ByName(certificates)));
    settings.alpn_protocols =
        options.enable_http2.then(|| b"h2".to_vec()).into_iter().chain([b"http/1.1".to_vec()]).collect();
    Ok(settings)
}

fn curve(name: &str) -> Result<NamedGroup, Invalid> {
    match name {
        "X25519" => Ok(NamedGroup::X25519),
        "P-256" => Ok(NamedGroup::secp256r1),
        "P-384" => Ok(NamedGroup::secp384r1),
        _ => Err("expected X25519, P-256 or P-384".into()),
    }
}

#[derive(Debug)]
struct Certificate {
    domain: String,
    key: Arc<CertifiedKey>,
}

impl Certificate {
    fn load(files: &CertificateFiles) -> Result<Self, Invalid> {
        let chain = tls::read_certificates(&files.cert_file).at("cert_file")?;
        let key = CertifiedKey::from_der(chain, tls::read_private_key(&files.key_file).at("key_file")?, &PROVIDER);
        let key = key.map_err(|error| {
            Invalid::new("key_file", format_args!("expected the key of {}: {error}", files.cert_file.display()))
        })?;
        Ok(Self { domain: files.domain_name.to_ascii_lowercase(), key: Arc::new(key) })
    }

    fn is_issued_for(&self, name: &str) -> bool {
        let leaf = self.key.end_entity_cert().and_then(ParsedCertificate::try_from).ok();
        leaf.zip(name.try_into().ok())
            .is_some_and(|(leaf, name)| rustls::client::verify_server_name(&leaf, &name).is_ok())
    }
}

/// Picks by `domain_name`, exactly and then by wildcard, then by the names in the certificates, and else the first.
#[derive(Debug)]
struct ByName(Vec<Certificate>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let for_name = hello.server_name().and_then(|name| {
            let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}"));
            let for_domain = |domain: &str| self.0.iter().find(|certificate| certificate.domain == domain);
            let by_setting = for_domain(name).or_else(|| for_domain(&wildcard?));
            by_setting.or_else(|| self.0.iter().find(|certificate| certificate.is_issued_for(name)))
        });
        let fallback = || self.0.iter().find(|certificate| certificate.domain == "*").or(self.0.first());
        for_name.or_else(fallback).map(|certificate| certificate.key.clone())
    }
}
