//! What a token says, and whether that is acceptable.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde_json::Value;

use crate::base::{clock, document};
use crate::identity::auth::{Login, Settings};
use crate::refusal::Denial;

/// A token taken apart. Nothing in it is to be believed yet.
pub struct Unverified<'a> {
    pub header: Value,
    pub claims: Value,
    pub signed: &'a str,
    pub signature: &'a str,
}

impl<'a> Unverified<'a> {
    pub fn parse(token: &'a str) -> Option<Self> {
        let object = |part| {
            let json = BASE64_URL_SAFE_NO_PAD.decode(part).ok()?;
            // Two subjects that differ only in half a surrogate pair would read as one.
            let is_exact = *document::without_lone_surrogates(&json) == json;
            document::parse_strictly(&json).ok().filter(|value| is_exact && value.is_object())
        };
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        // No extension is understood, so none may be critical.
        Some(Self {
            header: object(header).filter(|header| header.get("crit").is_none())?,
            claims: object(claims)?,
            signed,
            signature,
        })
    }

    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        texts(&self.claims["aud"])
    }
}

/// A claim that is a string or a list of them.
pub fn texts(claim: &Value) -> impl Iterator<Item = &str> {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice).iter().filter_map(Value::as_str)
}

#[derive(Debug, Clone, Copy)]
pub struct Skews([u32; 3]);

impl Skews {
    /// A fresh token must work although its issuer's clock is a little ahead.
    pub const FOR_LOGIN: Self = Self([0, 60, 60]);
    pub fn of(settings: &Settings) -> Self {
        Self([
            settings.jwt_expires_at_validation_skew,
            settings.jwt_not_before_validation_skew,
            settings.jwt_issued_at_validation_skew,
        ])
    }
}

/// Those of a token whose signature holds. The times include the allowed skew.
#[derive(Debug)]
pub struct Claims {
    pub all: Value,
    expires: f64,
    not_before: f64,
    issued: f64,
}

impl Claims {
    pub(super) fn new(all: Value, Skews([expires, not_before, issued]): Skews) -> Result<Self, Denial> {
        let time = |name, otherwise| all.get(name).map_or(Some(otherwise), Value::as_f64).ok_or(Denial::Jwt);
        Ok(Self {
            expires: time("exp", f64::INFINITY)? + f64::from(expires),
            not_before: time("nbf", 0.0)?.floor() - f64::from(not_before),
            issued: time("iat", 0.0)?.floor() - f64::from(issued),
            all,
        })
    }

    pub fn check_time(&self) -> Result<(), Denial> {
        let now = clock::since_epoch().as_secs_f64();
        let faults = [
            (now >= self.expires, "token has expired"),
            (now < self.not_before, "token is not valid yet"),
            (now < self.issued, "token used before issued"),
        ];
        faults
            .into_iter()
            .find(|(holds, _)| *holds)
            .map_or(Ok(()), |(_, fault)| Err(Denial::JwtClaims(fault.to_owned())))
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct ClaimRules {
    allowed_issuers: Vec<String>,
    allowed_audiences: Vec<String>,
    allowed_subjects: Vec<String>,
    requires_jti: bool,
    custom: BTreeMap<String, CustomRule>,
    // Of each of these lists, the first claim that a token has counts.
    pub subject_claims: Vec<String>,
    pub policy_claims: Vec<String>,
    pub scope_claims: Vec<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct CustomRule {
    #[serde(rename = "type")]
    test: Test,
    #[serde(default)]
    allowed_values: Vec<Value>,
    /// A failure is only logged.
    #[serde(default)]
    non_blocking: bool,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Test {
    Required,
    ExactMatch,
    Contains,
}

impl ClaimRules {
    pub fn for_login(login: &Login) -> Self {
        let required = CustomRule { test: Test::Required, allowed_values: Vec::new(), non_blocking: false };
        let issuer = login.issuer.trim_end_matches('/');
        Self {
            allowed_issuers: vec![issuer.to_owned(), format!("{issuer}/")],
            allowed_audiences: login.audiences.clone(),
            custom: [("exp".to_owned(), required)].into(),
            ..Self::default()
        }
    }
    pub fn checks_audience(&self) -> bool {
        let is_enforced = |rule: &CustomRule| !rule.non_blocking && !rule.allowed_values.is_empty();
        !self.allowed_audiences.is_empty() || self.custom.get("aud").is_some_and(is_enforced)
    }
    pub fn check(&self, claims: &Value, subject: Option<&str>) -> Result<(), Denial> {
        let allows = |allowed: &[String], claim: &Value| {
            allowed.is_empty() || texts(claim).any(|text| allowed.iter().any(|one| one == text))
        };
        let standard = [
            ("iss", allows(&self.allowed_issuers, &claims["iss"])),
            ("aud", allows(&self.allowed_audiences, &claims["aud"])),
            ("sub", allows(&self.allowed_subjects, &subject.into())),
            ("jti", !self.requires_jti || claims["jti"].as_str().is_some_and(|id| !id.is_empty())),
        ];
        let custom = self.custom.iter().map(|(name, rule)| {
            let holds = document::find(claims, name).is_some_and(|claim| rule.holds(claim));
            if !holds && rule.non_blocking {
                tracing::warn!(claim = name, "a token fails a rule that does not block");
            }
            (name.as_str(), holds || rule.non_blocking)
        });
        let failed = standard.into_iter().chain(custom).find(|(_, holds)| !holds);
        failed.map_or(Ok(()), |(name, _)| Err(Denial::JwtClaims(format!("the claim {name} is missing or not allowed"))))
    }
}

impl CustomRule {
    fn holds(&self, claim: &Value) -> bool {
        let mut allowed = self.allowed_values.iter();
        match (self.test, claim) {
            (_, Value::Null) => false,
            (Test::Required, _) => true,
            (Test::ExactMatch, _) => allowed.any(|value| value == claim),
            (Test::Contains, Value::Array(items)) => allowed.any(|value| items.contains(value)),
            (Test::Contains, _) => allowed.any(|value| document::as_text(claim).contains(&*document::as_text(value))),
        }
    }
}
