//! Finds the API for a host and a path. The cost follows the path's length, and not the number of APIs.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use regex_automata::meta::Regex;

use super::Api;
use crate::base::document::{AtField, Invalid};
use crate::base::pattern;
use crate::protocol::http::headers::without_port;

/// The route table is a tree with a level for each segment.
const MAX_LISTEN_PATH_LENGTH: usize = 1024;

/// Where an API listens.
#[derive(Debug)]
pub struct Mount {
    pub listen_path: String,
    domain: Option<Part>,
    segments: Vec<Part>,
}

/// A domain, or one segment of a listen path.
#[derive(Debug, Clone)]
enum Part {
    Literal(String),
    Template { expression: String, regex: Regex },
}

impl Part {
    /// `{name}` stands for `any`, and `{name:regex}` for the regex.
    fn parse(text: &str, any: &str) -> Result<Self, String> {
        let mut expression = String::from("^");
        let mut rest = text;
        while let Some((literal, after)) = rest.split_once('{') {
            let (parameter, after) = after.split_at(pattern::closing_brace(after).ok_or("expected a } for each {")?);
            let matches = parameter.split_once(':').map_or(any, |(_, regex)| regex);
            expression += &format!("{}(?:{matches})", regex_syntax::escape(literal));
            rest = &after[1..];
        }
        if rest.len() == text.len() {
            return Ok(Self::Literal(text.to_owned()));
        }
        expression += &format!("{}$", regex_syntax::escape(rest));
        Ok(Self::Template { regex: pattern::regex(&expression)?, expression })
    }
}

impl Mount {
    pub fn has_literal_domain(&self) -> bool {
        matches!(self.domain, Some(Part::Literal(_)))
    }
    pub fn parse(domain: &str, listen_path: &str) -> Result<Self, Invalid> {
        if listen_path.is_empty() || listen_path.contains(char::is_whitespace) {
            return Err(Invalid::new("proxy.listen_path", "expected a path such as /orders/"));
        }
        if listen_path.len() > MAX_LISTEN_PATH_LENGTH {
            return Err(Invalid::new(
                "proxy.listen_path",
                format_args!("expected at most {MAX_LISTEN_PATH_LENGTH} bytes"),
            ));
        }
        let listen_path = format!("/{}", listen_path.trim_start_matches('/'));
        let mut depth = 0;
        let outside_braces = |c: char| {
            depth += i32::from(c == '{') - i32::from(c == '}');
            c == '/' && depth == 0
        };
        let segments = listen_path.split(outside_braces).filter(|segment| !segment.is_empty());
        let segments = segments.map(|segment| Part::parse(&percent_decode_str(segment).decode_utf8_lossy(), ".+"));
        let segments = segments.collect::<Result<_, _>>().at("proxy.listen_path")?;

        let domain = match Part::parse(&domain.replacen("*.", "{any}.", usize::from(domain.starts_with("*."))), "[^.]+")
            .at("domain")?
        {
            Part::Literal(name) if name.is_empty() => None,
            Part::Literal(name) => Some(Part::Literal(without_port(&name).to_ascii_lowercase())),
            template => Some(template),
        };
        Ok(Self { listen_path, domain, segments })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Routed<'a> {
    pub api: &'a Arc<Api>,
    /// How many bytes of the path the listen path covers, less a final slash.
    pub length: usize,
}

#[derive(Debug, Default)]
pub struct Routes {
    /// One tree for each domain.
    hosts: Node,
    any_host: Node,
}

#[derive(Debug, Default)]
struct Node {
    api: Option<Arc<Api>>,
    /// Without strict routes, `/app` also takes `/apple`.
    takes_longer_segments: bool,
    literals: HashMap<String, Node>,
    /// The lengths of the literals that take longer segments, longest first.
    prefix_lengths: Vec<usize>,
    templates: Vec<(String, Regex, Node)>,
}

/// Whether a path must have the slash that a listen path ends in.
#[derive(Clone, Copy, PartialEq)]
enum FinalSlash {
    Required,
    Optional,
}

impl Routes {
    /// Fails with the API that already listens there.
    pub fn add(&mut self, api: &Arc<Api>, is_strict: bool) -> Result<(), Arc<Api>> {
        let Mount { listen_path, domain, segments } = &api.mount;
        let takes_longer_segments = !is_strict && !listen_path.ends_with('/');
        let mut node = domain.as_ref().map_or(&mut self.any_host, |domain| self.hosts.child(domain));
        for (index, segment) in segments.iter().enumerate() {
            if let Part::Literal(text) = segment
                && takes_longer_segments
                && index + 1 == segments.len()
                && let Err(index) = node.prefix_lengths.binary_search_by(|length| text.len().cmp(length))
            {
                node.prefix_lengths.insert(index, text.len());
            }
            node = node.child(segment);
        }
        if let Some(incumbent) = &node.api {
            return Err(incumbent.clone());
        }
        node.api = Some(api.clone());
        node.takes_longer_segments = takes_longer_segments;
        Ok(())
    }

    /// An API with a domain comes before one without, and then the longest listen path wins.
    ///
    /// The listen path `/app/` takes `/app` only if no other API does.
    pub fn find<'a>(&'a self, host: &str, path: &str) -> Option<Routed<'a>> {
        self.find_with(FinalSlash::Required, host, path).or_else(|| self.find_with(FinalSlash::Optional, host, path))
    }

    fn find_with<'a>(&'a self, slash: FinalSlash, host: &str, path: &str) -> Option<Routed<'a>> {
        let by_domain = || {
            let host = without_port(host).trim_end_matches('.').to_ascii_lowercase();
            self.hosts.children(&host).find_map(|tree| tree.find(slash, path, 0))
        };
        let has_domains = !(self.hosts.literals.is_empty() && self.hosts.templates.is_empty());
        if has_domains && let Some(routed) = by_domain() {
            return Some(routed);
        }
        self.any_host.find(slash, path, 0)
    }
}

impl Node {
    fn child(&mut self, part: &Part) -> &mut Self {
        match part {
            Part::Literal(text) => self.literals.entry(text.clone()).or_default(),
            Part::Template { expression, regex } => {
                let index = self.templates.iter().position(|(known, ..)| known == expression).unwrap_or_else(|| {
                    self.templates.push((expression.clone(), regex.clone(), Self::default()));
                    self.templates.len() - 1
                });
                &mut self.templates[index].2
            }
        }
    }

    /// The literal child comes first.
    fn children<'a, 's>(&'a self, text: &'s str) -> impl Iterator<Item = &'a Self> + use<'a, 's> {
        let templates = self.templates.iter().filter(move |(_, regex, _)| regex.is_match(text));
        self.literals.get(text).into_iter().chain(templates.map(|(.., node)| node))
    }

    /// `path[..start]` has led to this node.
    fn find<'a>(&'a self, slash: FinalSlash, path: &str, start: usize) -> Option<Routed<'a>> {
        let rest = path[start..].trim_start_matches('/');
        let segment_start = path.len() - rest.len();
        let segment = rest.split_once('/').map_or(rest, |(first, _)| first);
        let decoded = percent_decode_str(segment).decode_utf8_lossy();
        let deeper = self.children(&decoded).filter_map(|child| child.find(slash, path, segment_start + segment.len()));
        let by_prefix = |length: &usize| {
            let (prefix, remainder) = segment.split_at_checked(*length)?;
            // Stripping `/app` from `/app../x` would leave a dot segment.
            let child =
                self.literals.get(prefix).filter(|child| child.takes_longer_segments && !remainder.starts_with('.'))?;
            Some(Routed { api: child.api.as_ref()?, length: segment_start + length })
        };
        let is_complete = |api: &&Arc<Api>| {
            start < path.len() || slash == FinalSlash::Optional || !api.mount.listen_path.ends_with('/')
        };
        deeper
            .reduce(|best, other| if other.length > best.length { other } else { best })
            .or_else(|| self.prefix_lengths.iter().find_map(by_prefix))
            .or_else(|| Some(Routed { api: self.api.as_ref().filter(is_complete)?, length: start }))
    }
}
