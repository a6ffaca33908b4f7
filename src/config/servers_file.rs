//! The settings in `sluice.yaml`: those of `tyk.conf`, with safe defaults, and read strictly.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::placeholders::{self, Environment};
use super::{Config, GUARDS, HARMLESS, env};
use crate::base::document::{self, Diagnostic, Diagnostics, Invalid, Node, Yaml};

/// What a reload reads again. All else in the file is a setting.
const SECTIONS: [&str; 3] = ["servers", "roles", "login"];

/// Where a configuration came from, if that is a `sluice.yaml`.
#[derive(Clone)]
pub struct ServersFile {
    pub path: PathBuf,
    pub environment: Environment,
    /// For a command that needs only the roles, in a shell that lacks the servers' secrets.
    pub skips_broken_servers: bool,
    /// As they were written when the process started.
    settings: Value,
}

/// The environment holds secrets.
impl std::fmt::Debug for ServersFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.fmt(f)
    }
}

impl ServersFile {
    pub fn is_named(file: &Path) -> bool {
        file.extension().is_some_and(|extension| extension == "yaml" || extension == "yml")
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// The settings that `yaml` has otherwise than the running process.
    pub fn changed_settings(&self, yaml: &Yaml) -> Vec<Invalid> {
        let names = [&self.settings, &yaml.root].into_iter().filter_map(Value::as_object).flat_map(|all| all.keys());
        let names: std::collections::BTreeSet<_> = names.filter(|name| !SECTIONS.contains(&name.as_str())).collect();
        let changed = names.into_iter().filter(|name| self.settings.get(name) != yaml.root.get(name));
        let problem =
            "a reload changes only servers, roles and login; for this setting, send the gateway SIGHUP or restart it";
        changed.map(|name| Invalid::new(name, problem)).collect()
    }

    pub fn check_names(&self, root: &Node<'_>) -> Result<(), Invalid> {
        let settings = Config::setting_names();
        root.expect_fields(&settings.iter().map(String::as_str).chain(SECTIONS).collect::<Vec<_>>())
    }
}

impl Config {
    pub(super) fn load_yaml(
        file: &Path,
        environment: &Environment,
        diagnostics: &mut Diagnostics,
    ) -> Result<Self, Diagnostic> {
        let yaml = Yaml::load(file)?;
        let source = ServersFile {
            path: file.to_owned(),
            environment: environment.clone(),
            skips_broken_servers: false,
            settings: yaml.root.clone(),
        };
        let (config, ignored) = Self::from_yaml(&yaml, source).map_err(|invalid| yaml.locate(invalid))?;
        diagnostics.warn_all(file, ignored);
        Ok(config)
    }

    fn from_yaml(yaml: &Yaml, source: ServersFile) -> Result<(Self, Vec<Invalid>), Invalid> {
        let root = Node::root(yaml);
        source.check_names(&root)?;
        let shape = document::write(&Self::default());
        let mut settings = safe_defaults();
        for (name, node) in root.entries()?.into_iter().filter(|(name, _)| !SECTIONS.contains(name)) {
            lay_over(&mut settings[name], filled_in(&node, &shape[name], &source.environment)?);
        }
        let (_, unread) = document::read_noting::<Self>(&settings)?;
        unread.refuse_all(GUARDS, HARMLESS)?;

        // A folder called `apps` beside the file is likely to be somebody else's.
        let state_path = settings["state_path"].as_str().map_or(source.folder(), Path::new).to_owned();
        if settings["app_path"].is_null() {
            settings["app_path"] = state_path.join("sluice.apps").to_string_lossy().into();
        }
        if settings["policies"].is_null() {
            settings["policies"] = json!({ "policy_path": state_path.join("sluice.policies").to_string_lossy() });
        }
        let (config, ignored) = Self::from_document(settings, source.folder(), &source.environment)?;
        Ok((Self { servers_file: Some(source), ..config }, ignored))
    }

    /// The name of every setting at the top of a file.
    pub fn setting_names() -> Vec<String> {
        let shape = document::write(&Self::default());
        let own = shape.as_object().into_iter().flat_map(|settings| settings.keys().cloned());
        own.chain(HARMLESS.iter().filter(|name| !name.contains('.')).map(|name| (*name).to_owned())).collect()
    }
}

fn safe_defaults() -> Value {
    json!({
        "listen_address": "127.0.0.1",
        "control_listen_address": "127.0.0.1",
        "control_api_port": 9696,
        "hash_keys": true,
        "hash_key_function": "sha256",
        "enable_hashed_keys_listing": true,
        "http_server_options": {
            "enable_strict_routes": true, "enable_path_prefix_matching": true, "enable_path_suffix_matching": true,
        },
    })
}

/// With the variables filled in. `shape` is the setting's default, which tells text from a number.
fn filled_in(node: &Node<'_>, shape: &Value, environment: &Environment) -> Result<Value, Invalid> {
    match node.value {
        Value::Object(_) => {
            let member =
                |(name, node): (&str, Node<'_>)| Ok((name.to_owned(), filled_in(&node, &shape[name], environment)?));
            node.entries()?.into_iter().map(member).collect()
        }
        Value::Array(_) => node.items()?.iter().map(|item| filled_in(item, &Value::Null, environment)).collect(),
        Value::String(text) => {
            let text = placeholders::expand(text, environment).map_err(|problem| node.invalid(problem))?;
            if shape.is_number() || shape.is_boolean() {
                return env::parse(&text, shape).map_err(|problem| node.invalid(problem));
            }
            Ok(text.into())
        }
        Value::Number(_) if shape.is_string() => Ok(node.text()?.into()),
        other => Ok(other.clone()),
    }
}

/// A setting that is left empty keeps its default.
fn lay_over(default: &mut Value, given: Value) {
    match given {
        Value::Null => {}
        Value::Object(members) if default.is_object() => {
            for (name, value) in members {
                lay_over(&mut default[name], value);
            }
        }
        given => *default = given,
    }
}
