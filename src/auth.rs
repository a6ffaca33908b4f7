//! A request becomes an identity.

mod source;

use std::collections::BTreeMap;

use crate::document::{AtField, Invalid};

pub use source::{Source, SourceSettings, without_bearer};

/// How an API's callers prove who they are.
#[derive(Debug)]
pub struct Authentication {
    /// `None` for a keyless API.
    pub token: Option<Source>,
    pub strips_credentials: bool,
}

impl Authentication {
    pub fn compile(
        is_keyless: bool,
        strips_credentials: bool,
        default: &SourceSettings,
        by_method: &BTreeMap<String, SourceSettings>,
    ) -> Result<Self, Invalid> {
        let token = match by_method.get("authToken") {
            Some(settings) => Source::compile(settings).at("auth_configs.authToken")?,
            None => Source::compile(default).at("auth")?,
        };
        Ok(Self { token: (!is_keyless).then_some(token), strips_credentials })
    }
}
