//! Forwarding through a subrequest: for a body that Pingora cannot replay, and a stream that the gateway adds
//! notifications to.

use bytes::Bytes;
use pingora::Result;
use pingora::protocols::http::HttpTask;
use pingora::proxy::Session;
use tokio::sync::mpsc;

use super::context::RequestContext;
use super::notifications::Notifications;
use super::{error_pages, subrequest};
use crate::gateway::Gateway;
use crate::protocol::http::cork;

pub async fn relay(
    gateway: &Gateway,
    session: &mut Session,
    ctx: &mut Box<RequestContext>,
    body: Bytes,
    notifications: Option<Box<Notifications>>,
) -> Result<()> {
    let stand_in = ctx.stand_in();
    let (run, mut tasks) =
        subrequest::prepare(session, session.req_header().clone(), body, std::mem::replace(ctx, stand_in)).await?;
    let pump = async {
        if super::event_stream::is_open(session) {
            return super::splice::pump(session, &mut tasks, &ctx.admission.rpc_id().to_string()).await;
        }
        pump(gateway, session, ctx, &mut tasks, notifications).await
    };
    match tokio::try_join!(async { Ok(run.await) }, pump)? {
        (_, true) => Ok(()),
        (is_in_time, false) => Err(subrequest::failure(is_in_time).into()),
    }
}

/// Writes the subrequest's response to the client. Returns whether it was complete.
async fn pump(
    gateway: &Gateway,
    session: &mut Session,
    ctx: &RequestContext,
    tasks: &mut mpsc::Receiver<HttpTask>,
    mut notifications: Option<Box<Notifications>>,
) -> Result<bool> {
    let reads_errors = error_pages::need_bodies(&gateway.snapshot(), ctx);
    loop {
        let mut ready = Vec::new();
        let next_notification = async {
            match &notifications {
                Some(notifications) => notifications.next().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            _ = tasks.recv_many(&mut ready, 8) => {}
            events = next_notification => ready.push(HttpTask::Body(Some(events), false)),
            gone = super::event_stream::departure(session) => return Err(gone),
        }
        if ready.is_empty() {
            return Ok(false);
        }
        if reads_errors {
            error_pages::replace_relayed(gateway, &session.req_header().headers, ctx, &mut ready, tasks).await;
        }
        if let Some(notifications) = &mut notifications {
            notifications.follow(&ready);
        }
        if cork::write(session, ready).await? {
            while tasks.recv().await.is_some() {}
            return Ok(true);
        }
    }
}
