//! Who a token's claims say that the caller is, and which policies they earn.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;

use super::claims::texts;
use super::keys::Signer;
use crate::access::Subject;
use crate::base::{document, hash};
use crate::identity::auth::{AuthContext, Login, Settings};
use crate::refusal::Denial;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Scopes {
    jwt: ScopeSettings,
    oidc: ScopeSettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct ScopeSettings {
    scope_claim_name: String,
    scope_to_policy: BTreeMap<String, String>,
}

impl Scopes {
    pub fn mapped(&self) -> impl Iterator<Item = &String> {
        self.jwt.scope_to_policy.keys().chain(self.oidc.scope_to_policy.keys())
    }
}

#[derive(Debug, Default)]
pub struct Subjects {
    name_claims: Vec<String>,
    policy_claims: Vec<String>,
    client_claim: String,
    scope_claims: Vec<String>,
    by_scope: BTreeMap<String, String>,
    default_policies: Vec<String>,
    login: Option<Login>,
}

fn named<'a>(names: impl IntoIterator<Item = &'a String>) -> Vec<String> {
    names.into_iter().filter(|name| !name.is_empty()).cloned().collect()
}

impl Subjects {
    pub fn for_jwt(settings: &Settings) -> Self {
        let rules = &settings.jwt_claim_rules;
        Self {
            name_claims: named(rules.subject_claims.iter().chain([&settings.jwt_identity_base_field])),
            policy_claims: named(rules.policy_claims.iter().chain([&settings.jwt_policy_field_name])),
            client_claim: settings.jwt_client_base_field.clone(),
            default_policies: settings.jwt_default_policies.clone(),
            ..Self::with_scopes(&settings.scopes.jwt, settings)
        }
    }

    pub fn for_login(login: &Login) -> Self {
        Self { login: Some(login.clone()), ..Self::default() }
    }

    pub fn for_openid(settings: &Settings) -> Self {
        Self::with_scopes(&settings.scopes.oidc, settings)
    }

    fn with_scopes(scopes: &ScopeSettings, settings: &Settings) -> Self {
        let claims = named(
            settings
                .jwt_claim_rules
                .scope_claims
                .iter()
                .chain([&scopes.scope_claim_name, &settings.jwt_scope_claim_name]),
        );
        let by_scope = if scopes.scope_to_policy.is_empty() {
            &settings.jwt_scope_to_policy_mapping
        } else {
            &scopes.scope_to_policy
        };
        Self {
            scope_claims: if claims.is_empty() { vec!["scope".to_owned()] } else { claims },
            by_scope: by_scope.clone(),
            ..Self::default()
        }
    }

    pub fn name<'a>(&self, claims: &'a Value) -> Option<&'a str> {
        let names = self.name_claims.iter().map(String::as_str).chain(["sub"]);
        names.filter_map(|name| document::find(claims, name)?.as_str()).find(|name| !name.is_empty())
    }

    /// The OAuth client whose policy applies, when the token names no policy itself.
    pub fn client<'a>(&self, claims: &'a Value) -> Option<&'a str> {
        claims[&self.client_claim]
            .as_str()
            .filter(|_| !self.client_claim.is_empty() && first(&self.policy_claims, claims).is_none())
    }

    /// The default policies apply only to a token that earns no other.
    pub fn subject(
        &self,
        claims: &Value,
        signer: &Signer,
        prefix: &str,
        given: Option<&String>,
        context: AuthContext<'_>,
    ) -> Result<Arc<Subject>, Denial> {
        let claimed = first(&self.policy_claims, claims).into_iter().flat_map(texts).chain(given.map(String::as_str));
        let scopes = first(&self.scope_claims, claims).into_iter().flat_map(texts).flat_map(str::split_whitespace);
        let mut policies = self.login.as_ref().map(|login| login.roles_in(claims)).unwrap_or_default();
        for id in claimed.chain(scopes.filter_map(|scope| Some(self.by_scope.get(scope)?.as_str()))) {
            if !id.is_empty() && !policies.iter().any(|known| known == id) {
                policies.push(id.to_owned());
            }
        }
        if policies.is_empty() {
            policies.clone_from(&self.default_policies);
        }
        // A session without policies would be a master key.
        if policies.is_empty() {
            return Err(match &self.login {
                Some(login) => Denial::NoRole(login.roles_claim.clone()),
                None if self.by_scope.is_empty() => Denial::JwtPolicy(" found"),
                None => Denial::JwtPolicy(" found in scope claim"),
            });
        }
        let name = self.name(claims).ok_or(Denial::Jwt)?;
        // A token can claim any issuer, so whose keys signed it counts too.
        let issuer = format!("{} {}", claims["iss"], signer.key_set_url());
        let hashed = format!("{prefix}{}", hash::md5(name));
        Ok(Arc::new(Subject::new(context.org_id, &hashed, name, &issuer, policies, context.config)))
    }
}

fn first<'a>(names: &[String], claims: &'a Value) -> Option<&'a Value> {
    names.iter().find_map(|name| document::find(claims, name).filter(|claim| texts(claim).any(|text| !text.is_empty())))
}
