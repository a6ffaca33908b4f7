//! The steps of admission that only an MCP API has.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::Method;
use smallvec::SmallVec;

use super::judgement::{self, Audit, Judgement};
use super::{Admission, Via};
use crate::base::offload;
use crate::definition::{Api, Version};
use crate::gateway::TaskScope;
use crate::governance::session_owners::SessionName;
use crate::protocol::mcp::{Call, RpcRequest, SESSION_ID};
use crate::proxy::list_filter::ListFilter;
use crate::proxy::notifications::Notifications;
use crate::refusal::Refusal;

/// Reading more than these would hold up the thread's other requests.
const INLINE_PARSE_SIZE: usize = 128 << 10;
const INLINE_ARGUMENTS_SIZE: usize = 32 << 10;
const INLINE_NAMES_SIZE: usize = 1 << 10;
/// The store is asked about each.
const MAX_TASKS_ASKED: usize = 100;

impl Admission<'_> {
    /// The calls were read from `body`. `so_far` is a refusal that is due whatever the rules say, and is audited as theirs are.
    pub(super) async fn admit_calls(
        &mut self,
        api: &Api,
        version: &Version,
        via: Via<'_>,
        body: Bytes,
        so_far: Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        self.current()?.pinned = self.gateway.pins.documents.get(&api.id, self.ctx.arrival.started()).await?;
        if self.current()?.rules().inspect_tools() {
            let tools = self.rpc.calls.iter().filter_map(Call::tool);
            Box::pin(self.hub.inform(self.ctx.admission.current()?, tools)).await?;
        }
        let Judgement { outcome, mut audited, mut denial } = self.judge_calls(body.clone()).await?;
        let mut admitted = so_far.and(outcome);
        // The hub has sessions of its own, and no tasks.
        let is_forwarded = !self.ctx.admission.is_served();
        if admitted.is_ok()
            && is_forwarded
            && self.request.headers().contains_key(SESSION_ID)
            && !api.authentication.is_keyless()
        {
            admitted = Box::pin(self.check_mcp_session(api)).await;
        }
        if admitted.is_ok() && is_forwarded && self.may_concern_tasks(api) {
            admitted = Box::pin(self.check_tasks(api)).await;
        }
        if admitted.is_ok() && self.needs_approval() {
            admitted = Box::pin(self.await_approval(api, version, body.clone(), &mut audited, &mut denial)).await;
        }
        let cancels = self.rpc.calls.iter().any(|call| call.method == "notifications/cancelled");
        if cancels && self.ctx.admission.grant().is_some_and(|grant| grant.has_approval_rules()) {
            Box::pin(self.pass_on_cancellation(&body)).await;
        }
        if admitted.is_ok() {
            // A request counts once, and each call of a batch once.
            admitted = self.charge(api, version, via, self.rpc.calls.len().max(1) as u64).await;
        }
        for tool in self.rpc.calls.iter().filter_map(Call::tool) {
            api.metrics.tools.called(tool, admitted.is_ok());
        }
        self.audit(audited, &admitted, denial);
        admitted
    }

    /// What goes upstream is judged too, so that no transform or script gets a request around a rule.
    pub(super) async fn permit_changed_calls(&mut self) -> Result<(), Refusal> {
        let body = self.read_calls().await?;
        let Judgement { mut outcome, audited, denial } = self.judge_calls(body).await?;
        if outcome.is_ok() && self.needs_approval() {
            outcome = Err(crate::refusal::NotApproved::Changed.into());
        }
        if outcome.is_err() {
            self.audit(audited, &outcome, denial);
        }
        outcome
    }

    pub(super) async fn judge_calls(&mut self, body: Bytes) -> Result<Judgement, Refusal> {
        let accesses = self.ctx.admission.accesses();
        let includes_arguments = self.gateway.config.audit_log.include_arguments;
        let policies = self.gateway.audit.is_some().then_some(&self.snapshot.policies);
        let reads_arguments =
            || includes_arguments || self.rpc.calls.iter().any(|call| judgement::is_examined(call, accesses));
        if self.rpc.names_size() <= INLINE_NAMES_SIZE && (body.len() <= INLINE_ARGUMENTS_SIZE || !reads_arguments()) {
            let audit = policies.map(|policies| Audit { policies, includes_arguments });
            return judgement::judge(&mut self.rpc, &body, accesses, audit);
        }
        let mut rpc = std::mem::take(&mut self.rpc);
        let accesses = accesses.to_vec();
        let policies = policies.cloned();
        let judge = move || {
            let audit = policies.as_deref().map(|policies| Audit { policies, includes_arguments });
            (judgement::judge(&mut rpc, &body, &accesses, audit), rpc)
        };
        let (judgement, rpc) = Box::pin(offload::run(self.request.api_id, false, judge)).await?;
        self.rpc = rpc;
        judgement
    }

    /// Returns the body that they were read from.
    pub(super) async fn read_calls(&mut self) -> Result<Bytes, Refusal> {
        let is_post = self.request.method == Method::POST;
        self.rpc = RpcRequest::default();
        let body =
            if is_post || self.request.has_body() { self.request.plain_body().await? } else { Default::default() };
        if (is_post || !body.is_empty()) && !self.is_token_request(&body) {
            let text = body.clone();
            match offload::run(self.request.api_id, body.len() <= INLINE_PARSE_SIZE, move || RpcRequest::parse(&text))
                .await?
            {
                Ok(rpc) => self.rpc = rpc,
                Err((id, fault)) => {
                    self.ctx.admission.set_rpc_id(id);
                    return Err(fault.into());
                }
            }
            self.ctx.admission.set_rpc_id(self.rpc.id.take());
        }
        self.rpc.check_headers(self.request.headers())?;

        if let (Some(record), Some(call)) = (self.ctx.accounting.analytics(), self.rpc.calls.first()) {
            record.called(call);
        }
        if let (Some(spans), Some(call)) = (&mut self.ctx.accounting.spans, self.rpc.calls.first()) {
            spans.read_call(call, &body);
        }
        Ok(body)
    }

    /// For a server that is its own authorization server. Such a form is a JSON-RPC message to no reader.
    fn is_token_request(&self, body: &[u8]) -> bool {
        let is_plain_form = || body.iter().all(|byte| byte.is_ascii_graphic() && !b"{[\"".contains(byte));
        matches!(self.request.below.encoded().rsplit('/').next(), Some("token" | "revoke"))
            && self.request.media_type() == "application/x-www-form-urlencoded"
            && is_plain_form()
    }

    async fn check_mcp_session(&mut self, api: &Api) -> Result<(), Refusal> {
        let mut ids = self.request.headers().get_all(SESSION_ID).iter();
        let (Some(id), None) = (ids.next().cloned(), ids.next()) else { return Err(Refusal::UnknownMcpSession) };
        let grant = self.ctx.admission.current()?.grant();
        let servers = api.upstream.server_names().iter();
        let names: SmallVec<[_; 2]> = servers.map(|server| SessionName::new(server, id.as_bytes())).collect();
        let ownership = self.gateway.session_owners.check(&names, grant).await?;
        self.ctx.response.note_mcp_session(ownership);
        Ok(())
    }

    /// A GET may resume a stream on which a list of tasks was lost.
    fn may_concern_tasks(&self, api: &Api) -> bool {
        let is_about_tasks = |call: &Call| call.may_start_task || call.lists_tasks() || !call.tasks.is_empty();
        self.request.method == Method::GET
            || self.rpc.calls.iter().any(is_about_tasks)
            || api.mcp.as_ref().is_some_and(|mcp| mcp.has_task_lists.load(Relaxed))
    }

    async fn check_tasks(&mut self, api: &Api) -> Result<(), Refusal> {
        let Some(mcp) = &api.mcp else { return Ok(()) };
        let grant = self.ctx.admission.current()?.grant();
        let resumes = self.request.headers().contains_key("last-event-id");
        if grant.is_none() && self.rpc.calls.is_empty() && !resumes {
            return Ok(());
        }
        let calls = &self.rpc.calls;
        let mut own = self.gateway.task_owners.of(api, grant);
        let ids: Vec<_> = calls.iter().flat_map(|call| &call.tasks).collect();
        if ids.len() > MAX_TASKS_ASKED {
            return Err(Refusal::bad_request(format!("A request may name at most {MAX_TASKS_ASKED} tasks")));
        }
        futures::future::try_join_all(ids.iter().map(|id| own.check(id))).await?;
        if calls.iter().any(Call::lists_tasks) {
            mcp.has_task_lists.store(true, Relaxed);
            own.load().await?;
        }
        let may_start = resumes || calls.iter().any(|call| call.may_start_task && call.tasks.is_empty());
        self.tasks = Some(Box::new(TaskScope { own, may_start, asked: ids.into_iter().cloned().collect() }));
        Ok(())
    }

    /// Returns what the caller wants to be told, if the response will be a stream of notifications.
    pub(super) fn prepare_filter(&mut self) -> Option<Box<Notifications>> {
        let calls = &self.rpc.calls;
        let notifications = match &calls[..] {
            [] if self.request.method == Method::GET => Some(Notifications::of_session()),
            [call] if call.method == "subscriptions/listen" => {
                self.request.body_read().map(|body| Notifications::of_subscription(body))
            }
            _ => None,
        };
        let asks_for_tools = calls.iter().any(|call| call.method == "tools/list");
        self.ctx.response.set_filter(ListFilter::new(
            self.ctx.admission.accesses(),
            asks_for_tools,
            notifications.is_some(),
            self.tasks.take(),
        ));
        if let Some(notifications) = &notifications {
            self.ctx.response.announce_changes_to(notifications.list_changes.clone());
        }
        let only_reads = |call: &Call| call.is_list() || matches!(&*call.method, "ping" | "server/discover");
        if let Some(exchange) = &mut self.ctx.exchange
            && !calls.is_empty()
            && calls.iter().all(only_reads)
        {
            exchange.allow_repeating();
        }
        if let Some(exchange) = &mut self.ctx.exchange
            && calls.iter().any(|call| matches!(&*call.method, "tools/call" | "tasks/result"))
        {
            exchange.allow_time_for_a_tool(&self.gateway.config);
        }
        notifications.map(Box::new)
    }
}
