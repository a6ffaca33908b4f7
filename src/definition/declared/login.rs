//! The `login` section.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::Reader;
use crate::base::document::{Invalid, Node};
use crate::base::network;
use crate::identity::auth::Login;

#[derive(Debug)]
pub struct LoginEntry {
    login: Login,
    scopes: Vec<String>,
    /// The gateway's own addresses. A request's `Host` is the caller's to choose, and so says nothing of them.
    origins: Vec<String>,
}

impl LoginEntry {
    pub fn at(&self, path: &str) -> Login {
        let mut login = self.login.clone();
        for origin in &self.origins {
            login.audiences.extend([format!("{origin}{path}"), format!("{origin}{path}/")]);
        }
        login
    }

    /// As a definition's `protected_resource_metadata`.
    pub fn metadata(&self) -> Value {
        json!({ "enabled": true, "authorization_servers": [self.login.issuer], "scopes_supported": self.scopes })
    }
}

impl Reader<'_> {
    pub(super) fn login(&self, node: &Node<'_>, roles: BTreeSet<String>) -> Result<LoginEntry, Invalid> {
        node.expect_fields(&["issuer", "roles_claim", "audience", "scopes"])?;
        let issuer_node = node.require("issuer")?;
        let issuer = self.url(&issuer_node)?;
        if super::is_in_the_clear(&issuer) {
            return Err(issuer_node.invalid("anyone on the way could replace its keys; write https://"));
        }
        let audiences = node.read("audience", |node| self.texts(node))?.unwrap_or_default();
        let origins = self.origins();
        if origins.is_empty() && audiences.is_empty() {
            return Err(
                node.invalid("a token must be meant for this gateway, whose URL is not known; set `public_url`")
            );
        }
        let roles_claim = node.read("roles_claim", |node| self.text(node))?.unwrap_or_else(|| "roles".to_owned());
        let scopes = node.read("scopes", |node| self.texts(node))?.unwrap_or_default();
        Ok(LoginEntry { login: Login { issuer, audiences, roles_claim, roles }, scopes, origins })
    }

    fn origins(&self) -> Vec<String> {
        let config = self.config;
        if !config.public_url.is_empty() {
            return vec![config.public_url.clone()];
        }
        let hosts = [config.listen_address.as_str(), "127.0.0.1", "localhost", "::1"];
        let is_local = network::is_loopback_host(&config.listen_address);
        hosts.into_iter().filter(|_| is_local).map(|host| config.local_url(host, config.listen_port)).collect()
    }
}
