//! What is known of one request as it goes through Pingora's hooks, in one part for each phase.

mod accounting;
mod admission;
mod arrival;
mod response;
mod spans;

use std::sync::Arc;

use super::exchange::UpstreamExchange;
use crate::definition::Api;
use crate::plugin::ScriptError;
use crate::refusal::Refusal;

pub use accounting::Accounting;
pub use admission::AdmissionState;
pub use arrival::Arrival;
pub use response::ResponseState;
pub use spans::Spans;

/// The request is counted and logged when this is dropped, however it ends.
#[derive(Default)]
pub struct RequestContext {
    pub arrival: Arrival,
    pub admission: AdmissionState,
    /// `None` until the request has been admitted, and for one that the gateway answers itself.
    pub exchange: Option<UpstreamExchange>,
    pub response: ResponseState,
    pub accounting: Accounting,
}

impl RequestContext {
    /// For a request of a batch, which may reach only the batch's own API.
    pub fn for_batch_item(api: Arc<Api>) -> Box<Self> {
        let mut item = Box::<Self>::default();
        item.arrival = Arrival::in_batch(api);
        item
    }

    /// Enough to refuse in this request's name, after the context itself has gone to a subrequest.
    pub fn stand_in(&self) -> Box<Self> {
        Box::new(Self {
            arrival: self.arrival.clone(),
            admission: self.admission.stand_in(),
            exchange: None,
            response: self.response.stand_in(),
            accounting: Accounting::default(),
        })
    }

    /// For the hooks that Pingora calls only on the way to an upstream.
    pub fn exchange(&mut self) -> Result<&mut UpstreamExchange, Refusal> {
        self.exchange.as_mut().ok_or(Refusal::Internal)
    }

    /// Logs the cause, which the caller is not told.
    pub fn script_failed(&self, error: &ScriptError) -> Refusal {
        tracing::error!(
            request_id = self.arrival.id_text(),
            api = self.admission.api_id(),
            error = error.to_string(),
            "{} failed",
            if matches!(error, ScriptError::Server(_)) { "a plugin" } else { "a script or a template" }
        );
        error.to_refusal()
    }
}

impl Drop for RequestContext {
    fn drop(&mut self) {
        self.accounting.write_deferred_audit(self.response.hidden_items());
        self.accounting.close(&self.arrival, &self.admission, self.exchange.as_ref());
    }
}
