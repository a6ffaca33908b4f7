//! Handing the listening sockets to a new process.
//!
//! The old process starts the new one with a socket pair as its standard input, and goes on serving. It sends its
//! listening sockets, and then the files that it serves from as a JSON list. The new process answers `serving`, or
//! says why it is not. Every release must speak this with the one before it.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::TcpListener;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use super::Sockets;

const SERVING: &str = "serving";
const START_TIMEOUT: Duration = Duration::from_secs(60);
const SOCKETS_SPACE: usize = rustix::cmsg_space!(ScmRights(16));

/// Returns the new process's id once it serves. Otherwise it has been ended, and the error says why.
pub async fn start_successor(binary: &Path, conf: &Path, sockets: &Sockets, files: &[PathBuf]) -> Result<u32, String> {
    let (ours, theirs) = UnixStream::pair().map_err(|error| error.to_string())?;
    let spawned = Command::new(binary).arg("--upgrade").arg("--conf").arg(conf).stdin(OwnedFd::from(theirs)).spawn();
    let mut child = spawned.map_err(|error| format!("cannot start {}: {error}", binary.display()))?;

    let answer = tokio::time::timeout(START_TIMEOUT, hand_over(ours, sockets, files)).await;
    let answer = answer.unwrap_or_else(|_| format!("it was not serving within {START_TIMEOUT:?}"));
    if let Some(pid) = child.id().filter(|_| answer == SERVING) {
        // Dropping it would have it reaped here, and its exit is for the service manager to see.
        std::mem::forget(child);
        return Ok(pid);
    }
    let _ = child.start_kill();
    let status = child.wait().await.map_or_else(|error| error.to_string(), |status| status.to_string());
    Err(if answer.is_empty() { format!("it ended without a word ({status})") } else { answer })
}

/// Returns if the new process fails. The service manager learns of that only once its parent, this process, is gone.
pub async fn failure_of(successor: u32) {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let ending = || waitid(WaitId::Pid(Pid::from_raw(successor.try_into().ok()?)?), options).ok()?;
    while ending().is_none_or(|ending| ending.exit_status() == Some(0)) {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

/// Its id cannot have gone to another process, since this one never reaps it.
pub fn pass_on(successor: u32, signal: rustix::process::Signal) {
    if let Some(pid) = successor.try_into().ok().and_then(Pid::from_raw) {
        let _ = rustix::process::kill_process(pid, signal);
    }
}

async fn hand_over(channel: UnixStream, sockets: &Sockets, files: &[PathBuf]) -> String {
    let descriptors: Vec<_> = sockets.all().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); SOCKETS_SPACE];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    // A process that fails early stops reading, so errors in sending are left for its answer to explain.
    let _ = rustix::net::sendmsg(&channel, &[IoSlice::new(b"\n")], &mut control, SendFlags::empty());
    let mut channel = match channel.set_nonblocking(true).and_then(|()| tokio::net::UnixStream::from_std(channel)) {
        Ok(channel) => channel,
        Err(error) => return error.to_string(),
    };
    let _ = channel.write_all(crate::base::document::write(&files).to_string().as_bytes()).await;
    let _ = channel.shutdown().await;
    let mut answer = Vec::new();
    let _ = channel.take(64 << 10).read_to_end(&mut answer).await;
    String::from_utf8_lossy(&answer).into_owned()
}

/// The old process, as the new one sees it.
pub struct Predecessor {
    channel: UnixStream,
    pub sockets: Vec<TcpListener>,
    /// If one of these cannot be loaded, an upgrade would take away something that works.
    pub files: Vec<PathBuf>,
}

impl Predecessor {
    pub fn meet() -> io::Result<Self> {
        let mut channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let mut space = [MaybeUninit::uninit(); SOCKETS_SPACE];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        rustix::net::recvmsg(&channel, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::empty())?;
        let mut sockets = Vec::new();
        for message in control.drain() {
            let RecvAncillaryMessage::ScmRights(descriptors) = message else { continue };
            for descriptor in descriptors {
                rustix::io::fcntl_setfd(&descriptor, rustix::io::FdFlags::CLOEXEC)?;
                sockets.push(descriptor.into());
            }
        }
        let mut files = Vec::new();
        channel.read_to_end(&mut files)?;
        Ok(Self { channel, sockets, files: serde_json::from_slice(&files).unwrap_or_default() })
    }

    pub fn report(mut self, outcome: Result<(), &str>) {
        let _ = self.channel.write_all(outcome.err().unwrap_or(SERVING).as_bytes());
        let _ = self.channel.shutdown(std::net::Shutdown::Both);
    }
}
