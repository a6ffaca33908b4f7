//! The audit log's line for each call of an MCP request.

use serde_json::{Value, json};

use super::Admission;
use crate::base::clock;
use crate::protocol::mcp::Kind;
use crate::refusal::Refusal;

const MAX_NAME_LENGTH: usize = 2048;

impl Admission<'_> {
    /// The line for an admitted list waits for the response, which tells how many items were hidden.
    pub(super) fn audit(&mut self, admitted: &Result<(), Refusal>) {
        let Some(log) = &self.gateway.audit else { return };
        let Some(access) = self.ctx.admission.accesses().last() else { return };
        let outcome = match admitted {
            Ok(()) => "allowed",
            Err(refusal) => refusal.terms().cause,
        };
        for call in &self.rpc.calls {
            let ruling = access.rules().decide_call(call);
            let name =
                call.targets.first().map(|(_, first)| if ruling.kind == Kind::Method { first } else { ruling.name });
            let mut line = json!({
                "time": clock::rfc_3339_now(),
                "request_id": self.ctx.arrival.id_text(),
                "client": self.ctx.arrival.client(),
                "api_id": access.api.id,
                "key_hash": access.grant().map(|grant| &grant.label),
                "alias": access.grant().map(|grant| &grant.alias),
                "method": shortened(&call.method),
                "name": name.map(shortened),
                "allowed": admitted.is_ok(),
                "outcome": outcome,
                "rule": access.describe(ruling.kind, ruling.decision, &self.snapshot.policies),
            });
            if let Some(arguments) = &call.arguments
                && self.gateway.config.audit_log.include_arguments
            {
                line["arguments"] = json!(arguments);
            }
            if call.is_list() && admitted.is_ok() {
                self.ctx.accounting.defer_audit(log, line);
            } else {
                log.add(format!("{line}\n"));
            }
        }
    }
}

fn shortened(text: &str) -> Value {
    text[..text.floor_char_boundary(MAX_NAME_LENGTH)].into()
}
