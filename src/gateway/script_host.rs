//! What the gateway does for a script: Tyk's script API.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures::future::BoxFuture;
use http::header;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::access::{self, KeyRecord, Session};
use crate::base::document::{self, Invalid};
use crate::base::{offload, outbound};
use crate::gateway::Gateway;
use crate::plugin::HostFunctions;
use crate::plugin::hook::HookApi;
use crate::protocol::http::headers;
use crate::store::{self, Unavailable};
use crate::traffic::batch::{Batch, Item};

const MAX_LOG_LENGTH: usize = 4096;
const MAX_SHOWN_SESSIONS: usize = 64;

pub struct ScriptHost<'a> {
    gateway: &'a Gateway,
    api: Arc<HookApi>,
    /// What an event calls its key. That is no token, and its handler may still use it as one.
    event_key: Option<String>,
    /// The sessions that the script has been shown last, by id. What it writes back is taken as changes to these.
    shown: Mutex<VecDeque<(String, Value)>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct HttpRequest {
    method: String,
    body: String,
    headers: BTreeMap<String, String>,
    domain: String,
    resource: String,
    form_data: BTreeMap<String, String>,
}

impl HostFunctions for ScriptHost<'_> {
    fn answer<'a>(&'a self, function: &'a str, arguments: &'a [Value]) -> BoxFuture<'a, Result<Value, String>> {
        Box::pin(self.call(function, arguments))
    }
}

impl ScriptHost<'_> {
    async fn call(&self, function: &str, arguments: &[Value]) -> Result<Value, String> {
        let text = |index: usize| arguments.get(index).map(document::as_text).unwrap_or_default();
        let parsed = |index| document::parse_within(text(index).as_bytes(), document::MAX_VALUES);
        let answer = async {
            Ok::<Value, Invalid>(match function {
                "log" | "rawlog" => {
                    tracing::info!(
                        api = self.api.id,
                        text = &text(0)[..text(0).floor_char_boundary(MAX_LOG_LENGTH)],
                        "a script says"
                    );
                    Value::Null
                }
                "TykMakeHttpRequest" => self.make_request(document::read(&parsed(0)?)?).await?.to_string().into(),
                "TykBatchRequest" => self.make_requests(Batch::parse(text(0).as_bytes())?).await?.to_string().into(),
                "TykGetKeyData" => self.read_key(&text(0)).await?.to_string().into(),
                "TykSetKeyData" if parsed(1)?["status"] == "error" => {
                    return Err("expected a session, and not the error from TykGetKeyData".into());
                }
                "TykSetKeyData" => self.write_key(&text(0), Session::read(&parsed(1)?)?, text(2) != "1").await?,
                _ => return Err("there is no such function".into()),
            })
        };
        let answer = answer.await.map_err(|invalid| invalid.to_string());
        // As in Tyk, the script gets `undefined` and goes on.
        answer.inspect_err(|error| tracing::warn!(api = self.api.id, function, error, "a script's call failed"))
    }
}

impl<'a> ScriptHost<'a> {
    pub fn new(gateway: &'a Gateway, api: &Arc<HookApi>) -> Self {
        Self { gateway, api: api.clone(), event_key: None, shown: Mutex::default() }
    }

    pub fn for_event(self, key: Option<&str>) -> Self {
        Self { event_key: key.map(String::from), ..self }
    }

    async fn find_key(&self, name: &str, org: &str) -> store::Result<Option<KeyRecord>> {
        let keys = &self.gateway.keys;
        if self.is_event_key(name) { keys.by_id(name).await.map(Some) } else { keys.by_name(name, org).await }
    }

    fn is_event_key(&self, name: &str) -> bool {
        self.event_key.as_deref() == Some(name)
    }

    pub fn note_shown(&self, id: &str, session: &Value) {
        let mut shown = self.shown.lock();
        shown.truncate(MAX_SHOWN_SESSIONS - 1);
        shown.push_front((id.to_owned(), session.clone()));
    }

    async fn make_request(&self, request: HttpRequest) -> Result<Value, Invalid> {
        let HttpRequest { method, mut body, mut headers, domain, resource, form_data } = request;
        if body.is_empty() && !form_data.is_empty() {
            body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form_data).finish();
            if !headers.keys().any(|name| name.eq_ignore_ascii_case(header::CONTENT_TYPE.as_str())) {
                headers.insert(header::CONTENT_TYPE.to_string(), "application/x-www-form-urlencoded".to_owned());
            }
        }
        let mut reply = self.send(&Item { method, headers, body, relative_url: domain + &resource }).await?;
        for (name, capitalised) in [("code", "Code"), ("body", "Body"), ("headers", "Headers")] {
            reply[capitalised] = reply[name].clone();
        }
        Ok(reply)
    }

    /// Here each `relative_url` is a whole URL.
    async fn make_requests(&self, batch: Batch) -> Result<Value, Invalid> {
        batch.run(|(_, item)| Box::pin(self.send(item))).await.map(Value::from)
    }

    async fn send(&self, item: &Item) -> Result<Value, Invalid> {
        let request = self
            .gateway
            .http_clients
            .scripts
            .request(outbound::method(&item.method)?, outbound::url(&item.relative_url)?)
            .await?;
        let response = request
            .headers(outbound::headers(&item.headers)?)
            .body(item.body.clone())
            .send()
            .await
            .map_err(outbound::describe)?;
        let status = response.status();
        let head = headers::to_json(response.headers());
        Ok(item.reply(status, head, &outbound::read_body(response).await?))
    }

    async fn read_key(&self, name: &str) -> Result<Value, Invalid> {
        let record = self.find_key(name, &self.api.org_id).await.map_err(|error| error.to_string())?;
        let Some((record, Some(session))) = record.as_ref().map(|record| (record, record.session())) else {
            return Ok(json!({ "status": "error", "message": "Key not found" }));
        };
        let session = document::write(&session?);
        self.note_shown(record.id(), &session);
        Ok(session)
    }

    /// Only what the script has changed is written, so it undoes nothing that an operator has done meanwhile.
    async fn write_key(&self, name: &str, session: Session, resets_quota: bool) -> Result<Value, Invalid> {
        let Gateway { keys, config, limiter, .. } = self.gateway;
        let snapshot = self.gateway.snapshot();
        let unavailable = |error: Unavailable| Invalid::from(error.to_string());
        let own_token = access::mint(&session.org_id, Some(name), config);
        for _ in 0..store::MAX_ATTEMPTS {
            let record = match self.find_key(name, &session.org_id).await.map_err(unavailable)? {
                Some(record) => record,
                None => keys.by_token(&own_token).await.map_err(unavailable)?,
            };
            let shown = self.shown.lock().iter().find(|(id, _)| id == record.id()).map(|(_, shown)| shown.clone());
            let merged = match (shown, record.session()) {
                (Some(_), None) => return Err("the key has been deleted".into()),
                (None, None) if self.is_event_key(name) => return Err("the event names no stored key".into()),
                (Some(shown), Some(Ok(current))) => {
                    let mut merged = document::write(&current);
                    document::apply_changes(&shown, &document::write(&session), &mut merged);
                    Session::read(&merged)?
                }
                _ => session.clone(),
            };
            let check = {
                let session = merged.clone();
                let policies = snapshot.policies.clone();
                let config = config.clone();
                move || session.validate().and_then(|()| session.enforced(&policies, &config))
            };
            let effective =
                offload::run(&self.api.id, false, check).await.map_err(|_| "the key could not be checked")??;
            if resets_quota {
                keys.reset_quota(&record, &effective, limiter).await.map_err(unavailable)?;
            }
            if keys.replace(&record, &merged, snapshot.lifetime_of(&effective, config)).await.map_err(unavailable)? {
                self.note_shown(record.id(), &document::write(&session));
                return Ok(Value::Null);
            }
        }
        Err(unavailable(Unavailable::contended()))
    }
}
