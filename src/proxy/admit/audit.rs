//! The audit log's line for each call of an MCP request.

use serde_json::{Value, json};

use super::Admission;
use crate::base::clock;
use crate::refusal::Refusal;

impl Admission<'_> {
    /// Completes the lines that the judgement began. That of an admitted list waits for the response, which tells how many items were hidden.
    pub(super) fn audit(&mut self, audited: Vec<Value>, admitted: &Result<(), Refusal>) {
        let Some(log) = &self.gateway.audit else { return };
        let Some(access) = self.ctx.admission.accesses().last() else { return };
        let outcome = match admitted {
            Ok(()) => "allowed",
            Err(refusal) => refusal.terms().cause,
        };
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
