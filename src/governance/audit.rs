//! The audit log's file, which a thread of its own writes.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::telemetry::Backlog;

/// The result takes whole lines.
pub fn start(path: &Path) -> io::Result<Backlog> {
    let mut log = Log::open(path)?;
    let (lines, drain) = Backlog::new("audit");
    let mut is_failing = false;
    let write = drain.run(move |lines| {
        let written = log.append(&lines.concat());
        match (&written, std::mem::replace(&mut is_failing, written.is_err())) {
            (Err(error), false) => tracing::error!(%error, "cannot write the audit log; lines are dropped and counted"),
            (Ok(()), true) => tracing::info!("the audit log is written again"),
            _ => {}
        }
        std::future::ready(written.is_ok())
    });
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    std::thread::Builder::new().name("audit".into()).spawn(move || runtime.block_on(write))?;
    Ok(lines)
}

struct Log {
    path: PathBuf,
    file: File,
}

impl Log {
    fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.to_owned(), file: OpenOptions::new().append(true).create(true).mode(0o640).open(path)? })
    }

    /// Follows a rotation by itself. One write takes whole lines, so two processes can share the file.
    fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        if fs::metadata(&self.path).ok().map(identity) != Some(identity(self.file.metadata()?)) {
            *self = Self::open(&self.path)?;
        }
        let mut written = 0;
        while written < lines.len() {
            match self.file.write(&lines[written..]) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(more) => written += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return self.cut_torn_line(&lines[..written]).and(Err(error)),
            }
        }
        Ok(())
    }

    /// A disk that fills up takes part of a write. What another process has appended since is left alone.
    fn cut_torn_line(&mut self, written: &[u8]) -> io::Result<()> {
        let torn = written.iter().rev().take_while(|byte| **byte != b'\n').count();
        let end = self.file.stream_position()?;
        if self.file.metadata()?.len() == end { self.file.set_len(end - torn as u64) } else { Ok(()) }
    }
}
