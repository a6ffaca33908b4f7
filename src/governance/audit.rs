//! The audit log's file, which a thread of its own writes.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::telemetry::Backlog;

/// The result takes whole lines.
pub fn start(path: &Path) -> io::Result<Backlog> {
    let mut log = Log::open(path)?;
    let (lines, drain) = Backlog::new("audit");
    let write = drain.run(move |lines| {
        let written =
            log.append(&lines.concat()).inspect_err(|error| tracing::error!(%error, "cannot write the audit log"));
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
        self.file.write_all(lines)
    }
}
