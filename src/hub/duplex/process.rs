//! A server that the gateway runs, with a message on each line of its standard input and output.

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::{Router, reaper};
use crate::hub::Failure;
use crate::hub::link::Endpoint;
use crate::hub::streamable::MAX_MESSAGE_SIZE;
use crate::protocol::mcp::message;
use crate::upstream::Command;

/// Between the end of its input, SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(1);
const LOGGED_LINES_PER_SECOND: u32 = 20;
const MAX_LOGGED_LINE: u64 = 2048;

pub async fn start(
    endpoint: &Arc<Endpoint>,
    command: &Command,
    router: Arc<Router>,
    to_send: mpsc::Receiver<Bytes>,
) -> Result<(), Failure> {
    let mut process = tokio::process::Command::new(&command.program);
    process.args(&command.args).current_dir(&command.cwd).process_group(0).kill_on_drop(true);
    process.env_clear().envs(std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_inherited)));
    process.envs(command.env.iter().map(|(name, text)| (name, text.render(&endpoint.values))));
    process.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let spawn = move || {
        let child = process.spawn()?;
        let group = child.id().and_then(|id| Pid::from_raw(id.cast_signed())).ok_or(std::io::ErrorKind::NotFound)?;
        Ok((child, reaper::Watched::new(group)?))
    };
    let spawned = tokio::task::spawn_blocking(spawn).await.unwrap_or_else(|error| Err(std::io::Error::other(error)));
    let (child, group) =
        spawned.map_err(|error| Failure::other(format_args!("its command cannot be started: {error}")))?;
    tracing::info!(server = endpoint.api.id, pid = child.id(), "started a process");
    tokio::spawn(supervise(endpoint.api.id.clone(), child, group, router, to_send));
    Ok(())
}

/// The gateway's other variables hold its secrets, and those of other servers.
fn is_inherited(name: &str) -> bool {
    matches!(name, "PATH" | "HOME" | "LANG" | "LANGUAGE") || name.starts_with("LC_")
}

async fn supervise(
    server: String,
    mut child: Child,
    group: reaper::Watched,
    router: Arc<Router>,
    to_send: mpsc::Receiver<Bytes>,
) {
    let (Some(input), Some(output), Some(errors)) = (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return;
    };
    let last_words = Arc::<Mutex<String>>::default();
    let mut logging = tokio::spawn(log(server.clone(), errors, last_words.clone()));
    let mut reading = std::pin::pin!(read(output, &router));
    let is_ending_by_itself = tokio::select! {
        () = &mut reading => true,
        // What it wrote last is still in the pipe, unless a child of its own keeps that open.
        () = async { tokio::select! { _ = child.wait() => {}, () = write(input, to_send) => {} } } => {
            let _ = timeout(GRACE / 4, &mut reading).await;
            true
        }
        _ = router.ended() => false,
    };
    let status = timeout(GRACE, child.wait()).await.ok().and_then(Result::ok);
    if is_ending_by_itself && !router.has_ended() {
        let _ = timeout(GRACE / 4, &mut logging).await;
        let how = status.map_or("closed its output".to_owned(), |status| format!("ended ({status})"));
        tracing::warn!(server, "a process {how}");
        router.end_with(Failure::Exited { how, last_words: last_words.lock().clone() });
    }
    if kill_process_group(group.0, Signal::TERM).is_ok() {
        sleep(GRACE).await;
        let _ = kill_process_group(group.0, Signal::KILL);
    }
    let _ = child.wait().await;
    logging.abort();
}

async fn write(mut input: ChildStdin, mut to_send: mpsc::Receiver<Bytes>) {
    while let Some(message) = to_send.recv().await {
        let mut line = message::on_one_line(&message);
        line.push(b'\n');
        if input.write_all(&line).await.is_err() {
            return;
        }
    }
}

async fn read(output: ChildStdout, router: &Router) {
    let mut output = BufReader::new(output);
    loop {
        let mut line = Vec::new();
        match (&mut output).take(MAX_MESSAGE_SIZE as u64 + 1).read_until(b'\n', &mut line).await {
            Ok(0) | Err(_) => return,
            Ok(length) if length > MAX_MESSAGE_SIZE => {
                return router.end_with(Failure::other(format_args!(
                    "a line is over the limit of {} MiB",
                    MAX_MESSAGE_SIZE >> 20
                )));
            }
            Ok(_) => router.receive(line.into()).await,
        }
    }
}

/// All is read, so that the process never waits for its standard error, and little is logged.
async fn log(server: String, errors: ChildStderr, last_words: Arc<Mutex<String>>) {
    let mut errors = BufReader::new(errors);
    let mut second = Instant::now();
    let mut lines = 0;
    loop {
        if second.elapsed() >= Duration::from_secs(1) {
            second = Instant::now();
            lines = 0;
        }
        if lines > LOGGED_LINES_PER_SECOND {
            let Ok(skipped @ 1..) = errors.fill_buf().await.map(<[u8]>::len) else { return };
            errors.consume(skipped);
            sleep(Duration::from_millis(1)).await;
            continue;
        }
        let mut line = Vec::new();
        let Ok(1..) = (&mut errors).take(MAX_LOGGED_LINE).read_until(b'\n', &mut line).await else { return };
        let line = String::from_utf8_lossy(line.trim_ascii()).into_owned();
        lines += 1;
        if lines > LOGGED_LINES_PER_SECOND {
            tracing::info!(server, "more of a process's standard error is left out");
        } else if !line.is_empty() {
            tracing::info!(server, line, "standard error");
            let mut last_words = last_words.lock();
            // A crash often ends in a trace or a version, after the line that says why.
            if line.to_ascii_lowercase().contains("error") || !last_words.to_ascii_lowercase().contains("error") {
                *last_words = line;
            }
        }
    }
}
