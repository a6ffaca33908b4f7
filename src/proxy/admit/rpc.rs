//! The steps of admission that only an MCP API has.

use http::Method;
use serde_json::{Value, json};

use super::{Admission, Via};
use crate::base::{clock, offload};
use crate::definition::{Api, Version};
use crate::gateway::{self, ApiAccess};
use crate::governance::session_owners::Ownership;
use crate::protocol::mcp::{Call, Kind, RpcRequest};
use crate::proxy::context::SESSION_ID;
use crate::proxy::notifications::Notifications;
use crate::proxy::response_filter::ResponseFilter;
use crate::refusal::Refusal;

/// Parsing more than these, onto a tape and into trees, would hold up the thread's other requests.
const INLINE_PARSE_SIZE: usize = 256 << 10;
const INLINE_TREE_SIZE: usize = 32 << 10;
const MAX_AUDITED_NAME: usize = 2048;

impl Admission<'_> {
    pub(super) async fn admit_calls(&mut self, api: &Api, version: &Version, via: Via<'_>) -> Result<(), Refusal> {
        self.current()?.pinned = self.gateway.pinning.documents.get(&api.id, self.ctx.started).await?;
        self.read_calls().await?;
        let mut admitted = self.permit_calls();
        if admitted.is_ok() && self.request.headers().contains_key(SESSION_ID) && !api.authentication.is_keyless() {
            admitted = Box::pin(self.check_session(api)).await;
        }
        if admitted.is_ok() {
            // A request counts once, and each call of a batch once.
            admitted = self.charge(api, version, via, self.rpc.calls.len().max(1) as u64).await;
        }
        for (_, tool) in self.rpc.calls.iter().filter_map(Call::used).filter(|(kind, _)| *kind == Kind::Tool) {
            api.metrics.tools.called(tool, admitted.is_ok());
        }
        self.audit(&admitted);
        admitted
    }

    /// What goes upstream is judged too, so that no transform or script gets a request around a rule.
    pub(super) async fn permit_changed_calls(&mut self) -> Result<(), Refusal> {
        self.read_calls().await?;
        self.permit_calls().inspect_err(|refusal| self.audit(&Err(refusal.clone())))
    }

    async fn read_calls(&mut self) -> Result<(), Refusal> {
        let is_post = self.request.method == Method::POST;
        self.rpc = RpcRequest::default();
        let body =
            if is_post || self.request.has_body() { self.request.plain_body().await? } else { Default::default() };
        if is_post || !body.is_empty() {
            let text = body.clone();
            self.rpc = offload::run(body.len() <= INLINE_PARSE_SIZE, move || RpcRequest::parse(&text)).await?.map_err(
                |(id, fault)| {
                    self.ctx.rpc_id = id;
                    fault
                },
            )?;
            self.ctx.rpc_id = self.rpc.id.take();
        }
        self.rpc.check_headers(self.request.headers())?;

        let are_audited = self.gateway.audit.is_some() && self.gateway.config.audit_log.include_arguments;
        let are_wanted = |call: &Call| {
            (are_audited && call.used().is_some())
                || self.ctx.accesses.iter().any(|access| access.rules().examine_arguments(call))
        };
        if self.rpc.calls.iter().any(are_wanted) {
            let mut rpc = std::mem::take(&mut self.rpc);
            self.rpc =
                offload::run(body.len() <= INLINE_TREE_SIZE, move || rpc.read_arguments(&body).map(|()| rpc)).await??;
        }
        if let Some((record, call)) = self.ctx.record.as_mut().zip(self.rpc.calls.first()) {
            record.called(call);
        }
        Ok(())
    }

    fn permit_calls(&self) -> Result<(), Refusal> {
        let permit = |access: &ApiAccess| {
            self.rpc.calls.iter().try_for_each(|call| gateway::enforce(access.rules().decide_call(call)))
        };
        self.ctx.accesses.iter().try_for_each(permit)
    }

    async fn check_session(&mut self, api: &Api) -> Result<(), Refusal> {
        let mut ids = self.request.headers().get_all(SESSION_ID).iter();
        let (Some(id), None) = (ids.next().cloned(), ids.next()) else { return Err(Refusal::UnknownMcpSession) };
        let identity = self
            .ctx
            .accesses
            .last()
            .and_then(|access| access.caller.as_ref())
            .map_or("", |caller| &caller.grant.identity);
        self.ctx.renews_session |=
            self.gateway.session_owners.check(&Ownership::new(&api.upstream.name, id.as_bytes(), identity)).await?;
        Ok(())
    }

    /// Returns what the caller wants to be told, if the response will be a stream of notifications.
    pub(super) fn prepare_listing(&mut self) -> Option<Box<Notifications>> {
        let calls = &self.rpc.calls;
        let notifications = match &calls[..] {
            [] if self.request.method == Method::GET => Some(Notifications::of_session()),
            [call] if call.method == "subscriptions/listen" => {
                self.request.body_read().map(|body| Notifications::of_subscription(body))
            }
            _ => None,
        };
        let asks_for_tools = calls.iter().any(|call| call.method == "tools/list");
        self.ctx.listing = ResponseFilter::new(&self.ctx.accesses, asks_for_tools, notifications.is_some());
        self.ctx.list_changes = notifications.as_ref().map(|notifications| notifications.list_changes.clone());
        if let Some(exchange) = &mut self.ctx.exchange {
            let only_reads = |call: &Call| call.is_list() || matches!(&*call.method, "ping" | "server/discover");
            exchange.is_repeatable = !calls.is_empty() && calls.iter().all(only_reads);
        }
        notifications.map(Box::new)
    }

    /// The line for an admitted list waits for the response, which tells how many items were hidden.
    fn audit(&mut self, admitted: &Result<(), Refusal>) {
        let Some((log, access)) = self.gateway.audit.as_ref().zip(self.ctx.accesses.last()) else { return };
        let (grant, mut lists) = (access.caller.as_ref().map(|caller| &caller.grant), Vec::new());
        let short = |text: &str| Value::from(&text[..text.floor_char_boundary(MAX_AUDITED_NAME)]);
        for call in &self.rpc.calls {
            let ruling = access.rules().decide_call(call);
            let mut line = json!({
                "time": clock::rfc_3339_now(), "request_id": self.ctx.id_text(), "client": self.ctx.client, "api_id": access.api.id,
                "key_hash": grant.map(|grant| &grant.label), "alias": grant.map(|grant| &grant.alias),
                "method": short(&call.method), "name": call.targets.first().map(|(_, name)| short(if ruling.kind == Kind::Method { name } else { ruling.name })),
                "allowed": admitted.is_ok(), "outcome": admitted.as_ref().err().map_or("allowed", |refusal| refusal.terms().cause),
                "rule": access.describe(ruling.kind, ruling.decision, &self.snapshot.policies),
            });
            if let Some(arguments) = call.arguments.as_ref().filter(|_| self.gateway.config.audit_log.include_arguments)
            {
                line["arguments"] = json!(arguments);
            }
            if call.is_list() && admitted.is_ok() { lists.push(line) } else { log.add(format!("{line}\n")) }
        }
        self.ctx.unaudited.extend(lists.into_iter().map(|line| (log.clone(), line)));
    }
}
