//! Where in a request a credential is found.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::LazyLock;

use http::{HeaderName, header};
use serde::Deserialize;

use super::token::SignatureSettings;
use crate::base::document::{AtField, Invalid};
use crate::base::outbound;
use crate::protocol::http::headers::{self, Headers};
use crate::protocol::http::query;
use crate::traffic::InboundRequest;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct SourceSettings {
    disable_header: bool,
    auth_header_name: String,
    use_param: bool,
    param_name: String,
    use_cookie: bool,
    cookie_name: String,
    pub use_certificate: bool,
    pub validate_signature: bool,
    pub signature: SignatureSettings,
}

pub static IN_AUTHORIZATION: LazyLock<SourceSettings> = LazyLock::new(SourceSettings::default);

#[derive(Debug)]
pub struct CredentialSource {
    header: Option<HeaderName>,
    parameter: Option<String>,
    cookie: Option<String>,
}

/// The headers and parameters in which some API looks for a credential.
#[derive(Debug, Default)]
pub struct CredentialNames {
    headers: HashSet<HeaderName>,
    parameters: HashSet<String>,
}

impl CredentialNames {
    /// Whether any is left when the headers that `is_replaced` names are gone.
    pub(super) fn outlast(&self, is_replaced: impl Fn(&str) -> bool) -> bool {
        !self.parameters.is_empty() || self.headers.iter().any(|name| !is_replaced(name.as_str()))
    }
    /// Takes whatever may be a credential out of a copy of a request.
    pub fn redact(&self, headers: &mut http::HeaderMap, query: &mut String) {
        for name in ["authorization", "proxy-authorization", "cookie", "x-tyk-authorization"] {
            headers.remove(name);
        }
        for name in &self.headers {
            headers.remove(name);
        }
        for name in &self.parameters {
            *query = query::without_parameter(query, name);
        }
    }
}

impl CredentialSource {
    pub fn compile(settings: &SourceSettings) -> Result<Self, Invalid> {
        let is_named = !settings.disable_header && !settings.auth_header_name.is_empty();
        let header = if is_named { &settings.auth_header_name } else { "Authorization" };
        let name = |given: &String| if given.is_empty() { header.to_owned() } else { given.clone() };
        Ok(Self {
            header: (!settings.disable_header)
                .then(|| outbound::header_name(header))
                .transpose()
                .at("auth_header_name")?,
            parameter: settings.use_param.then(|| name(&settings.param_name)),
            cookie: settings.use_cookie.then(|| name(&settings.cookie_name)),
        })
    }

    pub fn of_signature(header: &str, parameter: Option<&str>) -> Result<Self, Invalid> {
        let header = (!header.is_empty()).then(|| outbound::header_name(header)).transpose().at("header")?;
        Ok(Self { header, parameter: parameter.map(String::from), cookie: None })
    }

    /// A cookie comes before a parameter, and that before the header.
    pub fn find<'a>(&self, request: &'a InboundRequest<'_>) -> Option<Cow<'a, str>> {
        let headers = request.headers();
        let query = request.query.as_str();
        let given = |text: &Cow<'_, str>| !text.is_empty();
        let cookie =
            |name: &String| query::cookies(headers).find(|(found, ..)| found == name).map(|(_, value, _)| value.into());
        let parameter = || query::parameter(query, self.parameter.as_ref()?).filter(given);
        let header = || Some(String::from_utf8_lossy(headers.get(self.header.as_ref()?)?.as_bytes())).filter(given);
        self.cookie.as_ref().and_then(cookie).filter(given).or_else(parameter).or_else(header)
    }

    pub fn add_to(&self, names: &mut CredentialNames) {
        names.headers.extend(self.header.clone());
        names.parameters.extend(self.parameter.clone());
    }

    pub fn strip(&self, request: &mut InboundRequest<'_>) {
        if let Some(name) = &self.header {
            request.unset(name);
        }
        if let Some(name) = &self.parameter {
            request.query = query::without_parameter(&request.query, name);
        }
        if let Some(name) = &self.cookie {
            let others: Vec<_> =
                query::cookies(request.headers()).filter(|(found, ..)| found != name).map(|(.., pair)| pair).collect();
            let others = others.join("; ");
            request.unset(&header::COOKIE);
            if !others.is_empty() {
                request.add(header::COOKIE, headers::value(&others));
            }
        }
    }
}

pub fn without_bearer(credential: &str) -> &str {
    match credential.split_at_checked("Bearer ".len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("Bearer ") => token.trim_start(),
        _ => credential,
    }
}
