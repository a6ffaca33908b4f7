//! An upstream's URL, taken apart once.

use std::net::IpAddr;

use http::HeaderValue;
use url::{Host, Position, Url};

use crate::protocol::http::query;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
    /// HTTP/2 without TLS.
    H2c,
    /// `tyk://`: another API of this gateway, whose id or name is the host.
    Loop,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    pub scheme: Scheme,
    pub host: String,
    /// Set when the host needs no lookup.
    pub ip: Option<IpAddr>,
    pub port: u16,
    pub authority: HeaderValue,
    path: String,
    query: String,
}

impl Target {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const EXPECTED: &str = "expected a URL that starts with http://, https://, h2c://, ws://, wss:// or tyk://";
        let (scheme, rest) = text.trim().split_once("://").ok_or(EXPECTED)?;
        let (scheme, standard) = match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => (Scheme::Http, "http"),
            "https" | "wss" => (Scheme::Https, "https"),
            "h2c" => (Scheme::H2c, "http"),
            "tyk" => return Self::parse_loop(rest),
            _ => return Err(EXPECTED),
        };
        let url =
            Url::parse(&format!("{standard}://{rest}")).map_err(|_| "expected a URL with a valid host and port")?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("expected a URL without a user or password; send credentials in a header");
        }
        let (host, ip) = match url.host().ok_or(EXPECTED)? {
            Host::Domain(name) => (name.to_owned(), None),
            Host::Ipv4(ip) => (ip.to_string(), Some(ip.into())),
            Host::Ipv6(ip) => (ip.to_string(), Some(ip.into())),
        };
        Ok(Self {
            scheme,
            host,
            ip,
            port: url.port_or_known_default().ok_or(EXPECTED)?,
            authority: url[Position::BeforeHost..Position::AfterPort].parse().map_err(|_| EXPECTED)?,
            path: url.path().to_owned(),
            query: url.query().unwrap_or_default().to_owned(),
        })
    }

    /// For a definition's own target. As in Tyk, a user and a password in it are not sent.
    pub fn parse_without_user(text: &str) -> Result<(Self, bool), &'static str> {
        let (scheme, rest) = text.split_once("://").unwrap_or((text, ""));
        let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
        match authority.rfind('@') {
            Some(at) => Ok((Self::parse(&format!("{scheme}://{}", &rest[at + 1..]))?, true)),
            None => Ok((Self::parse(text)?, false)),
        }
    }

    /// An API's id keeps its letter case, and need not be a valid host.
    fn parse_loop(rest: &str) -> Result<Self, &'static str> {
        let (api, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let host = percent_encoding::percent_decode_str(api).decode_utf8_lossy().into_owned();
        Ok(Self { scheme: Scheme::Loop, host, ..Self::parse(&format!("http://loop{rest}"))? })
    }

    /// Whether a request that was made out for the one can go to the other as it is.
    pub fn is_interchangeable_with(&self, other: &Self) -> bool {
        (self.scheme, &self.path, &self.query) == (other.scheme, &other.path, &other.query)
    }

    /// Without a slash at its end.
    pub fn base_path(&self) -> &str {
        self.path.trim_end_matches('/')
    }

    /// The scheme and the host.
    pub fn origin(&self) -> String {
        let scheme = if self.scheme == Scheme::Https { "https" } else { "http" };
        format!("{scheme}://{}", self.authority.to_str().unwrap_or_default())
    }

    /// With the port, as a proxy is asked for it.
    pub fn address(&self) -> String {
        if self.host.contains(':') {
            format!("[{}]:{}", self.host, self.port)
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }

    /// The target's own path and query, followed by the request's. The request cannot repeat the target's parameters.
    pub fn request_target(&self, path: &str, query: &str, keeps_slash: bool) -> String {
        let base = self.base_path();
        let rest = path.strip_prefix('/').unwrap_or(path);
        let mut joined = String::with_capacity(self.path.len() + path.len() + self.query.len() + query.len() + 3);
        match rest {
            "" if keeps_slash || base.is_empty() => joined.push_str(&self.path),
            "" => joined.push_str(base),
            _ => joined.extend([base, "/", rest]),
        }
        let free = (!self.query.is_empty()).then(|| query::without_those_of(query, &self.query));
        let queries =
            [self.query.as_str(), free.as_deref().unwrap_or(query)].into_iter().filter(|query| !query.is_empty());
        joined.extend(["?", "&"].into_iter().zip(queries).flat_map(<[&str; 2]>::from));
        joined
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joins_paths_and_queries() {
        for (url, path, query, keeps_slash, expected) in [
            ("http://a", "", "", false, "/"),
            ("http://a/", "/x/", "q=1", false, "/x/?q=1"),
            ("http://a/base?fixed=1", "/x", "q=1", false, "/base/x?fixed=1&q=1"),
            ("http://a/?fixed=1", "/", "Fixed[]=2&q=1&x=1;fixed=3", false, "/?fixed=1&q=1"),
            ("http://a/base/", "/", "", false, "/base"),
            ("http://a/base/", "/", "", true, "/base/"),
        ] {
            assert_eq!(Target::parse(url).unwrap().request_target(path, query, keeps_slash), expected);
        }
    }

    #[test]
    fn reads_hosts_and_ports() {
        let target = Target::parse("h2c://[::1]:50051").unwrap();
        assert_eq!(
            (target.scheme, target.port, target.authority.to_str().unwrap()),
            (Scheme::H2c, 50051, "[::1]:50051")
        );
        assert_eq!(
            Target::parse("WSS://Example.test").map(|target| (target.host, target.port)),
            Ok(("example.test".into(), 443))
        );
        assert!(["", "a:80", "ftp://a", "http://", "http://u:p@a"].iter().all(|url| Target::parse(url).is_err()));
    }
}
