//! Classic, OAS and MCP documents and the servers of `sluice.yaml`, each compiled into one [`Api`], and the table that routes to them.

mod api;
mod catalog;
mod changes;
mod checks;
mod classic;
pub mod declared;
pub mod folder;
mod hooks;
mod oas;
mod paths;
mod primitives;
mod routes;
mod selector;
mod slips;
mod support;
mod version;

use std::sync::Arc;

use serde_json::Value;
use serde_json::value::RawValue;

use crate::base::document::{self, Invalid};
use crate::config::{Config, Includes, Resolved};

pub use api::Api;
pub use catalog::Catalog;
pub use changes::MessageChanges;
pub use hooks::Use;
pub use oas::{EXTENSION, import};
pub use primitives::McpApi;
pub use routes::Routed;
pub use version::{Version, VersionChoice, VersionEntry};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Classic,
    Oas,
    Mcp,
}

/// A definition's documents, kept whole, with what they compile to.
#[derive(Debug)]
pub struct Definition {
    pub format: Format,
    pub api: Arc<Api>,
    /// For an OAS or MCP definition, its translation.
    classic: Box<RawValue>,
    oas: Option<Box<RawValue>>,
    /// The settings that Sluice ignores, and those that probably do not do what was meant.
    pub warnings: Vec<Invalid>,
}

impl Definition {
    pub fn compile(document: &Value, format: Format, purpose: Use, config: &Config) -> Result<Self, Invalid> {
        if format == Format::Classic {
            let (api, warnings) = Self::compile_classic(document, &classic::OasOnly::default(), purpose, config)?;
            if api.mcp.is_some() || api.is_oas {
                return Err(
                    "expected the OAS document that holds this definition's rules, in a -oas.json or -mcp.json file"
                        .into(),
                );
            }
            return Ok(Self { format, api, classic: compact(document), oas: None, warnings });
        }
        let mut translation = oas::translate(document, format)?;
        translation.oas_only.resolve(&Includes::new(config))?;
        let compiled = Self::compile_classic(&translation.classic, &translation.oas_only, purpose, config);
        let (api, of_classic) = compiled.map_err(|invalid| translation.trace(invalid))?;
        let mut warnings: Vec<_> = of_classic.into_iter().map(|warning| translation.trace(warning)).collect();
        warnings.extend(translation.warnings);
        Ok(Self { format, api, classic: compact(&translation.classic), oas: Some(compact(document)), warnings })
    }

    fn compile_classic(
        document: &Value,
        oas_only: &classic::OasOnly,
        purpose: Use,
        config: &Config,
    ) -> Result<(Arc<Api>, Vec<Invalid>), Invalid> {
        let includes = Includes::new(config);
        let resolved = Resolved::new(document, &includes)?;
        let conceal = |invalid| resolved.conceal(invalid);
        let (classic, mut warnings) = classic::ClassicSections::read(&resolved.document).map_err(conceal)?;
        let api = Api::compile(&classic, oas_only, purpose, &includes).map_err(conceal)?;
        warnings.extend(includes.take_warnings());
        warnings.extend(slips::find(&resolved.document, &classic, &api));
        Ok((Arc::new(api), warnings.into_iter().map(conceal).collect()))
    }

    pub fn classic(&self) -> Value {
        expand(&self.classic)
    }

    pub fn oas(&self) -> Option<Value> {
        self.oas.as_deref().map(expand)
    }
}

/// A thousand definitions take a tenth of the memory as text that they would as trees.
fn compact(document: &Value) -> Box<RawValue> {
    serde_json::value::to_raw_value(document).unwrap_or_default()
}

fn expand(text: &RawValue) -> Value {
    document::parse(text.get().as_bytes()).unwrap_or_default()
}
