//! Runs an API's hooks on a request, and judges again where they have moved it.

use std::sync::Arc;

use bytes::Bytes;
use http::Response;
use serde_json::{Map, Value, json};

use super::{Admission, Via};
use crate::access::{self, Grant, Password, SUBJECT_MARK};
use crate::base::document;
use crate::definition::{Api, Version};
use crate::gateway::ScriptHost;
use crate::plugin::ScriptError;
use crate::plugin::hook::{Hook, HookInput, HookOutput, Runner, Stage};
use crate::proxy::response_plan::BodyStep;
use crate::refusal::Refusal;
use crate::traffic::hooks::VirtualEndpoint;
use crate::traffic::variables;

type Answer = Result<Option<Response<Bytes>>, Refusal>;

impl Admission<'_> {
    /// Returns the answer of the first hook that has one.
    pub(super) async fn run_hooks(&mut self, stage: Stage, hooks: &[Hook]) -> Answer {
        for hook in hooks {
            let output = self.call(stage, hook).await?.map_err(|failure| self.ctx.script_failed(&failure))?;
            if let Some(answer) = output.answer {
                return answer.map(Some);
            }
            self.request.change(output.changes)?;
            self.is_changed_by_hook |= stage == Stage::Post;
        }
        Ok(None)
    }

    /// For hooks that run while the request is still being judged.
    pub(super) async fn run_early_hooks(
        &mut self,
        stage: Stage,
        hooks: &[Hook],
        version: &Version,
        via: Via<'_>,
    ) -> Answer {
        let answer = self.run_hooks(stage, hooks).await?;
        if answer.is_none() {
            self.judge_where_moved(version, via)?;
        }
        Ok(answer)
    }

    /// A hook may move a request off the allow list, as a rewrite may, but not past a block or the caller's rights.
    pub(super) fn judge_where_moved(&mut self, version: &Version, via: Via<'_>) -> Result<(), Refusal> {
        let endpoint = self.request.endpoint();
        version.lists.check_blocks(&endpoint, matches!(via, Via::Loop { .. }))?;
        match &self.ctx.admission.current()?.right {
            Some(right) => right.permit(&endpoint, version.name.as_deref()),
            None => Ok(()),
        }
    }

    /// `None` when the script has failed, and leaves the request to the upstream.
    pub(super) async fn run_endpoint(&mut self, endpoint: &VirtualEndpoint) -> Answer {
        match self.call(Stage::Endpoint, &endpoint.hook).await?.map_err(|failure| self.ctx.script_failed(&failure)) {
            Ok(output) => output.answer.transpose(),
            Err(_) if endpoint.yields_on_error => Ok(None),
            Err(refusal) => Err(refusal),
        }
    }

    /// Response hooks are told of the request as it leaves this API.
    pub(super) async fn response_steps(&mut self, api: &Api) -> Result<Vec<BodyStep>, Refusal> {
        let request = Arc::new(self.request.for_hook().await?);
        let grant = self.caller_grant()?;
        let step = |hook: &Hook| {
            let session = grant.as_ref().map(|grant| self.session_for(hook, grant));
            BodyStep::Hook { hook: hook.clone(), request: request.clone(), session }
        };
        Ok(api.hooks.response.iter().map(step).collect())
    }

    async fn call(&mut self, stage: Stage, hook: &Hook) -> Result<Result<HookOutput, ScriptError>, Refusal> {
        let request = self.request.for_hook().await?;
        let grant = self.caller_grant()?.filter(|_| hook.sees_session);
        let session = grant.as_ref().map(|grant| self.session_for(hook, grant));
        let host = ScriptHost::new(self.gateway, &hook.api);
        if let Some((grant, session)) = grant.as_ref().zip(session.as_ref()) {
            host.note_shown(grant.id.expose(), session);
        }
        let input = HookInput { stage, request: &request, session: session.as_ref(), response: None };
        let mut called = self.gateway.plugins.call(hook, &input, &host).await;
        if let (Some(grant), Ok(output)) = (grant, &mut called) {
            self.change_meta(&grant, std::mem::take(&mut output.meta)).await?;
        }
        Ok(called)
    }

    fn caller_grant(&mut self) -> Result<Option<Arc<Grant>>, Refusal> {
        Ok(self.current()?.caller.as_ref().map(|caller| caller.grant.clone()))
    }

    fn session_for(&self, hook: &Hook, grant: &Grant) -> Value {
        let merged = grant.stored_session().and_then(|session| access::merge(session, &self.snapshot.policies).ok());
        let mut session = merged.unwrap_or_default();
        session.basic_auth_data = Password::default();
        let mut meta = std::mem::take(&mut session.meta_data);
        if let Some(variables) = &self.variables {
            variables::change_meta(&mut meta, &variables.meta_from_scripts);
        }
        let mut session = document::write(&session);
        session["meta_data"] = json!(meta);
        // A script may write its session back, and these are no part of what is stored.
        if matches!(hook.runner, Runner::Grpc { .. }) {
            session["key_id"] = json!(grant.holder().and_then(|holder| holder.token()));
            if let Some(quota) = self.ctx.admission.quota() {
                session["quota_remaining"] = quota.remaining.into();
                session["quota_renews"] = quota.renews_at.into();
            }
        }
        session
    }

    async fn change_meta(&mut self, grant: &Grant, mut changes: Map<String, Value>) -> Result<(), Refusal> {
        // Without the mark, a subject's name would pass for a key.
        changes.remove(SUBJECT_MARK);
        if !changes.is_empty() {
            let change = |session: &mut access::Session| variables::change_meta(&mut session.meta_data, &changes);
            self.gateway.keys.amend(grant.id.expose(), change).await?;
            self.variables.get_or_insert_default().meta_from_scripts.extend(changes);
        }
        Ok(())
    }
}
