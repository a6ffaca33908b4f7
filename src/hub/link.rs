//! One party's dealings with one server. Its connection is opened when it is needed, and again when it is lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::connection::{Connection, Outgoing, Replies};
use super::failure::within;
use super::http_client::{HttpRequest, HttpResponse};
use super::listing::PAGE_TIMEOUT;
use super::party::{Hello, Party};
use super::{Failure, Transports};
use crate::access::values::KeyValues;
use crate::definition::Api;
use crate::protocol::mcp::Object;
use crate::refusal::Refusal;
use crate::traffic::variables::Variables;
use crate::upstream::{Command, ServerKind};

/// A server that could not be opened is left alone for this long.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const MAX_OPEN_QUESTIONS: usize = 32;
const MAX_STANDING_REQUESTS: usize = 100;

/// A server, with the credentials that it is shown for one party.
pub struct Endpoint {
    pub transports: Arc<Transports>,
    pub party: Arc<Party>,
    pub api: Arc<Api>,
    headers: HeaderMap,
    /// Those of the key's values that the server needs.
    pub values: KeyValues,
}

impl Endpoint {
    pub fn new(
        transports: &Arc<Transports>,
        party: &Arc<Party>,
        api: &Arc<Api>,
        values: &KeyValues,
    ) -> Result<Self, Refusal> {
        let needed = api.server.iter().flat_map(|server| server.needs());
        Ok(Self {
            transports: transports.clone(),
            party: party.clone(),
            api: api.clone(),
            headers: headers_for(api, values)?,
            values: needed.filter_map(|name| Some((name.to_owned(), values.get(name)?.clone()))).collect(),
        })
    }

    pub fn is_for(&self, api: &Arc<Api>, values: &KeyValues) -> bool {
        let is_same_server = match (&self.api.server, &api.server) {
            (Some(own), Some(other)) => own.digest == other.digest,
            _ => Arc::ptr_eq(&self.api, api),
        };
        is_same_server && self.values.iter().all(|(name, value)| values.get(name) == Some(value))
    }

    pub fn command(&self) -> Option<&Command> {
        if let Some(ServerKind::Stdio(command)) = self.api.server_kind() { Some(command) } else { None }
    }

    /// A process takes a client's roots for folders of the gateway's machine, in place of those that its `args` allow.
    pub fn hello(&self) -> Hello {
        let mut hello = self.party.hello.clone();
        if let Some(capabilities) = hello.capabilities.as_object_mut().filter(|_| self.command().is_some()) {
            capabilities.shift_remove("roots");
        }
        hello
    }

    /// The operator's headers win over the request's own.
    pub async fn send(&self, mut request: HttpRequest<'_>) -> Result<HttpResponse, Failure> {
        request.headers.entry(http::header::USER_AGENT).or_insert(http::HeaderValue::from_static("sluice"));
        for (name, value) in &self.headers {
            request.headers.insert(name, value.clone());
        }
        self.transports.http.send(&self.transports.gateway, request).await
    }
}

/// The headers that a request of a key with these values would carry upstream.
pub fn headers_for(api: &Api, values: &KeyValues) -> Result<HeaderMap, Refusal> {
    if let Some(server) = &api.server {
        return server.headers_for(values);
    }
    let mut headers = HeaderMap::new();
    for changes in api.versions.usual().changes.iter().flat_map(|changes| &changes.request.everywhere) {
        changes.render(&Variables { meta: values.clone(), ..Variables::default() }).apply(&mut headers);
    }
    Ok(headers)
}

/// An attempt to connect, and the time when it ended.
type Opening = Shared<BoxFuture<'static, (Result<Arc<Connection>, Failure>, Instant)>>;

pub struct Link {
    pub serial: u64,
    pub endpoint: Arc<Endpoint>,
    opening: Mutex<Option<Opening>>,
    /// The method and the parameters of each request whose effect lasts, to be made again on a new connection.
    standing: Mutex<Vec<(&'static str, String)>>,
    /// Held while the tools are looked up, so that one list serves all who wait.
    pub lookup: tokio::sync::Mutex<()>,
    /// Its items were missing from a list, so its client is told when they can be had.
    pub is_missed: AtomicBool,
    /// A permit for each of the server's requests that the client has yet to answer.
    pub questions: Arc<Semaphore>,
}

impl Link {
    pub fn new(endpoint: Endpoint) -> Arc<Self> {
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        let serial = SERIALS.fetch_add(1, Relaxed);
        Arc::new(Self {
            serial,
            endpoint: Arc::new(endpoint),
            opening: Mutex::default(),
            standing: Mutex::default(),
            lookup: Default::default(),
            is_missed: AtomicBool::new(false),
            questions: Arc::new(Semaphore::new(MAX_OPEN_QUESTIONS)),
        })
    }

    pub async fn connection(&self) -> Result<Arc<Connection>, Failure> {
        self.opening().await.0
    }

    pub fn is_unused(&self) -> bool {
        self.opening.lock().is_none()
    }

    /// The connection, if one is open now.
    pub fn current(&self) -> Option<Arc<Connection>> {
        let opening = self.opening.lock();
        opening.as_ref()?.peek()?.0.as_ref().ok().filter(|connection| !connection.is_closed()).cloned()
    }

    /// A request goes again only if the server has said that it does not know the session.
    pub async fn request(&self, request: &Outgoing<'_>) -> Result<Replies, Failure> {
        let connection = self.connection().await?;
        match connection.request(request).await {
            Err(Failure::SessionGone) => {
                Box::pin(async {
                    connection.forget().await;
                    self.connection().await?.request(request).await
                })
                .await
            }
            sent => sent,
        }
    }

    /// Takes note of a subscription, of its end, or of a log level. Any other method has no lasting effect.
    pub fn remember(&self, method: &str, params: &Object<'_>) {
        let (lasting, member) = match method {
            "resources/subscribe" | "resources/unsubscribe" => ("resources/subscribe", "uri"),
            "logging/setLevel" => ("logging/setLevel", "level"),
            _ => return,
        };
        let Some(value) = params.get(member).filter(|value| value.len() <= 2048) else { return };
        let params = Object::default().with(member, value).to_json();
        let mut standing = self.standing.lock();
        standing.retain(|(earlier, its_params)| *earlier != lasting || (member == "uri" && *its_params != params));
        if method == lasting && standing.len() < MAX_STANDING_REQUESTS {
            standing.push((lasting, params));
        }
    }

    fn opening(&self) -> Opening {
        let is_current = |opening: &&Opening| match opening.peek() {
            None => true,
            Some((Ok(connection), _)) => !connection.is_closed(),
            Some((Err(_), failed)) => failed.elapsed() < RETRY_PAUSE,
        };
        let mut latest = self.opening.lock();
        if let Some(opening) = latest.as_ref().filter(is_current) {
            return opening.clone();
        }
        let opening = open(self.endpoint.clone(), self.standing.lock().clone())
            .map(|opened| (opened, Instant::now()))
            .boxed()
            .shared();
        // A server that is slow to start goes on starting after its first caller has given up.
        tokio::spawn(opening.clone());
        latest.insert(opening).clone()
    }
}

async fn open(endpoint: Arc<Endpoint>, standing: Vec<(&'static str, String)>) -> Result<Arc<Connection>, Failure> {
    let connection = Connection::open(endpoint).await?;
    let renew = async {
        for (method, params) in &standing {
            let params = Object::parse(params).unwrap_or_default();
            let _ = connection.request(&Outgoing::own(method, &params)).await?.result_with(Ok).await;
        }
        Ok(())
    };
    let _ = within(PAGE_TIMEOUT, renew).await;
    Ok(connection)
}
