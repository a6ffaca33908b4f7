//! What a server asks of the client, such as sampling and elicitation, between any two revisions.
//!
//! With sessions, a question is a request of the server's. Without, it is a result, and the client calls again with
//! the answer. The client never sees a server's own id, so no server can have another's answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::AbortHandle;

use super::connection::{self, Connection};
use super::failure::within;
use super::forward::InFlight;
use super::link::Link;
use super::listing::PAGE_TIMEOUT;
use super::party::Party;
use super::{Failure, Outlet, Request};
use crate::base::hash;
use crate::protocol::mcp::message::{self, Message};
use crate::protocol::mcp::{Object, quoted};
use crate::store::Mailbox;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(600);
const STATE_PREFIX: &str = "sluice-waiting-";
const QUESTION_NAME: &str = "question";

/// Only what the server was told that the client can do.
pub fn is_for_client(link: &Link, method: &str) -> bool {
    let is_known = matches!(method, "sampling/createMessage" | "elicitation/create" | "roots/list");
    is_known
        && method
            .split_once('/')
            .is_some_and(|(capability, _)| link.endpoint.hello().capabilities.get(capability).is_some())
}

/// Puts a server's request to a client with a session. The answer may come to any node, and after the call has ended.
pub async fn relay(link: &Link, connection: &Arc<Connection>, id: &str, method: &str, params: &str, outlet: &Outlet) {
    let permit = link.questions.clone().try_acquire_owned().ok().filter(|_| is_for_client(link, method));
    let Some(permit) = permit.filter(|_| link.endpoint.party.is_session) else {
        let _ = within(PAGE_TIMEOUT, connection.send(connection::declined(id, method))).await;
        return;
    };
    let mailbox = ask(link, method, params, outlet).await;
    let connection = Arc::downgrade(connection);
    let id = id.to_owned();
    tokio::spawn(async move {
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, mailbox.receive()).await.unwrap_or_default();
        drop(permit);
        if let Some(connection) = connection.upgrade() {
            let _ = within(PAGE_TIMEOUT, connection.send(under_id(&answer, &id))).await;
        }
    });
}

/// Puts a result's `inputRequests` to a client with a session. Returns the `inputResponses`.
pub async fn ask_all(link: &Link, questions: Object<'_>, outlet: &Outlet) -> Result<String, Failure> {
    let mut answers = Object::default();
    for (name, question) in questions.members() {
        let question = Object::parse(question).unwrap_or_default();
        let method = question.text("method").filter(|method| is_for_client(link, method));
        let method =
            method.ok_or_else(|| Failure::other("it needs something of the client that the client does not offer"))?;
        let mailbox = ask(link, &method, question.get("params").unwrap_or("{}"), outlet).await;
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, mailbox.receive()).await.unwrap_or_default();
        let answer = Object::parse(&answer).unwrap_or_default();
        answers.set(
            &name,
            answer.get("result").ok_or_else(|| Failure::other("the client did not answer its question"))?.to_owned(),
        );
    }
    Ok(answers.to_json())
}

async fn ask(link: &Link, method: &str, params: &str, outlet: &Outlet) -> Mailbox {
    let id = hash::random_id();
    let mailbox = link.endpoint.transports.gateway.mailboxes.open(&[&link.endpoint.party.name, "answer", &id]);
    let _ = outlet.send(message::request(&quoted(&id), method, params)).await;
    mailbox
}

fn under_id(answer: &str, id: &str) -> Bytes {
    match Message::of(&Object::parse(answer).unwrap_or_default()) {
        Some(Message::Result(result)) => message::result(id, result),
        Some(Message::Error(error)) => message::response(id, "error", error),
        _ => unanswered(id),
    }
}

fn unanswered(id: &str) -> Bytes {
    message::error(id, message::INTERNAL_ERROR, "The client did not answer")
}

pub fn is_own_state(state: &str) -> bool {
    state.starts_with(STATE_PREFIX)
}

/// The calls that wait for a client without sessions to call again, by their `requestState`.
#[derive(Default)]
pub struct ParkedCalls(Arc<Mutex<HashMap<String, Parked>>>);

struct Parked {
    flight: InFlight,
    target: Option<String>,
    /// The server's own, of its question.
    id: String,
    expiry: AbortHandle,
    _permit: OwnedSemaphorePermit,
}

impl ParkedCalls {
    /// Returns the result that asks the client.
    pub fn park(&self, flight: InFlight, request: &Request, id: String, question: &str) -> Result<String, Failure> {
        let permit = flight.link.questions.clone().try_acquire_owned();
        let _permit = permit.map_err(|_| Failure::other("too many of its questions to this caller are open"))?;
        let state = format!("{STATE_PREFIX}{}", hash::random_id());
        let calls = self.0.clone();
        let name = state.clone();
        let expiry = tokio::spawn(async move {
            tokio::time::sleep(ANSWER_TIMEOUT).await;
            let expired = calls.lock().remove(&name);
            drop(expired);
        });
        let result = format!(
            r#"{{"resultType":"input_required","requestState":"{state}","inputRequests":{{"{QUESTION_NAME}":{question}}}}}"#
        );
        self.0.lock().insert(
            state,
            Parked { flight, target: request.target.clone(), id, expiry: expiry.abort_handle(), _permit },
        );
        Ok(result)
    }

    /// Whether the request goes on with a call of the same party to the same tool, and so starts nothing.
    pub fn holds(&self, state: &str, party: &Party, server: &str, target: Option<&str>) -> bool {
        self.0.lock().get(state).is_some_and(|parked| {
            let endpoint = &parked.flight.link.endpoint;
            endpoint.party.name == party.name && endpoint.api.id == server && parked.target.as_deref() == target
        })
    }

    pub async fn resume(&self, state: &str, request: &Request, answers: Option<Object<'_>>) -> Option<InFlight> {
        if !self.holds(state, &request.client.party, &request.access.api.id, request.target.as_deref()) {
            return None;
        }
        let Parked { flight, id, expiry, .. } = self.0.lock().remove(state)?;
        expiry.abort();
        let answer = answers.as_ref().and_then(|answers| answers.get(QUESTION_NAME));
        let answer = answer.map_or_else(|| unanswered(&id), |result| message::result(&id, result));
        within(PAGE_TIMEOUT, flight.link.current()?.send(answer)).await.ok()?;
        Some(flight)
    }
}
