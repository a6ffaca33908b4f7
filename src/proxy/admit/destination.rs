//! Where an admitted request goes: to a target, or round to another API.

use std::sync::Arc;
use std::time::Instant;

use super::{Admission, Arrival, Step};
use crate::definition::{Api, Version};
use crate::protocol::http::path::RequestPath;
use crate::proxy::forward::Forward;
use crate::refusal::Refusal;
use crate::traffic::rewrite::{Location, Looping};
use crate::upstream::Scheme;

impl<'a> Admission<'a> {
    pub(super) async fn go_on(
        &mut self,
        api: &'a Arc<Api>,
        version: &'a Version,
        rewritten: Option<(Location, &Looping)>,
    ) -> Result<Step<'a>, Refusal> {
        let (mut location, looping) = rewritten.unzip();
        let origin = location.as_mut().and_then(|location| location.origin.take()).map(Arc::new);
        if let Some(location) = location.as_mut().filter(|_| origin.is_none() && api.strips_listen_path) {
            location.path = std::mem::take(&mut location.path).below(self.request.listen_path());
        }
        let target = match origin.or_else(|| version.target.clone()) {
            Some(target) => target,
            None => api.upstream.choose(&self.gateway.client).await?,
        };
        let request = &self.request;
        let (path, query) = match &location {
            Some(location) => (&location.path, &location.query),
            None => (if api.strips_listen_path { &request.below } else { &request.path }, &request.query),
        };
        let uri = target.request_target(path.encoded(), query, api.upstream.keeps_target_slash);
        self.cache_rule = self.cache_rule.or_else(|| version.caching.as_ref()?.rule(request));
        if target.scheme == Scheme::Loop {
            return self.go_round(api, version, &target.host, &uri, looping.unwrap_or(&Looping::default()));
        }
        self.visit.forward =
            Some(Forward::new(api, version, target, uri, request, self.exchange, &self.gateway.config)?);
        Ok(Step::Upstream)
    }

    fn go_round(
        &mut self,
        from: &'a Arc<Api>,
        version: &'a Version,
        name: &str,
        uri: &str,
        looping: &Looping,
    ) -> Result<Step<'a>, Refusal> {
        self.count_hop(looping.limit)?;
        let api =
            if name == "self" { from } else { self.live.catalog.loop_target(name).ok_or(Refusal::NoLoopTarget)? };
        let within = Arc::ptr_eq(api, from).then_some(version);
        let listen_path = if within.is_some() { self.request.listen_path() } else { &api.mount.listen_path }.to_owned();
        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        self.request.move_under(&listen_path, RequestPath::normalise(path, false)?.below(&listen_path))?;
        query.clone_into(&mut self.request.query);
        if let Some(method) = &looping.method {
            self.request.method = method.clone();
        }
        Ok(Step::Api(api, Arrival::ByLoop { within, counts_again: looping.counts_again }))
    }

    /// The version's API takes the place of the one that the request came to.
    pub(super) fn go_to_version(&mut self, id: &str, arrival: Arrival<'a>) -> Result<Step<'a>, Refusal> {
        self.count_hop(self.visit.passes.len() + Looping::default().limit)?;
        let api = self.live.catalog.api(id).filter(|api| api.is_active).ok_or(Refusal::VersionUnknown)?;
        self.visit.passes.pop();
        self.visit.record = None;
        Ok(Step::Api(api, arrival))
    }

    fn count_hop(&mut self, limit: usize) -> Result<(), Refusal> {
        self.hops += 1;
        if self.hops > limit { Err(Refusal::LoopTooDeep { limit }) } else { Ok(()) }
    }

    pub(super) fn ask_breaker(&mut self) -> Result<(), Refusal> {
        let forward = self.visit.forward()?;
        let Some(breaker) = &forward.breaker else { return Ok(()) };
        forward.admitted = Instant::now();
        let (is_admitted, turn) = breaker.admit(forward.admitted);
        forward.announce(turn, &self.gateway.events);
        if is_admitted { Ok(()) } else { Err(Refusal::BreakerOpen) }
    }
}
