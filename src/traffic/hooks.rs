//! An API's hooks and virtual endpoints: where a definition or its bundle names them, and how they are loaded.

mod id_extractor;
mod request;

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::endpoint_row;
use crate::base::document::{self, AtField, Invalid};
use crate::config::Includes;
use crate::plugin::hook::{Hook, HookApi, Runner};
use crate::plugin::{Bundle, EntryPoint, Language, Program};
pub use id_extractor::IdExtractor;
use id_extractor::IdExtractorSettings;

endpoint_row!(VirtualRow {
    response_function_name: String,
    function_source_type: String,
    function_source_uri: String,
    use_session: bool,
    proxy_on_error: bool,
});

/// A definition's `custom_middleware`, or its bundle's.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct MiddlewareSettings {
    driver: String,
    pre: Vec<Named>,
    auth_check: Named,
    post_key_auth: Vec<Named>,
    post: Vec<Named>,
    response: Vec<Named>,
    id_extractor: IdExtractorSettings,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Named {
    disabled: bool,
    name: String,
    path: PathBuf,
    require_session: bool,
    raw_body_only: bool,
}

#[derive(Debug, Default)]
pub struct Hooks {
    pub pre: Vec<Hook>,
    pub auth: Option<Box<AuthCheck>>,
    pub post_auth: Vec<Hook>,
    pub post: Vec<Hook>,
    pub response: Vec<Hook>,
}

#[derive(Debug)]
pub struct AuthCheck {
    pub hook: Hook,
    pub id_extractor: Option<IdExtractor>,
}

#[derive(Debug)]
pub struct VirtualEndpoint {
    pub hook: Hook,
    /// Whether a failure leaves the request to the upstream.
    pub yields_on_error: bool,
}

/// Who asks who the caller is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Authenticator {
    Nobody,
    Gateway,
    Hook,
}

/// Loads all the hooks of one API, whose scripts share a scope.
pub struct HookLoader<'a> {
    pub includes: &'a Includes<'a>,
    api: Arc<HookApi>,
    settings: &'a MiddlewareSettings,
    bundle: Option<&'a Bundle>,
    endpoints: Vec<&'a VirtualRow>,
    scope: OnceCell<Vec<Arc<str>>>,
}

impl Hooks {
    pub fn is_empty(&self) -> bool {
        self.auth.is_none() && [&self.pre, &self.post_auth, &self.post].iter().all(|hooks| hooks.is_empty())
    }
}

impl Named {
    fn is_on(&self) -> bool {
        let is_blank = self.name.is_empty() && document::is_default(&self.path);
        !self.disabled && !is_blank
    }
}

impl<'a> HookLoader<'a> {
    pub fn new(
        api: HookApi,
        settings: &'a MiddlewareSettings,
        bundle: Option<&'a Bundle>,
        endpoints: Vec<&'a VirtualRow>,
        includes: &'a Includes<'a>,
    ) -> Self {
        Self { includes, api: Arc::new(api), settings, bundle, endpoints, scope: OnceCell::new() }
    }

    /// Takes the hooks that are listed, and the scripts in the API's folders under `middleware_path`.
    pub fn hooks(&self, authenticator: Authenticator) -> Result<Hooks, Invalid> {
        let settings = self.settings;
        let mut hooks = Hooks {
            pre: self.stage(&settings.pre, "pre").at("pre")?,
            auth: self.auth_check(authenticator)?,
            post_auth: self.stage(&settings.post_key_auth, "post_auth").at("post_key_auth")?,
            post: self.stage(&settings.post, "post").at("post")?,
            response: self.listed(&settings.response).at("response")?,
        };
        let is_grpc = |hook: &Hook| matches!(hook.runner, Runner::Grpc { .. });
        if !hooks.response.iter().all(is_grpc) {
            return Err(
                Invalid::new("response", "a response hook cannot be JavaScript; use the driver grpc").in_guard()
            );
        }
        if authenticator == Authenticator::Nobody && hooks.post_auth.iter().any(is_grpc) {
            self.includes
                .warn("custom_middleware.post_key_auth", "this never runs on a keyless API; list it under post");
            hooks.post_auth.retain(|hook| !is_grpc(hook));
        }
        Ok(hooks)
    }

    pub fn endpoint(&self, row: &VirtualRow) -> Result<VirtualEndpoint, Invalid> {
        let source = self.includes.source(&row.function_source_type, &row.function_source_uri);
        let runner = source.and_then(|source| self.script(EntryPoint::Endpoint, &row.response_function_name, &source));
        let hook = self.hook(runner.at("function_source_uri")?, row.use_session);
        Ok(VirtualEndpoint { hook, yields_on_error: row.proxy_on_error })
    }

    /// Without a `path`, it is a function of the plugin server.
    pub fn event_handler(&self, name: &str, path: Option<&Path>) -> Result<Hook, Invalid> {
        let runner = match path {
            // The definition names its handlers, so they need not be in its bundle.
            Some(path) if self.read(path).is_err() => {
                self.script(EntryPoint::Event, name, &self.includes.file(path).at("path")?).at("path")?
            }
            Some(path) => self.script_in(EntryPoint::Event, name, path)?,
            None => self.remote(name, false)?,
        };
        Ok(self.hook(runner, false))
    }

    pub fn has_grpc_driver(&self) -> bool {
        self.settings.driver == "grpc"
    }

    fn auth_check(&self, authenticator: Authenticator) -> Result<Option<Box<AuthCheck>>, Invalid> {
        let listed = std::slice::from_ref(&self.settings.auth_check);
        if authenticator != Authenticator::Hook {
            if listed[0].is_on() || !self.in_folder("auth").is_empty() {
                let problem = "this never runs without custom_plugin_auth_enabled, nor on a keyless API";
                self.includes.warn("custom_middleware.auth_check", problem);
            }
            return Ok(None);
        }
        let found = self.stage(listed, "auth").map_err(|invalid| Invalid { field: String::new(), ..invalid });
        let only = found
            .and_then(|found| <[Hook; 1]>::try_from(found).map_err(|_| "expected one hook that authenticates".into()));
        let [hook] = only.map_err(Invalid::in_guard).at("auth_check")?;
        let id_extractor = IdExtractor::compile(&self.settings.id_extractor).at("id_extractor")?;
        Ok(Some(Box::new(AuthCheck { hook, id_extractor })))
    }

    fn stage(&self, listed: &[Named], folder: &str) -> Result<Vec<Hook>, Invalid> {
        let mut hooks = self.listed(listed)?;
        for named in self.in_folder(folder) {
            let runner = self.script_in(EntryPoint::Request, &named.name, &named.path)?;
            hooks.push(self.hook(runner, named.require_session));
        }
        Ok(hooks)
    }

    fn listed(&self, listed: &[Named]) -> Result<Vec<Hook>, Invalid> {
        let hooks = document::each(listed, |named| named.is_on().then(|| self.by_driver(named)).transpose())?;
        Ok(hooks.into_iter().flatten().collect())
    }

    fn by_driver(&self, named: &Named) -> Result<Hook, Invalid> {
        match self.settings.driver.as_str() {
            "" | "otto" | "javascript" | "goja" => {
                Ok(self.hook(self.script_in(EntryPoint::Request, &named.name, &named.path)?, named.require_session))
            }
            "grpc" => Ok(self.hook(self.remote(&named.name, named.raw_body_only)?, true)),
            driver => {
                let problem = format!(
                    "Sluice cannot run the driver {driver:?}; serve the plugin over gRPC, with the driver \"grpc\""
                );
                Err(Invalid::from(problem).in_guard())
            }
        }
    }

    fn hook(&self, runner: Runner, sees_session: bool) -> Hook {
        Hook { api: self.api.clone(), runner, sees_session }
    }

    fn remote(&self, name: &str, is_raw_only: bool) -> Result<Runner, Invalid> {
        if !self.includes.config.coprocess_options.has_server() {
            let problem =
                "expected enable_coprocess and coprocess_grpc_server in the configuration's coprocess_options";
            return Err(Invalid::from(problem).in_guard());
        }
        Ok(Runner::Grpc { name: name.to_owned(), is_raw_only })
    }

    fn script_in(&self, entry: EntryPoint, name: &str, path: &Path) -> Result<Runner, Invalid> {
        let runner = self.script(entry, name, &self.read(path).at("path")?);
        runner.map_err(|invalid| Invalid::new("path", format_args!("{}: {invalid}", path.display())))
    }

    fn script(&self, entry: EntryPoint, name: &str, source: &str) -> Result<Runner, Invalid> {
        if !self.includes.config.enable_jsvm {
            return Err("expected enable_jsvm in the configuration".into());
        }
        let scope = self.scope.get_or_init(|| self.all_sources());
        let program = Program::compile_beside(Language::JavaScript(entry, name.to_owned()), source, scope)?;
        if program.is_alone() && scope.iter().any(|other| **other != *source) {
            let problem = "cannot use what the API's other scripts define; two may declare one name with let or const";
            self.includes.warn("custom_middleware", format_args!("{name} {problem}"));
        }
        Ok(Runner::JavaScript(program))
    }

    fn read(&self, path: &Path) -> Result<String, Invalid> {
        self.bundle.map_or_else(|| self.includes.file(path), |bundle| bundle.file(path))
    }

    /// One that cannot be read is reported where it is loaded for its own sake.
    fn all_sources(&self) -> Vec<Arc<str>> {
        let MiddlewareSettings { pre, auth_check, post_key_auth, post, .. } = self.settings;
        let listed = pre.iter().chain([auth_check]).chain(post_key_auth).chain(post).cloned();
        let named =
            listed.chain(["pre", "auth", "post_auth", "post"].into_iter().flat_map(|folder| self.in_folder(folder)));
        let files = named.filter(Named::is_on).filter_map(|named| self.read(&named.path).ok());
        let endpoints = self.endpoints.iter().filter(|row| !row.disabled);
        let endpoints =
            endpoints.filter_map(|row| self.includes.source(&row.function_source_type, &row.function_source_uri).ok());
        let mut sources = Vec::new();
        for source in self.library().into_iter().chain(files).chain(endpoints).map(Arc::from) {
            if !sources.contains(&source) {
                sources.push(source);
            }
        }
        sources
    }

    fn library(&self) -> Option<String> {
        let path = &self.includes.config.tyk_js_path;
        // Tyk's sample configurations name a file that it no longer ships.
        if document::is_default(path) || (path.ends_with("tyk.js") && self.includes.locate(path).is_none()) {
            return None;
        }
        let check = |source: String| {
            Program::compile(Language::JavaScript(EntryPoint::Library, "TykJS".to_owned()), &source).map(|_| source)
        };
        let library = self.includes.file(path).and_then(check);
        library
            .inspect_err(|invalid| self.includes.warn("", format_args!("scripts run without tyk_js_path: {invalid}")))
            .ok()
    }

    fn in_folder(&self, folder: &str) -> Vec<Named> {
        let root = &self.includes.config.middleware_path;
        if document::is_default(root) || self.bundle.is_some() {
            return Vec::new();
        }
        let entries = std::fs::read_dir(root.join(&self.api.id).join(folder)).into_iter().flatten().flatten();
        let mut files: Vec<_> = entries.map(|entry| entry.path()).collect();
        files.retain(|file| file.extension().is_some_and(|extension| extension == "js"));
        files.sort();
        let named = |path: PathBuf| {
            let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            Named { require_session: name.ends_with("_with_session"), name, path, ..Named::default() }
        };
        files.into_iter().map(named).collect()
    }
}
