//! What `sluice.yaml` declares. Each server becomes an MCP API, and each role a policy.

mod login;
mod role;
mod server;

use std::sync::Arc;

use serde_json::{Value, json};

use super::classic::{ClassicSections, OasOnly};
use super::{Api, Definition, Format, Use, compact};
use crate::access::Policy;
use crate::base::document::{Diagnostics, Invalid, Node, Yaml};
use crate::base::hash;
use crate::config::placeholders::{self, KeyText};
use crate::config::{Config, Includes, ServersFile};
use crate::upstream::{Server, ServerKind};
use login::LoginEntry;
pub use role::NOTHING;
pub use server::{MAX_NAME_LENGTH, check_name};

/// The API that stands for all servers, at this path.
pub const HUB_ID: &str = "mcp";
const MAX_SERVERS: usize = 256;

#[derive(Debug, Default)]
pub struct Declared {
    /// In the file's order, and then the hub.
    pub servers: Vec<Arc<Definition>>,
    pub roles: Vec<Policy>,
    /// The settings that the file has otherwise than this process.
    pub changed_settings: Vec<crate::base::document::Diagnostic>,
    login_digest: [u8; 32],
    source: Value,
}

/// What every part of the file is read with.
struct Reader<'a> {
    config: &'a Config,
    file: &'a ServersFile,
    warnings: Vec<Invalid>,
}

impl Declared {
    /// Whether the file now says something else. Blocks.
    pub fn is_outdated(&self, config: &Config) -> bool {
        config
            .servers_file
            .as_ref()
            .is_some_and(|file| Yaml::load(&file.path).ok().is_none_or(|yaml| yaml.root != self.source))
    }
    /// Reads the file anew. `None` when it has any error. A server that is unchanged is taken over with its state.
    pub fn reload(&self, config: &Config, diagnostics: &mut Diagnostics) -> Option<Self> {
        let file = config.servers_file.as_ref()?;
        let yaml = Yaml::load(&file.path).map_err(|error| diagnostics.errors.push(error)).ok()?;
        let mut reader = Reader { config, file, warnings: Vec::new() };
        let read = reader.read(&Node::root(&yaml), self);
        diagnostics.warnings.extend(reader.warnings.into_iter().map(|slip| yaml.locate(slip)));
        match read {
            Ok(declared) => {
                let changed_settings = file.changed_settings(&yaml).into_iter().map(|one| yaml.locate(one)).collect();
                Some(Self { changed_settings, source: yaml.root, ..declared })
            }
            Err(faults) => {
                diagnostics.errors.extend(faults.into_iter().map(|fault| yaml.locate(fault)));
                None
            }
        }
    }
}

impl Reader<'_> {
    /// Fails with the first fault of each server and role.
    fn read(&mut self, root: &Node<'_>, previous: &Declared) -> Result<Declared, Vec<Invalid>> {
        self.file.check_names(root).map_err(|fault| vec![fault])?;
        if root.value.is_null() {
            return Err(vec!["the file is empty; write `servers: {}` if you mean to have none".into()]);
        }
        let section = |name| root.get(name).map_or(Ok(Vec::new()), |node| node.entries()).map_err(|fault| vec![fault]);
        let servers = section("servers")?;
        let roles = section("roles")?;
        if let Some((_, extra)) = servers.get(MAX_SERVERS) {
            return Err(vec![extra.invalid(format_args!("expected at most {MAX_SERVERS} servers"))]);
        }
        let server_names: Vec<_> = servers.iter().map(|(name, _)| *name).collect();
        let role_names = roles.iter().map(|(name, _)| (*name).to_owned()).collect();
        let login = match root.read("login", |node| self.login(node, role_names)) {
            Err(_) if self.file.skips_broken_servers => None,
            login => login.map_err(|fault| vec![fault])?,
        };

        let mut declared =
            Declared { login_digest: hash::sha256(format!("{login:?}").as_bytes()), ..Declared::default() };
        let reusable = if declared.login_digest == previous.login_digest { &previous.servers[..] } else { &[] };
        let mut faults = Vec::new();
        for (name, node) in &servers {
            match self.server(name, node, login.as_ref(), reusable) {
                Ok(definition) => declared.servers.push(definition),
                Err(_) if self.file.skips_broken_servers => {}
                Err(fault) => faults.push(fault),
            }
        }
        if !servers.is_empty() {
            let hub = Server { kind: ServerKind::Hub, digest: [0; 32], headers: Vec::new() };
            let unchanged = reusable.iter().find(|old| old.api.is_hub()).cloned();
            let defined = unchanged
                .map_or_else(|| self.define(HUB_ID, "/mcp", server::without_target(), hub, login.as_ref()), Ok);
            declared.servers.push(defined.map_err(|fault| vec![fault])?);
        }
        for (name, node) in &roles {
            match self.role(name, node, &server_names) {
                Ok(role) => declared.roles.push(role),
                Err(fault) => faults.push(fault),
            }
        }
        if faults.is_empty() { Ok(declared) } else { Err(faults) }
    }

    /// `classic` has what is particular to this API.
    fn define(
        &self,
        id: &str,
        path: &str,
        mut classic: Value,
        server: Server,
        login: Option<&LoginEntry>,
    ) -> Result<Arc<Definition>, Invalid> {
        let shown = json!({ "api_id": id, "name": id, "active": true, "application_protocol": "mcp", "proxy": { "listen_path": path } });
        for (name, value) in [("api_id", id), ("name", id), ("application_protocol", "mcp")] {
            classic[name] = value.into();
        }
        classic["strip_auth_data"] = true.into();
        classic["proxy"]["listen_path"] = path.into();
        classic["proxy"]["strip_listen_path"] = true.into();
        classic["proxy"]["disable_strip_slash"] = true.into();
        classic["protected_resource_metadata"] = login.map(LoginEntry::metadata).into();

        let (mut sections, _) = ClassicSections::read(&classic)?;
        sections.auth.login = login.map(|login| login.at(path));
        let mut api = Api::compile(&sections, &OasOnly::default(), Use::Serve, &Includes::new(self.config))?;
        api.server = Some(Box::new(server));
        // The URL and the credentials may hold secrets, which the management API must not show.
        Ok(Arc::new(Definition {
            format: Format::Mcp,
            api: Arc::new(api),
            classic: compact(&shown),
            oas: None,
            warnings: Vec::new(),
        }))
    }

    fn text(&self, node: &Node<'_>) -> Result<String, Invalid> {
        placeholders::expand(&node.text()?, &self.file.environment).map_err(|problem| node.invalid(problem))
    }

    fn texts(&self, node: &Node<'_>) -> Result<Vec<String>, Invalid> {
        node.items()?.iter().map(|item| self.text(item)).collect()
    }

    fn key_text(&self, node: &Node<'_>) -> Result<KeyText, Invalid> {
        KeyText::parse(&node.text()?, &self.file.environment).map_err(|problem| node.invalid(problem))
    }

    fn url(&self, node: &Node<'_>) -> Result<String, Invalid> {
        let text = self.text(node)?;
        match crate::base::outbound::url(&text) {
            Err(expected) => Err(node.invalid(format_args!("{expected}, such as http://127.0.0.1:3001/mcp"))),
            Ok(url) if !url.username().is_empty() || url.password().is_some() => {
                Err(node.invalid("expected a URL without a user or password; put credentials under `headers`"))
            }
            Ok(_) => Ok(text),
        }
    }
}

fn is_in_the_clear(url: &str) -> bool {
    crate::base::outbound::url(url).is_ok_and(|url| url.scheme() == "http" && !crate::base::network::is_loopback(&url))
}
