//! A request's path: the one form that is routed and sent upstream, and the ways in which a server may read that.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// Why a path is not served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidPath(pub &'static str);

#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct RequestPath {
    /// Without dot segments or needless escapes. This is what the upstream gets.
    encoded: String,
    /// `None` when every server reads the path as it is written.
    readings: Option<Box<Readings>>,
}

/// Each has its escapes decoded and its slashes merged.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Readings {
    /// An escaped slash stays `%2F`, inside its segment. So most routers read it.
    by_segment: String,
    /// An escaped slash is a slash. So WSGI, nginx and Go's plain router read it.
    decoded: String,
    /// Those two with a backslash for a slash, as on Windows, or without `;` and what follows it, as in a servlet.
    others: Vec<String>,
}

impl Readings {
    fn of(encoded: &str) -> Option<Box<Self>> {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let by_segment = |path: &str| {
            let segments: Vec<_> = path.split('/').map(|segment| decode(segment).replace('/', "%2F")).collect();
            resolve(&segments.join("/"), false)
        };
        let without_parameters = |path: &str| {
            let segments: Vec<_> =
                path.split('/').map(|segment| segment.split(';').next().unwrap_or_default()).collect();
            segments.join("/")
        };
        let mut readings =
            Self { by_segment: by_segment(encoded), decoded: resolve(&decode(encoded), false), others: Vec::new() };
        let mut others = vec![by_segment(&without_parameters(encoded)), decode(&without_parameters(encoded))];
        others.extend([without_parameters(&readings.decoded), readings.decoded.clone(), readings.by_segment.clone()]);
        for other in others {
            for other in [resolve(&other.replace('\\', "/"), false), resolve(&other, false)] {
                if other != readings.by_segment && other != readings.decoded && !readings.others.contains(&other) {
                    readings.others.push(other);
                }
            }
        }
        let is_plain = readings.by_segment == encoded && readings.decoded == encoded && readings.others.is_empty();
        (!is_plain).then(|| Box::new(readings))
    }
}

impl RequestPath {
    pub fn normalise(raw: &str, keeps_empty_segments: bool) -> Result<Self, InvalidPath> {
        if !raw.starts_with('/') {
            return Err(InvalidPath("The path must start with a slash"));
        }
        let is_suspect = |pair: &[u8]| matches!(pair, [_, b'%' | b'\\' | b';'] | [b'/', b'.' | b'/']);
        if !raw.as_bytes().windows(2).any(is_suspect) {
            return Ok(Self { encoded: raw.to_owned(), readings: None });
        }
        let encoded = resolve(&decode_unreserved(raw)?, keeps_empty_segments);
        let decoded = percent_decode_str(&encoded).decode_utf8_lossy();
        // Servers differ on whether `%2F`, `\` and `;` end a segment, so no rule can tell where such a path leads.
        let is_dots = |segment: &str| matches!(segment.split(';').next(), Some("." | ".."));
        if decoded.contains('\0') || decoded.split(['/', '\\']).any(is_dots) {
            return Err(InvalidPath("The path has a disguised dot segment or a NUL"));
        }
        Ok(Self { readings: Readings::of(&encoded), encoded })
    }

    pub fn encoded(&self) -> &str {
        &self.encoded
    }

    pub fn decoded(&self) -> &str {
        self.readings.as_ref().map_or(&self.encoded, |readings| &readings.decoded)
    }

    /// Decoded, but for an escaped slash, which stays `%2F`.
    pub fn by_segment(&self) -> &str {
        self.readings.as_ref().map_or(&self.encoded, |readings| &readings.by_segment)
    }

    /// All that a server may take the path for.
    pub fn readings(&self) -> impl Iterator<Item = &str> {
        let others = self.readings.iter().flat_map(|readings| readings.others.iter().chain([&readings.by_segment]));
        others.map(String::as_str).chain([self.decoded()])
    }

    /// The same, each also without its last slash. Many servers take `/secret/` for `/secret`.
    pub fn every_reading(&self) -> impl Iterator<Item = &str> {
        self.readings()
            .flat_map(|path| [Some(path), path.strip_suffix('/').filter(|trimmed| !trimmed.is_empty())])
            .flatten()
    }

    /// The path below `prefix`, or all of it if it does not lie there.
    pub fn below(self, prefix: &str) -> Self {
        let prefix = prefix.trim_end_matches('/');
        let lies_below = self.encoded.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        if lies_below { self.tail(prefix.len()) } else { self }
    }

    /// The path from byte `start` of the encoded form on, with a slash before it.
    pub fn tail(&self, start: usize) -> Self {
        let rest = self.encoded.get(start..).unwrap_or_default();
        let encoded = if rest.starts_with('/') { rest.to_owned() } else { format!("/{rest}") };
        let readings = if self.readings.is_some() { Readings::of(&encoded) } else { None };
        Self { encoded, readings }
    }
}

fn decode_unreserved(raw: &str) -> Result<Cow<'_, str>, InvalidPath> {
    let mut pieces = raw.split('%');
    let mut out = Cow::Borrowed(pieces.next().unwrap_or_default());
    for piece in pieces {
        let escape =
            piece.split_at_checked(2).and_then(|(digits, rest)| Some((hex::decode(digits).ok()?.pop()?, rest)));
        match escape.ok_or(InvalidPath("The path has a broken percent escape"))? {
            (byte, rest) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                out.to_mut().push(byte.into());
                out.to_mut().push_str(rest);
            }
            _ => out.to_mut().extend(["%", piece]),
        }
    }
    Ok(out)
}

fn resolve(path: &str, keeps_empty_segments: bool) -> String {
    let mut segments = Vec::new();
    let mut ends_in_slash = false;
    for segment in path.split('/').skip(1) {
        ends_in_slash = matches!(segment, "." | "..") || (segment.is_empty() && !keeps_empty_segments);
        if segment == ".." {
            segments.pop();
        } else if !ends_in_slash {
            segments.push(segment);
        }
    }
    segments.extend(ends_in_slash.then_some(""));
    format!("/{}", segments.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_and_upstream_see_the_same_place() {
        for (raw, encoded, decoded) in [
            ("/a/b", "/a/b", "/a/b"),
            ("/a/%2e%2E/b//c/.", "/b/c/", "/b/c/"),
            ("/../..", "/", "/"),
            ("/%61%20b/c%2Fd/.env", "/a%20b/c%2Fd/.env", "/a b/c/d/.env"),
        ] {
            let path = RequestPath::normalise(raw, false).unwrap();
            assert_eq!((path.encoded(), path.decoded()), (encoded, decoded));
        }
        let uncleaned = RequestPath::normalise("/a//b/../c/", true).unwrap();
        assert_eq!((uncleaned.encoded(), uncleaned.decoded()), ("/a//c/", "/a/c/"));
    }

    #[test]
    fn has_each_reading_that_a_server_may_have() {
        for (raw, reading) in [
            ("/p/a%2fb/c", "/p/a%2Fb/c"),
            ("/p/a%2fb/c", "/p/a/b/c"),
            ("/a;v=1/b;x", "/a/b"),
            ("/a%5Cb", "/a/b"),
            ("/a/", "/a"),
            ("/a;x%2Fy/b%2Fc/", "/a/b/c"),
        ] {
            assert!(RequestPath::normalise(raw, false).unwrap().every_reading().any(|found| found == reading), "{raw}");
        }
    }

    #[test]
    fn refuses_a_path_that_servers_read_differently() {
        for raw in ["*", "/a/..%2Fb", "/a/..;/b", "/a\\..\\b", "/a%00", "/a%2", "/a%zz", "/%%32e"] {
            assert!(RequestPath::normalise(raw, false).is_err(), "{raw}");
        }
    }

    #[test]
    fn normalising_twice_changes_nothing() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..20_000 {
            let pieces = ["/", "/", ".", "..", "a", "%2e", "%2F", "%25", "%", "2", "\\", ";", "é"];
            let raw: String =
                std::iter::once("/").chain((0..random.u8(..9)).map(|_| random.choice(pieces).unwrap())).collect();
            let keeps_empty = random.bool();
            if let Ok(path) = RequestPath::normalise(&raw, keeps_empty) {
                assert!(!path.decoded().split(['/', '\\']).any(|segment| segment == ".."), "{raw}");
                assert_eq!(RequestPath::normalise(path.encoded(), keeps_empty), Ok(path), "{raw}");
            }
        }
    }
}
