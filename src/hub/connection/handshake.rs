//! Opening a connection: finding the server's endpoint, and a revision that it speaks.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Value, json};

use super::{Connection, Outgoing, Replies, Source, Wire, next_id};
use crate::base::document;
use crate::hub::duplex::Duplex;
use crate::hub::failure::within;
use crate::hub::link::Endpoint;
use crate::hub::streamable::Streamable;
use crate::hub::{Failure, rest};
use crate::protocol::mcp::{LEGACY_REVISION, MODERN_REVISION, Object, message};
use crate::upstream::ServerKind;

const HTTP_TIMEOUT: Duration = Duration::from_secs(10);
/// `npx` and `uvx` download a server before it first starts.
const START_TIMEOUT: Duration = Duration::from_secs(90);

impl Connection {
    pub async fn open(endpoint: Arc<Endpoint>) -> Result<Arc<Self>, Failure> {
        match endpoint.api.server_kind() {
            Some(ServerKind::Stdio(_)) => within(START_TIMEOUT, Self::open_duplex(&endpoint)).await,
            Some(ServerKind::Sse) => within(HTTP_TIMEOUT, Self::open_duplex(&endpoint)).await,
            Some(ServerKind::OpenApi(tools)) => {
                Ok(Self::new(&endpoint, Wire::Rest(tools.clone()), false, rest::greeting(&endpoint)))
            }
            Some(ServerKind::Hub) => Err(Failure::other("it stands for the others; ask one of them")),
            Some(ServerKind::Http) | None => within(HTTP_TIMEOUT, Self::open_http(&endpoint)).await,
        }
    }

    /// `initialize` goes first, since an older process may not survive a method that it does not know.
    async fn open_duplex(endpoint: &Arc<Endpoint>) -> Result<Arc<Self>, Failure> {
        let wire = Wire::Duplex(Duplex::open(endpoint).await?);
        let introduction = introduction(endpoint);
        let params = Object::parse(&introduction).unwrap_or_default();
        let probe = Self::new(endpoint, wire.clone(), false, Value::Null);
        match greeting(probe.request(&Outgoing::own("initialize", &params)).await?).await {
            Ok(greeting) => Self::new(endpoint, wire, false, greeting).initialized().await,
            Err(failure @ Failure::Rpc { .. }) => Self::discover(endpoint, wire).await.map_err(|_| failure),
            Err(failure) => Err(failure),
        }
    }

    /// A definition's target is also tried at `/mcp`, since its clients may be adding that.
    async fn open_http(endpoint: &Arc<Endpoint>) -> Result<Arc<Self>, Failure> {
        let api = &endpoint.api;
        let target = match &api.versions.usual().target {
            Some(target) => target.clone(),
            None => api.upstream.choose(&endpoint.transports.gateway.http_clients.registries).await?,
        };
        let base = if api.strips_listen_path { "" } else { api.mount.listen_path.trim_end_matches('/') };
        let at = |path| Streamable {
            endpoint: endpoint.clone(),
            target: target.clone(),
            path,
            session_id: None,
            revision: None,
        };
        if let Some(resumed) = Self::resume(&at(base.to_owned())).await {
            return Ok(resumed);
        }
        let first = match Self::agree(at(base.to_owned())).await {
            Ok(connection) => return Ok(connection.share().await),
            Err(failure) if api.server.is_some() => return Err(failure),
            Err(failure) => failure,
        };
        let is_wrong_path = |failure: &Failure| {
            matches!(failure, Failure::Status(StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED))
        };
        Self::agree(at(format!("{base}/mcp")))
            .await
            .map_err(|second| if is_wrong_path(&second) { first } else { second })
    }

    /// The client's own kind of revision is tried first, so that the server treats it as it would without a gateway.
    async fn agree(http: Streamable) -> Result<Arc<Self>, Failure> {
        let endpoint = http.endpoint.clone();
        let discover = || {
            let http = Streamable { revision: Some(HeaderValue::from_static(MODERN_REVISION)), ..http.clone() };
            Self::discover(&endpoint, Wire::Http(http))
        };
        let is_modern = endpoint.party.hello.is_modern();
        if is_modern && let Ok(connection) = discover().await {
            return Ok(connection);
        }
        let failure = match Self::initialize_http(http.clone()).await {
            Err(failure @ (Failure::Rpc { .. } | Failure::Status(StatusCode::BAD_REQUEST))) => failure,
            opened => return opened,
        };
        if !is_modern && let Ok(connection) = discover().await {
            return Ok(connection);
        }
        match failure {
            // A server without sessions may know neither method, and answer the others all the same.
            Failure::Rpc { code: message::METHOD_NOT_FOUND, .. } => {
                Ok(Self::new(&endpoint, Wire::Http(http), false, json!({})))
            }
            failure => Err(failure),
        }
    }

    async fn discover(endpoint: &Arc<Endpoint>, wire: Wire) -> Result<Arc<Self>, Failure> {
        let probe = Self::new(endpoint, wire.clone(), true, Value::Null);
        let greeting = greeting(probe.request(&Outgoing::own("server/discover", &Object::default())).await?).await?;
        if !greeting["supportedVersions"]
            .as_array()
            .is_some_and(|revisions| revisions.contains(&MODERN_REVISION.into()))
        {
            return Err(Failure::other("it speaks no revision that the gateway does"));
        }
        Ok(Self::new(endpoint, wire, true, greeting))
    }

    async fn initialize_http(mut http: Streamable) -> Result<Arc<Self>, Failure> {
        let endpoint = http.endpoint.clone();
        let request = message::request(&next_id().to_string(), "initialize", &introduction(&endpoint));
        let (body, session_id) = http.post(request, HeaderMap::new(), true).await?;
        http.session_id = session_id;
        let connection = Self::new(&endpoint, Wire::Http(http.clone()), false, Value::Null);
        let greeting = greeting(Replies { connection, source: Source::Http(body), span: None }).await?;
        http.revision = greeting["protocolVersion"].as_str().and_then(|revision| revision.parse().ok());
        Self::new(&endpoint, Wire::Http(http), false, greeting).initialized().await
    }

    async fn initialized(self: Arc<Self>) -> Result<Arc<Self>, Failure> {
        match self.send(message::notification("notifications/initialized", "{}")).await {
            Ok(()) | Err(Failure::Status(_)) => Ok(self),
            Err(failure) => Err(failure),
        }
    }
}

/// The parameters of `initialize`.
fn introduction(endpoint: &Endpoint) -> String {
    let mut hello = endpoint.hello();
    if hello.is_modern() {
        LEGACY_REVISION.clone_into(&mut hello.protocol_version);
    }
    document::write(&hello).to_string()
}

async fn greeting(replies: Replies) -> Result<Value, Failure> {
    const MAX_SIZE: usize = 256 << 10;
    let result = replies.result_with(Ok).await?;
    let greeting = Some(result)
        .filter(|result| result.len() <= MAX_SIZE)
        .and_then(|result| document::parse(result.as_bytes()).ok());
    let mut greeting = greeting
        .filter(Value::is_object)
        .ok_or_else(|| Failure::other("its greeting is no object of at most 256 KiB"))?;
    let used = ["protocolVersion", "supportedVersions", "capabilities", "serverInfo", "instructions"];
    Ok(used.into_iter().map(|name| (name, greeting[name].take())).collect())
}
