//! What a server of `sluice.yaml` has that a definition cannot say.

use std::path::PathBuf;
use std::sync::Arc;

use http::{HeaderMap, HeaderName};

use crate::access::values::KeyValues;
use crate::base::document;
use crate::config::placeholders::KeyText;
use crate::protocol::http::headers;
use crate::protocol::openapi::RestTools;
use crate::refusal::Refusal;

#[derive(Debug)]
pub struct Server {
    pub kind: ServerKind,
    /// Of its entry in the file, and of all that the entry refers to.
    pub digest: [u8; 32],
    pub headers: Vec<(HeaderName, KeyText)>,
}

#[derive(Debug)]
pub enum ServerKind {
    /// Streamable HTTP, which is the only kind that requests can be forwarded to as they are.
    Http,
    Sse,
    Stdio(Command),
    OpenApi(Arc<RestTools>),
    /// All the others as one.
    Hub,
}

#[derive(Debug)]
pub struct Command {
    pub program: String,
    pub args: Vec<String>,
    pub env: Vec<(String, KeyText)>,
    pub cwd: PathBuf,
}

impl Server {
    /// The names of the values that a caller's key must have.
    pub fn needs(&self) -> impl Iterator<Item = &str> {
        let env = if let ServerKind::Stdio(command) = &self.kind { &command.env[..] } else { &[] };
        let texts = self.headers.iter().map(|(_, text)| text).chain(env.iter().map(|(_, text)| text));
        texts.flat_map(KeyText::needs)
    }

    pub fn check_values(&self, values: &KeyValues) -> Result<(), Refusal> {
        let is_missing = |name: &&str| values.get(*name).is_none_or(|value| document::as_text(value).is_empty());
        self.needs().find(is_missing).map_or(Ok(()), |name| Err(Refusal::MissingKeyValue(name.to_owned())))
    }

    pub fn headers_for(&self, values: &KeyValues) -> Result<HeaderMap, Refusal> {
        self.check_values(values)?;
        let render = |(name, text): &(HeaderName, KeyText)| {
            let mut value = headers::value(&text.render(values));
            value.set_sensitive(true);
            (name.clone(), value)
        };
        Ok(self.headers.iter().map(render).collect())
    }
}
