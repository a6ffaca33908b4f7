//! An HTTP/1.1 client that shows exactly what came over the wire.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use serde_json::Value;

/// A response from the gateway, or a request as the upstream saw it.
#[derive(Debug, Clone, Default)]
pub struct Message {
    pub status: u16,
    pub method: String,
    pub path: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// The connection ended before the body did.
    pub is_cut: bool,
}

impl Message {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body, or the data of its last event.
    #[track_caller]
    pub fn json(&self) -> Value {
        let text = self.text();
        let data = text.lines().filter_map(|line| line.strip_prefix("data:")).next_back().unwrap_or(&text);
        serde_json::from_str(data).unwrap_or_else(|_| panic!("{} with {text:?}", self.status))
    }

    #[track_caller]
    pub fn refusal(&self) -> (u16, String) {
        let json = self.json();
        let message = [&json["error"]["message"], &json["error"], &json["message"]].into_iter().find_map(Value::as_str);
        (self.status, message.unwrap_or_default().to_owned())
    }

    #[track_caller]
    pub fn assert_refused(&self, status: u16, words: &str) {
        let refusal = self.refusal();
        assert!(refusal.0 == status && refusal.1.contains(words), "expected {status} with {words:?}, got {refusal:?}");
    }

    #[track_caller]
    pub fn tool_names(&self) -> Vec<String> {
        self.json()["result"]["tools"]
            .as_array()
            .unwrap()
            .iter()
            .map(|tool| tool["name"].as_str().unwrap().to_owned())
            .collect()
    }
}

pub trait Transport: Read + Write + Send {}

impl<T: Read + Write + Send> Transport for T {}

pub struct Connection(BufReader<Box<dyn Transport>>);

impl Connection {
    pub fn over(transport: impl Transport + 'static) -> Self {
        Self(BufReader::new(Box::new(transport)))
    }

    pub fn socket(port: u16) -> io::Result<TcpStream> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(30))).map(|()| socket)
    }

    pub fn open(port: u16) -> Self {
        Self::over(Self::socket(port).unwrap())
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref()).and_then(|()| self.0.get_mut().flush())
    }

    /// Empty at the end of the connection.
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => panic!("the peer neither wrote nor hung up"),
            _ => String::from_utf8_lossy(&line).into_owned(),
        }
    }

    /// Reads up to the first line that holds `words`.
    #[track_caller]
    pub fn expect(&mut self, words: &str) {
        assert!(
            std::iter::repeat_with(|| self.line()).take_while(|line| !line.is_empty()).any(|line| line.contains(words)),
            "no {words:?}"
        );
    }

    /// The next message of an event stream.
    #[track_caller]
    pub fn event(&mut self) -> Value {
        let mut lines = std::iter::repeat_with(|| self.line()).take_while(|line| !line.is_empty());
        lines.find_map(|line| serde_json::from_str(line.strip_prefix("data:")?).ok()).expect("the stream ended")
    }

    pub fn head(&mut self) -> Option<Message> {
        let start = self.line();
        let [first, second, ..] = start.split(' ').collect::<Vec<_>>()[..] else { return None };
        let mut message = Message {
            status: second.trim().parse().unwrap_or(0),
            method: first.into(),
            path: second.into(),
            ..Message::default()
        };
        while let Some((name, value)) = self.line().split_once(':') {
            message.headers.append(
                name.parse::<HeaderName>().unwrap(),
                http::HeaderValue::from_bytes(value.trim().as_bytes()).unwrap(),
            );
        }
        Some(message)
    }

    pub fn body(&mut self, mut message: Message) -> Message {
        let mut read = |connection: &mut Self, length: u64| {
            connection.0.by_ref().take(length).read_to_end(&mut message.body).is_ok_and(|read| read as u64 == length)
        };
        let header = |name| message.headers.get(name).map(|value| value.to_str().unwrap());
        message.is_cut = match (header("transfer-encoding"), header("content-length")) {
            (Some(_), _) => loop {
                let Ok(size) = u64::from_str_radix(self.line().trim(), 16) else { break true };
                let is_whole = read(self, size) && self.line() == "\r\n";
                if size == 0 || !is_whole {
                    break !is_whole;
                }
            },
            (None, Some(length)) => !read(self, length.parse().unwrap()),
            (None, None) => matches!(message.status, 200..204 | 400..) && read(self, u64::MAX),
        };
        message
    }

    pub fn message(&mut self) -> Option<Message> {
        self.head().map(|head| self.body(head))
    }

    pub fn exchange(&mut self, request: &Request) -> Option<Message> {
        self.write(request.bytes()).ok()?;
        if request.method == "HEAD" { self.head() } else { self.message() }
    }
}

#[derive(Clone)]
pub struct Request {
    pub port: u16,
    method: String,
    pub path: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn new(port: u16, method: &str, path: &str) -> Self {
        Self { port, method: method.into(), path: path.into(), headers: Vec::new(), body: Vec::new() }
            .header("Host", &format!("127.0.0.1:{port}"))
    }

    /// An empty value takes the header away.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
        self.headers.extend((!value.is_empty()).then(|| (name.into(), value.into())));
        self
    }

    pub fn method(self, method: &str) -> Self {
        Self { method: method.into(), ..self }
    }

    pub fn key(self, key: &str) -> Self {
        self.header("Authorization", key)
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().into(), ..self }.header("Content-Length", &body.as_ref().len().to_string())
    }

    pub fn chunked(self) -> Self {
        let chunks = self
            .body
            .chunks(50_000)
            .chain([&[][..]])
            .flat_map(|chunk| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
        Self { body: chunks.collect(), ..self }.header("Content-Length", "").header("Transfer-Encoding", "chunked")
    }

    pub fn json(self, body: Value) -> Self {
        self.header("Content-Type", "application/json").body(body.to_string())
    }

    pub fn form(self, pairs: &[(&str, &str)]) -> Self {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        self.header("Content-Type", "application/x-www-form-urlencoded").body(body)
    }

    pub fn bytes(&self) -> Vec<u8> {
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        [format!("{} {} HTTP/1.1\r\n{headers}\r\n", self.method, self.path).as_bytes(), &self.body].concat()
    }

    /// Sends the request, and leaves the response unread.
    pub fn open(&self) -> Connection {
        let mut connection = Connection::open(self.port);
        connection.write(self.bytes()).unwrap();
        connection
    }

    pub fn try_send(&self) -> Option<Message> {
        Connection::over(Connection::socket(self.port).ok()?).exchange(self)
    }

    #[track_caller]
    pub fn send(&self) -> Message {
        self.try_send().expect("no response came")
    }

    #[track_caller]
    pub fn status(&self) -> u16 {
        self.send().status
    }

    pub fn statuses(&self, times: usize) -> Vec<u16> {
        (0..times).map(|_| self.status()).collect()
    }
}
