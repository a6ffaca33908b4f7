//! A call that waits for a person's word, on an event stream that keeps its client waiting too.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, header};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use super::Admission;
use super::judgement::Judgement;
use crate::base::{clock, document, hash};
use crate::definition::{Api, Version};
use crate::gateway::activity::Denial;
use crate::gateway::{self, ApiAccess, Gateway};
use crate::governance::approvals::{Decision, HEARTBEAT, Ticket, WaitingCall};
use crate::protocol::http::headers::{self, Headers};
use crate::protocol::mcp::{Call, InvalidRequest, Object, SESSION_ID, message};
use crate::proxy::event_stream;
use crate::refusal::{NotApproved, Refusal};

/// A person must be able to read them.
const MAX_ARGUMENTS_SIZE: usize = 256 << 10;

const REVIEW_INTERVAL: Duration = Duration::from_millis(400);

impl Admission<'_> {
    pub(super) fn needs_approval(&self) -> bool {
        let needs =
            |tool: &str| self.ctx.admission.accesses().iter().any(|access| access.rules().approval(tool).is_some());
        self.rpc.calls.iter().filter_map(Call::tool).any(|tool| self.approved.as_deref() != Some(tool) && needs(tool))
    }

    /// `audited` has the members of the call's audit line, and gains the decision. A rule that refuses the call after
    /// all is put there, and in `denial`.
    pub(super) async fn await_approval(
        &mut self,
        api: &Api,
        version: &Version,
        body: Bytes,
        audited: &mut [Value],
        denial: &mut Option<Box<Denial>>,
    ) -> Result<(), Refusal> {
        let call = self.waiting_call(api, &body)?;
        let message = Object::from_bytes(&body).unwrap_or_default();
        let address = self.cancellation_address(message.get("id").unwrap_or_default());
        let cancellation = self.gateway.mailboxes.open(&[&address]);
        let config = &self.gateway.config;
        let identity = self.ctx.admission.grant().ok_or(Refusal::MissingKey)?.identity();
        let ticket = self.gateway.approvals.enter(&call, identity, config.max_waiting_approvals).await?;

        let mut note = |decision: &str, reason: &str| {
            for line in &mut *audited {
                line["approval"] = json!({ "id": call.id, "decision": decision, "reason": reason });
            }
            audited.to_vec()
        };
        self.audit(note("pending", ""), &Err(NotApproved::Pending.into()), None);
        let meta = || json!({ "Message": "A call waits for approval", "APIID": call.server, "Tool": call.tool, "ID": call.id, "Key": call.key_hash, "Alias": call.caller });
        self.gateway.events.raise(&api.handlers, "ApprovalRequested", meta);

        let params = message.object("params").unwrap_or_default();
        let meta = params.object("_meta").unwrap_or_default();
        let interruption = interruption(self.gateway, self.ctx.admission.accesses().to_vec());
        let outcome = tokio::select! {
            biased;
            _ = cancellation.receive() => Err(NotApproved::Cancelled.into()),
            refusal = interruption => Err(refusal),
            outcome = self.wait(&ticket, &call, meta.get("progressToken")) => outcome.map_err(Refusal::from),
        };
        drop(ticket);
        match outcome {
            Ok(Decision { is_approved: true, reason }) => drop(note("approved", &reason)),
            Ok(Decision { reason, .. }) => {
                note("denied", &reason);
                return Err(NotApproved::Denied(reason).into());
            }
            Err(end) => {
                match &end {
                    Refusal::NotApproved(NotApproved::TimedOut(_)) => note("timed_out", ""),
                    Refusal::NotApproved(NotApproved::Cancelled) => note("cancelled", ""),
                    other => note("cancelled", &other.to_string()),
                };
                return Err(end);
            }
        }
        self.approved = Some(call.tool);
        // The answer goes on in this stream, which cannot change its encoding.
        self.request.set(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let judgement = tokio::select! {
            biased;
            _ = cancellation.receive() => return Err(NotApproved::Cancelled.into()),
            judgement = self.judge_anew(version, body.clone()) => judgement?,
        };
        if judgement.outcome.is_err() {
            *denial = judgement.denial;
            for (line, mut newer) in audited.iter_mut().zip(judgement.audited) {
                line["rule"] = newer["rule"].take();
            }
        }
        self.ctx.response.register_stream(&self.gateway.streams, self.ctx.admission.accesses());
        judgement.outcome
    }

    fn waiting_call(&self, api: &Api, body: &[u8]) -> Result<WaitingCall, Refusal> {
        let ([call], false) = (&self.rpc.calls[..], self.ctx.admission.rpc_id().is_null()) else {
            return Err(InvalidRequest::Invalid(
                "a call that needs approval must have an id, and cannot be in a batch",
            )
            .into());
        };
        let tool = call.tool().unwrap_or_default().to_owned();
        let arguments = call.arguments_in(body)?;
        if arguments.len() > MAX_ARGUMENTS_SIZE {
            return Err(Refusal::Arguments {
                tool,
                objection: format!("over {} KiB of them cannot be shown for approval", MAX_ARGUMENTS_SIZE >> 10),
            });
        }
        // What the person reads must be what the server reads.
        document::parse_strictly(arguments).map_err(|error| InvalidRequest::TwoReadings(error.to_string()))?;
        let grant = self.ctx.admission.grant().ok_or(Refusal::MissingKey)?;
        let now = clock::unix_now();
        Ok(WaitingCall {
            id: hash::short(&hash::random_id()),
            server: api.id.clone(),
            tool,
            arguments_text: String::from_utf8_lossy(if arguments == b"null" { b"{}" } else { arguments }).into_owned(),
            caller: grant.alias.to_string(),
            key_hash: grant.label.to_string(),
            client: self.ctx.arrival.client().to_string(),
            asked_at: now,
            arrived: clock::since_epoch(),
            expires_at: now + self.gateway.config.approval_timeout.get().as_secs().cast_signed(),
            decision: None,
        })
    }

    async fn wait(
        &mut self,
        ticket: &Ticket,
        call: &WaitingCall,
        progress_token: Option<&str>,
    ) -> Result<Decision, NotApproved> {
        let timeout = self.gateway.config.approval_timeout.get();
        let deadline = Instant::now() + timeout;
        let session = &mut *self.request.session;
        if !event_stream::is_open(session) {
            event_stream::open_unreviewed(session, self.ctx).await.map_err(|_| NotApproved::Cancelled)?;
        }
        for beat in 1_u32.. {
            let sign_of_life = progress_token.map(|token| progress(token, beat, &call.id)).unwrap_or_default();
            event_stream::send(session, &sign_of_life).await.map_err(|_| NotApproved::Cancelled)?;
            let decision = async {
                tokio::select! { _ = ticket.mailbox.receive() => {}, () = sleep_until(deadline.min(Instant::now() + HEARTBEAT)) => {} }
                if Instant::now() < deadline { ticket.check().await } else { ticket.withdraw().await }
            };
            let decision = tokio::select! {
                biased;
                _ = event_stream::departure(session) => return Err(NotApproved::Cancelled),
                decision = decision => decision,
            };
            match decision {
                Ok(Some(decision)) => return Ok(decision),
                _ if Instant::now() >= deadline => break,
                // A store that is down may be back in time.
                Ok(None) | Err(_) => {}
            }
        }
        Err(NotApproved::TimedOut(timeout))
    }

    /// The key, its roles and the tool may all have changed while the call waited.
    async fn judge_anew(&mut self, version: &Version, body: Bytes) -> Result<Judgement, Refusal> {
        gateway::check_token_times(self.ctx.admission.accesses())?;
        let mut accesses = self.gateway.readmit(self.ctx.admission.accesses()).await?;
        // The call would go where the definition said when it came.
        if accesses.iter().zip(self.ctx.admission.accesses()).any(|(new, old)| !new.api.leads_where(&old.api)) {
            return Err(NotApproved::ServerChanged.into());
        }
        for access in &mut accesses {
            self.hub.inform(access, self.rpc.calls.iter().filter_map(Call::tool)).await?;
        }
        if let Some(right) = accesses.last().and_then(|access| access.right.as_ref()) {
            right.permit(&self.request.endpoint(), version.name.as_deref())?;
        }
        self.ctx.admission.renew(accesses);
        self.judge_calls(body).await
    }

    /// Tells a call that waits, on whichever node, that its client has cancelled it.
    pub(super) async fn pass_on_cancellation(&mut self, body: &[u8]) {
        let is_batch = body.trim_ascii_start().starts_with(b"[");
        let text = str::from_utf8(body).unwrap_or_default();
        let messages = if is_batch { crate::protocol::mcp::items_of(text) } else { vec![text] };
        for message in messages.into_iter().filter_map(Object::parse).take(self.gateway.config.max_waiting_approvals) {
            if let Some(id) = message.object("params").as_ref().and_then(|params| params.get("requestId")) {
                let _ = self.gateway.mailboxes.post(&[&self.cancellation_address(id)], "").await;
            }
        }
    }

    fn cancellation_address(&self, request_id: &str) -> String {
        let identity = self.ctx.admission.grant().map(|grant| grant.identity());
        let session = self.request.headers().get(SESSION_ID).map(headers::text);
        format!("waiting {identity:?} {session:?} {request_id}")
    }
}

/// Ready once there is no point in waiting on, with what to tell the caller.
async fn interruption(gateway: &Gateway, accesses: Vec<ApiAccess>) -> Refusal {
    while !gateway.is_draining() {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        match gateway.readmit(&accesses).await {
            Ok(_) | Err(Refusal::StoreDown) => {}
            Err(refusal) => return refusal,
        }
    }
    NotApproved::Stopping.into()
}

/// Progress must grow, and the tool's own comes after this, so the numbers are tiny.
fn progress(token: &str, beat: u32, id: &str) -> Bytes {
    let params = format!(
        r#"{{"progressToken":{token},"progress":{beat}e-9,"message":"Waiting for a person to approve this call ({id})"}}"#
    );
    message::notification("notifications/progress", &params)
}
