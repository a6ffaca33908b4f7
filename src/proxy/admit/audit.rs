//! The audit log's line for each call of an MCP request, and its entry in the node's activity.

use serde_json::{Value, json};

use super::Admission;
use crate::base::clock;
use crate::gateway::activity::{self, Denial};
use crate::refusal::Refusal;

impl Admission<'_> {
    /// Completes the lines that the judgement began. That of an admitted list waits for the response, which tells how many items were hidden.
    pub(super) fn audit(&mut self, audited: Vec<Value>, admitted: &Result<(), Refusal>, denial: Option<Box<Denial>>) {
        let Some(access) = self.ctx.admission.accesses().last() else { return };
        let outcome = match admitted {
            Ok(()) => activity::ALLOWED,
            Err(refusal) => refusal.terms().cause,
        };
        for call in self.rpc.calls.iter().filter(|call| !call.is_notification() || admitted.is_err()) {
            self.gateway.activity.add(access, Some(call), outcome, denial.clone());
        }
        self.ctx.accounting.is_in_activity = admitted.is_err() && !self.rpc.calls.is_empty();

        let Some(log) = &self.gateway.audit else { return };
        for (call, mut of_call) in self.rpc.calls.iter().zip(audited) {
            let mut line = json!({
                "time": clock::rfc_3339_now(),
                "request_id": self.ctx.arrival.id_text(),
                "client": self.ctx.arrival.client(),
                "api_id": access.api.id,
                "key_hash": access.grant().map(|grant| &grant.label),
                "alias": access.grant().map(|grant| &grant.alias),
                "method": null,
                "name": null,
                "allowed": admitted.is_ok(),
                "outcome": outcome,
            });
            for (name, value) in of_call.as_object_mut().into_iter().flatten() {
                line[name] = value.take();
            }
            if call.is_list() && admitted.is_ok() {
                self.ctx.accounting.defer_audit(log, line);
            } else {
                log.add(format!("{line}\n"));
            }
        }
    }
}
