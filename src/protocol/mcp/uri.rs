//! What a resource's URI may mean to a server.
//!
//! Some servers look the text up as it is, some parse it as a browser would, and some cut off the scheme and open what is left.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::{Position, Url};

/// What browsers escape in a path, and what most libraries do.
const FEW_ESCAPES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');
const ALL_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// The bytes that a URI's paths may take together, beyond [`MAX_GROWTH`] times its own.
const SPELLINGS_SIZE: usize = 16 << 10;
const MAX_GROWTH: usize = 6;

/// Every way in which a rule may have spelt any place that a URI may lead to.
pub struct Spellings {
    pub texts: Vec<String>,
    /// Otherwise there are too many, and no block can be ruled out.
    pub are_all: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct ResourceUri<'a> {
    /// The scheme and the host.
    origin: &'a str,
    /// The path, the query and the fragment.
    rest: &'a str,
}

impl<'a> ResourceUri<'a> {
    /// `None` when no rule could tell where it leads: it climbs above its root, or climbs among signs that end a segment for only some servers.
    pub fn parse(text: &'a str) -> Option<Self> {
        let uri = Self::split(text);
        if !text.contains(['.', '%']) {
            return Some(uri);
        }
        // A browser's parser drops these.
        let decoded = decode(&decode(&decode(text))).replace(['\t', '\n', '\r'], "");
        let climbs = decoded.split(['/', '\\', '?', '#', ';', ':']).filter(|segment| segment.trim() == "..").count();
        if climbs == 0 {
            return Some(uri);
        }
        let segments: Vec<_> = uri.rest.split('/').map(decode).collect();
        let is_plain = !uri.rest.contains("//")
            && segments.iter().all(|segment| !segment.contains(['/', '\\', '?', '#', ';', '%']));
        let is_in_sight = segments.iter().filter(|segment| *segment == "..").count() == climbs;
        (is_plain && is_in_sight && resolve(uri.rest).is_some()).then_some(uri)
    }

    fn split(text: &'a str) -> Self {
        let text = text.trim();
        let is_scheme = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
        let after_scheme = text.split_once(':').filter(|(name, _)| is_scheme(name)).map_or(text, |(_, after)| after);
        let rest = match after_scheme.as_bytes() {
            [b'/' | b'\\', b'/' | b'\\', ..] => {
                let authority = &after_scheme[2..];
                let (host, _) = authority.split_once(['/', '\\', '?', '#']).unwrap_or((authority, ""));
                // A template's `{?` or `{#` stays in one piece.
                let is_before_variable = host.ends_with('{') && authority[host.len()..].starts_with(['?', '#']);
                &authority[host.len() - usize::from(is_before_variable)..]
            }
            _ => after_scheme,
        };
        Self { origin: &text[..text.len() - rest.len()], rest }
    }

    /// The other places that it may lead to, each of which an allow list must have too.
    ///
    /// `pattern` is the entry that allows it as it is written. An entry that itself has an escape, a query or a fragment says that the server keeps those.
    pub fn readings(&self, pattern: &str) -> Vec<String> {
        let mut rests = vec![self.rest.to_owned()];
        if !pattern.contains('%') {
            add_variants(&mut rests, |rest| Some(decode(rest)));
            add_variants(&mut rests, |rest| before(rest, '\0'));
        }
        if !pattern.contains('#') {
            add_variants(&mut rests, |rest| before(rest, '#'));
        }
        if !pattern.contains(r"\?") && !pattern.contains("[?") {
            add_variants(&mut rests, |rest| before(rest, '?'));
        }
        if !pattern.contains(r"\\") {
            add_variants(&mut rests, |rest| Some(rest.replace('\\', "/")));
        }
        let has_dots = |rest: &str| rest.split('/').any(|segment| matches!(decode(segment).as_str(), "." | ".."));
        add_variants(&mut rests, |rest| resolve(rest).filter(|_| has_dots(rest)));
        rests.iter().map(|rest| format!("{}{rest}", self.origin)).collect()
    }

    pub fn spellings(&self) -> Spellings {
        let mut origins = vec![self.origin.to_owned()];
        let mut rests = vec![self.rest.to_owned()];
        add_variants(&mut origins, |origin| Some(origin.to_ascii_lowercase()));
        let (scheme, authority) = self.origin.split_once(':').unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        // A server of files seldom looks at the host, and may take a bare path.
        if scheme == "file" || (self.origin.is_empty() && self.rest.starts_with('/')) {
            add(&mut origins, ["file://", "file://localhost", "file:"].map(String::from));
        }
        if !scheme.is_empty() {
            add(&mut origins, [format!("{scheme}:{authority}")]);
        }
        if let Ok(url) = Url::parse(&format!("{}{}", self.origin, self.rest)) {
            add(&mut origins, origins_of(&url));
            add(&mut rests, [url[Position::BeforePath..].to_owned()]);
            if let ("file", Some(host)) = (url.scheme(), url.host_str()) {
                add(&mut rests, [format!("/{host}{}", url.path())]);
            }
        }
        let are_all = rests.iter().all(|rest| is_spelt_one_way(rest))
            || respell(&mut rests, SPELLINGS_SIZE + MAX_GROWTH * self.rest.len());
        let texts = origins.iter().flat_map(|origin| rests.iter().map(move |rest| format!("{origin}{rest}"))).collect();
        Spellings { texts, are_all }
    }
}

fn origins_of(url: &Url) -> Vec<String> {
    let scheme = url.scheme();
    let mut origins = Vec::new();
    if let Some(host) = url.host_str() {
        let host = decode(host).trim_end_matches('.').to_ascii_lowercase();
        if url.port().is_none() {
            origins.push(format!("{scheme}://{host}"));
        }
        origins.extend(url.port_or_known_default().map(|port| format!("{scheme}://{host}:{port}")));
    }
    origins
}

fn is_spelt_one_way(rest: &str) -> bool {
    let is_plain = rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte));
    is_plain && !rest.contains("//") && !rest.contains("/.") && !rest.starts_with('.') && !rest.ends_with('/')
}

/// Returns false, and stops, when they take more than `room` bytes.
fn respell(rests: &mut Vec<String>, room: usize) -> bool {
    let steps: [fn(&str) -> Option<String>; 9] = [
        |rest| Some(decode(rest)),
        |rest| Some(decode(rest)),
        |rest| before(rest, '#'),
        |rest| before(rest, '?'),
        |rest| resolve(&rest.replace('\\', "/")),
        without_parameters,
        |rest| (!rest.contains('%')).then(|| utf8_percent_encode(rest, FEW_ESCAPES).to_string()),
        |rest| (!rest.contains('%')).then(|| utf8_percent_encode(rest, ALL_ESCAPES).to_string()),
        |rest| (!rest.is_ascii() && !rest.contains('%')).then(|| with_small_escapes(rest)),
    ];
    steps.into_iter().all(|step| {
        add_variants(rests, step);
        rests.iter().map(String::len).sum::<usize>() <= room
    })
}

/// In a template, `{?` and `{#` begin a variable.
fn before(rest: &str, sign: char) -> Option<String> {
    let mut starts = rest.match_indices(sign).map(|(at, _)| &rest[..at]);
    starts.find(|start| !start.ends_with('{')).map(String::from)
}

fn without_parameters(rest: &str) -> Option<String> {
    let segments: Vec<_> = rest.split('/').map(|segment| segment.split(';').next().unwrap_or_default()).collect();
    resolve(segments.join("/").trim_end_matches('/'))
}

fn with_small_escapes(rest: &str) -> String {
    let small = |piece: &str| if piece.starts_with('%') { piece.to_ascii_lowercase() } else { piece.to_owned() };
    utf8_percent_encode(rest, FEW_ESCAPES).map(small).collect()
}

fn add_variants(texts: &mut Vec<String>, variant: impl Fn(&str) -> Option<String>) {
    let variants: Vec<_> = texts.iter().filter_map(|text| variant(text)).collect();
    add(texts, variants);
}

fn add(texts: &mut Vec<String>, more: impl IntoIterator<Item = String>) {
    for text in more {
        if !texts.contains(&text) {
            texts.push(text);
        }
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Without dot segments and empty ones. `None` if it climbs above its root.
fn resolve(path: &str) -> Option<String> {
    let mut segments = Vec::new();
    let mut is_folder = false;
    for segment in path.split('/') {
        let decoded = decode(segment);
        is_folder = matches!(decoded.as_str(), "" | "." | "..");
        if decoded == ".." {
            segments.pop()?;
        } else if !is_folder {
            segments.push(segment);
        }
    }
    if is_folder {
        segments.push("");
    }
    Some(format!("{}{}", if path.starts_with('/') { "/" } else { "" }, segments.join("/")))
}
