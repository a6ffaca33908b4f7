//! Structured logs on standard error, written by a thread of their own.

use std::fmt::Display;
use std::sync::LazyLock;

use quick_cache::sync::Cache;
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::METRICS;
use crate::base::hash;
use crate::config::{Config, LogFormat, LogLevel};

/// The target of access log lines, which `log_level` does not silence.
pub const ACCESS: &str = "access";

/// Past this many waiting lines, new ones are dropped and counted, so that a slow reader stalls no request.
const QUEUE_LENGTH: usize = 16_384;

/// Dropping the guard writes out what is still queued.
pub fn start(config: &Config) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(QUEUE_LENGTH).finish(std::io::stderr());
    METRICS.watch_dropped_logs(writer.error_counter());
    let level = match config.log_level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    // Libraries stay silent: their messages quote headers and commands, which hold keys.
    let targets = Targets::new().with_target("sluice", level).with_target(ACCESS, LevelFilter::INFO);
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = match config.log_format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(targets));
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        METRICS.panics.inc();
        // The message is left out, since it may quote a request.
        let place = panic.location().map(ToString::to_string);
        tracing::error!(place, "a thread panicked, which is a fault in Sluice");
        if std::env::var_os("RUST_BACKTRACE").is_some() {
            print(panic);
        }
    }));
    guard
}

/// For a fault in the settings that shows with each request. It comes again only when thousands of others have pushed it out.
pub fn warn_once(message: impl Display) {
    static SAID: LazyLock<Cache<[u8; 32], ()>> = LazyLock::new(|| Cache::new(8192));
    let message = message.to_string();
    let digest = hash::sha256(message.as_bytes());
    if SAID.get(&digest).is_none() {
        SAID.insert(digest, ());
        tracing::warn!("{}", message.replace(char::is_control, "\u{fffd}"));
    }
}
