//! Answers a request that the hub serves: with one message, or with an event stream once there is more to say.

use std::pin::pin;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use pingora::Result;
use pingora::protocols::http::ServerSession;
use tokio::sync::mpsc;

use super::context::RequestContext;
use super::{event_stream, reply};
use crate::gateway::Gateway;
use crate::hub::{Hub, Reply, Request};
use crate::protocol::http::headers;
use crate::protocol::mcp::SESSION_ID;
use crate::telemetry::traces;

/// A client that reads slowly holds up its server, and fills no memory.
const QUEUE_LENGTH: usize = 2;

pub async fn answer(hub: &Hub, session: &mut ServerSession, ctx: &mut RequestContext, request: &Request) -> Result<()> {
    let gateway = &*hub.gateway;
    if let Some(id) = &request.client.new_session_id {
        ctx.response.plan_or_default().for_every_response().set(SESSION_ID, headers::value(id));
    }
    let (outlet, mut messages) = mpsc::channel(QUEUE_LENGTH);
    let parent = ctx.accounting.spans.as_ref().map(|spans| spans.parent());
    let mut work = pin!(async {
        match parent {
            Some(parent) => Box::pin(traces::CURRENT.scope(parent, hub.serve(request, &outlet))).await,
            None => hub.serve(request, &outlet).await,
        }
    });
    session.set_read_timeout(None);
    let outcome = loop {
        let message = tokio::select! {
            biased;
            outcome = &mut work => break outcome,
            Some(message) = messages.recv() => message,
            () = tokio::time::sleep(event_stream::KEEP_ALIVE_INTERVAL) => Bytes::new(),
            gone = event_stream::departure(session) => return Err(gone),
        };
        Box::pin(send(gateway, session, ctx, &message)).await?;
    };
    while let Ok(message) = messages.try_recv() {
        Box::pin(send(gateway, session, ctx, &message)).await?;
    }
    if let Ok(reply) = &outcome {
        ctx.response.count_hidden(reply.hidden_items);
    }
    match outcome {
        Ok(reply) => reply::answer(session, ctx, whole(reply, &request.method)).await,
        Err(refusal) => Box::pin(reply::refuse(gateway, session, ctx, &refusal)).await,
    }
}

async fn send(gateway: &Gateway, session: &mut ServerSession, ctx: &mut RequestContext, message: &[u8]) -> Result<()> {
    if !event_stream::is_open(session) {
        event_stream::open(gateway, session, ctx).await?;
    }
    event_stream::send(session, message).await
}

fn whole(reply: Reply, method: &Method) -> Response<Bytes> {
    let mut response = Response::new(reply.message.unwrap_or_default());
    if response.body().is_empty() {
        *response.status_mut() = if method == Method::POST { StatusCode::ACCEPTED } else { StatusCode::OK };
    } else {
        *response.status_mut() = reply.error_status.unwrap_or(StatusCode::OK);
        response.headers_mut().insert(header::CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
    }
    response
}
