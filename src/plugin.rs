//! Users' code: Go templates, jq filters, JavaScript, and hooks on a gRPC server. The first three are checked and run
//! in worker processes, where a loop or a flood of memory costs one request and no more.

mod bundle;
mod checker;
mod coprocess;
pub mod hook;
mod javascript;
mod jq;
mod pool;
mod script;
mod sprig;
mod template;
pub mod worker;
mod xml;
mod xpath;

use std::sync::Arc;

use coprocess::PluginServer;
use hook::{Hook, HookInput, HookOutput, Runner};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::document::Invalid;
use crate::config::Config;
pub use bundle::Bundle;
pub use pool::{HostFunctions, ScriptError, Workers};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct Program {
    language: Language,
    source: Arc<str>,
    /// The other scripts of its API, which run before it in the same scope.
    neighbours: Vec<Arc<str>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub enum Language {
    /// Takes `body`, which it parses; `extra`, whose members it adds to that, or removes if they are null; and
    /// `variables`, which it fills into its own text. Gives text.
    Template(BodyFormat),
    /// Takes `body` as text, and `context`.
    Jq,
    /// Takes `arguments`, for the function or the middleware that has this name.
    JavaScript(EntryPoint, String),
    /// Takes XML as text. Gives what it finds there, or null.
    XPath,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum BodyFormat {
    #[default]
    #[serde(alias = "")]
    Json,
    Xml,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub enum EntryPoint {
    Endpoint,
    Request,
    Event,
    /// A script that only defines what others use.
    Library,
}

impl Program {
    /// Blocks while the program is checked.
    pub fn compile(language: Language, source: &str) -> Result<Self, Invalid> {
        Self::compile_beside(language, source, &[])
    }

    /// For a script that may use what its `neighbours` define. Where two define one name, its own stands.
    pub fn compile_beside(language: Language, source: &str, neighbours: &[Arc<str>]) -> Result<Self, Invalid> {
        let neighbours = neighbours.iter().filter(|other| ***other != *source).cloned().collect();
        let mut program = Self { language, source: source.into(), neighbours };
        // Two scripts that declare one name with `let` or `const` cannot share a scope.
        if !program.neighbours.is_empty() && checker::check(&program).is_ok() {
            return Ok(program);
        }
        program.neighbours.clear();
        checker::check(&program)?;
        Ok(program)
    }

    pub fn is_alone(&self) -> bool {
        self.neighbours.is_empty()
    }

    pub fn is_jq(&self) -> bool {
        self.language == Language::Jq
    }
}

/// Runs hooks, of whichever kind.
pub struct Plugins {
    pub workers: Workers,
    server: Option<PluginServer>,
}

impl Plugins {
    pub fn new(config: &Config) -> Result<Self, Invalid> {
        Ok(Self { workers: Workers::new(config), server: PluginServer::compile(config)? })
    }

    pub async fn call(
        &self,
        hook: &Hook,
        input: &HookInput<'_>,
        host: &dyn HostFunctions,
    ) -> Result<HookOutput, ScriptError> {
        match &hook.runner {
            Runner::JavaScript(program) => {
                let returned =
                    self.workers.run(&hook.api.id, program, script::arguments(&hook.api, input)?, host).await?;
                script::output(&returned, input).map_err(|invalid| ScriptError::Threw(invalid.to_string()))
            }
            Runner::Grpc { name, is_raw_only } => {
                let message = coprocess::message(name, *is_raw_only, &hook.api, input)?;
                let reply = self.server()?.dispatch(&message).await.map_err(ScriptError::Server)?;
                coprocess::output(reply, input).map_err(|invalid| ScriptError::Server(invalid.to_string()))
            }
        }
    }

    pub async fn notify(&self, hook: &Hook, event: Value, host: &dyn HostFunctions) -> Result<(), ScriptError> {
        let spec = script::config(&hook.api);
        match &hook.runner {
            Runner::JavaScript(program) => {
                self.workers.run(&hook.api.id, program, json!([event, spec]), host).await.map(drop)
            }
            Runner::Grpc { name, .. } => {
                let payload = json!({ "message": event, "handler_name": name, "spec": spec });
                self.server()?.dispatch_event(&payload).await.map_err(ScriptError::Server)
            }
        }
    }

    fn server(&self) -> Result<&PluginServer, ScriptError> {
        self.server.as_ref().ok_or_else(|| ScriptError::Server("none is configured".to_owned()))
    }
}

/// What the gateway writes to a worker, as one line.
#[derive(Deserialize, Serialize)]
enum ToWorker {
    Check(Program),
    Run(Program, Value),
    Answer(Result<Value, String>),
}

#[derive(Deserialize, Serialize)]
enum FromWorker {
    /// The script wants something that only the gateway can do, and waits for the answer.
    Ask(String, Vec<Value>),
    Done(Result<Value, String>),
}
