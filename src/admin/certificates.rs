//! `/tyk/certs`. A private key goes in, and never comes out.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use bytes::Bytes;
use http::StatusCode;
use serde_json::{Value, json};
use x509_parser::prelude::{GeneralName, X509Name};

use super::reply::{self, AdminError, PathParams, QueryParams, Reply};
use crate::base::document::{self, AtField};
use crate::gateway::Gateway;
use crate::identity::certificates::Certificate;

const MAX_IDS: usize = 1000;

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new().route("/tyk/certs", get(list).post(add)).route("/tyk/certs/{ids}", get(read).delete(delete))
}

async fn add(State(gateway): super::State, query: QueryParams, body: Bytes) -> Reply {
    let refused = |reason: &str| AdminError::new(StatusCode::FORBIDDEN, reason);
    let certificate = Certificate::from_pem(&String::from_utf8_lossy(&body)).map_err(refused)?;
    let id = query.get("org_id").unwrap_or_default() + &certificate.fingerprint;
    document::check_id(&id).at("org_id")?;
    if !gateway.certificates.create(&id, &certificate.to_sealed_pem(&gateway.config)).await? {
        return Err(refused(&format!("Certificate with {id} id already exists")));
    }
    Ok(Json(json!({ "id": id, "status": "ok", "message": "Certificate added" })))
}

async fn list(State(gateway): super::State, query: QueryParams) -> Reply {
    let org = query.get("org_id").unwrap_or_default();
    let mut listed = Vec::new();
    for id in gateway.certificates.ids(&org).await?.into_iter().map(|rest| format!("{org}{rest}")) {
        let is_detailed = query.get("mode").as_deref() == Some("detailed");
        listed.extend(if is_detailed { describe(&gateway, &id).await? } else { Some(id.into()) });
    }
    Ok(Json(json!({ "certs": listed })))
}

/// Several ids, with commas between, give a list.
async fn read(State(gateway): super::State, PathParams(ids): PathParams) -> Reply {
    if ids.split(',').count() > MAX_IDS {
        return Err(AdminError::bad_request(format_args!("Expected at most {MAX_IDS} ids")));
    }
    let mut found = Vec::new();
    for id in ids.split(',') {
        found.push(describe(&gateway, id).await?);
    }
    match &mut found[..] {
        [only] => {
            only.take().map(Json).ok_or(AdminError::not_found("Certificate with given SHA256 fingerprint not found"))
        }
        _ => Ok(Json(found.into())),
    }
}

async fn delete(State(gateway): super::State, PathParams(id): PathParams) -> Reply {
    gateway.certificates.delete(&id).await?;
    reply::ok("removed")
}

async fn describe(gateway: &Gateway, id: &str) -> Result<Option<Value>, AdminError> {
    let Some(certificate) = gateway.certificates.read(id).await? else { return Ok(None) };
    let mut facts = json!({ "id": id, "fingerprint": certificate.fingerprint, "has_private": certificate.identity.is_some(), "is_ca": false });
    if let Some(leaf) = certificate.leaf() {
        let common_name = |name: &X509Name<'_>| {
            name.iter_common_name().find_map(|part| part.as_str().ok()).unwrap_or_default().to_owned()
        };
        for (role, name) in [("issuer", leaf.issuer()), ("subject", leaf.subject())] {
            let organisations: Value = name.iter_organization().filter_map(|part| part.as_str().ok()).collect();
            facts[role] = json!({ "CommonName": common_name(name), "Organization": organisations });
            facts[format!("{role}_cn")] = common_name(name).into();
        }
        for (bound, time) in [("not_before", leaf.validity().not_before), ("not_after", leaf.validity().not_after)] {
            facts[bound] = jiff::Timestamp::from_second(time.timestamp()).ok().map(|time| time.to_string()).into();
        }
        let names = leaf
            .subject_alternative_name()
            .ok()
            .flatten()
            .into_iter()
            .flat_map(|extension| &extension.value.general_names);
        facts["dns_names"] =
            names.filter_map(|name| if let GeneralName::DNSName(name) = name { Some(*name) } else { None }).collect();
        facts["is_ca"] = leaf.is_ca().into();
    }
    Ok(Some(facts))
}
