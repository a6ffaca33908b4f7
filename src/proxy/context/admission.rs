//! What admission has found out: the APIs that the request went through, its caller, and what is left of the quota.

use std::sync::Arc;

use http::HeaderMap;
use smallvec::SmallVec;

use crate::access::{self, Grant};
use crate::config::Config;
use crate::definition::Api;
use crate::gateway::ApiAccess;
use crate::limits::QuotaStatus;
use crate::protocol::mcp::{self, RequestId};
use crate::refusal::{Refusal, Style};

#[derive(Default)]
pub struct AdmissionState {
    /// One for each API, in the order in which they were entered.
    accesses: SmallVec<[ApiAccess; 1]>,
    /// The end of a credential that was not recognised.
    unknown_key: Option<String>,
    rpc_id: RequestId,
    quota: Option<QuotaStatus>,
    /// The gateway answers as the server, so that a server's failure is one call's and not the session's.
    is_served: bool,
}

impl AdmissionState {
    pub(super) fn stand_in(&self) -> Self {
        Self { accesses: self.accesses.clone(), rpc_id: self.rpc_id.clone(), ..Self::default() }
    }

    pub fn enter(&mut self, api: &Arc<Api>) {
        self.accesses.push(ApiAccess::new(api));
    }

    /// Forgets the API that was entered last, for one that takes its place.
    pub fn leave(&mut self) {
        self.accesses.pop();
    }

    pub fn accesses(&self) -> &[ApiAccess] {
        &self.accesses
    }

    /// The access to the API that was entered last.
    pub fn current(&mut self) -> Result<&mut ApiAccess, Refusal> {
        self.accesses.last_mut().ok_or(Refusal::Internal)
    }

    pub fn api(&self) -> Option<&Arc<Api>> {
        self.accesses.last().map(|access| &access.api)
    }

    pub fn api_id(&self) -> &str {
        self.api().map_or("", |api| &api.id)
    }

    pub fn is_mcp(&self) -> bool {
        self.accesses.iter().any(|access| access.api.mcp.is_some())
    }

    /// Of the last API that asked who is calling.
    pub fn grant(&self) -> Option<&Grant> {
        self.accesses.iter().rev().find_map(ApiAccess::grant)
    }

    pub fn note_unknown_key(&mut self, credential: &str) {
        self.unknown_key = Some(access::mask(credential));
    }

    /// Names the caller's key without giving it away.
    pub fn key_label(&self) -> &str {
        match self.grant() {
            Some(grant) => &grant.label,
            None => self.unknown_key.as_deref().unwrap_or_default(),
        }
    }

    pub fn mark_served(&mut self) {
        self.is_served = true;
    }

    pub fn is_served(&self) -> bool {
        self.is_served
    }

    pub fn renew(&mut self, accesses: Vec<ApiAccess>) {
        self.accesses = accesses.into();
    }

    pub fn rpc_id(&self) -> &RequestId {
        &self.rpc_id
    }

    pub fn set_rpc_id(&mut self, id: RequestId) {
        self.rpc_id = id;
    }

    pub fn refusal_style(&self, request: &HeaderMap) -> Style<'_> {
        if self.is_mcp() { Style::JsonRpc { id: &self.rpc_id, is_2026: mcp::is_2026(request) } } else { Style::Plain }
    }

    /// Some clients end their whole session at any other status. A notification has no answer to carry the error.
    pub fn refuses_with_200(&self, refusal: &Refusal, config: &Config) -> bool {
        let is_wanted = config.mcp_refusals_with_200 || self.api().is_some_and(|api| api.server.is_some());
        let is_about_a_call =
            refusal.is_about_a_call() || (self.is_served && matches!(refusal, Refusal::ServerFailed { .. }));
        is_wanted && is_about_a_call && !self.rpc_id.is_null()
    }

    pub fn set_quota(&mut self, quota: QuotaStatus) {
        self.quota = Some(quota);
    }

    pub fn quota(&self) -> Option<QuotaStatus> {
        self.quota
    }
}
