//! A Pingora service that accepts on a socket that is already bound.
//!
//! Pingora's own cannot set a TLS version, limit connections or bound the time that a header takes.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::*;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use pingora::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp};
use pingora::listeners::tls::Acceptor;
use pingora::protocols::http::ServerSession;
use pingora::protocols::{GetSocketDigest, SocketDigest, Stream, l4};
use pingora::server::{ListenFds, ShutdownWatch};
use pingora::services::Service;
use tokio::sync::watch::Sender;
use tokio::time::sleep;

use crate::base::{abort, deadline, fairness};
use crate::config::Config;
use crate::identity::certificates::ClientCertificate;
use crate::protocol::http::cork::CorkedStream;
use crate::refusal::{Refusal, Style};
use crate::telemetry::{GaugeGuard, METRICS};

/// Enough for every scraper and script, on the ports that are not for clients.
const MANAGEMENT_CONNECTIONS: usize = 1024;

/// What all listeners share.
#[derive(Default)]
pub struct Listeners {
    stopping: Sender<bool>,
    closing_idle: Sender<bool>,
    /// Accept loops, and connections that may have a request in flight.
    busy: AtomicUsize,
}

impl Listeners {
    pub fn stop_accepting(&self) {
        self.stopping.send_replace(true);
    }

    pub fn close_idle_connections(&self) {
        self.closing_idle.send_replace(true);
    }

    pub fn is_idle(&self) -> bool {
        self.busy.load(Acquire) == 0
    }
}

struct Busy(Arc<Listeners>);

impl Busy {
    fn new(listeners: &Arc<Listeners>) -> Self {
        listeners.busy.fetch_add(1, AcqRel);
        Self(listeners.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, AcqRel);
    }
}

pub struct Listener<A> {
    name: &'static str,
    socket: Option<Arc<TcpListener>>,
    threads: usize,
    max_connections: usize,
    shared: Arc<Shared<A>>,
}

/// Each connection holds one reference to this, which is how they are counted.
struct Shared<A> {
    app: Arc<A>,
    tls: Option<Arc<Acceptor>>,
    listeners: Arc<Listeners>,
    header_timeout: Duration,
}

impl<A: HttpServerApp + Send + Sync + 'static> Listener<A> {
    pub fn new(
        name: &'static str,
        socket: &Arc<TcpListener>,
        app: A,
        tls: Option<Arc<Acceptor>>,
        listeners: &Arc<Listeners>,
        config: &Config,
    ) -> Self {
        let header_timeout = config.http_server_options.read_timeout.get();
        let shared = Arc::new(Shared { app: Arc::new(app), tls, listeners: listeners.clone(), header_timeout });
        Self { name, socket: Some(socket.clone()), threads: 1, max_connections: MANAGEMENT_CONNECTIONS, shared }
    }

    pub fn for_clients(self, threads: usize, max_connections: usize) -> Self {
        Self { threads, max_connections, ..self }
    }

    async fn accept_all(&self, socket: Arc<TcpListener>) -> std::io::Result<()> {
        let socket = tokio::net::TcpListener::from_std(socket.try_clone()?)?;
        loop {
            match socket.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
                Ok((stream, _)) if Arc::strong_count(&self.shared) > self.max_connections => self.turn_away(stream),
                Ok((stream, peer)) => {
                    let connection = Arc::new(Connection {
                        shared: self.shared.clone(),
                        has_had_request: AtomicBool::new(false),
                        certificate: OnceLock::new(),
                    });
                    pingora_runtime::current_handle().spawn(connection.serve(
                        stream,
                        peer,
                        Busy::new(&self.shared.listeners),
                    ));
                }
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                // Most likely no descriptors are left, and trying again at once would spin.
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }

    fn turn_away(&self, mut stream: std::net::TcpStream) {
        METRICS.refused_connections.inc();
        if self.shared.tls.is_some() {
            return;
        }
        let body = Refusal::TooManyConnections { limit: self.max_connections }.render(Style::Plain).into_body();
        let head =
            "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\nContent-Type: application/json";
        let _ =
            stream.write_all(&[format!("{head}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), &body].concat());
        // Closing with a request unread would reset the connection, and the client might miss the answer.
        let _ =
            stream.shutdown(std::net::Shutdown::Write).and_then(|()| std::io::Read::read(&mut stream, &mut [0; 8192]));
    }
}

#[async_trait]
impl<A: HttpServerApp + Send + Sync + 'static> Service for Listener<A> {
    async fn start_service(&mut self, _: Option<ListenFds>, _: ShutdownWatch, _: usize) {
        let (listeners, Some(socket)) = (self.shared.listeners.clone(), self.socket.take()) else { return };
        let accepting = Busy::new(&listeners);
        let mut stopping = listeners.stopping.subscribe();
        tokio::select! {
            biased;
            _ = stopping.wait_for(|is_stopping| *is_stopping) => {}
            Err(error) = self.accept_all(socket) => tracing::error!(%error, listener = self.name, "cannot listen"),
        }
        drop(accepting);
        let _ = listeners.closing_idle.subscribe().wait_for(|is_closing| *is_closing).await;
        self.shared.app.http_cleanup().await;
    }

    fn name(&self) -> &str {
        self.name
    }

    fn threads(&self) -> Option<usize> {
        Some(self.threads)
    }
}

/// Stands between one connection and the application, to put each request under a deadline.
struct Connection<A> {
    shared: Arc<Shared<A>>,
    has_had_request: AtomicBool,
    certificate: OnceLock<Arc<ClientCertificate>>,
}

impl<A: HttpServerApp + Send + Sync + 'static> Connection<A> {
    async fn serve(self: Arc<Self>, stream: std::net::TcpStream, peer: SocketAddr, _busy: Busy) {
        let _open = GaugeGuard::new(&METRICS.connections);
        let talk = async {
            // The socket is registered here, so that its events come to the thread that serves it.
            let mut plain = l4::stream::Stream::from(tokio::net::TcpStream::from_std(stream).ok()?);
            let digest = SocketDigest::from_raw_fd(plain.as_raw_fd());
            let _ = digest.peer_addr.set(Some(peer.into()));
            plain.set_socket_digest(digest);
            let stream: Stream = match &self.shared.tls {
                Some(tls) => {
                    let secured: Stream = Box::new(Box::pin(tls.tls_handshake(plain)).await.ok()?);
                    if let Some(certificate) =
                        secured.get_ssl().and_then(|tls| ClientCertificate::new(tls.peer_cert_chain_der()?))
                    {
                        self.certificate.get_or_init(|| Arc::new(certificate));
                    }
                    secured
                }
                None => Box::new(plain),
            };
            self.process_new(Box::new(CorkedStream::new(stream)), &self.shared.listeners.stopping.subscribe()).await
        };
        // Covers the TLS handshake and HTTP/2's preface, which no request's deadline does.
        let never_asks = async {
            let mut closing = self.shared.listeners.closing_idle.subscribe();
            let _ = tokio::time::timeout(self.shared.header_timeout, closing.wait_for(|is_closing| *is_closing)).await;
            if self.has_had_request.load(Relaxed) {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            biased;
            _ = talk => {}
            () = never_asks => {}
        }
    }
}

#[async_trait]
impl<A: HttpServerApp + Send + Sync + 'static> HttpServerApp for Connection<A> {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        self.has_had_request.store(true, Relaxed);

        session.set_pipelining_enabled(true);
        let mut request = self.shared.app.process_new_http(session, shutdown);
        if let Some(certificate) = self.certificate.get() {
            request = Box::pin(certificate.clone().scope(request));
        }
        let request = abort::abortable(fairness::take_turns(request));
        deadline::enforce(self.shared.header_timeout, request).await??
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        self.shared.app.server_options()
    }
}
