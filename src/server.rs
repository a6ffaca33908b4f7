//! The running process: Pingora's services on their sockets, and how they stop.

mod banner;
mod listener;
mod signals;
mod sockets;
mod tls;
mod upgrade;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use pingora::apps::HttpServerOptions;
use pingora::server::configuration::ServerConf;
use pingora::server::{RunArgs, ShutdownSignal, ShutdownSignalWatch};
use tokio::time::{Instant, sleep};

use crate::admin::{Admin, Port};
use crate::base::document::{self, AtField, Diagnostic, Invalid};
use crate::config::Config;
use crate::gateway::{Gateway, background};
use crate::hub::Hub;
use crate::proxy::Proxy;
use crate::store::Store;
use crate::upstream::ATTEMPTS;
use listener::{Listener, Listeners};

pub use signals::serve;
pub use sockets::Sockets;
pub use upgrade::Predecessor;

/// Slow parses and passwords take six at most. The rest are for the store, files and host names.
const BLOCKING_THREADS: usize = 16;

pub struct Server {
    pub gateway: Arc<Gateway>,
    listeners: Arc<Listeners>,
    /// Until it is started.
    services: Option<pingora::server::Server>,
}

/// The runtime for the store, signals and other work that belongs to no request.
pub fn background_runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(1).max_blocking_threads(BLOCKING_THREADS).thread_name("background").enable_all().build()
}

/// Finds the faults in the settings that would stop a start, short of binding ports and opening the store.
pub fn check(config: &Config) -> Result<(), Invalid> {
    if !document::is_default(&config.proxy_ssl_ca_file) {
        crate::base::tls::read_certificates(&config.proxy_ssl_ca_file).at("proxy_ssl_ca_file")?;
    } else if let Some(file) = std::env::var_os("SSL_CERT_FILE") {
        crate::base::tls::read_certificates(file.as_ref()).at("SSL_CERT_FILE")?;
    }
    tls::acceptor(config, Arc::default())?;
    crate::report::events::global_handlers(config)?;
    crate::plugin::Plugins::new(config)?;
    crate::upstream::Transport::check(config)?;
    crate::config::HttpClients::compile(config)?;
    Store::check(&config.storage)
}

impl Server {
    /// Does all that can fail, and accepts nothing yet. Also returns the files that could not be loaded.
    pub async fn prepare(config: Config, sockets: &Sockets) -> Result<(Self, Vec<Diagnostic>), Invalid> {
        check(&config)?;
        let gateway = Gateway::open(config).await?;
        background::start(&gateway);
        let tls = tls::acceptor(&gateway.config, gateway.wants_certificates.clone())?.map(Arc::new);
        let broken = gateway.reload().await;

        let config = &gateway.config;
        let hub = Hub::new(gateway.clone());
        let listeners = Arc::new(Listeners::default());
        let mut services = pingora::server::Server::new_with_opt_and_conf(None, pingora_settings(config));
        let shared = sockets.control.is_none().then(|| Admin::new(hub.clone(), Port::Shared));
        let mut proxy = pingora::proxy::http_proxy(&services.configuration, Proxy::new(hub.clone(), shared));
        let mut options = HttpServerOptions::default();
        options.h2c = config.http_server_options.enable_http2;
        options.h2_idle_timeout = Some(config.http_server_options.read_timeout.get());
        proxy.server_options = Some(options);

        let proxy = Listener::new("proxy", &sockets.proxy, proxy, tls.clone(), &listeners, config);
        services.add_service(proxy.for_clients(config.worker_threads, config.max_connections));
        for (name, socket, port, tls) in
            [("control", &sockets.control, Port::Control, tls), ("metrics", &sockets.metrics, Port::Metrics, None)]
        {
            if let Some(socket) = socket {
                services.add_service(Listener::new(
                    name,
                    socket,
                    Admin::new(hub.clone(), port),
                    tls,
                    &listeners,
                    config,
                ));
            }
        }
        Ok((Self { gateway, listeners, services: Some(services) }, broken))
    }

    pub fn start(&mut self) {
        if let Some(services) = self.services.take() {
            std::thread::spawn(move || services.run(RunArgs { shutdown_signal: Box::new(Never) }));
        }
    }

    /// Stops accepting, and returns once no request is in flight.
    ///
    /// For `linger`, idle connections stay open and answer one more request with `Connection: close`. Closing
    /// them at once would race with the next request of a busy client.
    pub async fn drain(&self, linger: Duration) {
        self.listeners.stop_accepting();
        let closing_time = Instant::now() + linger;
        while !self.listeners.is_idle() {
            if Instant::now() >= closing_time {
                self.listeners.close_idle_connections();
            }
            sleep(Duration::from_millis(10)).await;
        }
    }
}

fn pingora_settings(config: &Config) -> ServerConf {
    ServerConf {
        threads: config.worker_threads,
        work_stealing: false,
        max_retries: ATTEMPTS,
        max_blocking_threads: Some(BLOCKING_THREADS),
        upstream_keepalive_pool_size: config.max_idle_connections_per_host,
        ca_file: Some(config.proxy_ssl_ca_file.to_string_lossy().into_owned()).filter(|file| !file.is_empty()),
        ..ServerConf::default()
    }
}

/// Pingora's own shutdown always waits out its grace period, so [`signals`] ends the process instead.
struct Never;

#[async_trait]
impl ShutdownSignalWatch for Never {
    async fn recv(&self) -> ShutdownSignal {
        std::future::pending().await
    }
}
