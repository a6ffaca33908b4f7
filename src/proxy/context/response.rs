//! What admission has left to be done to the response, and how far that has come.

use std::sync::Arc;

use bytes::Bytes;
use pingora::http::ResponseHeader;
use tokio::sync::oneshot;

use crate::base::abort::AbortHandle;
use crate::gateway::streams::{ListChanges, StreamRegistration, Streams};
use crate::gateway::{ApiAccess, Gateway};
use crate::governance::session_owners::Ownership;
use crate::proxy::list_filter::ListFilter;
use crate::proxy::response_plan::ResponsePlan;
use crate::refusal::Refusal;

#[derive(Default)]
pub struct ResponseState {
    /// Boxed, and made when first needed, since most requests have none.
    plan: Option<Box<ResponsePlan>>,
    filter: Option<ListFilter>,
    /// Of a list that the hub has filtered.
    hidden_by_hub: u64,

    /// Of the MCP session that the request names, unless the store needs no word of it.
    mcp_session: Option<Ownership>,
    /// Set when the response will be a stream of notifications, until the stream is registered.
    list_changes: Option<Arc<ListChanges>>,
    stream: Option<StreamRegistration>,
    /// In a subrequest whose parent answers the client: where a refusal goes.
    parent: Option<oneshot::Sender<Refusal>>,
}

impl ResponseState {
    pub(super) fn stand_in(&self) -> Self {
        Self { plan: self.plan.as_ref().map(|plan| Box::new(plan.for_refusal())), ..Self::default() }
    }

    /// Leaves the filtering to a subrequest whose response comes back here. Returns where its refusal arrives.
    pub fn delegate_to(&mut self, subrequest: &mut Self) -> oneshot::Receiver<Refusal> {
        let (parent, refusal) = oneshot::channel();
        subrequest.parent = Some(parent);
        subrequest.filter = self.filter.take();
        subrequest.mcp_session = self.mcp_session;
        refusal
    }

    pub fn answers_client(&self) -> bool {
        self.parent.is_none()
    }

    /// Returns whether there is a parent, which then tells the client.
    pub fn refuse_through_parent(&mut self, refusal: &Refusal) -> bool {
        let Some(parent) = self.parent.take() else { return false };
        let _ = parent.send(refusal.clone());
        true
    }

    pub fn plan_or_default(&mut self) -> &mut ResponsePlan {
        self.plan.get_or_insert_default()
    }

    pub fn plan(&mut self) -> Option<&mut ResponsePlan> {
        self.plan.as_deref_mut()
    }

    pub fn set_filter(&mut self, filter: Option<ListFilter>) {
        self.filter = filter;
    }

    pub fn filter(&self) -> Option<&ListFilter> {
        self.filter.as_ref()
    }

    pub fn count_hidden(&mut self, items: u64) {
        self.hidden_by_hub = items;
    }

    pub(super) fn hidden_items(&self) -> u64 {
        self.filter.as_ref().map_or(self.hidden_by_hub, ListFilter::hidden_items)
    }

    /// For a response that has a body. Returns whether its length may change.
    pub fn begin_filtering(&mut self, response: &mut ResponseHeader) -> Result<bool, Refusal> {
        self.filter.as_mut().map_or(Ok(false), |filter| filter.begin(response))
    }

    /// A registered stream is filtered by the rights that its caller has now, and not by `admitted`.
    pub fn filter_chunk(
        &mut self,
        gateway: &Gateway,
        admitted: &[ApiAccess],
        chunk: &mut Option<Bytes>,
        is_last: bool,
    ) -> Result<(), Refusal> {
        let Some(filter) = &mut self.filter else { return Ok(()) };
        let latest = self.stream.as_ref().map(StreamRegistration::accesses);
        let accesses = latest.as_deref().map_or(admitted, Vec::as_slice);
        filter.feed(accesses, &gateway.pins, chunk, is_last)
    }

    pub fn note_mcp_session(&mut self, ownership: Ownership) {
        if ownership != Ownership::Confirmed {
            self.mcp_session = Some(ownership);
        }
    }

    pub fn mcp_session(&self) -> Option<Ownership> {
        self.mcp_session
    }

    pub fn announce_changes_to(&mut self, list_changes: Arc<ListChanges>) {
        self.list_changes = Some(list_changes);
    }

    /// Has changes reach this response while it lasts. It is aborted if its caller is no longer admitted.
    pub fn register_stream(&mut self, streams: &Arc<Streams>, accesses: &[ApiAccess]) {
        if self.list_changes.is_some() || accesses.iter().any(|access| access.caller.is_some()) {
            let abort = AbortHandle::for_current_request();
            self.stream = Some(streams.add(accesses, self.list_changes.take(), abort));
        }
    }
}
