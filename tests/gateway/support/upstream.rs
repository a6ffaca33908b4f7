//! An HTTP/1.1 server that records what it gets and answers as the test says.

use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};

use serde_json::{Value, json};

use super::{Connection, Message};

type Answer = Arc<dyn Fn(&Message) -> Reply + Send + Sync>;
type Script = Box<dyn FnOnce(&mut Connection) + Send>;

pub enum Reply {
    Whole {
        status: u16,
        headers: Vec<(String, String)>,
        body: Vec<u8>,
    },
    /// Does what it likes with the connection, which is then closed.
    Script(Script),
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self::Whole { status, headers: Vec::new(), body: body.into() }
    }

    pub fn json(body: &Value) -> Self {
        Self::new(200, body.to_string()).header("Content-Type", "application/json")
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        if let Self::Whole { headers, .. } = &mut self {
            headers.push((name.into(), value.into()));
        }
        self
    }

    pub fn script(script: impl FnOnce(&mut Connection) + Send + 'static) -> Self {
        Self::Script(Box::new(script))
    }

    pub fn events(chunks: impl IntoIterator<Item = String> + Send + 'static) -> Self {
        Self::script(|connection| {
            let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n";
            let framed =
                chunks.into_iter().chain([String::new()]).map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len()));
            let _ = [head.to_owned()].into_iter().chain(framed).try_for_each(|bytes| connection.write(bytes));
        })
    }
}

#[derive(Clone)]
pub struct Upstream {
    pub url: String,
    pub port: u16,
    seen: Arc<Mutex<Vec<Message>>>,
    answer: Arc<Mutex<Answer>>,
}

impl Upstream {
    pub fn start() -> Self {
        Self::with_transport("http://127.0.0.1", Connection::over)
    }

    pub fn with_transport(origin: &str, wrap: impl Fn(TcpStream) -> Connection + Send + 'static) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, answer): (_, Answer) =
            (socket.local_addr().unwrap().port(), Arc::new(|_| Reply::json(&json!({"ok": true}))));
        let upstream =
            Self { url: format!("{origin}:{port}"), port, seen: Arc::default(), answer: Arc::new(Mutex::new(answer)) };
        let server = upstream.clone();
        std::thread::spawn(move || {
            for stream in socket.incoming().flatten() {
                stream.set_nodelay(true).unwrap();
                let (server, connection) = (server.clone(), wrap(stream));
                std::thread::spawn(move || server.serve(connection));
            }
        });
        upstream
    }

    /// The same server, as a proxy is asked for it.
    pub fn known_as(&self, url: &str) -> Self {
        Self { url: url.to_owned(), ..self.clone() }
    }

    pub fn answer(&self, answer: impl Fn(&Message) -> Reply + Send + Sync + 'static) {
        *self.answer.lock().unwrap() = Arc::new(answer);
    }

    pub fn answer_json(&self, body: Value) {
        self.answer(move |_| Reply::json(&body));
    }

    /// The next request gets an event stream, which carries what is sent here until the sender is dropped.
    pub fn stream_once(&self) -> mpsc::Sender<String> {
        let (sender, receiver) = mpsc::channel();
        sender.send(": open\n\n".to_owned()).unwrap();
        let receiver = Mutex::new(Some(receiver));
        self.answer(move |_| receiver.lock().unwrap().take().map_or_else(|| Reply::json(&json!({})), Reply::events));
        sender
    }

    pub fn seen(&self) -> Vec<Message> {
        self.seen.lock().unwrap().clone()
    }

    pub fn paths(&self) -> Vec<String> {
        self.seen().into_iter().map(|request| request.path).collect()
    }

    /// The first JSON body whose `event` is this one, once it has come.
    #[track_caller]
    pub fn event(&self, name: &str) -> Value {
        let find = || self.seen().iter().map(Message::json).find(|body| body["event"] == name);
        super::eventually(|| find().is_some());
        find().unwrap()
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.seen.lock().unwrap().last().cloned().expect("nothing reached the upstream")
    }

    fn serve(&self, mut connection: Connection) {
        while let Some(request) = connection.message().filter(|request| !request.is_cut) {
            self.seen.lock().unwrap().push(request.clone());
            let answer = self.answer.lock().unwrap().clone();
            match answer(&request) {
                Reply::Script(script) => return script(&mut connection),
                Reply::Whole { status, headers, body } => {
                    let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
                    let head = format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
                    let _ = connection
                        .write([head.as_bytes(), if request.method == "HEAD" { &[] } else { &body }].concat());
                }
            }
        }
    }
}
