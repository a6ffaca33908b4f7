//! One entry of `servers`.

use std::sync::Arc;

use http::{HeaderName, header};
use serde_json::{Value, json};

use super::{LoginEntry, Reader};
use crate::base::document::{self, Invalid, Node, Yaml};
use crate::base::{hash, outbound};
use crate::config::placeholders::KeyText;
use crate::definition::Definition;
use crate::protocol::http::headers;
use crate::protocol::openapi::RestTools;
use crate::upstream::{Command, Server, ServerKind};

/// Leaves half of the 64 characters that a model accepts to a tool's own name.
pub const MAX_NAME_LENGTH: usize = 30;
/// The gateway has paths of its own under these.
const RESERVED: [&str; 3] = ["mcp", "sluice", "tyk"];

/// The fields of the two sorts of server.
const OF_REMOTE: [&str; 5] = ["type", "url", "headers", "oauth", "openapi"];
const OF_STDIO: [&str; 5] = ["type", "command", "args", "env", "cwd"];

/// For an API that the gateway answers itself, and so never routes onward.
pub(super) fn without_target() -> Value {
    json!({ "proxy": { "target_url": "tyk://self" } })
}

fn expect_only(node: &Node<'_>, fields: &[&str], problem: &str) -> Result<(), Invalid> {
    let stray = node.entries()?.into_iter().find(|(name, _)| !fields.contains(name));
    stray.map_or(Ok(()), |(_, field)| Err(field.invalid(format_args!("{problem}; remove it"))))
}

pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    let is_separable = !name.contains("__") && !name.ends_with('_');
    if !is_plain || !is_separable || !(1..=MAX_NAME_LENGTH).contains(&name.len()) {
        return Err(format!(
            "a name has up to {MAX_NAME_LENGTH} letters, digits, `-` and `_`, with no `__` and no `_` last"
        ));
    }
    if RESERVED.contains(&name) {
        return Err("the gateway uses this name itself; choose another".to_owned());
    }
    Ok(())
}

impl Reader<'_> {
    pub(super) fn server(
        &mut self,
        name: &str,
        node: &Node<'_>,
        login: Option<&LoginEntry>,
        reusable: &[Arc<Definition>],
    ) -> Result<Arc<Definition>, Invalid> {
        check_name(name).map_err(|problem| node.invalid(problem))?;
        node.expect_fields(&[&OF_REMOTE[..], &OF_STDIO[1..]].concat())?;
        let description = node.read("openapi", |node| self.description(node))?;
        let digest =
            hash::sha256(format!("{name} {} {:?}", node.value, description.as_deref().map(hash::sha256)).as_bytes());
        let is_same = |old: &&Arc<Definition>| old.api.server.as_ref().is_some_and(|old| old.digest == digest);
        if let Some(unchanged) = reusable.iter().find(is_same) {
            return Ok(unchanged.clone());
        }

        let path = format!("/{name}/mcp");
        if node.get("command").is_some() {
            let server = Server { kind: ServerKind::Stdio(self.command(node)?), digest, headers: Vec::new() };
            return self.define(name, &path, without_target(), server, login);
        }
        expect_only(node, &OF_REMOTE, "this is for a server with a `command`")?;
        let url =
            self.url(&node.get("url").ok_or_else(|| node.invalid("a server needs a `url` or a `command`; add one"))?)?;
        let headers = node.read("headers", |node| self.headers(node))?.unwrap_or_default();
        let oauth = node.read("oauth", |node| self.oauth(node))?;
        if oauth.is_some() && headers.iter().any(|(name, _)| name == header::AUTHORIZATION) {
            return Err(node.require("oauth")?.invalid("this sets Authorization, and so does `headers`; remove one"));
        }
        let classic = json!({ "proxy": { "target_url": url }, "upstream_auth": oauth });
        let kind = match (description, node.get("type")) {
            (Some(_), Some(kind)) => return Err(kind.invalid("a server with `openapi` has no type; remove it")),
            (Some(text), None) => self.rest_tools(&node.require("openapi")?, &text, &headers)?,
            (None, Some(kind)) if kind.value == "sse" => ServerKind::Sse,
            (None, Some(kind)) if kind.value != "http" => return Err(kind.invalid("expected `http` or `sse`")),
            (None, _) => ServerKind::Http,
        };
        self.define(name, &path, classic, Server { kind, digest, headers }, login)
            .map_err(|fault| node.invalid(fault.problem))
    }

    fn command(&mut self, node: &Node<'_>) -> Result<Command, Invalid> {
        expect_only(node, &OF_STDIO, "a server with a `command` cannot have this")?;
        if let Some(kind) = node.get("type").filter(|kind| kind.value != "stdio") {
            return Err(kind.invalid("a server with a `command` is `stdio`; remove this"));
        }
        let mut env = Vec::new();
        for (name, value) in node.read("env", Node::entries)?.unwrap_or_default() {
            if name.is_empty() || name.contains(['=', '\0']) {
                return Err(value.invalid("expected a variable's name"));
            }
            env.push((name.to_owned(), self.key_text(&value)?));
        }
        let folder = std::path::absolute(self.file.folder().join(".")).map_err(|error| node.invalid(error))?;
        let cwd = folder.join(node.read("cwd", |node| self.text(node))?.unwrap_or_default());
        if !cwd.is_dir() {
            return Err(node.require("cwd")?.invalid(format_args!("there is no folder {}", cwd.display())));
        }
        let named = node.require("command")?;
        let program = self.text(&named)?;
        let search_path = self.file.environment.get("PATH").filter(|_| !program.contains('/'));
        let mut folders = search_path.into_iter().flat_map(std::env::split_paths).chain([cwd.clone()]);
        if !folders.any(|folder| folder.join(&program).is_file()) && env.iter().all(|(name, _)| name != "PATH") {
            let mend = if program.contains(' ') { "; put its arguments under `args`" } else { "" };
            self.warnings.push(named.invalid(format_args!("the program {program:?} is not found{mend}")));
        }
        Ok(Command { program, args: node.read("args", |node| self.texts(node))?.unwrap_or_default(), env, cwd })
    }

    /// The text of an OpenAPI document.
    fn description(&self, node: &Node<'_>) -> Result<Vec<u8>, Invalid> {
        let path = self.text(node)?;
        let mend = if path.contains("://") { "; download it, and name the file" } else { "" };
        let file = self.file.folder().join(path);
        std::fs::read(&file)
            .map_err(|error| node.invalid(format_args!("cannot read {}: {error}{mend}", file.display())))
    }

    fn rest_tools(
        &mut self,
        node: &Node<'_>,
        text: &[u8],
        headers: &[(HeaderName, KeyText)],
    ) -> Result<ServerKind, Invalid> {
        let file = self.text(node)?;
        let as_yaml = || Yaml::parse(file.as_ref(), text).map(|yaml| yaml.root).map_err(|fault| node.invalid(fault));
        let document = document::parse(text).or_else(|_| as_yaml())?;
        let fixed: Vec<_> = headers.iter().map(|(name, _)| name.clone()).collect();
        let (tools, remarks) = RestTools::compile(&document, &fixed).map_err(|fault| node.invalid(fault))?;
        self.warnings.extend(remarks.into_iter().map(|remark| node.invalid(remark)));
        Ok(ServerKind::OpenApi(Arc::new(tools)))
    }

    fn headers(&mut self, node: &Node<'_>) -> Result<Vec<(HeaderName, KeyText)>, Invalid> {
        let entries = node.entries()?;
        outbound::check_header_count(entries.len()).map_err(|problem| node.invalid(problem))?;
        let mut headers: Vec<(HeaderName, KeyText)> = Vec::new();
        for (name, value) in entries {
            // Without its colon, the name holds the value, which is a secret.
            let name = outbound::header_name(name).map_err(|_| node.invalid("write each header as `Name: value`"))?;
            if headers::is_framing(&name) || name == crate::protocol::mcp::SESSION_ID {
                return Err(value.invalid("the gateway sets this header itself; remove it"));
            }
            if headers.iter().any(|(other, _)| *other == name) {
                return Err(value.invalid("this header is here twice; remove one"));
            }
            let is_bare_variable =
                |word: &str| word.strip_prefix('$').is_some_and(|name| name.starts_with(char::is_uppercase));
            if value.text()?.split(' ').any(is_bare_variable) {
                self.warnings.push(value.invalid("this is sent as it stands; a variable is written ${NAME}"));
            }
            headers.push((name, self.key_text(&value)?));
        }
        Ok(headers)
    }

    /// As a definition's `upstream_auth`.
    fn oauth(&mut self, node: &Node<'_>) -> Result<Value, Invalid> {
        node.expect_fields(&["token_url", "client_id", "client_secret", "scopes"])?;
        let token_url = self.url(&node.require("token_url")?)?;
        if super::is_in_the_clear(&token_url) {
            self.warnings.push(
                node.require("token_url")?.invalid("the secret goes over the network in the clear; write https://"),
            );
        }
        let grant = json!({
            "token_url": token_url,
            "client_id": self.text(&node.require("client_id")?)?,
            "client_secret": self.text(&node.require("client_secret")?)?,
            "scopes": node.read("scopes", |node| self.texts(node))?,
        });
        let oauth =
            json!({ "enabled": true, "allowed_authorize_types": ["clientCredentials"], "client_credentials": grant });
        Ok(json!({ "enabled": true, "oauth": oauth }))
    }
}
