//! Tyk's `storage` section, as the servers to ask and how to speak to them.

use fred::types::config::{Config, Server, ServerConfig, TlsConnector};

use crate::base::document::{self, AtField, Invalid};
use crate::base::tls::{self, Trust};
use crate::config::Storage;

const DEFAULT_PORT: u16 = 6379;

pub struct Settings {
    pub layout: Layout,
    /// Never empty.
    pub seeds: Vec<Server>,
    for_data: Config,
    for_sentinels: Config,
}

pub enum Layout {
    Single,
    Sentinel { master_name: String },
    Cluster,
}

impl Settings {
    pub fn compile(storage: &Storage) -> Result<Self, Invalid> {
        let given = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
        let layout = match given(&storage.master_name) {
            Some(master_name) => Layout::Sentinel { master_name },
            None if storage.enable_cluster => Layout::Cluster,
            None => Layout::Single,
        };
        let identity = (!document::is_default(&storage.cert_file)).then_some((&*storage.cert_file, &*storage.key_file));
        let trust = Trust::new(&storage.ca_file, storage.ssl_insecure_skip_verify);
        let tls = storage.use_ssl.then(|| tls::client_config(trust, identity)).transpose().at("storage")?;
        let plain = Config { tls: tls.map(|tls| TlsConnector::from(tls).into()), ..Config::default() };
        let for_sentinels = Config { password: given(storage.sentinel_password.expose()), ..plain.clone() };
        let for_data = Config {
            username: given(&storage.username),
            password: given(storage.password.expose()),
            database: Some(storage.database).filter(|database| *database != 0 && !matches!(layout, Layout::Cluster)),
            ..plain
        };
        Ok(Self { layout, seeds: seeds(storage)?, for_data, for_sentinels })
    }

    pub fn for_data(&self, server: &Server) -> Config {
        Config { server: ServerConfig::Centralized { server: server.clone() }, ..self.for_data.clone() }
    }

    pub fn for_sentinel(&self, server: &Server) -> Config {
        Config { server: ServerConfig::Centralized { server: server.clone() }, ..self.for_sentinels.clone() }
    }
}

/// Reads `host:port`, where an IPv6 host may or may not have brackets.
pub fn parse_server(address: &str) -> Option<Server> {
    address.rsplit_once(':').and_then(|(host, port)| server(host, port))
}

fn server(host: &str, port: &str) -> Option<Server> {
    Some(Server::new(host.trim_matches(['[', ']']), port.parse().ok()?))
}

fn seeds(storage: &Storage) -> Result<Vec<Server>, Invalid> {
    if !storage.addrs.is_empty() {
        return document::each(&storage.addrs, |address| parse_server(address).ok_or("expected host:port".into()))
            .at("storage.addrs");
    }
    if !storage.hosts.is_empty() {
        let listed = storage.hosts.iter().map(|(host, port)| server(host, port));
        return listed.collect::<Option<_>>().ok_or(Invalid::new("storage.hosts", "expected a port for each host"));
    }
    let host = if storage.host.is_empty() { "localhost" } else { &storage.host };
    Ok(vec![Server::new(host, if storage.port == 0 { DEFAULT_PORT } else { storage.port })])
}
