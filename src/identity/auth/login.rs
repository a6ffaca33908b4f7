//! The `login` of `sluice.yaml`: an issuer whose tokens are accepted beside keys.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::base::document;

#[derive(Debug, Clone, Default)]
pub struct Login {
    pub issuer: String,
    /// A token must be meant for one of these.
    pub audiences: Vec<String>,
    pub roles_claim: String,
    /// Whatever else the claim names is passed over, since a directory has many groups.
    pub roles: BTreeSet<String>,
}

impl Login {
    /// The claim is one name or a list of them. Only scopes have spaces between them, since a group's name may hold one.
    pub fn roles_in(&self, claims: &Value) -> Vec<String> {
        let claimed: Vec<_> = match document::find(claims, &self.roles_claim) {
            Some(Value::Array(names)) => names.iter().filter_map(Value::as_str).collect(),
            Some(Value::String(names)) if matches!(&*self.roles_claim, "scope" | "scp") => names.split(' ').collect(),
            Some(Value::String(name)) => vec![name],
            _ => Vec::new(),
        };
        self.roles.iter().filter(|role| claimed.contains(&role.as_str())).cloned().collect()
    }
}

/// No key that Sluice makes has a dot in it.
pub fn is_jwt(credential: &str) -> bool {
    credential.starts_with("ey") && credential.matches('.').count() == 2
}
