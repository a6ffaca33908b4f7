//! `/sluice/apis/{id}/call`: an operator calls a tool as some caller, under that caller's rules.

use axum::{Extension, Json};
use serde_json::{Value, json};

use super::definitions;
use super::explain::{self, NamedCaller};
use super::reply::{JsonBody, PathParams, Reply};
use crate::base::{clock, document};
use crate::definition::Format;
use crate::gateway::activity;
use crate::gateway::explain::{Question, verdict};
use crate::protocol::mcp::{Object, RpcRequest};
use crate::refusal::{NotApproved, Refusal};

/// The audit log and the activity show this in place of the key's alias.
const ALIAS: &str = "console";

/// It counts against no limit. A call that needs approval runs only with `approved`, since the operator could give that.
pub async fn call(Extension(hub): super::WithHub, PathParams(id): PathParams, JsonBody(document): JsonBody) -> Reply {
    let gateway = &hub.gateway;
    let snapshot = gateway.snapshot();
    let api = &definitions::find(&snapshot, &id, Format::Mcp)?.api;
    let tool = document::as_text(&document["tool"]);
    let params = json!({ "name": tool, "arguments": document.get("arguments").unwrap_or(&json!({})) });
    let question: Question = document::read(&json!({ "method": "tools/call", "params": params }))?;

    let mut named = NamedCaller::named_in(&document, api, gateway).await?;
    if let Ok(session) = &mut named.session {
        ALIAS.clone_into(&mut session.alias);
    }
    let caller = named.caller(gateway, &snapshot.policies);
    let access = explain::informed(&hub, api, &caller, &question).await?;
    let mut rule = Value::Null;
    let mut outcome = question.decide(access.clone(), api.versions.usual(), caller, &snapshot.policies, &mut rule);
    if outcome.is_ok() && access.rules().approval(&tool).is_some() && document["approved"] != true {
        outcome = Err(Refusal::NotApproved(NotApproved::Pending));
    }

    let mut answer = verdict(&outcome, rule);
    let cause = outcome.as_ref().map_or_else(|refusal| refusal.terms().cause, |()| activity::ALLOWED);
    let message = json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params }).to_string();
    gateway.activity.add(&access, RpcRequest::parse(message.as_bytes()).unwrap_or_default().calls.first(), cause, None);
    if let Some(log) = &gateway.audit {
        let mut line = json!({
            "time": clock::rfc_3339_now(), "api_id": api.id, "alias": ALIAS, "method": "tools/call", "name": tool,
            "allowed": outcome.is_ok(), "outcome": cause, "rule": answer["rule"],
        });
        if outcome.is_ok() && access.rules().approval(&tool).is_some() {
            line["approval"] = json!({ "decision": "approved" });
        }
        if gateway.config.audit_log.include_arguments {
            line["arguments"] = params["arguments"].clone();
        }
        log.add(format!("{line}\n"));
    }
    if outcome.is_ok() {
        let values = access.grant().map(|grant| grant.meta().clone()).unwrap_or_default();
        match hub.call(api, &values, &Object::parse(&params.to_string()).unwrap_or_default()).await {
            Ok(result) => answer["result"] = document::parse_within(result.as_bytes(), document::MAX_VALUES)?,
            Err(refusal) => answer["message"] = refusal.to_string().into(),
        }
    }
    Ok(Json(answer))
}
