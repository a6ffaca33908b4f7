//! Tyk's `storage` section, as a client configuration.

use fred::types::config::{ClusterDiscoveryPolicy, Config, Server, ServerConfig, TlsConnector};

use crate::base::document::{self, AtField, Invalid};
use crate::base::tls::{self, Trust};
use crate::config::Storage;

const DEFAULT_PORT: u16 = 6379;

pub fn client_config(storage: &Storage) -> Result<Config, Invalid> {
    let given = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let mut hosts = servers(storage)?;
    let server = if !storage.master_name.is_empty() {
        let password = given(storage.sentinel_password.expose());
        ServerConfig::Sentinel { hosts, service_name: storage.master_name.clone(), username: None, password }
    } else if storage.enable_cluster {
        ServerConfig::Clustered { hosts, policy: ClusterDiscoveryPolicy::ConfigEndpoint }
    } else {
        ServerConfig::Centralized { server: hosts.swap_remove(0) }
    };
    let identity = (!document::is_default(&storage.cert_file)).then_some((&*storage.cert_file, &*storage.key_file));
    let trust = Trust::new(&storage.ca_file, storage.ssl_insecure_skip_verify);
    let tls = storage.use_ssl.then(|| tls::client_config(trust, identity)).transpose().at("storage")?;
    Ok(Config {
        server,
        username: given(&storage.username),
        password: given(storage.password.expose()),
        database: Some(storage.database).filter(|database| *database != 0),
        tls: tls.map(|tls| TlsConnector::from(tls).into()),
        ..Config::default()
    })
}

/// Never empty.
fn servers(storage: &Storage) -> Result<Vec<Server>, Invalid> {
    let server = |host: &str, port: &str| Some(Server::new(host.trim_matches(['[', ']']), port.parse().ok()?));
    if !storage.addrs.is_empty() {
        let parse = |address: &String| address.rsplit_once(':').and_then(|(host, port)| server(host, port));
        return document::each(&storage.addrs, |address| parse(address).ok_or("expected host:port".into()))
            .at("storage.addrs");
    }
    if !storage.hosts.is_empty() {
        let listed = storage.hosts.iter().map(|(host, port)| server(host, port));
        return listed.collect::<Option<_>>().ok_or(Invalid::new("storage.hosts", "expected a port for each host"));
    }
    let host = if storage.host.is_empty() { "localhost" } else { &storage.host };
    Ok(vec![Server::new(host, if storage.port == 0 { DEFAULT_PORT } else { storage.port })])
}
