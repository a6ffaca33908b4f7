//! Ends the servers' processes when the gateway does, also when it is killed.
//!
//! One small process reads their groups from a pipe, whose end tells it that the gateway is gone. The kernel's own
//! signal for that would reach only a direct child, and `npx` has children of its own.

use std::collections::HashSet;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

const GRACE: Duration = Duration::from_millis(500);

static REAPER: LazyLock<Mutex<Reaper>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Reaper {
    process: Option<Child>,
    groups: HashSet<Pid>,
}

/// A process group that the reaper knows of, for as long as this lives.
pub struct Watched(pub Pid);

impl Watched {
    /// Blocks while the reaper starts.
    pub fn new(group: Pid) -> io::Result<Self> {
        let watched = Self(group);
        let mut reaper = REAPER.lock();
        reaper.groups.insert(group);
        let told = reaper.tell('+', group).or_else(|_| reaper.restart());
        drop(reaper);
        told.map(|()| watched)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let _ = kill_process_group(self.0, Signal::KILL);
        let mut reaper = REAPER.lock();
        reaper.groups.remove(&self.0);
        let _ = reaper.tell('-', self.0);
    }
}

impl Reaper {
    fn tell(&mut self, sign: char, group: Pid) -> io::Result<()> {
        let pipe =
            self.process.as_mut().and_then(|process| process.stdin.as_mut()).ok_or(io::ErrorKind::NotConnected)?;
        pipe.write_all(format!("{sign}{}\n", group.as_raw_nonzero()).as_bytes())
    }

    fn restart(&mut self) -> io::Result<()> {
        if let Some(mut gone) = self.process.take() {
            let _ = gone.kill().and_then(|()| gone.wait());
        }
        let mut command = Command::new(crate::base::process::own_binary()?);
        // In a group of its own, so that Ctrl-C does not reach it first.
        command.arg0("sluice").arg("reaper").env_clear().process_group(0);
        self.process = Some(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
        self.groups.clone().into_iter().try_for_each(|group| self.tell('+', group))
    }
}

/// The life of `sluice reaper`.
pub fn serve() {
    let mut groups = HashSet::new();
    for line in io::stdin().lines().map_while(Result::ok) {
        let group = line.get(1..).and_then(|id| id.parse().ok()).filter(|id| *id > 1).and_then(Pid::from_raw);
        match group {
            Some(group) if line.starts_with('+') => groups.insert(group),
            Some(group) => groups.remove(&group),
            None => continue,
        };
    }
    groups.retain(|group| kill_process_group(*group, Signal::TERM).is_ok());
    std::thread::sleep(if groups.is_empty() { Duration::ZERO } else { GRACE });
    for group in groups {
        let _ = kill_process_group(group, Signal::KILL);
    }
}
