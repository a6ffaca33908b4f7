//! The members of a classic definition that concern authentication.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Login;
use super::basic::BasicSettings;
use super::discovery::MetadataSettings;
use super::jwt::{ClaimRules, KeySetSettings, OpenIdSettings, Scopes};
use super::source::{self, SourceSettings};
use crate::base::document::Invalid;
use crate::traffic::hooks::Authenticator;

/// Each method's name in `auth_configs`, and in `base_identity_provided_by`, in the order in which they are tried.
const METHODS: [(&str, &str); 7] = [
    ("oauth", "oauth_key"),
    ("basic", "basic_auth_user"),
    ("hmac", "hmac_key"),
    ("jwt", "jwt_claim"),
    ("oidc", "oidc_user"),
    ("coprocess", "custom_auth"),
    ("authToken", "auth_token"),
];

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub name: String,
    use_keyless: bool,
    use_standard_auth: bool,
    pub use_oauth2: bool,
    auth: SourceSettings,
    auth_configs: BTreeMap<String, SourceSettings>,
    pub(super) strip_auth_data: bool,
    base_identity_provided_by: String,

    use_basic_auth: bool,
    pub(super) basic_auth: BasicSettings,

    enable_signature_checking: bool,
    pub(super) hmac_allowed_clock_skew: f64,
    pub(super) hmac_allowed_algorithms: Vec<String>,

    pub(super) use_mutual_tls_auth: bool,
    pub(super) client_certificates: Vec<String>,

    enable_jwt: bool,
    pub(super) jwt_signing_method: String,
    pub(super) jwt_source: String,
    pub(super) jwt_jwks_uris: Vec<KeySetSettings>,
    pub(super) jwt_identity_base_field: String,
    pub(super) jwt_client_base_field: String,
    pub(super) jwt_policy_field_name: String,
    pub(super) jwt_default_policies: Vec<String>,
    pub(super) jwt_issued_at_validation_skew: u32,
    pub(super) jwt_expires_at_validation_skew: u32,
    pub(super) jwt_not_before_validation_skew: u32,
    pub(super) jwt_skip_kid: bool,
    pub(super) jwt_scope_claim_name: String,
    pub(super) jwt_scope_to_policy_mapping: BTreeMap<String, String>,
    pub(super) scopes: Scopes,
    use_openid: bool,
    custom_plugin_auth_enabled: bool,
    /// The older name of the same switch.
    enable_coprocess_auth: bool,
    pub(super) openid_options: OpenIdSettings,

    // Tyk has the rest in OAS definitions only.
    pub(super) jwt_claim_rules: ClaimRules,
    pub(super) protected_resource_metadata: MetadataSettings,
    auth_alternatives: Vec<Vec<String>>,
    /// Only `sluice.yaml` has this.
    #[serde(skip)]
    pub login: Option<Login>,
}

impl Settings {
    /// An API that is not keyless and names no method takes tokens.
    pub(super) fn methods(&self) -> Vec<&'static str> {
        let others = self.switches_besides_tokens();
        let switches = others.into_iter().chain([self.use_standard_auth || !others.contains(&true)]);
        METHODS
            .iter()
            .zip(switches)
            .filter(|(_, is_on)| *is_on && !self.use_keyless)
            .map(|((name, _), _)| *name)
            .collect()
    }

    /// In the order of [`METHODS`].
    fn switches_besides_tokens(&self) -> [bool; 6] {
        let has_hook = self.custom_plugin_auth_enabled || self.enable_coprocess_auth;
        [
            self.use_oauth2,
            self.use_basic_auth,
            self.enable_signature_checking,
            self.enable_jwt,
            self.use_openid,
            has_hook,
        ]
    }

    pub fn authenticator(&self) -> Authenticator {
        match &self.methods()[..] {
            [] => Authenticator::Nobody,
            methods if methods.contains(&"coprocess") => Authenticator::Hook,
            _ => Authenticator::Gateway,
        }
    }

    pub fn is_keyless_despite_a_method(&self) -> bool {
        self.use_keyless && (self.use_standard_auth || self.switches_besides_tokens().contains(&true))
    }

    pub fn takes_any_audience(&self) -> bool {
        self.enable_jwt && !self.jwt_claim_rules.checks_audience()
    }

    /// The scopes that earn a token a policy.
    pub(super) fn mapped_scopes(&self) -> impl Iterator<Item = &String> {
        self.scopes.mapped().chain(self.jwt_scope_to_policy_mapping.keys())
    }

    /// With the field that it comes from.
    pub(super) fn source_of(&self, method: &str) -> (String, &SourceSettings) {
        match (self.auth_configs.get(method), method) {
            (Some(own), _) => (format!("auth_configs.{method}"), own),
            (None, "authToken" | "jwt" | "coprocess") => ("auth".to_owned(), &self.auth),
            (None, _) => (String::new(), &source::IN_AUTHORIZATION),
        }
    }

    /// As places in `methods`.
    pub(super) fn alternatives(&self, methods: &[&str]) -> Result<Vec<Vec<usize>>, Invalid> {
        let gives_identity =
            |index: &usize| METHODS.contains(&(methods[*index], self.base_identity_provided_by.as_str()));
        let indices = |names: &Vec<String>| {
            names.iter().map(|name| methods.iter().position(|method| method == name)).collect::<Option<Vec<_>>>()
        };
        let mut alternatives = match &self.auth_alternatives[..] {
            _ if methods.is_empty() => Vec::new(),
            [] => vec![(0..methods.len()).collect()],
            listed => listed
                .iter()
                .map(indices)
                .collect::<Option<_>>()
                .ok_or(Invalid::new("auth_alternatives", "expected methods that are switched on"))?,
        };
        for all in alternatives.iter_mut() {
            all.sort_by_key(|index| (gives_identity(index), *index));
        }
        Ok(alternatives)
    }
}
