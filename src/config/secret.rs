//! Secrets in the configuration, and the one that Sluice makes when none is given.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::{fmt, fs, io};

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::Config;
use crate::base::document::{self, Diagnostic, Invalid};
use crate::base::hash;

/// Text that stays out of logs and is compared in constant time.
#[derive(Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Secret(Box<str>);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// An empty secret matches nothing. Comparing digests hides the length too.
    pub fn matches(&self, offered: &[u8]) -> bool {
        !self.is_empty() && bool::from(hash::sha256(self.0.as_bytes()).ct_eq(&hash::sha256(offered)))
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(…)")
    }
}

impl Config {
    /// Follows `env://` and `secrets://` references. Taken as text, a reference would be a guessable secret.
    pub(super) fn resolve_secrets(&mut self, environment: &BTreeMap<String, String>) -> Result<(), Invalid> {
        for (field, secret) in [
            ("secret", &mut self.secret),
            ("node_secret", &mut self.node_secret),
            ("security.private_certificate_encoding_secret", &mut self.security.private_certificate_encoding_secret),
            ("storage.password", &mut self.storage.password),
            ("storage.sentinel_password", &mut self.storage.sentinel_password),
        ] {
            let found = match secret.0.split_once("://") {
                Some(("env", name)) => {
                    environment.get(&format!("TYK_SECRET_{}", name.to_uppercase())).cloned().map(Secret::from)
                }
                Some(("secrets", name)) => self.secrets.get(name).cloned(),
                Some(("vault" | "consul" | "file", _)) => {
                    return Err(Invalid::new(
                        field,
                        "expected the secret itself, or an env:// or secrets:// reference",
                    ));
                }
                _ => continue,
            };
            *secret = found.ok_or_else(|| Invalid::new(field, "the secret that this refers to is not set"))?;
        }
        Ok(())
    }

    /// With no `secret` configured, takes the one in the state folder, making it first if need be.
    /// Returns that file.
    pub fn ensure_secret(&mut self) -> Result<Option<PathBuf>, Diagnostic> {
        if !self.secret.is_empty() {
            return Ok(None);
        }
        let file = self.state_path.join("sluice.secret");
        let _lock = document::FolderLock::acquire([self.state_path.as_path()]);
        let stored = match fs::read_to_string(&file) {
            Ok(text) if !text.trim().is_empty() => Ok(text.trim().to_owned()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => {
                let fresh = hash::random_id() + &hash::random_id();
                document::replace_file(&file, format!("{fresh}\n").as_bytes(), 0o600).map(|()| fresh)
            }
        };
        let stored = stored.map_err(|error| Diagnostic::new(&file, format!("cannot keep the secret here: {error}")))?;
        self.secret = stored.into();
        self.secret_file = Some(file.clone());
        Ok(Some(file))
    }
}
