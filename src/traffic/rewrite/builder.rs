//! Puts a rewrite's URL together. A caller's text is escaped for the place where it lands, so it can add no host,
//! parameter or dot segment that the definition did not foresee.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use regex_automata::util::captures::Captures;

use crate::protocol::http::path::RequestPath;
use crate::refusal::Refusal;
use crate::traffic::variables::{Piece, VariableText, Variables};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const NEVER_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');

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
    path: String,
    /// `Some` once a `?` has been written.
    query: Option<String>,
    /// The caller's own query, when a group that covers it has gone into the path.
    carried_query: String,
}

/// `groups` were captured in `url`.
pub fn build(text: &VariableText, url: &str, groups: &Captures, variables: &Variables) -> Result<Location, Refusal> {
    let mut builder = Builder::default();
    let query_start = url.find('?').unwrap_or(url.len());
    for piece in &text.0 {
        match piece {
            Piece::Literal(text) => builder.trusted(text),
            // Operators write a key's metadata, and may name its upstream there.
            Piece::Meta(_) if builder.path.is_empty() && builder.query.is_none() => {
                builder.trusted(&piece.render(variables))
            }
            Piece::Context(name) if name == "path" => builder.path_of_caller(&piece.render(variables))?,
            Piece::Meta(_) | Piece::Context(_) => builder.path_of_caller(&escape(&piece.render(variables)))?,
            Piece::Group(digits) => {
                let Some(span) = digits.parse().ok().and_then(|index| groups.get_group(index)) else { continue };
                if span.start > query_start {
                    builder.query_of_caller(&url[span.range()])?;
                } else {
                    let (path, query) = url[span.range()].split_once('?').unwrap_or((&url[span.range()], ""));
                    builder.path_of_caller(path)?;
                    query.clone_into(&mut builder.carried_query);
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
        if let Some(query) = &mut self.query {
            return query.push_str(rest);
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
        }
        match rest.split_once('?') {
            Some((path, query)) => {
                self.path += path;
                self.query = Some(query.to_owned());
            }
            None => self.path += rest,
        }
    }

    /// `text` is encoded as in a path.
    fn path_of_caller(&mut self, text: &str) -> Result<(), Refusal> {
        if self.is_in_origin() && !text.starts_with('/') {
            if !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
                return Err(Refusal::bad_request("The request cannot be rewritten to a valid host"));
            }
            self.origin += text;
        } else if let Some(query) = &mut self.query {
            *query += &escape(&percent_decode_str(text).decode_utf8_lossy()).replace("%2F", "/");
        } else {
            self.path += text;
        }
        Ok(())
    }

    /// `text` is encoded as in a query. Where a parameter could start, it stays whole parameters.
    fn query_of_caller(&mut self, text: &str) -> Result<(), Refusal> {
        match &mut self.query {
            Some(query) if query.is_empty() || query.ends_with('&') => query.push_str(text),
            _ => self.path_of_caller(&escape(&percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy()))?,
        }
        Ok(())
    }

    fn finish(self) -> Result<Location, Refusal> {
        let is_dots = |segment| matches!(&*percent_decode_str(segment).decode_utf8_lossy(), "." | "..");
        if self.path.split('/').any(is_dots) {
            return Err(Refusal::bad_request("The rewritten path has a dot segment"));
        }
        let queries = [self.query.unwrap_or_default(), self.carried_query];
        Ok(Location {
            origin: (!self.origin.is_empty()).then_some(self.origin),
            path: RequestPath::normalise(&format!("/{}", self.path.strip_prefix('/').unwrap_or(&self.path)), true)?,
            query: queries.into_iter().filter(|query| !query.is_empty()).collect::<Vec<_>>().join("&"),
        })
    }
}
