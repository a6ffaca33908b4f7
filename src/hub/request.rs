//! A client's request that the gateway answers itself, and what each method does.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures::future::join_all;
use http::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::connection::{Connection, Outgoing};
use super::failure::within;
use super::link::Link;
use super::listing::PAGE_TIMEOUT;
use super::party::{self, Hello, Party, REVISIONS};
use super::{Hub, sessions};
use crate::base::hash;
use crate::gateway::ApiAccess;
use crate::protocol::mcp::filter::ListKind;
use crate::protocol::mcp::message::{self, Message};
use crate::protocol::mcp::{self, Object, PROTOCOL_VERSION, SESSION_ID};
use crate::refusal::Refusal;

const UNSUPPORTED_REVISION: i64 = -32022;
/// Of one server's instructions, among those of all.
const MAX_INSTRUCTIONS: usize = 16 << 10;

/// The methods that name one tool, prompt or resource, and so go to one server.
const FORWARDED: [&str; 6] = [
    "tools/call",
    "prompts/get",
    "resources/read",
    "resources/subscribe",
    "resources/unsubscribe",
    "completion/complete",
];

/// Who is asking, as the gateway's own sessions tell.
pub struct Client {
    pub(super) party: Arc<Party>,
    /// Set when the request opens a session.
    pub new_session_id: Option<String>,
    revision: String,
}

/// A request that has been admitted.
pub struct Request {
    pub client: Client,
    pub method: Method,
    pub body: Bytes,
    /// The `Mcp-Param-` headers.
    pub headers: HeaderMap,
    /// To the one server that it is for, or else to the hub.
    pub access: ApiAccess,
    /// That server's own name for what it names, as that was judged.
    pub target: Option<String>,
    /// It came to `/mcp`, where each name has its server's before it.
    pub is_at_hub: bool,
}

/// Takes what goes to the client before the response. An empty message only opens the stream.
pub type Outlet = mpsc::Sender<Bytes>;

#[derive(Default)]
pub struct Reply {
    /// For a message. It is 200 otherwise.
    pub error_status: Option<StatusCode>,
    pub message: Option<Bytes>,
    pub hidden_items: u64,
}

impl From<Bytes> for Reply {
    fn from(message: Bytes) -> Self {
        Self { message: Some(message), ..Self::default() }
    }
}

impl Request {
    pub(super) fn is_modern(&self) -> bool {
        self.client.party.hello.is_modern()
    }

    /// A result of the gateway's own, with what the client's revision requires.
    pub(super) fn result(&self, id: &str, mut result: Value) -> Reply {
        if self.is_modern() {
            result["resultType"] = "complete".into();
        }
        message::result(id, &result.to_string()).into()
    }
}

impl Hub {
    /// `body` is the request's, and `method` that of its call. A session that is not the caller's own is not found.
    pub async fn identify(
        &self,
        access: &ApiAccess,
        headers: &HeaderMap,
        method: &str,
        body: &[u8],
        now: Instant,
    ) -> Result<Client, Refusal> {
        let identity = access.grant().ok_or(Refusal::MissingKey)?.identity();
        let is_modern = mcp::is_2026(headers);
        let revision =
            headers.get(PROTOCOL_VERSION).and_then(|revision| revision.to_str().ok()).unwrap_or_default().to_owned();
        if let Some(id) = headers.get(SESSION_ID).filter(|_| !is_modern && method != "initialize") {
            let name = sessions::name_of(identity, &access.api.id, id.as_bytes());
            let party = Party::session(&name, identity, self.sessions.find(&name, now).await?);
            return Ok(Client { party, new_session_id: None, revision });
        }
        let message = Object::from_bytes(body).unwrap_or_default();
        let params = message.object("params").unwrap_or_default();
        if method != "initialize" {
            return Ok(Client {
                party: Party::without_session(identity, is_modern, &params),
                new_session_id: None,
                revision,
            });
        }
        let id = hash::random_id();
        let party = Party::session(
            &sessions::name_of(identity, &access.api.id, id.as_bytes()),
            identity,
            Hello::of_initialize(&params),
        );
        Ok(Client { party, new_session_id: Some(id), revision })
    }

    /// Whether the request goes on with a call that its server is working on, and so starts nothing.
    pub fn is_resumed(
        &self,
        client: &Client,
        server: &crate::definition::Api,
        target: Option<&str>,
        body: &[u8],
    ) -> bool {
        let message = Object::from_bytes(body).unwrap_or_default();
        let params = message.object("params").unwrap_or_default();
        params.text("requestState").is_some_and(|state| self.parked.holds(&state, &client.party, &server.id, target))
    }

    pub async fn serve(&self, request: &Request, outlet: &Outlet) -> Result<Reply, Refusal> {
        let party = &request.client.party;
        match request.method {
            Method::POST => {}
            Method::GET if party.is_session => return Box::pin(self.listen(request, None, outlet)).await,
            Method::DELETE if party.is_session => return Box::pin(self.end_session(request)).await,
            _ => return Err(Refusal::MethodNotAllowed),
        }
        let object = Object::from_bytes(&request.body).unwrap_or_default();
        let mailboxes = &self.gateway.mailboxes;
        match Message::of(&object).ok_or(Refusal::bad_request("Expected a JSON-RPC message"))? {
            Message::Request { id, method, params } => {
                let params =
                    Object::parse(params).ok_or(Refusal::bad_request("Expected the params to be an object"))?;
                return self.answer(request, id, &method, params, outlet).await;
            }
            Message::Notification { method, params } if method == "notifications/cancelled" && party.is_session => {
                let params = Object::parse(params).unwrap_or_default();
                mailboxes.post(&[&party.name, "cancel", params.get("requestId").unwrap_or_default()], "").await?;
            }
            Message::Notification { method, .. } if method == "notifications/roots/list_changed" => {
                let told = message::notification(&method, "{}");
                let open = self.links_for(request).await?.into_iter().filter_map(|(_, link)| link.current());
                let asked_for_roots =
                    open.filter(|connection| !connection.is_modern && connection.endpoint.command().is_none());
                let told = &told;
                join_all(
                    asked_for_roots.map(async |connection| within(PAGE_TIMEOUT, connection.send(told.clone())).await),
                )
                .await;
            }
            Message::Notification { .. } => {}
            Message::Result(_) | Message::Error(_) => {
                let id = object.text("id").unwrap_or_default();
                if !mailboxes.post(&[&party.name, "answer", &id], &object.to_json()).await? {
                    return Err(Refusal::bad_request(
                        "No server on this node waits for this answer, and it is over 1 MiB",
                    ));
                }
            }
        }
        Ok(Reply::default())
    }

    /// A method that the gateway does not know is not passed on, since no rule could judge its result.
    async fn answer(
        &self,
        request: &Request,
        id: &str,
        method: &str,
        params: Object<'_>,
        outlet: &Outlet,
    ) -> Result<Reply, Refusal> {
        if request.is_modern() && !REVISIONS.contains(&&*request.client.revision) {
            let data = json!({ "supported": REVISIONS, "requested": request.client.revision });
            let error =
                json!({ "code": UNSUPPORTED_REVISION, "message": "Unsupported protocol version", "data": data });
            return Ok(Reply {
                error_status: Some(StatusCode::BAD_REQUEST),
                ..message::response(id, "error", &error.to_string()).into()
            });
        }
        if let Some(list) = ListKind::OFFERED.into_iter().find(|list| list.method() == method) {
            if params.text("cursor").is_some_and(|cursor| !cursor.is_empty()) {
                return Ok(message::error(id, message::INVALID_PARAMS, "Unknown cursor: this list has one page").into());
            }
            return Box::pin(self.merge(request, id, list)).await;
        }
        match method {
            _ if FORWARDED.contains(&method) => self.forward(request, id, method, params, outlet).await,
            "initialize" | "server/discover" => Box::pin(self.greet(request, id)).await,
            "subscriptions/listen" => Box::pin(self.listen(request, Some((id, &params)), outlet)).await,
            "logging/setLevel" => {
                let links = self.links_for(request).await?;
                let set = async |link: &Link| {
                    link.remember(method, &params);
                    link.request(&Outgoing::own(method, &params)).await?.result_with(Ok).await
                };
                join_all(links.iter().map(|(_, link)| within(PAGE_TIMEOUT, set(link)))).await;
                Ok(request.result(id, json!({})))
            }
            "ping" => Ok(request.result(id, json!({}))),
            _ => {
                let error_status = request.is_modern().then_some(StatusCode::NOT_FOUND);
                Ok(Reply { error_status, ..message::error(id, message::METHOD_NOT_FOUND, "Method not found").into() })
            }
        }
    }

    async fn greet(&self, request: &Request, id: &str) -> Result<Reply, Refusal> {
        let links = self.links_for(request).await?;
        let changing = json!({ "listChanged": true });
        let mut capabilities = json!({
            "tools": changing, "prompts": changing, "resources": { "listChanged": true, "subscribe": true }, "logging": {}, "completions": {},
        });
        let mut info = party::implementation();
        let instructions = match &links[..] {
            [(access, link)] if !request.is_at_hub => {
                let connection = link.connection().await.map_err(|failure| self.report(&access.api, &failure))?;
                if let Some(capabilities) = capabilities.as_object_mut() {
                    capabilities.retain(|name, _| connection.offers(name) && access.rules().offer(name));
                }
                info = Some(&connection.greeting["serverInfo"])
                    .filter(|own| own["name"].is_string())
                    .cloned()
                    .unwrap_or(info);
                instructions_of(&connection).unwrap_or_default().to_owned()
            }
            _ => {
                let connections = join_all(links.iter().map(|(_, link)| within(PAGE_TIMEOUT, link.connection()))).await;
                let section = |connection: &Arc<Connection>| {
                    let name = &connection.endpoint.api.id;
                    Some(format!(
                        "# The server {name}, whose tools start with {name}__\n\n{}",
                        instructions_of(connection)?
                    ))
                };
                connections.iter().flatten().filter_map(section).collect::<Vec<_>>().join("\n\n")
            }
        };

        let mut result = json!({ "capabilities": capabilities });
        if !instructions.is_empty() {
            result["instructions"] = instructions.into();
        }
        if request.client.new_session_id.is_some() {
            self.sessions.open(&request.client.party).await?;
            result["protocolVersion"] = request.client.party.hello.protocol_version.as_str().into();
            result["serverInfo"] = info;
        } else {
            result["supportedVersions"] = json!(REVISIONS);
            result["_meta"] = json!({ "io.modelcontextprotocol/serverInfo": info });
            result["ttlMs"] = 0.into();
            result["cacheScope"] = "private".into();
        }
        Ok(request.result(id, result))
    }

    /// A server's session that only another node has used is left to expire.
    async fn end_session(&self, request: &Request) -> Result<Reply, Refusal> {
        let party = &request.client.party;
        self.sessions.end(party).await?;
        let end = async |(access, link): (ApiAccess, Arc<Link>)| {
            self.links.remove(&(party.name.clone(), access.api.id.clone()));
            if let Some(connection) = link.current() {
                connection.end().await;
            }
        };
        join_all(self.links_for(request).await?.into_iter().map(end)).await;
        Ok(Reply::default())
    }
}

fn instructions_of(connection: &Connection) -> Option<&str> {
    let text = connection.greeting["instructions"].as_str().filter(|text| !text.is_empty())?;
    Some(&text[..text.floor_char_boundary(MAX_INSTRUCTIONS)])
}
