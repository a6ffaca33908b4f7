//! `/sluice/servers`: each MCP server's state, and what a role sees of it.

use std::sync::Arc;

use axum::{Extension, Json};
use serde_json::{Value, json};

use super::explain::{self, NamedCaller};
use super::named_keys;
use super::reply::{AdminError, QueryParams, Reply};
use crate::access::{Policies, Session};
use crate::base::pattern::{NameRules, Verdict};
use crate::definition::Api;
use crate::gateway::ApiAccess;
use crate::governance::offers::Listed;
use crate::hub::{Hub, Inventory};
use crate::identity::auth::Caller;
use crate::protocol::mcp::{Kind, Object};
use crate::refusal::Refusal;

pub async fn list(Extension(hub): super::WithHub, query: QueryParams) -> Reply {
    let gateway = &hub.gateway;
    let snapshot = gateway.snapshot();
    let session = match (query.get("key"), query.get("role")) {
        (Some(name), _) => Some(named_keys::find(gateway, &name).await?.1),
        (_, Some(role)) => {
            Some(Session { apply_policies: vec![named_keys::role(&snapshot, &role)?.id.clone()], ..Session::default() })
        }
        (None, None) => None,
    };
    let named = session.map(|session| NamedCaller { record: None, session: Ok(session) });
    let caller = named.map(|named| named.caller(gateway, &snapshot.policies)).transpose()?;
    let servers = snapshot.catalog.apis().filter(|api| api.is_mcp_server());
    let described = servers.map(|api| describe(&hub, api, caller.clone(), &snapshot.policies));
    Ok(Json(futures::future::try_join_all(described).await?.into()))
}

async fn describe(hub: &Hub, api: &Arc<Api>, caller: Option<Caller>, policies: &Policies) -> Result<Value, AdminError> {
    let mut server = json!({ "name": api.id, "url": api.url(&hub.gateway.config), "state": "up", "error": null });
    let last_failure = api.mcp.as_ref().and_then(|mcp| mcp.last_failure.lock().clone());
    server["last_failure"] =
        last_failure.map(|(time, reason)| json!({ "time": time.to_string(), "reason": reason })).into();
    let mut access = explain::access_for(api, &hub.gateway).await?;
    if caller.is_some_and(|caller| access.admit(caller).is_err()) && !api.authentication.is_keyless() {
        server["state"] = "not granted".into();
        return Ok(server);
    }
    let values = access.grant().map(|grant| grant.meta().clone()).unwrap_or_default();
    let (state, error) = match hub.inventory(api, &values).await {
        Ok(inventory) => {
            add_items(&mut server, &inventory, ApiAccess { offer: Some(inventory.offer.clone()), ..access }, policies);
            return Ok(server);
        }
        Err(Refusal::ServerFailed { reason, .. }) => ("down", reason),
        Err(Refusal::MissingKeyValue(name)) => {
            ("needs a key", format!("it is asked with a key's own `{name}`, so name a key that has one"))
        }
        Err(other) => return Err(other.into()),
    };
    server["state"] = state.into();
    server["error"] = error.into();
    Ok(server)
}

fn add_items(server: &mut Value, inventory: &Inventory, access: ApiAccess, policies: &Policies) {
    let verdict = |kind, item: &Listed| {
        let decision = access.decide(kind, &item.name);
        json!({ "name": item.name, "allowed": decision.allowed, "rule": access.describe(kind, decision, policies) })
    };
    let tool = |tool: &Listed| {
        let mut row = verdict(Kind::Tool, tool);
        let is_annotated = Object::from_bytes(&tool.definition).is_some_and(|tool| tool.get("annotations").is_some());
        row["read_only"] = is_annotated.then(|| inventory.offer.read_only_tools.contains(&tool.name)).into();
        row
    };
    server["tools"] = inventory.offer.tools.iter().map(tool).collect();
    let rights = access
        .grant()
        .into_iter()
        .flat_map(|grant| &grant.policy_ids)
        .filter_map(|id| policies.get(id)?.rights().get(&access.api.id));
    let patterns = rights.flat_map(|right| {
        let lists = &right.mcp_access_rights.tools;
        lists.allowed.iter().chain(&lists.blocked).chain(right.mcp_approval_rules.iter().map(|rule| rule.pattern()))
    });
    server["unmatched"] =
        patterns.filter(|pattern| matches_nothing(pattern, &inventory.offer.tools)).cloned().collect();
    for kind in [Kind::Prompt, Kind::Resource] {
        let items = inventory.others.iter().filter(|(list, _)| list.kind() == Some(kind)).flat_map(|(_, items)| items);
        server[format!("{}s", kind.noun())] = items.map(|item| verdict(kind, item)).collect();
    }
}

fn matches_nothing(pattern: &str, tools: &[Listed]) -> bool {
    let rules = NameRules::compile(&[], &[pattern.to_owned()])
        .ok()
        .flatten()
        .filter(|_| pattern != crate::definition::declared::NOTHING);
    rules.is_some_and(|rules| tools.iter().all(|tool| matches!(rules.judge(&tool.name), Verdict::Permitted(_))))
}
