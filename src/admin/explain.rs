//! `/sluice/explain`, and the way in which it and the console name a caller.

use std::sync::Arc;
use std::time::Instant;

use axum::Extension;
use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use serde_json::Value;

use super::definitions;
use super::reply::{AdminError, JsonBody, Reply};
use crate::access::{KeyRecord, Policies, Session};
use crate::base::document::{self, Invalid};
use crate::definition::Api;
use crate::gateway::explain::{self, Question};
use crate::gateway::{ApiAccess, Gateway};
use crate::identity::auth::Caller;
use crate::refusal::Refusal;

/// A key, a key's hash, or anyone who has some policies, as the holder of a JWT does.
#[derive(Default, Deserialize)]
#[serde(default)]
struct CallerName {
    key: String,
    key_hash: String,
    policies: Vec<String>,
}

pub struct NamedCaller {
    pub record: Option<KeyRecord>,
    pub session: Result<Session, Refusal>,
}

impl NamedCaller {
    pub async fn named_in(document: &Value, api: &Api, gateway: &Gateway) -> Result<Self, AdminError> {
        let CallerName { key, key_hash, policies } = document::read(document)?;
        let record = match (key.as_str(), key_hash.as_str()) {
            ("", "") => {
                let session =
                    (!policies.is_empty()).then(|| Session { apply_policies: policies, ..Session::default() });
                return Ok(Self { record: None, session: session.ok_or(Refusal::MissingKey) });
            }
            ("", id) => Some(gateway.keys.by_id(id).await?),
            (name, _) => gateway.keys.by_name(name, &api.org_id).await?,
        };
        let stored = record.as_ref().and_then(|record| record.stored.as_ref()).ok_or(Refusal::UnknownKey);
        let read = |text: &str| Session::read(&document::parse(text.as_bytes())?);
        Ok(Self {
            session: stored.and_then(|stored| read(&stored.value).map_err(|_: Invalid| Refusal::UnusableKey)),
            record,
        })
    }

    pub fn caller(&self, gateway: &Gateway, policies: &Policies) -> Result<Caller, Refusal> {
        let grant =
            gateway.keys.try_out(self.record.as_ref().map_or("", KeyRecord::id), self.session.clone()?, policies);
        Ok(Arc::new(grant.map_err(|_| Refusal::UnusableKey)?).into())
    }
}

/// With the API's pins, and as yet without a caller.
pub async fn access_for(api: &Arc<Api>, gateway: &Gateway) -> Result<ApiAccess, AdminError> {
    Ok(ApiAccess { pinned: gateway.pins.documents.get(&api.id, Instant::now()).await?, ..ApiAccess::new(api) })
}

/// With all that its rules need to know to answer the question, and with the caller if that is admitted.
pub async fn informed(
    hub: &crate::hub::Hub,
    api: &Arc<Api>,
    caller: &Result<Caller, Refusal>,
    question: &Question,
) -> Result<ApiAccess, AdminError> {
    let mut access = access_for(api, &hub.gateway).await?;
    if caller.as_ref().is_ok_and(|caller| access.admit(caller.clone()).is_ok()) {
        hub.inform(&mut access, question.tool().into_iter()).await?;
    }
    Ok(access)
}

pub async fn explain(
    State(gateway): super::State,
    Extension(hub): super::WithHub,
    JsonBody(document): JsonBody,
) -> Reply {
    let snapshot = gateway.snapshot();
    let mut question = document::read::<Question>(&document)?;
    let id = document["api_id"].as_str().ok_or(Invalid::new("api_id", "expected an API's id"))?;
    let (api, version) =
        match question.route(snapshot.catalog.api(id).ok_or_else(definitions::not_found)?, &snapshot.catalog) {
            Ok(routed) => routed,
            Err(refusal) => return Ok(Json(explain::verdict(&Err(refusal), Value::Null))),
        };
    let caller = NamedCaller::named_in(&document, api, &gateway).await?.caller(&gateway, &snapshot.policies);
    let mut rule = Value::Null;
    let mut api = api.clone();
    if api.is_hub()
        && let Ok(caller) = &caller
        && let Some((kind, name)) = question.target()
    {
        match hub.resolve(&snapshot, caller, kind, &document::as_text(name)).await {
            Ok((server, own)) => {
                api = server.api;
                *name = own.into();
            }
            Err(refusal) => return Ok(Json(explain::verdict(&Err(refusal), Value::Null))),
        }
    }
    let access = informed(&hub, &api, &caller, &question).await?;
    let outcome = question.decide(access, version, caller, &snapshot.policies, &mut rule);
    let mut answer = explain::verdict(&outcome, rule);
    if api.server.is_some() && !api.is_hub() {
        answer["server"] = api.id.as_str().into();
    }
    Ok(Json(answer))
}
