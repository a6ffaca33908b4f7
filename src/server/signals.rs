//! A serving process's life: start, upgrade on SIGHUP, and drain on SIGTERM.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::FutureExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::{Predecessor, Server, Sockets, upgrade};
use crate::base::document::{self, Diagnostic};
use crate::config::Config;
use crate::gateway::background;
use crate::store::Health;
use crate::telemetry::METRICS;

/// How long after an upgrade idle connections stay open, to be told to reconnect.
const LINGER: Duration = Duration::from_secs(2);
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Serves until told to stop. An error means that nothing was served, and `predecessor` has not been told.
pub async fn serve(conf: &Path, config: Config, predecessor: &mut Option<Predecessor>) -> Result<(), String> {
    let mut signals = Signals::new().map_err(|error| format!("cannot handle signals: {error}"))?;
    let binary = own_path();
    let descriptors = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });

    let in_conf = |invalid| Diagnostic::new(conf, invalid).to_string();
    let inherited = predecessor.as_mut().map(|old| std::mem::take(&mut old.sockets)).unwrap_or_default();
    let sockets = Sockets::open(&config, inherited).map_err(in_conf)?;
    let (mut server, broken) = Server::prepare(config, &sockets).await.map_err(in_conf)?;
    let config = server.gateway.config.clone();
    let in_servers_file =
        broken.iter().filter(|fault| config.servers_file.as_ref().is_some_and(|file| file.path == fault.file));
    let faults: Vec<_> = in_servers_file.map(ToString::to_string).collect();
    if !faults.is_empty() {
        return Err(faults.join("\n"));
    }
    if let Some(old) = predecessor {
        if let Some(diagnostic) =
            broken.iter().find(|diagnostic| old.files.iter().any(|file| file.starts_with(&diagnostic.file)))
        {
            return Err(diagnostic.to_string());
        }
        if server.gateway.store.health() == Health::Down {
            return Err("Redis is out of reach, and a new process has no cached keys to serve".to_owned());
        }
    }

    let _pid_file = PidFile::write(&config.pid_file_location);
    server.start();
    match predecessor.take() {
        Some(old) => old.report(Ok(())),
        None => {
            notify(&[NotifyState::Ready]);
            super::banner::print(&server.gateway);
        }
    }
    let addresses: Vec<_> = sockets.all().filter_map(|socket| socket.local_addr().ok()).collect();
    tracing::info!(version = env!("CARGO_PKG_VERSION"), ?addresses, store = server.gateway.store.kind(), "serving");

    let successor = loop {
        tokio::select! {
            () = signals.stop.recv() => break None,
            _ = signals.hangup.recv() => if let Some(pid) = upgrade(&server, &binary, conf, &sockets).await { break Some(pid) },
        }
    };
    drop(sockets);
    let Signals { hangup, mut stop } = signals;
    let mut is_stopping = successor.is_none();
    if let Some(successor) = successor {
        background::follow_files(&server.gateway);
        tokio::spawn(pass_on_hangups(hangup, successor));
        // Whoever sent this during the upgrade meant the service, and not only its old half.
        is_stopping = stop.recv().now_or_never().is_some();
        if is_stopping {
            upgrade::pass_on(successor, rustix::process::Signal::TERM);
        }
    }
    let shutdown_timeout = config.graceful_shutdown_timeout_duration.get();
    let patience = async {
        if let Some(successor) = successor.filter(|_| !is_stopping) {
            tokio::select! {
                () = sleep(config.upgrade_grace_period.get()) => return,
                () = upgrade::failure_of(successor) => return tracing::error!("the new process has failed; making way for a restart"),
                () = stop.recv() => {}
            }
        } else {
            server.gateway.begin_draining();
            notify(&[NotifyState::Stopping]);
        }
        tracing::info!("stopping once nothing is in flight");
        tokio::select! {
            () = sleep(shutdown_timeout) => {}
            () = stop.recv() => {}
        }
    };
    tokio::select! {
        biased;
        () = patience => tracing::warn!("cutting the requests that are still in flight"),
        () = server.drain(if successor.is_some() { LINGER } else { Duration::ZERO }) => {}
    }
    let _ = timeout(SETTLE_TIMEOUT, server.gateway.settle()).await;
    tracing::info!("stopped");
    Ok(())
}

async fn upgrade(server: &Server, binary: &Path, conf: &Path, sockets: &Sockets) -> Option<u32> {
    tracing::info!(binary = %binary.display(), "upgrading");
    notify(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
    match upgrade::start_successor(binary, conf, sockets, &server.gateway.snapshot().files()).await {
        Ok(pid) => {
            notify(&[NotifyState::MainPid(pid), NotifyState::Status(""), NotifyState::Ready]);
            tracing::info!(pid, "the new process is serving; this one finishes what it has in flight");
            Some(pid)
        }
        Err(reason) => {
            METRICS.failed_upgrades.inc();
            notify(&[
                NotifyState::Status(&format!("The last upgrade failed: {}", reason.replace('\n', " "))),
                NotifyState::Ready,
            ]);
            tracing::error!(reason, "the upgrade failed; this process goes on serving");
            None
        }
    }
}

/// The new process may have read its configuration before the change that a hangup announces.
async fn pass_on_hangups(mut hangup: Signal, successor: u32) {
    while hangup.recv().await.is_some() {
        upgrade::pass_on(successor, rustix::process::Signal::HUP);
    }
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// The path that this process was started by. It is not resolved, so that an upgrade follows a changed link.
fn own_path() -> PathBuf {
    let invoked =
        std::env::args_os().next().map(PathBuf::from).filter(|path| path.components().count() > 1 && path.is_file());
    invoked.or_else(|| std::env::current_exe().ok()).unwrap_or_default()
}

struct Signals {
    hangup: Signal,
    stop: Stop,
}

struct Stop([Signal; 3]);

impl Signals {
    fn new() -> std::io::Result<Self> {
        let stop = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::quit())?];
        Ok(Self { hangup: signal(SignalKind::hangup())?, stop: Stop(stop) })
    }
}

impl Stop {
    async fn recv(&mut self) {
        futures::future::select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}

/// Removed at the end, unless a successor has taken it over.
struct PidFile<'a>(&'a Path);

impl<'a> PidFile<'a> {
    fn write(file: &'a Path) -> Option<Self> {
        if file.as_os_str().is_empty() {
            return None;
        }
        let written = document::replace_file(file, std::process::id().to_string().as_bytes(), 0o644);
        written
            .inspect_err(|error| tracing::error!(file = %file.display(), %error, "cannot write the pid file"))
            .ok()
            .map(|()| Self(file))
    }
}

impl Drop for PidFile<'_> {
    fn drop(&mut self) {
        if std::fs::read_to_string(self.0).is_ok_and(|pid| pid == std::process::id().to_string()) {
            let _ = document::remove_file(self.0);
        }
    }
}
