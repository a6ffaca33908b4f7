//! Asks an API's authentication hook who is calling, unless its `id_extractor` knows that from an earlier request.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::{Gateway, ScriptHost};
use crate::access::Vouched;
use crate::base::{clock, hash};
use crate::definition::Api;
use crate::identity::auth::AuthHook;
use crate::plugin::ScriptError;
use crate::plugin::hook::{Hook, HookInput, Identity, Runner, Stage};
use crate::protocol::http::headers::HeaderEdit;
use crate::refusal::{Custom, Denial, Refusal};
use crate::telemetry::logs;
use crate::traffic::InboundRequest;

/// By a digest of the API and of what its `id_extractor` found.
pub type KnownCallers = quick_cache::sync::Cache<[u8; 32], KnownCaller>;

#[derive(Clone)]
pub struct KnownCaller {
    vouched: Arc<Vouched>,
    /// The upstream trusts what the hook sets, so the caller's own must not get through in its place.
    headers: Arc<HeaderEdit>,
}

pub struct AuthHookCall<'a> {
    pub gateway: &'a Gateway,
    pub api: &'a Api,
}

impl AuthHook for AuthHookCall<'_> {
    fn vouch<'a>(&'a self, request: &'a mut InboundRequest<'_>) -> BoxFuture<'a, Result<Arc<Vouched>, Refusal>> {
        Box::pin(self.look_up_or_ask(request))
    }
}

impl AuthHookCall<'_> {
    async fn look_up_or_ask(&self, request: &mut InboundRequest<'_>) -> Result<Arc<Vouched>, Refusal> {
        let check = self.api.hooks.auth.as_ref().ok_or(Denial::HookFailed)?;
        let Some(extractor) = &check.id_extractor else { return Ok(self.ask(&check.hook, request).await?.vouched) };
        let id = match (extractor.extract(request, &self.gateway.plugins.workers).await?, &check.hook.runner) {
            (Some(id), _) => id,
            // Tyk has no extractor for scripts, which therefore expect to see such a request.
            (None, Runner::JavaScript(_)) => return Ok(self.ask(&check.hook, request).await?.vouched),
            (None, Runner::Grpc { .. }) => return Err(Denial::MissingToken.into()),
        };
        let name = hash::sha256(&[&self.api.cache_epoch().to_le_bytes(), &id[..]].concat());
        let is_current = |known: &KnownCaller| clock::unix_now() < known.vouched.deadline;
        if let Some(known) = self.gateway.known_callers.get(&name).filter(is_current) {
            known.headers.apply(request);
            return Ok(known.vouched);
        }
        let known = self.ask(&check.hook, request).await?;
        if is_current(&known) {
            self.gateway.known_callers.insert(name, known.clone());
        }
        Ok(known.vouched)
    }

    async fn ask(&self, hook: &Hook, request: &mut InboundRequest<'_>) -> Result<KnownCaller, Refusal> {
        let api = self.api;
        let shown = request.for_hook().await?;
        let input = HookInput { stage: Stage::Auth, request: &shown, session: None, response: None };
        let called = self.gateway.plugins.call(hook, &input, &ScriptHost::new(self.gateway, &hook.api)).await;
        let output = called.map_err(|error| {
            tracing::error!(api = api.id, error = error.to_string(), "an authentication hook failed");
            if matches!(error, ScriptError::Server(_)) { Denial::HookFailed.into() } else { error.to_refusal() }
        })?;
        if let Some(answer) = output.answer {
            return Err(Refusal::Verbatim(Custom::of(answer?)));
        }
        let Identity { token, session } = output.identity.ok_or(Denial::NoSession)?;
        // Anything from the request would let a caller choose fresh counters.
        let token = token.unwrap_or_else(|| {
            logs::warn_once(format_args!(
                "API {}: its auth_check sets no AuthValue, so all callers count as one",
                api.id
            ));
            format!("anyone at {}", api.id)
        });
        let vouched = Vouched::new(&api.id, &api.org_id, token, &session).map_err(|error| {
            tracing::warn!(api = api.id, %error, "the session from an authentication hook is refused");
            Denial::NoSession
        })?;
        let headers = Arc::new(output.changes.headers.clone());
        request.change(output.changes)?;
        Ok(KnownCaller { vouched: Arc::new(vouched), headers })
    }
}
