//! The template of an error. One that only names the message and the status is filled in without a worker, so that a
//! flood of refusals stays cheap.

use http::StatusCode;
use serde_json::json;

use crate::base::document::{self, Invalid};
use crate::plugin::{BodyFormat, Language, Program, Workers};
use crate::telemetry::logs;

#[derive(Debug, Clone)]
pub enum ErrorTemplate {
    Simple(Vec<Piece>),
    Program(Program),
}

#[derive(Debug, Clone)]
pub enum Piece {
    Text(String),
    Message,
    Status,
}

impl ErrorTemplate {
    pub fn compile(source: &str) -> Result<Self, Invalid> {
        match pieces(source) {
            Some(pieces) => Ok(Self::Simple(pieces)),
            None => Program::compile(Language::Template(BodyFormat::Json), source).map(Self::Program),
        }
    }

    /// `message` has been escaped. `None` when the template fails.
    pub async fn render(&self, status: StatusCode, message: &str, workers: &Workers) -> Option<String> {
        let program = match self {
            Self::Program(program) => program,
            Self::Simple(pieces) => {
                let filled = pieces.iter().map(|piece| match piece {
                    Piece::Text(text) => text,
                    Piece::Message => message,
                    Piece::Status => status.as_str(),
                });
                return Some(filled.collect());
            }
        };
        let input = json!({ "extra": { "Message": message, "StatusCode": status.as_u16() } });
        let text = workers.run("\0errors", program, input, &()).await;
        let text = text
            .inspect_err(|_| logs::warn_once(format_args!("an error's template failed, and the usual error was sent")));
        Some(document::as_text(&text.ok()?).into_owned())
    }
}

fn pieces(mut source: &str) -> Option<Vec<Piece>> {
    let mut pieces = Vec::new();
    while let Some((text, rest)) = source.split_once("{{") {
        let (action, rest) = rest.split_once("}}")?;
        let field = match action.trim() {
            ".Message" => Piece::Message,
            ".StatusCode" => Piece::Status,
            _ => return None,
        };
        pieces.extend([Piece::Text(text.to_owned()), field]);
        source = rest;
    }
    pieces.push(Piece::Text(source.to_owned()));
    Some(pieces)
}
