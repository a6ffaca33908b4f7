//! Worker processes, started when first needed and replaced when they fail.

use std::process::Stdio;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use super::{FromWorker, Program, ToWorker};
use crate::base::document;
use crate::base::share::Shares;
use crate::config::Config;
use crate::protocol::http::query::TooManyParameters;
use crate::refusal::Refusal;

const MAX_OUTPUT_SIZE: u64 = 64 << 20;

/// What a script may ask of the gateway.
pub trait HostFunctions: Sync {
    fn answer<'a>(&'a self, function: &'a str, arguments: &'a [Value]) -> BoxFuture<'a, Result<Value, String>>;
}

impl HostFunctions for () {
    fn answer<'a>(&'a self, function: &'a str, _: &'a [Value]) -> BoxFuture<'a, Result<Value, String>> {
        Box::pin(async move { Err(format!("{function} cannot be called from here")) })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    #[error("no worker came free within jsvm_timeout")]
    Busy,
    #[error("it ran for longer than jsvm_timeout")]
    TooSlow,
    #[error("its worker failed, most likely for want of memory: {0}")]
    Crashed(#[from] std::io::Error),
    #[error("{0}")]
    Threw(String),
    #[error("the call to the plugin server failed: {0}")]
    Server(String),
    #[error(transparent)]
    Input(#[from] TooManyParameters),
}

impl ScriptError {
    /// The caller is not told the cause.
    pub fn to_refusal(&self) -> Refusal {
        match self {
            Self::Busy => Refusal::ScriptsBusy,
            Self::Server(_) => Refusal::PluginFailed,
            Self::Input(error) => (*error).into(),
            Self::TooSlow | Self::Crashed(_) | Self::Threw(_) => Refusal::ScriptFailed,
        }
    }
}

pub struct Workers {
    idle: Mutex<Vec<Worker>>,
    /// One API gets at most half of the workers, so that its broken scripts leave room for the others'.
    slots: Shares,
    timeout: Duration,
}

impl Workers {
    pub fn new(config: &Config) -> Self {
        Self { idle: Mutex::default(), slots: Shares::new(config.script_workers), timeout: config.jsvm_timeout.get() }
    }

    pub async fn run(
        &self,
        owner: &str,
        program: &Program,
        input: Value,
        host: &dyn HostFunctions,
    ) -> Result<Value, ScriptError> {
        let _slot = timeout(self.timeout, self.slots.acquire(owner)).await.map_err(|_| ScriptError::Busy)?;

        let mut worker = self.take_idle().map_or_else(Worker::start, Ok)?;
        // A worker that is dropped here, or with a request whose client left, is killed.
        let outcome = timeout(self.timeout, worker.run(ToWorker::Run(program.clone(), input), host))
            .await
            .map_err(|_| ScriptError::TooSlow)??;
        self.idle.lock().push(worker);
        outcome.map_err(ScriptError::Threw)
    }

    fn take_idle(&self) -> Option<Worker> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop())
            .find_map(|mut worker| matches!(worker.process.try_wait(), Ok(None)).then_some(worker))
    }
}

pub(super) struct Worker {
    process: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Worker {
    pub fn start() -> std::io::Result<Self> {
        // The link leads to this very binary, also when an upgrade has replaced the file.
        let binary = crate::base::process::own_binary()?;
        let mut command = Command::new(binary);
        command.arg0("sluice").arg("worker").env_clear().env("MIMALLOC_ARENA_RESERVE", "32MiB").kill_on_drop(true);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (input, output) = process.stdin.take().zip(process.stdout.take()).ok_or(std::io::ErrorKind::BrokenPipe)?;
        Ok(Self { process, input, output: BufReader::new(output) })
    }

    pub async fn end(mut self) {
        let _ = self.process.kill().await;
    }

    pub async fn run(
        &mut self,
        mut message: ToWorker,
        host: &dyn HostFunctions,
    ) -> std::io::Result<Result<Value, String>> {
        loop {
            let mut line = serde_json::to_vec(&message)?;
            line.push(b'\n');
            self.input.write_all(&line).await?;
            line.clear();
            (&mut self.output).take(MAX_OUTPUT_SIZE).read_until(b'\n', &mut line).await?;
            if let Err(error) = document::check_values(&line, document::MAX_VALUES) {
                return Err(std::io::Error::other(error));
            }
            message = match serde_json::from_slice(&line)? {
                FromWorker::Done(outcome) => return Ok(outcome),
                FromWorker::Ask(function, arguments) => ToWorker::Answer(host.answer(&function, &arguments).await),
            };
        }
    }
}
