//! Cross-origin requests from browsers.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use serde::Deserialize;

use crate::protocol::http::headers::{self, HeaderEdit};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Cors {
    pub enable: bool,
    allowed_origins: Vec<String>,
    allowed_methods: Vec<String>,
    allowed_headers: Vec<String>,
    exposed_headers: Vec<String>,
    allow_credentials: bool,
    max_age: i64,
    /// The upstream answers preflights, which need no credential.
    pub options_passthrough: bool,
}

impl Cors {
    /// The answer, if the request is a preflight that is not passed on.
    pub fn preflight(&self, method: &Method, request: &HeaderMap) -> Option<Response<Bytes>> {
        let is_ours = self.enable && !self.options_passthrough && method == Method::OPTIONS;
        let asked_method = request.get(header::ACCESS_CONTROL_REQUEST_METHOD).filter(|_| is_ours)?;
        let asked_headers: Vec<_> =
            headers::tokens(request, header::ACCESS_CONTROL_REQUEST_HEADERS).map(String::from_utf8_lossy).collect();
        let are_headers_allowed = asked_headers
            .iter()
            .all(|name| allows(&self.allowed_headers, &["origin", "accept", "content-type", "x-requested-with"], name));

        let mut edit = HeaderEdit::default();
        edit.append(
            header::VARY,
            HeaderValue::from_static("Origin, Access-Control-Request-Method, Access-Control-Request-Headers"),
        );
        if are_headers_allowed && self.allow(&headers::text(asked_method), request, &mut edit) {
            edit.set(header::ACCESS_CONTROL_ALLOW_METHODS, asked_method.clone());
            if !asked_headers.is_empty() {
                edit.set(header::ACCESS_CONTROL_ALLOW_HEADERS, headers::value(&asked_headers.join(", ")));
            }
            if self.max_age != 0 {
                edit.set(header::ACCESS_CONTROL_MAX_AGE, self.max_age.max(0).into());
            }
        }
        let mut response = Response::new(Bytes::new());
        *response.status_mut() = StatusCode::NO_CONTENT;
        edit.apply(response.headers_mut());
        Some(response)
    }

    /// What any other response gets, a refusal too. The definition's word counts, and not the upstream's.
    pub fn decorate(&self, method: &Method, request: &HeaderMap, edit: &mut HeaderEdit) {
        if !self.enable || (self.options_passthrough && method == Method::OPTIONS) {
            return;
        }
        edit.append(header::VARY, HeaderValue::from_static("Origin"));
        edit.remove(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        edit.remove(header::ACCESS_CONTROL_ALLOW_CREDENTIALS);
        if self.allow(method.as_str(), request, edit) && !self.exposed_headers.is_empty() {
            edit.set(header::ACCESS_CONTROL_EXPOSE_HEADERS, headers::value(&self.exposed_headers.join(", ")));
        }
    }

    fn is_open(&self) -> bool {
        self.allowed_origins.is_empty() || self.allowed_origins.iter().any(|allowed| allowed == "*")
    }

    pub fn names_origins(&self) -> bool {
        !self.allowed_origins.is_empty()
    }

    pub fn lists(&self, origin: &str) -> bool {
        let origin = origin.to_ascii_lowercase();
        let matches = |allowed: &String| match allowed.to_ascii_lowercase().split_once('*') {
            Some((before, after)) => origin.strip_prefix(before).is_some_and(|rest| rest.ends_with(after)),
            None => allowed.eq_ignore_ascii_case(&origin),
        };
        self.is_open() || self.allowed_origins.iter().any(matches)
    }

    fn allow(&self, method: &str, request: &HeaderMap, edit: &mut HeaderEdit) -> bool {
        let is_method_allowed = method == "OPTIONS" || allows(&self.allowed_methods, &["GET", "POST", "HEAD"], method);
        let Some(origin) = request.get(header::ORIGIN).filter(|_| is_method_allowed) else { return false };
        if !self.lists(&headers::text(origin)) {
            return false;
        }
        edit.set(
            header::ACCESS_CONTROL_ALLOW_ORIGIN,
            // Browsers send no credentials to `*`, which repeating every origin would undo.
            if self.is_open() { HeaderValue::from_static("*") } else { origin.clone() },
        );
        if self.allow_credentials {
            edit.set(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
        true
    }
}

fn allows(listed: &[String], default: &[&str], name: &str) -> bool {
    match listed {
        [] => default.iter().any(|allowed| allowed.eq_ignore_ascii_case(name)),
        _ => listed.iter().any(|allowed| allowed == "*" || allowed.eq_ignore_ascii_case(name)),
    }
}
