//! `$tyk_context.…` and `$tyk_meta.…` in a definition's text, and the values that a request gives them.

use serde_json::{Map, Value, json};

use super::InboundRequest;
use crate::base::document::{self, Invalid};
use crate::config::Config;
use crate::protocol::http::query::TooManyParameters;
use crate::protocol::http::{headers, query};
use crate::telemetry::logs;

#[derive(Debug, Default)]
pub struct VariableText(pub(super) Vec<Piece>);

#[derive(Debug)]
pub(super) enum Piece {
    Literal(String),
    /// From the request, and so the caller's to choose.
    Context(String),
    Meta(String),
    /// `$1`. Only a rewrite gives it a meaning.
    Group(String),
}

#[derive(Debug, Default, Clone)]
pub struct Variables {
    pub context: Map<String, Value>,
    pub meta: Map<String, Value>,
    /// See [`change_meta`].
    pub meta_from_scripts: Map<String, Value>,
    /// Whether the request has a caller, and so metadata, if only none.
    pub has_caller: bool,
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_-.".contains(c)
}

/// The variables that stand in a template's source, each with its `$`.
pub fn references(source: &str) -> impl Iterator<Item = &str> {
    let references = source.match_indices('$').map(|(start, _)| {
        let rest = source[start + 1..].trim_start_matches(is_in_name);
        &source[start..source.len() - rest.len()]
    });
    let kinds = ["$tyk_context.", "$tyk_meta.", "$secret_env.", "$secret_conf.", "$secret_vault.", "$secret_consul."];
    references.filter(move |reference| kinds.iter().any(|kind| reference.starts_with(kind)))
}

impl VariableText {
    /// Secrets are filled in now.
    pub fn compile(text: &str, config: &Config) -> Result<Self, Invalid> {
        let mut parts = text.split('$');
        let mut pieces = vec![Piece::Literal(parts.next().unwrap_or_default().to_owned())];
        for part in parts {
            let split = |is_inside: fn(char) -> bool| part.split_at(part.find(|c| !is_inside(c)).unwrap_or(part.len()));
            let (reference, rest) = split(is_in_name);
            let secret = |found: Option<String>| {
                found.map(Piece::Literal).ok_or_else(|| format!("the secret ${reference} is not set"))
            };
            let (piece, rest) = match (reference.split_once('.'), split(|c| c.is_ascii_digit())) {
                (Some(("tyk_context", name)), _) => (Piece::Context(name.to_owned()), rest),
                (Some(("tyk_meta", name)), _) => (Piece::Meta(name.to_owned()), rest),
                (Some(("secret_env", name)), _) => {
                    (secret(std::env::var(format!("TYK_SECRET_{}", name.to_uppercase())).ok())?, rest)
                }
                (Some(("secret_conf", name)), _) => {
                    (secret(config.secrets.get(name).map(|secret| secret.expose().to_owned()))?, rest)
                }
                (Some(("secret_vault" | "secret_consul" | "secret_file", _)), _) => {
                    return Err("expected $secret_env or $secret_conf".into());
                }
                (_, ("", _)) => (Piece::Literal("$".to_owned()), part),
                (_, (digits, rest)) => (Piece::Group(digits.to_owned()), rest),
            };
            pieces.extend([piece, Piece::Literal(rest.to_owned())]);
        }
        Ok(Self(pieces))
    }

    pub fn render(&self, variables: &Variables) -> String {
        self.0.iter().map(|piece| piece.render(variables)).collect()
    }
}

impl Piece {
    pub(super) fn render(&self, variables: &Variables) -> String {
        match self {
            Self::Literal(text) => text.clone(),
            Self::Context(name) if name == "request_data" => pairs_of(variables.context.get(name)),
            Self::Context(name) if name == "path_parts" => {
                text_of(variables.context.get(name)).trim_start_matches(',').to_owned()
            }
            Self::Context(name) => text_of(variables.context.get(name)),
            Self::Meta(name) => {
                let value = variables.meta.get(name);
                if value.is_none() {
                    logs::warn_once(format_args!(
                        "$tyk_meta.{name} is left empty for a caller whose meta_data lacks it"
                    ));
                }
                text_of(value)
            }
            Self::Group(digits) => format!("${digits}"),
        }
    }
}

/// A list comes out with commas between its items, and a missing value as nothing.
pub(super) fn text_of(value: Option<&Value>) -> String {
    match value {
        Some(Value::Array(items)) => items.iter().map(document::as_text).collect::<Vec<_>>().join(","),
        other => other.map(document::as_text).unwrap_or_default().into_owned(),
    }
}

/// Null among the `changes` removes a member.
pub fn change_meta(meta: &mut Map<String, Value>, changes: &Map<String, Value>) {
    for (name, value) in changes {
        match value {
            Value::Null => meta.shift_remove(name),
            value => meta.insert(name.clone(), value.clone()),
        };
    }
}

/// As `a:1,2;b:3`.
fn pairs_of(parameters: Option<&Value>) -> String {
    let parameters = parameters.and_then(Value::as_object).into_iter().flatten();
    parameters.map(|(name, values)| format!("{name}:{}", text_of(Some(values)))).collect::<Vec<_>>().join(";")
}

impl Variables {
    /// `form` is the request's body, if that is a form.
    pub fn describe_request(
        &mut self,
        request: &InboundRequest<'_>,
        form: &[u8],
        request_id: &str,
    ) -> Result<(), TooManyParameters> {
        let path = request.path.encoded();
        let data = query::to_json([request.query.as_bytes(), form])?;
        let spelt = |prefix: &str, name: &str| format!("{prefix}_{}", name.replace('-', "_"));
        let context = &mut self.context;
        for name in request.headers().keys() {
            let first = request.headers().get(name).map(headers::text);
            context.insert(spelt("headers", &headers::canonical(name)), first.into());
        }
        context
            .extend(query::cookies(request.headers()).map(|(name, value, _)| (spelt("cookies", name), value.into())));
        context.extend(data.iter().map(|(name, values)| (spelt("request_data", name), values[0].clone())));
        let fixed = [
            ("headers", headers::to_json(request.headers())),
            ("headers_Host", headers::host(request.session.req_header()).into()),
            ("request_data", data.into()),
            ("path", path.into()),
            ("path_parts", path.split('/').collect()),
            ("remote_addr", json!(request.client)),
            ("request_id", request_id.into()),
        ];
        context.extend(fixed.map(|(name, value)| (name.to_owned(), value)));
        Ok(())
    }

    pub fn add_claims(&mut self, claims: &Value) {
        let claims = claims.as_object().into_iter().flatten();
        self.context.extend(claims.map(|(name, value)| (format!("jwt_claims_{name}"), value.clone())));
    }
}
