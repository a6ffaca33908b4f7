//! One entry of `servers`.

use std::sync::Arc;

use http::{HeaderName, header};
use serde_json::{Value, json};

use super::{LoginEntry, Reader};
use crate::base::document::{Invalid, Node};
use crate::base::{hash, outbound};
use crate::config::placeholders::KeyText;
use crate::definition::Definition;
use crate::protocol::http::headers;
use crate::upstream::Server;

/// Leaves half of the 64 characters that a model accepts to a tool's own name.
pub const MAX_NAME_LENGTH: usize = 30;
/// The gateway has paths of its own under these.
const RESERVED: [&str; 3] = ["mcp", "sluice", "tyk"];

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
        node.expect_fields(&["url", "type", "headers", "oauth"])?;
        let digest = hash::sha256(format!("{name} {}", node.value).as_bytes());
        let is_same = |old: &&Arc<Definition>| old.api.server.as_ref().is_some_and(|old| old.digest == digest);
        if let Some(unchanged) = reusable.iter().find(is_same) {
            return Ok(unchanged.clone());
        }

        if let Some(kind) = node.get("type").filter(|kind| kind.value != "http") {
            return Err(kind.invalid("expected `http`"));
        }
        let url = self.url(&node.require("url")?)?;
        let headers = node.read("headers", |node| self.headers(node))?.unwrap_or_default();
        let oauth = node.read("oauth", |node| self.oauth(node))?;
        if oauth.is_some() && headers.iter().any(|(name, _)| name == header::AUTHORIZATION) {
            return Err(node.require("oauth")?.invalid("this sets Authorization, and so does `headers`; remove one"));
        }
        let classic = json!({ "proxy": { "target_url": url }, "upstream_auth": oauth });
        let defined = self.define(name, &format!("/{name}/mcp"), classic, Server { digest, headers }, login);
        defined.map_err(|fault| node.invalid(fault.problem))
    }

    fn headers(&self, node: &Node<'_>) -> Result<Vec<(HeaderName, KeyText)>, Invalid> {
        let entries = node.entries()?;
        outbound::check_header_count(entries.len()).map_err(|problem| node.invalid(problem))?;
        let mut headers: Vec<(HeaderName, KeyText)> = Vec::new();
        for (name, value) in entries {
            let name = outbound::header_name(name).map_err(|problem| value.invalid(problem))?;
            if headers::is_framing(&name) || name == crate::protocol::mcp::SESSION_ID {
                return Err(value.invalid("the gateway sets this header itself; remove it"));
            }
            if headers.iter().any(|(other, _)| *other == name) {
                return Err(value.invalid("this header is here twice; remove one"));
            }
            headers.push((name, self.key_text(&value)?));
        }
        Ok(headers)
    }

    /// As a definition's `upstream_auth`.
    fn oauth(&self, node: &Node<'_>) -> Result<Value, Invalid> {
        node.expect_fields(&["token_url", "client_id", "client_secret", "scopes"])?;
        let grant = json!({
            "token_url": self.url(&node.require("token_url")?)?,
            "client_id": self.text(&node.require("client_id")?)?,
            "client_secret": self.text(&node.require("client_secret")?)?,
            "scopes": node.read("scopes", |node| self.texts(node))?,
        });
        let oauth =
            json!({ "enabled": true, "allowed_authorize_types": ["clientCredentials"], "client_credentials": grant });
        Ok(json!({ "enabled": true, "oauth": oauth }))
    }
}
