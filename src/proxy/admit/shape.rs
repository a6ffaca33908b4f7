//! Makes the changes that a definition asks for, and notes those that wait for the response.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response, header};

use super::destination::Rewritten;
use super::{Admission, Step};
use crate::access::Holder;
use crate::definition::{Api, MessageChanges, Version};
use crate::plugin::hook::Stage;
use crate::protocol::http::exchange::ExchangeKind;
use crate::protocol::http::headers::HeaderEdit;
use crate::proxy::response_plan::BodyStep;
use crate::refusal::Refusal;
use crate::traffic::transform::Transform;
use crate::traffic::variables::{self, Variables};

impl<'a> Admission<'a> {
    /// Every entry is matched against the request as it came to this API.
    pub(super) async fn shape(&mut self, api: &'a Arc<Api>, version: &'a Version) -> Result<Step<'a>, Refusal> {
        let mut variables = self.variables(api).await?;
        // Before the definition's headers go in, since one of them may be the upstream's own credential.
        self.strip_credentials(api);
        let changes = version.changes.as_deref();
        let endpoint = self.request.endpoint();
        let mock = version.mocks.find(&endpoint);
        let script = changes.and_then(|changes| changes.virtual_endpoints.find(&endpoint));
        let method = changes.and_then(|changes| changes.methods.find(&endpoint));

        let rewrite = changes.and_then(|changes| changes.rewrites.find(&endpoint));

        let mut rewritten = None;
        let mut body_steps = Vec::new();
        if let Some(changes) = changes {
            // Headers go first, so that a trigger sees the definition's and not a caller's of the same name.
            self.change_request(&changes.request, &mut variables).await?;
            if rewrite.is_some_and(|rewrite| rewrite.reads_body()) {
                self.request.body().await?;
            }
            if let Some(rewrite) = rewrite
                && let Some((location, looping)) = rewrite.apply(&self.request, &mut variables)?
            {
                rewritten = Some(Rewritten::new(location, looping)?);
            }

            body_steps = self.plan_response(&changes.response, &variables);
        }
        self.variables = Some(variables);
        if let Some(mock) = mock {
            return Ok(mock.response().into());
        }
        if let Some(script) = script
            && let Some(answer) = self.run_endpoint(script).await?
        {
            return Ok(answer.into());
        }
        if let Some(answer) = self.run_hooks(Stage::Post, &api.hooks.post).await? {
            return Ok(answer.into());
        }
        if !api.hooks.response.is_empty() {
            body_steps.extend(self.response_steps(api).await?);
        }
        self.hold_response_for(body_steps);
        let step = self.route_onward(api, version, rewritten).await?;
        if let Some(method) = method {
            match &mut self.ctx.exchange {
                Some(exchange) => exchange.change_method(method.clone()),
                None => self.request.method = method.clone(),
            }
        }
        Ok(step)
    }

    /// The context describes the request as it was when first asked for, and lasts through loops.
    async fn variables(&mut self, api: &Api) -> Result<Box<Variables>, Refusal> {
        let mut variables = self.variables.take().unwrap_or_default();
        if api.has_context && !variables.context.contains_key("request_id") {
            let is_form = self.request.media_type() == "application/x-www-form-urlencoded";
            let form = if is_form { self.request.body().await? } else { Bytes::new() };
            variables.describe_request(&self.request, &form, self.ctx.arrival.id_text())?;
        }
        if let Some(caller) = &self.current()?.caller {
            variables.has_caller = true;
            // What a script has just put there stands.
            variables.meta.clone_from(caller.grant.meta());
            variables::change_meta(&mut variables.meta, &variables.meta_from_scripts);
            if let Some(claims) = caller.claims.as_ref().filter(|_| api.has_context) {
                variables.add_claims(&claims.all);
            }
            if let Some(token) = caller.grant.holder().and_then(Holder::token).filter(|_| api.has_context) {
                variables.context.insert("token".to_owned(), token.expose().into());
            }
        }
        Ok(variables)
    }

    async fn change_request(&mut self, changes: &MessageChanges, variables: &mut Variables) -> Result<(), Refusal> {
        let endpoint = self.request.endpoint();
        let transforms = [changes.templates.find(&endpoint), changes.filters.find(&endpoint)];
        let own = changes.headers.find(&endpoint);
        for transform in transforms.into_iter().flatten() {
            let transformed = transform
                .run(
                    &self.request.plain_body().await?,
                    None,
                    variables,
                    &self.gateway.plugins.workers,
                    self.request.api_id,
                )
                .await;
            let (body, edit) = transformed.map_err(|failure| self.ctx.script_failed(&failure))?;
            self.request.set_body(body);
            edit.apply(&mut self.request);
        }
        for headers in changes.everywhere.iter().map(Arc::as_ref).chain(own) {
            headers.render(variables).apply(&mut self.request);
        }
        Ok(())
    }

    /// Notes the changes to the headers, and returns those to the body.
    fn plan_response(&mut self, changes: &MessageChanges, variables: &Variables) -> Vec<BodyStep> {
        let endpoint = self.request.endpoint();
        let edits = changes.headers.find(&endpoint).into_iter().chain(changes.everywhere.iter().map(Arc::as_ref));
        let transforms = [changes.templates.find(&endpoint), changes.filters.find(&endpoint)];
        self.ctx.response.plan_or_default().prepend_edits(edits.map(|headers| headers.render(variables)));
        let step = |transform: &Transform| BodyStep::Transform(transform.clone(), Box::new(variables.clone()));
        transforms.into_iter().flatten().map(step).collect()
    }

    fn hold_response_for(&mut self, steps: Vec<BodyStep>) {
        if !steps.is_empty() {
            self.ctx.response.plan_or_default().prepend_body_steps(steps);
            let mut whole_and_plain = HeaderEdit::default();
            whole_and_plain.remove(header::RANGE);
            whole_and_plain.set(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            whole_and_plain.apply(&mut self.request);
        }
    }

    /// Comes after every API's checks, and tells apart all that the request was admitted as.
    pub(super) async fn look_in_cache(&mut self) -> Result<Option<Response<Bytes>>, Refusal> {
        let Some(rule) = self.cache_rule.filter(|_| self.kind == ExchangeKind::Plain) else { return Ok(None) };
        self.request.body().await?;
        let admitted_as = |access: &crate::gateway::ApiAccess| match &access.caller {
            Some(caller) => format!(
                "{} {} {:?}",
                access.api.cache_epoch(),
                caller.grant.serial,
                caller.claims.as_ref().map(|claims| &claims.all)
            ),
            None => format!("{} {}", access.api.cache_epoch(), self.ctx.arrival.client()),
        };
        let accesses: Vec<_> = self.ctx.admission.accesses().iter().map(admitted_as).collect();
        let owner =
            format!("{accesses:?} {} {}", self.request.session.req_header().uri, self.ctx.exchange()?.destination());
        let key = rule.key(&owner, &self.request);
        let cached = self.gateway.responses.get(&key);
        if cached.is_none() {
            self.ctx.response.plan_or_default().cache_under(key);
        }
        Ok(cached)
    }
}
