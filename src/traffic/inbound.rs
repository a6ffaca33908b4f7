//! A request on its way in, which the steps of admission read and change.

use std::net::IpAddr;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use pingora::protocols::http::ServerSession;

use super::Endpoint;
use crate::base::network::{self, Network};
use crate::config::Config;
use crate::protocol::http::body;
use crate::protocol::http::headers::{self, Headers};
use crate::protocol::http::path::RequestPath;
use crate::refusal::Refusal;

pub struct InboundRequest<'a> {
    /// Holds the headers, which are changed in place.
    pub session: &'a mut ServerSession,
    config: &'a Config,
    /// The API that it has reached, whose share of memory and threads it uses.
    pub api_id: &'a str,
    pub client: IpAddr,
    pub method: Method,
    pub path: RequestPath,
    /// The path below the listen path.
    pub below: RequestPath,
    /// The same without its first segment, when that names a version.
    pub unversioned: Option<RequestPath>,
    pub query: String,
    /// A `Host` that the definition sets.
    pub host: Option<HeaderValue>,
    /// Set when the definition removes `X-Forwarded-For`.
    pub hides_client: bool,
    /// `None` until it has been read.
    body: Option<Bytes>,
    is_body_changed: bool,
}

impl<'a> InboundRequest<'a> {
    pub fn new(session: &'a mut ServerSession, config: &'a Config, client: IpAddr, path: RequestPath) -> Self {
        let request = session.req_header();
        let method = request.method.clone();
        let query = request.uri.query().unwrap_or_default().to_owned();
        Self {
            session,
            config,
            api_id: "",
            client,
            method,
            path,
            below: RequestPath::default(),
            unversioned: None,
            query,
            host: None,
            hides_client: false,
            body: None,
            is_body_changed: false,
        }
    }

    pub fn headers(&self) -> &HeaderMap {
        &self.session.req_header().headers
    }

    pub fn endpoint(&self) -> Endpoint<'_> {
        Endpoint { method: &self.method, path: &self.path, below: &self.below, unversioned: self.unversioned.as_ref() }
    }

    /// The part of the path that the listen path covers, less a final slash.
    pub fn listen_path(&self) -> &str {
        let path = self.path.encoded();
        let mut tails = [self.below.encoded(), &self.below.encoded()[1..]].into_iter();
        tails.find_map(|tail| path.strip_suffix(tail)).unwrap_or_default()
    }

    /// Moves the request to another path below the same listen path.
    pub fn move_to(&mut self, below: RequestPath) -> Result<(), Refusal> {
        let listen_path = self.listen_path().to_owned();
        self.move_under(&listen_path, below)
    }

    pub fn move_under(&mut self, listen_path: &str, below: RequestPath) -> Result<(), Refusal> {
        self.path = RequestPath::normalise(&format!("{}{}", listen_path.trim_end_matches('/'), below.encoded()), true)?;
        self.below = below;
        self.unversioned = None;
        Ok(())
    }

    pub fn url(&self) -> String {
        [self.path.encoded(), if self.query.is_empty() { "" } else { "?" }, &self.query].concat()
    }

    pub fn scheme(&self) -> &'static str {
        let is_behind_tls = || {
            let is_trusted = network::any_contains(&self.config.trusted_proxies, peer_address(self.session));
            is_trusted && self.headers().get("x-forwarded-proto").is_some_and(|scheme| scheme == "https")
        };
        if self.config.http_server_options.use_ssl || is_behind_tls() { "https" } else { "http" }
    }

    /// The gateway's address, as the client knows it.
    pub fn origin(&self) -> String {
        if !self.config.public_url.is_empty() {
            return self.config.public_url.clone();
        }
        format!("{}://{}", self.scheme(), headers::host(self.session.req_header()))
    }

    pub fn media_type(&self) -> String {
        headers::media_type(self.headers())
    }

    pub fn has_body(&mut self) -> bool {
        self.body.as_ref().map_or_else(|| !self.session.is_body_empty(), |body| !body.is_empty())
    }

    pub async fn body(&mut self) -> Result<Bytes, Refusal> {
        self.body_within(self.config.max_buffered_body()).await
    }

    pub async fn body_within(&mut self, limit: u64) -> Result<Bytes, Refusal> {
        match &self.body {
            Some(body) if body.len() as u64 > limit => Err(Refusal::BodyTooLarge { limit }),
            Some(body) => Ok(body.clone()),
            None if self.session.is_body_empty() => Ok(Bytes::new()),
            None => {
                self.session.enable_retry_buffering();
                let body =
                    body::read(self.session, self.api_id, limit, self.config.http_server_options.read_timeout.get())
                        .await?;
                Ok(self.body.insert(body).clone())
            }
        }
    }

    /// A body to pass judgement on. A server that inflates or transcodes it would read another.
    pub async fn plain_body(&mut self) -> Result<Bytes, Refusal> {
        check_encoding(self.headers())?;
        self.body().await
    }

    /// The client's own must have been read.
    pub fn set_body(&mut self, body: Bytes) {
        self.body = Some(body);
        self.is_body_changed = true;
    }

    pub fn is_body_changed(&self) -> bool {
        self.is_body_changed
    }

    pub fn body_read(&self) -> Option<&Bytes> {
        self.body.as_ref()
    }

    /// A client can list any header in `Connection`, and so have one dropped that the gateway sets.
    fn disarm_connection_header(&mut self, name: &HeaderName) {
        let is_other = |token: &&[u8]| !token.eq_ignore_ascii_case(name.as_ref());
        if !headers::connection_tokens(self.headers()).all(|token| is_other(&token)) {
            let others = headers::connection_tokens(self.headers()).filter(is_other).collect::<Vec<_>>().join(&b',');
            let _ = self.session.req_header_mut().insert_header(header::CONNECTION, others);
        }
    }
}

impl Headers for InboundRequest<'_> {
    fn unset(&mut self, name: &HeaderName) {
        self.hides_client |= name == "x-forwarded-for";
        if name != header::HOST {
            self.session.req_header_mut().remove_header(name);
        }
    }

    fn add(&mut self, name: HeaderName, value: HeaderValue) {
        if name == header::HOST {
            self.host = Some(value);
        } else {
            self.disarm_connection_header(&name);
            let _ = self.session.req_header_mut().append_header(name, value);
        }
    }
}

fn check_encoding(headers: &HeaderMap) -> Result<(), Refusal> {
    if headers
        .get_all(header::CONTENT_ENCODING)
        .iter()
        .any(|encoding| !encoding.as_bytes().eq_ignore_ascii_case(b"identity"))
    {
        return Err(Refusal::UnsupportedBody("This request cannot have a Content-Encoding"));
    }
    let parameters = headers
        .get_all(header::CONTENT_TYPE)
        .iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b';').skip(1));
    for parameter in parameters
        .map(|parameter| String::from_utf8_lossy(parameter).to_ascii_lowercase().replace([' ', '\t', '"'], ""))
    {
        if parameter.starts_with("charset")
            && !matches!(&*parameter, "charset=utf-8" | "charset=utf8" | "charset=us-ascii")
        {
            return Err(Refusal::UnsupportedBody("This request must be in UTF-8"));
        }
    }
    Ok(())
}

pub fn peer_address(session: &ServerSession) -> IpAddr {
    let address = session.client_addr().and_then(|address| address.as_inet());
    address.map_or(std::net::Ipv4Addr::UNSPECIFIED.into(), |address| address.ip().to_canonical())
}

/// Each trusted proxy is believed about the hop before it. What lies further back, the caller may have made up.
pub fn client_address(session: &ServerSession, trusted: &[Network]) -> IpAddr {
    let mut client = peer_address(session);
    let headers = &session.req_header().headers;
    if !network::any_contains(trusted, client) {
        return client;
    }
    let name = if headers.contains_key("x-forwarded-for") { "x-forwarded-for" } else { "x-real-ip" };
    for hop in headers.get_all(name).iter().rev().flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let hop = String::from_utf8_lossy(hop.trim_ascii());
        let address = hop.parse().or_else(|_| hop.parse().map(|socket: std::net::SocketAddr| socket.ip()));
        client = address.unwrap_or(std::net::Ipv4Addr::UNSPECIFIED.into()).to_canonical();
        if !network::any_contains(trusted, client) {
            break;
        }
    }
    client
}
