//! What servers say unasked, on a session's GET stream or a `subscriptions/listen`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use serde_json::{Value, json};
use tokio::sync::broadcast::error::RecvError;
use tokio::time::sleep;

use super::connection::{Connection, Outgoing, Wire};
use super::failure::within;
use super::link::Link;
use super::listing::PAGE_TIMEOUT;
use super::members::Member;
use super::{Failure, Hub, Outlet, Reply, Request, names, questions, results};
use crate::protocol::mcp::message::{self, Message};
use crate::protocol::mcp::{self, Kind, Object};
use crate::refusal::Refusal;
use crate::upstream::ServerKind;

/// How often the caller's rights are looked at again, and a link that has no connection.
const INTERVAL: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(30);
const MAX_SUBSCRIPTIONS: usize = 100;

struct Listener<'a> {
    request: &'a Request,
    outlet: &'a Outlet,
    /// For a client without sessions: its request's id, and what it wants to hear.
    subscription: Option<(&'a str, Value)>,
}

impl Hub {
    /// Ends when this process makes way for another, so that the client asks again where its calls now go.
    pub(super) async fn listen(
        &self,
        request: &Request,
        asked: Option<(&str, &Object<'_>)>,
        outlet: &Outlet,
    ) -> Result<Reply, Refusal> {
        let mut caller = request.access.caller.clone().ok_or(Refusal::MissingKey)?;
        let mut members = self.members(request, &caller).await?;
        let listener = Listener { request, outlet, subscription: asked.map(|(id, params)| (id, wishes(params))) };
        match &listener.subscription {
            Some((_, wishes)) => {
                let wishes = Object::default().with("notifications", wishes.to_string());
                listener.send("notifications/subscriptions/acknowledged", wishes).await;
            }
            None => drop(outlet.send(Bytes::new()).await),
        }
        while !self.gateway.is_retiring() {
            let review = async {
                while !self.gateway.is_retiring() {
                    sleep(INTERVAL).await;
                    let policies = self.gateway.snapshot().policies.clone();
                    caller =
                        caller.renew(self.gateway.auth_context(&request.access.api, &policies, Instant::now())).await?;
                    let latest = self.members(request, &caller).await?;
                    if !are_alike(&members, &latest) {
                        return Ok::<_, Refusal>(Some(latest));
                    }
                }
                Ok(None)
            };
            let follow = async {
                join_all(
                    members
                        .iter()
                        .map(async |member| tokio::join!(listener.follow(member), listener.await_return(&member.1))),
                )
                .await;
                std::future::pending().await
            };
            let latest = tokio::select! { latest = review => latest?, never = follow => never };
            if let Some(latest) = latest {
                members = latest;
                listener.announce_changes().await;
            }
        }
        let Some((id, _)) = listener.subscription else { return Ok(Reply::default()) };
        Ok(message::result(id, &format!(r#"{{"resultType":"complete","_meta":{}}}"#, tag(id))).into())
    }
}

impl Listener<'_> {
    /// A process is never started for a listener's sake, or two that push each other out would never rest.
    async fn follow(&self, member @ (access, link): &Member) {
        let mut pause = INTERVAL;
        loop {
            let is_http = matches!(access.api.server_kind(), Some(ServerKind::Http));
            let wants_a_start = self.subscribed(member).next().is_some() && link.is_unused();
            let connection = if is_http || wants_a_start { link.connection().await.ok() } else { link.current() };
            let began = Instant::now();
            match &connection {
                Some(connection) => match self.hear(member, connection).await {
                    Err(Failure::SessionGone) => connection.forget().await,
                    Err(Failure::Status(http::StatusCode::METHOD_NOT_ALLOWED) | Failure::Rpc { .. }) => return,
                    _ => {}
                },
                None if !is_http => pause = INTERVAL / 4,
                None => {}
            }
            pause = if began.elapsed() > MAX_PAUSE { INTERVAL } else { (2 * pause).min(MAX_PAUSE) };
            sleep(pause).await;
        }
    }

    /// Tells the client when a server whose items it missed lists them again.
    async fn await_return(&self, link: &Link) {
        let mut pause = 2 * INTERVAL;
        loop {
            sleep(pause).await;
            let probe =
                async { link.request(&Outgoing::own("tools/list", &Object::default())).await?.result_with(Ok).await };
            if !link.is_missed.load(Relaxed) {
                continue;
            }
            // The list may fail again where this did not, so the pause only grows.
            pause = (2 * pause).min(MAX_PAUSE);
            if matches!(
                within(PAGE_TIMEOUT, probe).await,
                Ok(_) | Err(Failure::Rpc { code: message::METHOD_NOT_FOUND, .. })
            ) {
                link.is_missed.store(false, Relaxed);
                self.announce_changes().await;
            }
        }
    }

    async fn hear(&self, member: &Member, connection: &Arc<Connection>) -> Result<(), Failure> {
        let unasked = if let Wire::Duplex(duplex) = &connection.wire { Some((duplex, duplex.unasked())) } else { None };
        let mut subscription = None;
        if connection.is_modern {
            let uris: Vec<_> = self.subscribed(member).collect();
            let wishes = json!({ "toolsListChanged": true, "promptsListChanged": true, "resourcesListChanged": true, "resourceSubscriptions": uris });
            let params = Object::default().with("notifications", wishes.to_string());
            subscription = Some(connection.request(&Outgoing::own("subscriptions/listen", &params)).await?);
        } else {
            for uri in self.subscribed(member) {
                let params = Object::default().with("uri", mcp::quoted(uri));
                let subscribe = async {
                    connection.request(&Outgoing::own("resources/subscribe", &params)).await?.result_with(Ok).await
                };
                let _ = within(PAGE_TIMEOUT, subscribe).await;
            }
        }
        match (unasked, subscription.as_mut(), &connection.wire) {
            (Some((duplex, mut unasked)), ..) => loop {
                tokio::select! {
                    received = unasked.recv() => match received {
                        Ok(text) => self.pass_on(member, connection, &text).await?,
                        Err(RecvError::Lagged(_)) => self.announce_changes().await,
                        Err(RecvError::Closed) => return Ok(()),
                    },
                    failure = duplex.ended() => return Err(failure),
                }
            },
            (None, Some(replies), _) => loop {
                self.pass_on(member, connection, &replies.next().await?).await?;
            },
            (None, None, Wire::Http(http)) => {
                let mut body = http.get(None).await?;
                while let Some(text) = body.next().await? {
                    self.pass_on(member, connection, &text).await?;
                }
                Ok(())
            }
            (None, None, _) => std::future::pending().await,
        }
    }

    async fn pass_on(&self, (access, link): &Member, connection: &Arc<Connection>, text: &[u8]) -> Result<(), Failure> {
        let object = Object::from_bytes(text).unwrap_or_default();
        match Message::of(&object) {
            Some(Message::Notification { method, params }) => {
                let params = results::notification(
                    access,
                    self.request.is_at_hub,
                    &method,
                    Object::parse(params).unwrap_or_default(),
                );
                if let Some(params) = params.filter(|params| self.wants(&method, params)) {
                    self.send(&method, params).await;
                }
            }
            Some(Message::Request { id, method, params }) => {
                questions::relay(link, connection, id, &method, params, self.outlet).await
            }
            Some(Message::Error(error)) => return Err(Failure::of_error(error)),
            Some(Message::Result(_)) | None => {}
        }
        Ok(())
    }

    /// The server's own URIs for those of the subscription that the caller may hear of.
    fn subscribed<'s>(&'s self, (access, _): &'s Member) -> impl Iterator<Item = &'s str> {
        let wished =
            self.subscription.iter().filter_map(|(_, wishes)| wishes["resourceSubscriptions"].as_array()).flatten();
        let own = wished.filter_map(Value::as_str).filter_map(|uri| match names::split(Kind::Resource, uri) {
            _ if !self.request.is_at_hub => Some(uri),
            parts => parts.filter(|(server, _)| *server == access.api.id).map(|(_, own)| own),
        });
        let rules = access.rules();
        own.filter(move |uri| {
            rules.decide(Kind::Resource, uri).allowed && rules.decide(Kind::Method, "resources/subscribe").allowed
        })
    }

    fn wants(&self, method: &str, params: &Object<'_>) -> bool {
        let Some((_, wishes)) = &self.subscription else { return true };
        match method.strip_prefix("notifications/").and_then(|rest| rest.split_once('/')) {
            Some((list, "list_changed")) => wishes[format!("{list}ListChanged")] == true,
            Some(("resources", "updated")) => {
                let uris = wishes["resourceSubscriptions"].as_array();
                uris.zip(params.text("uri")).is_some_and(|(uris, uri)| uris.iter().any(|own| *own == *uri))
            }
            _ => false,
        }
    }

    async fn announce_changes(&self) {
        for kind in Kind::LISTED {
            let method = format!("notifications/{}s/list_changed", kind.noun());
            if self.wants(&method, &Object::default()) {
                self.send(&method, Object::default()).await;
            }
        }
    }

    async fn send(&self, method: &str, mut params: Object<'_>) {
        if let Some((id, _)) = &self.subscription {
            params.set("_meta", tag(id));
        }
        let _ = self.outlet.send(message::notification(method, &params.to_json())).await;
    }
}

fn tag(id: &str) -> String {
    format!(r#"{{"io.modelcontextprotocol/subscriptionId":{id}}}"#)
}

/// What a `subscriptions/listen` asks for, as far as the gateway will do it.
fn wishes(params: &Object<'_>) -> Value {
    let asked = params.object("notifications").unwrap_or_default();
    let lists = ["toolsListChanged", "promptsListChanged", "resourcesListChanged"]
        .into_iter()
        .filter(|name| asked.get(name) == Some("true"));
    let mut wishes: Value = lists.map(|name| (name, true)).collect();
    if let Some(uris) = asked.get("resourceSubscriptions") {
        let texts = mcp::items_of(uris)
            .into_iter()
            .take(MAX_SUBSCRIPTIONS)
            .filter_map(|uri| serde_json::from_str::<String>(uri).ok());
        wishes["resourceSubscriptions"] = texts.collect();
    }
    wishes
}

fn are_alike(before: &[Member], after: &[Member]) -> bool {
    let is_alike = |((old, old_link), (new, new_link)): (&Member, &Member)| {
        Arc::ptr_eq(old_link, new_link)
            && Kind::LISTED.into_iter().all(|kind| old.rules().list_alike(new.rules(), kind))
    };
    before.len() == after.len() && before.iter().zip(after).all(is_alike)
}
