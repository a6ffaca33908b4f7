//! Finds out where a definition's hooks come from: from its own `custom_middleware`, or from its bundle's.

use serde_json::Map;

use super::classic::Classic;
use super::support;
use crate::base::document::{self, AtField, Invalid};
use crate::base::hash;
use crate::config::Includes;
use crate::plugin::Bundle;
use crate::plugin::hook::HookApi;
use crate::traffic::hooks::{Authenticator, HookLoader, Hooks, MiddlewareSettings};

const BUNDLE: &str = "custom_middleware_bundle";

/// Whether a definition is compiled to be served, or only to be saved. Its bundle need not exist until it is served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Serve,
    Save,
}

pub enum HookSource {
    Definition,
    Bundle(Bundle, Box<MiddlewareSettings>),
    UnreadBundle(Box<MiddlewareSettings>),
}

impl HookSource {
    pub fn find(classic: &Classic, purpose: Use, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let name = &classic.custom_middleware_bundle;
        if name.is_empty() || classic.custom_middleware_bundle_disabled {
            return Ok(Self::Definition);
        }
        if purpose == Use::Save {
            return Ok(Self::UnreadBundle(Box::default()));
        }
        includes.note_read_file();
        let read = |bundle: Bundle| {
            let (settings, unread) = document::read_noting(&bundle.custom_middleware)?;
            for warning in unread.warnings(support::CLASSIC_HARMLESS) {
                includes.warn(BUNDLE, format_args!("{name}: {warning}"));
            }
            Ok(Self::Bundle(bundle, Box::new(settings)))
        };
        Bundle::load(name, includes.config).and_then(read).map_err(|invalid| in_bundle(name, &invalid))
    }

    pub fn loader<'a>(&'a self, classic: &'a Classic, includes: &'a Includes<'a>) -> HookLoader<'a> {
        let (settings, bundle) = match self {
            Self::Definition => (&classic.custom_middleware, None),
            Self::Bundle(bundle, settings) => (&**settings, Some(bundle)),
            Self::UnreadBundle(none) => (&**none, None),
        };
        let api = HookApi {
            id: classic.api_id.clone(),
            org_id: classic.org_id.clone(),
            config_data: if classic.config_data_disabled { Map::new() } else { classic.config_data.clone() },
            bundle_hash: hash::md5(&classic.custom_middleware_bundle),
        };
        let versions = classic.version_data.versions.values();
        let endpoints = versions.flat_map(|version| &version.extended_paths.virtual_endpoints).collect();
        HookLoader::new(api, settings, bundle, endpoints, includes)
    }

    pub fn hooks(&self, classic: &Classic, loader: &HookLoader<'_>, by: Authenticator) -> Result<Hooks, Invalid> {
        match self {
            Self::Definition => loader.hooks(by).at("custom_middleware"),
            Self::Bundle(..) => {
                loader.hooks(by).map_err(|invalid| in_bundle(&classic.custom_middleware_bundle, &invalid))
            }
            Self::UnreadBundle(_) => Ok(Hooks::default()),
        }
    }
}

fn in_bundle(name: &str, invalid: &Invalid) -> Invalid {
    Invalid::new(BUNDLE, format_args!("{name}: {invalid}")).in_guard()
}
