//! Which servers a caller has at the hub, and which of them a name belongs to.

use std::sync::Arc;
use std::time::Instant;

use super::link::Link;
use super::{Hub, Request, names};
use crate::definition::Api;
use crate::gateway::{ApiAccess, Snapshot};
use crate::identity::auth::Caller;
use crate::protocol::mcp::Kind;
use crate::refusal::Refusal;

pub type Member = (ApiAccess, Arc<Link>);

impl Hub {
    /// The caller's access to the server that a name at the hub belongs to, and that server's own name.
    pub async fn resolve(
        &self,
        snapshot: &Snapshot,
        caller: &Caller,
        kind: Kind,
        name: &str,
    ) -> Result<(ApiAccess, String), Refusal> {
        let unknown = || Refusal::NotAvailable { kind, name: name.to_owned() };
        let (server, rest) = names::split(kind, name).ok_or_else(unknown)?;
        let access = snapshot.catalog.api(server).and_then(|api| admitted(api, caller)).ok_or_else(unknown)?;
        if let Some(server) = &access.api.server {
            server.check_values(caller.grant.meta())?;
        }
        let prefix = &name[..name.len() - rest.len()];
        if kind == Kind::Resource || !names::is_shortened(prefix, rest) {
            return Ok((access, rest.to_owned()));
        }
        let is_meant = |own: &str| names::fitted(prefix, kind, own) == rest;
        let own = Box::pin(self.find_listed(&access, kind, is_meant)).await?.ok_or_else(unknown)?;
        Ok((access, own))
    }

    /// The one server that the request is for, or else all that its caller may use.
    pub(super) async fn links_for(&self, request: &Request) -> Result<Vec<Member>, Refusal> {
        self.members(request, request.access.caller.as_ref().ok_or(Refusal::MissingKey)?).await
    }

    pub(super) async fn members(&self, request: &Request, caller: &Caller) -> Result<Vec<Member>, Refusal> {
        let snapshot = self.gateway.snapshot();
        let asked = &request.access.api;
        let apis = snapshot
            .declared
            .servers
            .iter()
            .map(|server| &server.api)
            .filter(|api| asked.is_hub() || api.id == asked.id);
        let now = Instant::now();
        let mut members = Vec::new();
        for mut access in apis.filter_map(|api| admitted(api, caller)) {
            // A key that lacks a value for one server has the others.
            let Ok(link) = self.link(&request.client.party, &access.api, caller.grant.meta()) else { continue };
            access.pinned = self.gateway.pins.documents.get(&access.api.id, now).await?;
            members.push((access, link));
        }
        Ok(members)
    }
}

/// A right that lists URLs says nothing of the hub's, and so does not hold there.
fn admitted(api: &Arc<Api>, caller: &Caller) -> Option<ApiAccess> {
    let mut access = ApiAccess::new(api);
    let is_member =
        api.server.is_some() && !api.is_hub() && access.admit(caller.clone()).is_ok_and(|right| !right.lists_urls());
    is_member.then_some(access)
}
