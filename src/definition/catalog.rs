//! All the definitions that are live, as one reload found them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;

use super::folder::{self, Files};
use super::routes::{Routed, Routes};
use super::{Api, Definition};
use crate::base::document::{self, Diagnostic, Diagnostics, Invalid};
use crate::config::Config;
use crate::identity::auth::CredentialNames;

#[derive(Debug, Default)]
pub struct Catalog {
    by_id: BTreeMap<String, Loaded>,
    routes: Routes,
    /// Of all APIs together, since a request may loop to any of them.
    credential_names: CredentialNames,
}

#[derive(Debug, Clone)]
struct Loaded {
    definition: Arc<Definition>,
    /// `None` for a server of `sluice.yaml`.
    files: Option<Files>,
    digest: [[u8; 32]; 2],
}

impl Catalog {
    /// Reads `app_path` anew. Unchanged definitions are taken over with their state, and so is the last good
    /// version of a broken one.
    pub fn reload(&self, servers: &[Arc<Definition>], config: &Config, diagnostics: &mut Diagnostics) -> Self {
        let previous: HashMap<&Path, &Loaded> =
            self.by_id.values().filter_map(|loaded| Some((&*loaded.files.as_ref()?.main, loaded))).collect();
        let loaded: Vec<Loaded> = match folder::list(&config.app_path) {
            Ok(all) => all
                .into_iter()
                .filter_map(|files| load(previous.get(&*files.main).copied(), files, config, diagnostics))
                .collect(),
            Err(error) => {
                diagnostics.error(&config.app_path, format!("cannot read the folder: {error}"));
                self.by_id.values().filter(|loaded| loaded.files.is_some()).cloned().collect()
            }
        };
        diagnostics.warn_of_skipped_files(&config.app_path);
        let mut catalog = Self::default();
        let declared = |definition: &Arc<Definition>| Loaded {
            definition: definition.clone(),
            files: None,
            digest: Default::default(),
        };
        for loaded in servers.iter().map(declared).chain(loaded) {
            if let Err(invalid) = catalog.add(&loaded, config) {
                diagnostics.error(loaded.files.as_ref().map_or(&config.app_path, |files| files.principal()), invalid);
            }
        }
        catalog
    }

    fn add(&mut self, loaded: &Loaded, config: &Config) -> Result<(), Invalid> {
        let api = &loaded.definition.api;
        if let Some(other) = self.by_id.get(&api.id) {
            let holder =
                other.files.as_ref().map_or("a server of sluice.yaml".into(), |files| files.main.to_string_lossy());
            return Err(Invalid::new("api_id", format_args!("{holder} has the same id")));
        }
        // Listed even if it loses its route, so that it can be read, mended and deleted.
        self.by_id.insert(api.id.clone(), loaded.clone());
        api.authentication.add_credentials_to(&mut self.credential_names);
        if api.is_active && !api.is_internal {
            let added = self.routes.add(api, config.http_server_options.enable_strict_routes);
            added.map_err(|other| {
                Invalid::new("proxy.listen_path", format_args!("the API {} already listens here", other.id))
            })?;
        }
        Ok(())
    }

    pub fn route(&self, host: &str, path: &str) -> Option<Routed<'_>> {
        self.routes.find(host, path)
    }

    pub fn credential_names(&self) -> &CredentialNames {
        &self.credential_names
    }

    pub fn definition(&self, id: &str) -> Option<&Arc<Definition>> {
        self.by_id.get(id).map(|loaded| &loaded.definition)
    }

    pub fn api(&self, id: &str) -> Option<&Arc<Api>> {
        self.definition(id).map(|definition| &definition.api)
    }

    /// The active API that a `tyk://` URL names, by its id or by its name with `-` for other signs.
    pub fn loop_target(&self, name: &str) -> Option<&Arc<Api>> {
        let plain = |name: &str| {
            name.split(|c: char| !c.is_alphanumeric())
                .filter(|word| !word.is_empty())
                .collect::<Vec<_>>()
                .join("-")
                .to_lowercase()
        };
        let by_name = || {
            self.apis()
                .find(|api| plain(api.name.split('#').next().unwrap_or_default()) == plain(name) && !name.is_empty())
        };
        self.api(name).or_else(by_name).filter(|api| api.is_active)
    }

    pub fn files(&self, id: &str) -> Option<&Files> {
        self.by_id.get(id)?.files.as_ref()
    }

    pub fn all_files(&self) -> impl Iterator<Item = &Path> {
        self.by_id.values().flat_map(|loaded| &loaded.files).flat_map(|files| [&files.main, files.principal()])
    }

    /// Fails for an id that only an edit of `sluice.yaml` can change.
    pub fn check_editable(&self, id: &str) -> std::io::Result<()> {
        if self.api(id).is_some_and(|api| api.server.is_some()) {
            return Err(std::io::Error::new(
                std::io::ErrorKind::AlreadyExists,
                format!("{id} is a server of sluice.yaml"),
            ));
        }
        Ok(())
    }

    pub fn definitions(&self) -> impl ExactSizeIterator<Item = &Arc<Definition>> {
        self.by_id.values().map(|loaded| &loaded.definition)
    }

    pub fn apis(&self) -> impl Iterator<Item = &Arc<Api>> {
        self.definitions().map(|definition| &definition.api)
    }
}

fn load(previous: Option<&Loaded>, files: Files, config: &Config, diagnostics: &mut Diagnostics) -> Option<Loaded> {
    let mut fresh = || -> Result<Loaded, Diagnostic> {
        let contents = files.read()?;
        let digest = contents.digest();
        let has_scripts =
            |api: &Api| !document::is_default(&config.middleware_path) && config.middleware_path.join(&api.id).exists();
        let stands_alone = |api: &Api| !api.has_includes && !has_scripts(api);
        if let Some(unchanged) =
            previous.filter(|previous| previous.digest == digest && stands_alone(&previous.definition.api))
        {
            return Ok(unchanged.clone());
        }
        let definition = files.compile(&contents, config)?;
        diagnostics.warn_all(files.principal(), definition.warnings.clone());
        if !definition.api.is_active {
            diagnostics.warn(files.principal(), "active", "the API is not active, and is not served");
        }
        Ok(Loaded { definition: Arc::new(definition), files: Some(files.clone()), digest })
    };
    fresh().map(Some).unwrap_or_else(|diagnostic| {
        // The last good version lacks the guard that was just asked for.
        let fallback = previous.filter(|_| !diagnostic.invalid.is_in_guard).cloned();
        diagnostics.errors.push(diagnostic);
        fallback
    })
}
