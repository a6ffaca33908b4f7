//! Where in a request a credential is found.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, header};
use pingora::http::RequestHeader;
use serde::Deserialize;

use crate::document::{AtField, Invalid};
use crate::outbound;
use crate::traffic::query;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct SourceSettings {
    disable_header: bool,
    auth_header_name: String,
    use_param: bool,
    param_name: String,
    use_cookie: bool,
    cookie_name: String,
}

#[derive(Debug)]
pub struct Source {
    header: Option<HeaderName>,
    parameter: Option<String>,
    cookie: Option<String>,
}

impl Source {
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

    /// A cookie comes before a parameter, and that before the header.
    pub fn find<'a>(&self, headers: &'a HeaderMap, query: &'a str) -> Option<Cow<'a, str>> {
        let given = |text: &Cow<'_, str>| !text.is_empty();
        let cookie =
            |name: &String| query::cookies(headers).find(|(found, ..)| found == name).map(|(_, value, _)| value.into());
        let parameter = || query::parameter(query, self.parameter.as_ref()?).filter(given);
        let header = || Some(String::from_utf8_lossy(headers.get(self.header.as_ref()?)?.as_bytes())).filter(given);
        self.cookie.as_ref().and_then(cookie).filter(given).or_else(parameter).or_else(header)
    }

    pub fn strip(&self, request: &mut RequestHeader, query: &mut String) {
        if let Some(name) = &self.header {
            request.remove_header(name);
        }
        if let Some(name) = &self.parameter {
            *query = query::without_parameter(query, name);
        }
        if let Some(name) = &self.cookie {
            let others: Vec<_> =
                query::cookies(&request.headers).filter(|(found, ..)| found != name).map(|(.., pair)| pair).collect();
            let others = others.join("; ");
            request.remove_header(&header::COOKIE);
            if !others.is_empty() {
                let _ = request.insert_header(header::COOKIE, others);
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
