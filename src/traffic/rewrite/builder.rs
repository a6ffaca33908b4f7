//! Puts a rewrite's URL together. A caller's text is escaped for the place where it lands, so it can add no host,
//! parameter or dot segment that the definition did not foresee.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use regex_automata::util::captures::Captures;

use crate::protocol::http::path::RequestPath;
use crate::protocol::http::query;
use crate::refusal::Refusal;
use crate::traffic::variables::{Piece, VariableText, Variables};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const NEVER_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');

const INVALID_HOST: Refusal = Refusal::BadRequest(Cow::Borrowed("The request cannot be rewritten to a valid host"));

#[derive(Debug)]
pub struct Location {
    /// The scheme and the host, when the URL is absolute.
    pub origin: Option<String>,
    pub path: RequestPath,
    pub query: String,
}

#[derive(Default)]
struct Builder {
    origin: String,
    /// Whether the caller wrote the end of `origin`.
    origin_ends_with_caller: bool,
    path: String,
    /// `Some` once a `?` has been written.
    query: Option<Vec<Parameter>>,
    /// The caller's own query, when a group that covers it has gone into the path.
    carried_query: String,
}

#[derive(Default)]
struct Parameter {
    text: String,
    is_named_by_caller: bool,
}

/// `groups` were captured in `url`.
pub fn build(text: &VariableText, url: &str, groups: &Captures, variables: &Variables) -> Result<Location, Refusal> {
    let mut builder = Builder::default();
    let query_start = url.find('?').unwrap_or(url.len());
    for (index, piece) in text.0.iter().enumerate() {
        let following = &text.0[index + 1..];
        match piece {
            Piece::Literal(text) => builder.trusted(text),
            // Operators write a key's metadata, and may name its upstream there.
            Piece::Meta(_) if builder.path.is_empty() && builder.query.is_none() => {
                builder.trusted(&piece.render(variables))
            }
            Piece::Context(name) if name == "path" => builder.path_of_caller(&piece.render(variables), following)?,
            Piece::Meta(_) | Piece::Context(_) => {
                builder.path_of_caller(&escape(&piece.render(variables)), following)?
            }
            Piece::Group(digits) => {
                let Some(span) = digits.parse().ok().and_then(|index| groups.get_group(index)) else { continue };
                if span.start > query_start {
                    builder.query_of_caller(&url[span.range()], following)?;
                } else {
                    let (path, query) = url[span.range()].split_once('?').unwrap_or((&url[span.range()], ""));
                    builder.path_of_caller(path, following)?;
                    if builder.query.is_none() {
                        query.clone_into(&mut builder.carried_query);
                    }
                }
            }
        }
    }
    builder.finish()
}

fn escape(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

impl Builder {
    fn is_in_origin(&self) -> bool {
        !self.origin.is_empty() && self.path.is_empty() && self.query.is_none()
    }

    fn trusted(&mut self, text: &str) {
        let text = utf8_percent_encode(text, NEVER_IN_A_URL).to_string();
        let mut rest = text.as_str();
        if self.query.is_some() {
            return self.extend_query(rest, false);
        }
        if let Some((scheme, after)) = rest
            .split_once("://")
            .filter(|(scheme, _)| self.origin.is_empty() && self.path.is_empty() && !scheme.contains(['/', '?']))
        {
            self.origin = format!("{scheme}://");
            rest = after;
        }
        if self.is_in_origin() {
            let host;
            (host, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            self.origin += host;
            self.origin_ends_with_caller &= host.is_empty();
        }
        match rest.split_once('?') {
            Some((path, query)) => {
                self.path += path;
                self.extend_query(query, false);
            }
            None => self.path += rest,
        }
    }

    fn extend_query(&mut self, text: &str, is_callers: bool) {
        let parameters = self.query.get_or_insert_default();
        for (index, part) in text.split('&').enumerate() {
            if index > 0 || parameters.is_empty() {
                parameters.push(Parameter::default());
            }
            let Some(last) = parameters.last_mut() else { continue };
            last.is_named_by_caller |= is_callers && !part.is_empty() && !last.text.contains('=');
            last.text += part;
        }
    }

    /// `text` is encoded as in a path. `following` is the rest of the definition's URL.
    fn path_of_caller(&mut self, text: &str, following: &[Piece]) -> Result<(), Refusal> {
        if self.is_in_origin() {
            return self.origin_of_caller(text, following);
        }
        if self.query.is_some() {
            let value = escape(&percent_decode_str(text).decode_utf8_lossy()).replace("%2F", "/");
            self.extend_query(&value, true);
        } else {
            self.path += text;
        }
        Ok(())
    }

    /// A caller may fill a gap that the definition leaves in a host, and never lengthen or cut short one that is whole.
    fn origin_of_caller(&mut self, text: &str, following: &[Piece]) -> Result<(), Refusal> {
        let (_, host) = self.origin.split_once("://").unwrap_or_default();
        let literals = following.iter().map_while(|piece| match piece {
            Piece::Literal(text) => Some(text.as_str()),
            _ => None,
        });
        let following: String = literals.collect();
        let (rest_of_host, path) = following.split_at(following.find(['/', '?']).unwrap_or(following.len()));
        // After `api.example.com`, a lone `.json` ends a path. It would not end a host.
        let is_file_suffix = host.contains(['.', ':']) && path.is_empty() && rest_of_host.rfind(['.', ':']) == Some(0);
        let has_open_end = host.is_empty() || host.ends_with(['.', '-', '_', ':']) || self.origin_ends_with_caller;
        let host_goes_on = !rest_of_host.is_empty() && (has_open_end || !is_file_suffix);
        let is_label = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if text.starts_with('/') && !host_goes_on {
            self.path += text;
        } else if text.is_empty() || (is_label && (has_open_end || host_goes_on)) {
            self.origin += text;
            self.origin_ends_with_caller |= !text.is_empty();
        } else {
            return Err(INVALID_HOST);
        }
        Ok(())
    }

    /// `text` is encoded as in a query. Where a parameter could start, it stays whole parameters.
    fn query_of_caller(&mut self, text: &str, following: &[Piece]) -> Result<(), Refusal> {
        if self.query.as_ref().is_some_and(|parameters| parameters.last().is_none_or(|last| last.text.is_empty())) {
            self.extend_query(text, true);
            return Ok(());
        }
        self.path_of_caller(&escape(&percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy()), following)
    }

    /// The caller's parameters are left out where they repeat one of the definition's.
    fn finish_query(&self) -> String {
        let parameters = self.query.as_deref().unwrap_or_default();
        let fixed: Vec<_> = parameters
            .iter()
            .filter(|parameter| !parameter.is_named_by_caller)
            .map(|parameter| parameter.text.split('=').next().unwrap_or_default())
            .collect();
        let fixed = fixed.join("&");
        let kept = |parameter: &Parameter| {
            if parameter.is_named_by_caller {
                query::without_those_of(&parameter.text, &fixed)
            } else {
                parameter.text.clone()
            }
        };
        let mut pairs: Vec<_> = parameters.iter().map(kept).collect();
        pairs.push(query::without_those_of(&self.carried_query, &fixed));
        pairs.retain(|pair| !pair.is_empty());
        pairs.join("&")
    }

    fn finish(self) -> Result<Location, Refusal> {
        let is_dots = |segment| matches!(&*percent_decode_str(segment).decode_utf8_lossy(), "." | "..");
        if self.path.split('/').any(is_dots) {
            return Err(Refusal::bad_request("The rewritten path has a dot segment"));
        }
        let query = self.finish_query();
        Ok(Location {
            origin: (!self.origin.is_empty()).then_some(self.origin),
            path: RequestPath::normalise(&format!("/{}", self.path.strip_prefix('/').unwrap_or(&self.path)), true)?,
            query,
        })
    }
}
