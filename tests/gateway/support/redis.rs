//! A real `redis-server`.

use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Connection, eventually, free_port};

pub struct Redis {
    pub port: u16,
    folder: TempDir,
    arguments: Vec<String>,
    process: Option<Child>,
}

impl Redis {
    /// `arguments` follow an empty configuration file, which a Sentinel needs.
    pub fn start(arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(ToString::to_string).collect();
        let mut redis = Self { port: free_port(), folder: TempDir::new().unwrap(), arguments, process: None };
        std::fs::write(redis.folder.path().join("redis.conf"), "").unwrap();
        redis.restart();
        redis
    }

    pub fn restart(&mut self) {
        let mut command = Command::new("redis-server");
        command.args(["redis.conf", "--bind", "127.0.0.1", "--port", &self.port.to_string()]).args(&self.arguments);
        self.process = Some(
            command.current_dir(&self.folder).stdout(Stdio::null()).spawn().expect("redis-server is not installed"),
        );
        eventually(|| Connection::socket(self.port).is_ok() && !self.run(&["PING"]).contains("LOADING"));
    }

    /// Saves the data, so that a restart brings it back.
    pub fn stop(&mut self) {
        self.run(&["SHUTDOWN", "SAVE"]);
        self.process.take().unwrap().wait().unwrap();
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    pub fn settings(&self) -> Value {
        json!({"storage": {"type": "redis", "host": "127.0.0.1", "port": self.port}})
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn run(&self, command: &[&str]) -> String {
        let output = Command::new("redis-cli").args(["-p", &self.port.to_string()]).args(command).output().unwrap();
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    /// Counts those that scripts run too.
    pub fn commands_run(&self) -> u64 {
        let stats = self.run(&["INFO", "stats"]);
        stats.lines().find_map(|line| line.strip_prefix("total_commands_processed:")?.trim().parse().ok()).unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}
