//! A call on its way to its one server, and all that the server says about it on the way back.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::connection::{self, Outgoing, Replies};
use super::failure::within;
use super::link::Link;
use super::{Failure, Hub, Outlet, Reply, Request, questions, results};
use crate::protocol::mcp::message::{self, Message};
use crate::protocol::mcp::{Object, quoted};
use crate::refusal::Refusal;

/// How often a server may come back with questions about one call.
const MAX_ROUNDS: usize = 16;
const LOG_LEVELS: [&str; 8] = ["debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"];

/// One request that a server is working on.
pub struct InFlight {
    pub link: Arc<Link>,
    id: u64,
    /// `None` until the server has begun to answer.
    replies: Option<Replies>,
    /// Whether the server is told to stop when this is dropped.
    cancels: bool,
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let Some(connection) = self.cancels.then(|| self.link.current()).flatten() else { return };
        // For a server without sessions, the end of the request's own stream says so.
        if !(connection.is_modern && matches!(connection.wire, connection::Wire::Http(_))) {
            let cancelled =
                message::notification("notifications/cancelled", &format!(r#"{{"requestId":{}}}"#, self.id));
            tokio::spawn(async move { within(super::listing::PAGE_TIMEOUT, connection.send(cancelled)).await });
        }
    }
}

/// One call, as its client made it.
struct Call<'a> {
    request: &'a Request,
    id: &'a str,
    method: &'a str,
    params: Object<'a>,
    outlet: &'a Outlet,
}

/// How one request to a server has ended.
enum Turn {
    Answered(Bytes),
    /// A server without sessions wants these parameters filled in by a client that has one.
    Again(String),
    /// A server with sessions has asked this of a client without them.
    Asked {
        id: String,
        question: String,
    },
}

impl Hub {
    pub(super) async fn forward(
        &self,
        request: &Request,
        id: &str,
        method: &str,
        mut params: Object<'_>,
        outlet: &Outlet,
    ) -> Result<Reply, Refusal> {
        let party = &request.client.party;
        let api = &request.access.api;
        let link = self.link(party, api, request.access.grant().ok_or(Refusal::MissingKey)?.meta())?;
        rename(&mut params, method, request.target.as_deref().ok_or(Refusal::Internal)?);
        // The gateway does not offer tasks, so a server must not start one.
        params.remove("task");
        link.remember(method, &params);
        let mut call = Call { request, id, method, params, outlet };

        let mut flight = InFlight { link, id: connection::next_id(), replies: None, cancels: false };
        if let Some(state) = call.params.text("requestState").filter(|state| questions::is_own_state(state)) {
            let Some(parked) = self.parked.resume(&state, request, call.params.object("inputResponses")).await else {
                return Ok(message::error(
                    id,
                    message::INVALID_PARAMS,
                    "The call no longer waits on this node; make it anew",
                )
                .into());
            };
            flight = parked;
        }
        // A client with a session may lose its connection without meaning to stop the call.
        flight.cancels = request.is_modern();
        let cancellation = party.is_session.then(|| self.gateway.mailboxes.open(&[&party.name, "cancel", id]));
        let cancelled = async {
            match &cancellation {
                Some(mailbox) => mailbox.receive().await,
                None => std::future::pending().await,
            }
        };
        let turn = tokio::select! {
            biased;
            turn = self.converse(&mut call, &mut flight) => turn,
            _ = cancelled => {
                flight.cancels = true;
                let _ = outlet.send(Bytes::new()).await;
                return Ok(Reply::default());
            }
        };
        flight.cancels = matches!(turn, Err(Failure::Silent(_)) | Ok(Turn::Asked { .. }));
        match turn {
            Ok(Turn::Answered(response)) => Ok(response.into()),
            Ok(Turn::Asked { id: own_id, question }) => match self.parked.park(flight, request, own_id, &question) {
                Ok(result) => Ok(message::result(id, &result).into()),
                Err(failure) => Err(self.report(api, &failure)),
            },
            Ok(Turn::Again(_)) => {
                Err(self.report(api, &Failure::other(format_args!("it asked for input {MAX_ROUNDS} times"))))
            }
            Err(failure) => Err(self.report(api, &failure)),
        }
    }

    async fn converse(&self, call: &mut Call<'_>, flight: &mut InFlight) -> Result<Turn, Failure> {
        let mut turn = self.take_turn(call, flight).await?;
        for _ in 1..MAX_ROUNDS {
            let Turn::Again(result) = &turn else { break };
            let result = Object::parse(result).unwrap_or_default();
            let answers = Box::pin(questions::ask_all(
                &flight.link,
                result.object("inputRequests").unwrap_or_default(),
                call.outlet,
            ))
            .await?;
            call.params.set("inputResponses", answers);
            call.params.remove("requestState");
            if let Some(state) = result.get("requestState") {
                call.params.set("requestState", state.to_owned());
            }
            flight.id = connection::next_id();
            flight.replies = None;
            turn = Box::pin(self.take_turn(call, flight)).await?;
        }
        Ok(turn)
    }

    /// The timeout starts anew with each message, so a call that reports progress may take any time.
    async fn take_turn(&self, call: &Call<'_>, flight: &mut InFlight) -> Result<Turn, Failure> {
        let Call { request, id, method, params, outlet } = call;
        let timeout = self.gateway.config.upstream_timeout(*method == "tools/call");
        let replies = match &mut flight.replies {
            Some(replies) => replies,
            unsent => {
                let sent = Instant::now();
                let outgoing = Outgoing { id: flight.id, method, params, client_headers: Some(&request.headers) };
                let replies = within(timeout, flight.link.request(&outgoing)).await?;
                request.access.api.metrics.upstream_first_byte.observe(sent.elapsed().as_secs_f64());
                unsent.insert(replies)
            }
        };
        loop {
            let text = within(timeout, replies.next()).await?;
            let object = Object::from_bytes(&text).ok_or_else(|| Failure::other("its answer is not JSON-RPC"))?;
            match Message::of(&object) {
                Some(Message::Result(result)) => {
                    replies.finish();
                    let is_server_modern = replies.connection.is_modern;
                    if is_server_modern && !request.is_modern() && results::requires_input(result) {
                        return Ok(Turn::Again(result.to_owned()));
                    }
                    return Ok(Turn::Answered(message::result(
                        id,
                        &results::adapt(request, method, result, is_server_modern)?,
                    )));
                }
                Some(Message::Error(error)) => {
                    replies.finish();
                    return Ok(Turn::Answered(message::response(id, "error", error)));
                }
                Some(Message::Request { id, method, params })
                    if request.is_modern() && questions::is_for_client(&flight.link, &method) =>
                {
                    let question = Object::default().with("method", quoted(&method)).with("params", params).to_json();
                    return Ok(Turn::Asked { id: id.to_owned(), question });
                }
                Some(Message::Request { id, method, params }) => {
                    Box::pin(questions::relay(&flight.link, &replies.connection, id, &method, params, outlet)).await;
                }
                Some(Message::Notification { method, params }) => {
                    if let Some(notification) = call.passed_on(&method, params) {
                        let _ = outlet.send(notification).await;
                    }
                }
                None => {}
            }
        }
    }
}

impl Call<'_> {
    /// Progress goes under the client's own token, whichever the server names.
    fn passed_on(&self, method: &str, params: &str) -> Option<Bytes> {
        let meta = self.params.object("_meta").unwrap_or_default();
        let params = Object::parse(params)?;
        if method == "notifications/progress" {
            return Some(message::notification(
                method,
                &params.with("progressToken", meta.get("progressToken")?).to_json(),
            ));
        }
        if self.request.is_modern() {
            let rank = |level: &str| LOG_LEVELS.iter().position(|known| *known == level);
            let least = rank(&meta.text("io.modelcontextprotocol/logLevel")?)?;
            if method != "notifications/message" || rank(&params.text("level")?)? < least {
                return None;
            }
        }
        let params = results::notification(&self.request.access, self.request.is_at_hub, method, params)?;
        Some(message::notification(method, &params.to_json()))
    }
}

/// Puts the very name that was judged in the place of the one that the client gave.
fn rename(params: &mut Object<'_>, method: &str, own: &str) {
    let Some(mut reference) = params.object("ref").filter(|_| method == "completion/complete") else {
        return params.set(if method.starts_with("resources/") { "uri" } else { "name" }, quoted(own));
    };
    reference.set(if reference.text("type").as_deref() == Some("ref/prompt") { "name" } else { "uri" }, quoted(own));
    let reference = reference.to_json();
    params.set("ref", reference);
}
