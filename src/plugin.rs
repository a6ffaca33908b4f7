//! Users' code: Go templates, jq filters and JavaScript. It is checked and run in worker processes,
//! where a loop or a flood of memory costs one request and no more.

mod checker;
mod javascript;
mod jq;
mod pool;
mod sprig;
mod template;
pub mod worker;
mod xml;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::document::Invalid;
pub use pool::{HostFunctions, ScriptError, Workers};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct Program {
    language: Language,
    source: Arc<str>,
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
}

impl Program {
    /// Blocks while the program is checked.
    pub fn compile(language: Language, source: &str) -> Result<Self, Invalid> {
        let program = Self { language, source: source.into() };
        checker::check(&program)?;
        Ok(program)
    }

    pub fn is_jq(&self) -> bool {
        self.language == Language::Jq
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
