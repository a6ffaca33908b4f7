//! The routes that the console gets its facts from, and saves rules through.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::definitions;
use super::explain::{self, NamedCaller};
use super::reply::{self, AdminError, JsonBody, PathParams, QueryParams, Reply};
use crate::access::{self, McpRights, Policies, Policy, Session};
use crate::base::document::{self, Invalid};
use crate::config::Config;
use crate::definition::{Api, Format};
use crate::gateway::{Gateway, Snapshot};
use crate::governance::offers::Listed;
use crate::protocol::mcp::Kind;
use crate::store::Notice;

/// How many keys are read to fill the picker. Any other can be pasted.
const MAX_LISTED_KEYS: usize = 2000;

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/sluice/apis", get(apis))
        .route("/sluice/activity", get(activity))
        .route("/sluice/roles", get(roles))
        .route("/sluice/apis/{id}/call", post(super::trial::call))
        .route("/sluice/apis/{id}/keys", get(keys))
        .route("/sluice/apis/{id}/primitives", post(primitives))
        .route("/sluice/apis/{id}/view", post(view))
        .route("/sluice/apis/{id}/rules", put(save_rules))
}

/// Rules for one API, and where they stand: `key` or `policy:ID`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ProposedRules {
    source: String,
    rules: McpRights,
}

impl ProposedRules {
    fn apply(&self, session: &mut Session, api: &str) -> Result<(), Invalid> {
        let right = session
            .access_rights
            .get_mut(api)
            .ok_or(Invalid::new("source", "expected one that has a right on this API"))?;
        right.mcp_access_rights.clone_from(&self.rules);
        right.validate()
    }

    /// `None` when the rules are the key's own.
    fn policy(&self, api: &str, policies: &Policies) -> Result<Option<Policy>, Invalid> {
        let Some(id) = self.source.strip_prefix("policy:") else { return Ok(None) };
        self.applied_to(policies.get(id).cloned(), api).map(Some)
    }

    fn applied_to(&self, policy: Option<Policy>, api: &str) -> Result<Policy, Invalid> {
        let mut policy = policy.ok_or(Invalid::new("source", "expected a policy that exists"))?;
        self.apply(&mut policy.terms, api)?;
        *document::member_mut(&mut policy.document, "access_rights") = document::write(&policy.terms.access_rights);
        Ok(policy)
    }
}

fn mcp_api<'a>(snapshot: &'a Snapshot, id: &str) -> Result<&'a Arc<Api>, AdminError> {
    Ok(&definitions::find(snapshot, id, Format::Mcp)?.api)
}

async fn apis(State(gateway): super::State) -> Reply {
    let shown = |api: &Arc<Api>| json!({ "id": api.id, "name": api.name, "listen_path": api.mount.listen_path, "keyless": api.authentication.is_keyless() });
    Ok(Json(gateway.snapshot().catalog.apis().filter(|api| api.mcp.is_some() && !api.is_hub()).map(shown).collect()))
}

async fn activity(State(gateway): super::State, query: QueryParams) -> Reply {
    let serial = query.get("after").and_then(|serial| serial.parse().ok()).unwrap_or(0);
    Ok(Json(gateway.activity.after(serial, &gateway.snapshot().policies)))
}

async fn roles(State(gateway): super::State) -> Reply {
    Ok(Json(gateway.snapshot().policies.iter().map(|policy| policy.id.as_str()).collect()))
}

/// Those who have a right on the API. Keys are left out where `/tyk/keys` would not list them.
async fn keys(State(gateway): super::State, PathParams(id): PathParams) -> Reply {
    let snapshot = gateway.snapshot();
    let config = &gateway.config;
    let mut keys = Vec::new();
    mcp_api(&snapshot, &id)?;
    let is_listed = !config.hash_keys || config.enable_hashed_keys_listing;
    for key in if is_listed { gateway.keys.ids().await? } else { Vec::new() }.into_iter().take(MAX_LISTED_KEYS) {
        let session = gateway
            .keys
            .by_id(&key)
            .await?
            .session()
            .and_then(|session| access::merge(session.ok()?, &snapshot.policies).ok());
        keys.extend(
            session
                .filter(|session| session.access_rights.contains_key(&id))
                .map(|session| json!({ "key_hash": key, "alias": session.alias })),
        );
    }
    let policies: Value = snapshot
        .policies
        .iter()
        .filter(|policy| policy.rights().contains_key(&id))
        .map(|policy| policy.id.as_str())
        .collect();
    Ok(Json(json!({ "keys": keys, "policies": policies })))
}

/// All that the upstream offers, asked for with the headers that the key's requests would carry.
async fn primitives(
    State(gateway): super::State,
    Extension(hub): super::WithHub,
    PathParams(id): PathParams,
    JsonBody(document): JsonBody,
) -> Reply {
    let snapshot = gateway.snapshot();
    let api = mcp_api(&snapshot, &id)?;
    let caller = NamedCaller::named_in(&document, api, &gateway).await?.caller(&gateway, &snapshot.policies);
    let values = caller.map(|caller| caller.grant.meta().clone()).unwrap_or_default();
    let inventory = hub
        .inventory(api, &values)
        .await
        .map_err(|refusal| AdminError::new(http::StatusCode::FAILED_DEPENDENCY, refusal))?;
    let parsed =
        |items: &[Listed]| items.iter().filter_map(|item| document::parse(&item.definition).ok()).collect::<Value>();
    let mut lists = json!({ "tools": parsed(&inventory.offer.tools) });
    for (list, items) in &inventory.others {
        lists[list.member()] = parsed(items);
    }
    Ok(Json(lists))
}

/// The decision on each of `names`, under the rules as they are or under a `draft` of them.
async fn view(
    State(gateway): super::State,
    Extension(hub): super::WithHub,
    PathParams(id): PathParams,
    JsonBody(document): JsonBody,
) -> Reply {
    let snapshot = gateway.snapshot();
    let api = mcp_api(&snapshot, &id)?;
    let mut named = NamedCaller::named_in(&document, api, &gateway).await?;
    let mut access = explain::access_for(api, &gateway).await?;
    let mut answer = limits_and_sources(&named, &id, &gateway, &snapshot).await?;

    let mut with_proposed = None;
    if let Some(proposed) = document::read::<Option<ProposedRules>>(&document["draft"])? {
        with_proposed = proposed.policy(&id, &snapshot.policies)?.map(|policy| snapshot.policies.with(policy));
        if let (None, Ok(session)) = (&with_proposed, &mut named.session) {
            proposed.apply(session, &id)?;
        }
    }
    let policies = with_proposed.as_ref().unwrap_or(&snapshot.policies);
    let admitted = if api.authentication.is_keyless() {
        Ok(())
    } else {
        named.caller(&gateway, policies).and_then(|caller| access.admit(caller).map(drop))
    };
    answer["refusal"] = admitted.as_ref().err().map(ToString::to_string).into();

    for (noun, names) in document::read::<Option<HashMap<String, Vec<String>>>>(&document["names"])?.unwrap_or_default()
    {
        let kind: Kind = document::read(&noun.as_str().into()).map_err(|invalid| invalid.within("names"))?;
        if kind == Kind::Tool && access.rules().key.is_read_only {
            hub.inform(&mut access, names.iter().map(String::as_str)).await?;
        }
        let listing = access.rules().decide(Kind::Method, &format!("{noun}s/list"));
        let verdict = |name: &String| {
            let (kind, decision) =
                if listing.allowed { (kind, access.decide(kind, name)) } else { (Kind::Method, listing) };
            json!({ "allowed": decision.allowed && admitted.is_ok(), "rule": access.describe(kind, decision, policies) })
        };
        answer["verdicts"][&noun] = names.iter().map(verdict).collect();
    }
    Ok(Json(answer))
}

/// The caller's limits on the API, and the places where its rules stand.
async fn limits_and_sources(
    named: &NamedCaller,
    api: &str,
    gateway: &Gateway,
    snapshot: &Snapshot,
) -> Result<Value, AdminError> {
    let Ok(session) = &named.session else { return Ok(json!({ "sources": [] })) };
    let mut effective = access::merge(session.clone(), &snapshot.policies).unwrap_or_else(|_| session.clone());
    if let Some(record) = &named.record {
        gateway.keys.report_quotas(record.id(), &mut effective, &gateway.limiter).await?;
    }
    let own = effective.access_rights.get(api).map(|right| right.limit.clone()).filter(|limit| !limit.is_empty());
    let limit = own.unwrap_or_else(|| access::Limit {
        quota_remaining: effective.quota_remaining,
        quota_renews: effective.quota_renews,
        ..effective.limit()
    });

    let granting = session
        .policy_ids()
        .iter()
        .filter_map(|id| snapshot.policies.get(id))
        .filter(|policy| policy.sets_access() && !policy.rights().is_empty());
    let mut holders: Vec<_> = granting.map(|policy| (format!("policy:{}", policy.id), &policy.terms)).collect();
    holders.extend(holders.is_empty().then(|| ("key".to_owned(), session)));
    let source = |(source, terms): (String, &Session)| {
        let right = terms.access_rights.get(api)?;
        let is_role = source
            .strip_prefix("policy:")
            .and_then(|id| snapshot.policies.get(id))
            .is_some_and(|policy| policy.is_role);
        // What a role's entry has besides its lists of names, in the words of sluice.yaml.
        let role = json!({ "read_only": right.mcp_read_only, "approve": right.mcp_approval_rules, "arguments": document::write(&right.mcp_argument_rules) });
        Some(
            json!({ "source": source, "rules": document::write(&right.mcp_access_rights), "role": is_role.then_some(role) }),
        )
    };
    Ok(
        json!({ "alias": session.alias, "limit": document::write(&limit), "sources": holders.into_iter().filter_map(source).collect::<Value>() }),
    )
}

/// Saving to a policy reloads every node.
async fn save_rules(State(gateway): super::State, PathParams(id): PathParams, JsonBody(document): JsonBody) -> Reply {
    let snapshot = gateway.snapshot();
    let proposed = document::read::<ProposedRules>(&document["draft"])?;
    let api = mcp_api(&snapshot, &id)?;
    let source = proposed.source.clone();
    if let Some(policy_id) = source.strip_prefix("policy:").map(str::to_owned) {
        snapshot.policies.check_editable(&policy_id)?;
        let save = move |config: &Config, snapshot: &Snapshot| {
            let on_disk = snapshot.policies.on_disk(&policy_id, &config.policies);
            let on_disk = on_disk.map_err(|error| AdminError::new(http::StatusCode::CONFLICT, error))?;
            let policy = proposed.applied_to(on_disk, &id)?;
            Ok::<_, AdminError>(snapshot.policies.store(&policy.id, Some(&policy.document), &config.policies)?)
        };
        gateway.edit_files(save).await?;
        gateway.reload().await;
        gateway.store.publish(&Notice::Reload).await?;
    } else {
        let NamedCaller { record: Some(record), session: Ok(mut session) } =
            NamedCaller::named_in(&document, api, &gateway).await?
        else {
            return Err(AdminError::not_found("Key not found"));
        };
        proposed.apply(&mut session, &id)?;
        gateway.keys.amend(record.id(), |session| drop(proposed.apply(session, &id))).await?;
    }
    reply::done("modified", &source)
}
