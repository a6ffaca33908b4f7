//! This process.

use std::path::PathBuf;

/// The very binary that is running, also once an upgrade has replaced its file.
pub fn own_binary() -> std::io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
}
