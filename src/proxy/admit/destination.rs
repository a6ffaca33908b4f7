//! Where an admitted request goes: to a target, or round to another API.

use std::sync::Arc;

use super::{Admission, Step, Via};
use crate::definition::{Api, Version};
use crate::protocol::http::headers::Headers;
use crate::protocol::http::path::RequestPath;
use crate::protocol::mcp::SESSION_ID;
use crate::proxy::exchange::UpstreamExchange;
use crate::refusal::Refusal;
use crate::traffic::rewrite::{Location, LoopOptions};
use crate::upstream::{Scheme, Target};

/// Where a rewrite sends a request.
pub(super) struct Rewritten<'a> {
    /// Set when the rewrite names a host.
    target: Option<Arc<Target>>,
    path: RequestPath,
    query: String,
    looping: &'a LoopOptions,
}

impl<'a> Rewritten<'a> {
    pub fn new(location: Location, looping: &'a LoopOptions) -> Result<Self, Refusal> {
        let target = match location.origin.as_deref().map(Target::parse) {
            Some(Ok(target)) => Some(Arc::new(target)),
            Some(Err(_)) => return Err(Refusal::bad_request("The request cannot be rewritten to a valid host")),
            None => None,
        };
        Ok(Self { target, path: location.path, query: location.query, looping })
    }
}

impl<'a> Admission<'a> {
    pub(super) async fn route_onward(
        &mut self,
        api: &'a Arc<Api>,
        version: &'a Version,
        mut rewritten: Option<Rewritten<'_>>,
    ) -> Result<Step<'a>, Refusal> {
        let mut named = None;
        if let Some(rewritten) = &mut rewritten {
            named = rewritten.target.take();
            if named.is_none() && api.strips_listen_path {
                rewritten.path = std::mem::take(&mut rewritten.path).below(self.request.listen_path());
            }
        }
        if let Some(server) = &api.server {
            self.add_server_headers(server)?;
        }
        if let Some(credential) = &api.upstream_credential {
            let value = Box::pin(credential.value(&self.gateway.http_clients.identity_providers)).await;
            let named = |refusal| {
                if api.server.is_some() { crate::proxy::failure::of_server(api, credential.failure()) } else { refusal }
            };
            let value = value.map_err(named)?;
            self.request.set(credential.header.clone(), value);
        }
        let mut given = named.or_else(|| version.target.clone());
        if given.is_none() && api.mcp.is_some() && api.upstream.has_several_targets() {
            given = Box::pin(self.target_of_session(api)).await;
        }
        let target = match given {
            Some(target) => target,
            None => api.upstream.choose(&self.gateway.http_clients.registries).await?,
        };
        let request = &self.request;
        let (path, query) = match &rewritten {
            Some(rewritten) => (&rewritten.path, &rewritten.query),
            None => (if api.strips_listen_path { &request.below } else { &request.path }, &request.query),
        };
        let uri = api.upstream.request_target(&target, path.encoded(), query);
        if version.changes.is_some() || self.variables.is_some() {
            self.check_changed_size(&uri)?;
        }
        self.cache_rule = self.cache_rule.or_else(|| version.caching.as_ref()?.rule(request));
        if target.scheme == Scheme::Loop {
            let looping = rewritten.map(|rewritten| rewritten.looping.clone()).unwrap_or_default();
            return self.loop_to(api, version, &target.host, &uri, &looping);
        }
        self.ctx.exchange =
            Some(UpstreamExchange::new(api, version, target, uri, request, self.kind, &self.gateway.config)?);
        Ok(Step::Upstream)
    }

    async fn target_of_session(&mut self, api: &Api) -> Option<Arc<Target>> {
        let session_id = self.request.headers().get(SESSION_ID)?.clone();
        let address = self.gateway.affinities.address(&api.id, session_id.as_bytes()).await?;
        api.upstream.at(&address, &self.gateway.http_clients.registries).await
    }

    fn loop_to(
        &mut self,
        from: &'a Arc<Api>,
        version: &'a Version,
        name: &str,
        uri: &str,
        looping: &LoopOptions,
    ) -> Result<Step<'a>, Refusal> {
        self.count_hop(looping.limit)?;
        let api =
            if name == "self" { from } else { self.snapshot.catalog.loop_target(name).ok_or(Refusal::NoLoopTarget)? };
        let within = Arc::ptr_eq(api, from).then_some(version);
        let listen_path = if within.is_some() { self.request.listen_path() } else { &api.mount.listen_path }.to_owned();
        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        self.request.move_under(&listen_path, RequestPath::normalise(path, false)?.below(&listen_path))?;
        query.clone_into(&mut self.request.query);
        if let Some(method) = &looping.method {
            self.request.method = method.clone();
        }
        Ok(Step::Api(api, Via::Loop { within, counts_again: looping.counts_again }))
    }

    /// The version's API takes the place of the one that the request came to.
    pub(super) fn go_to_version(&mut self, id: &str, via: Via<'a>) -> Result<Step<'a>, Refusal> {
        self.count_hop(self.ctx.admission.accesses().len() + LoopOptions::default().limit)?;
        let api = self.snapshot.catalog.api(id).filter(|api| api.is_active).ok_or(Refusal::VersionUnknown)?;
        self.ctx.admission.leave();
        self.ctx.accounting.discard_analytics();
        Ok(Step::Api(api, via))
    }

    fn count_hop(&mut self, limit: usize) -> Result<(), Refusal> {
        self.hops += 1;
        if self.hops > limit { Err(Refusal::LoopTooDeep { limit }) } else { Ok(()) }
    }
}
