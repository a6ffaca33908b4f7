//! Records of requests, in Redis, in the form that Tyk Pump reads.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, StatusCode, header};
use serde_json::{Value, json};

use crate::access::Grant;
use crate::base::clock;
use crate::protocol::http::{body, headers};
use crate::protocol::mcp::Call;
use crate::store::Store;
use crate::telemetry::Backlog;
use crate::traffic::InboundRequest;

const LIST: &str = "analytics-tyk-system-analytics";
/// The most of a request, and of a response, that a detailed record holds.
const MAX_DETAIL: usize = 64 << 10;

/// With no Pump to take them, the records are gone `lifetime` after the last one.
pub fn start(store: Arc<Store>, lifetime: Duration) -> Backlog {
    let (records, drain) = Backlog::new("analytics");
    tokio::spawn(drain.run(move |records| {
        let store = store.clone();
        async move { store.append(LIST, records, lifetime).await.is_ok() }
    }));
    records
}

/// What a definition says about the records of its requests.
#[derive(Debug)]
pub struct Tracking {
    pub api_id: String,
    pub api_name: String,
    pub org_id: String,
    pub listen_path: String,
    pub tag_headers: Vec<String>,
    pub is_detailed: bool,
    pub expire_after: i64,
}

/// A record, while its request is under way.
pub struct AnalyticsRecord {
    backlog: Backlog,
    /// What is known so far, under Pump's names.
    fields: Value,
    tags: Vec<String>,
    expire_after: Duration,
    pub is_detailed: bool,
    request: Vec<u8>,
    response: Vec<u8>,
}

impl AnalyticsRecord {
    /// Takes the request as it came. `redact` takes its credentials out of a copy of the headers and the query.
    pub fn new(
        backlog: Backlog,
        tracking: &Tracking,
        request: &InboundRequest<'_>,
        redact: impl FnOnce(&mut HeaderMap, &mut String),
    ) -> Self {
        let mut head = request.headers().clone();
        let mut query = request.query.clone();
        redact(&mut head, &mut query);
        let mut tags = Vec::new();
        for name in &tracking.tag_headers {
            for value in head.get_all(name) {
                tags.push(format!("{}-{}", name.to_lowercase(), headers::text(value)));
            }
        }
        tags.push(format!("org-{}", tracking.org_id));
        tags.push(format!("api-{}", tracking.api_id));
        let fields = json!({
            "Method": request.method.as_str(), "Host": headers::host(request.session.req_header()),
            "Path": request.below.decoded(), "RawPath": request.below.encoded(), "OriginalPath": request.path.decoded(),
            "ListenPath": tracking.listen_path, "ContentLength": body::declared_length(&head).unwrap_or(0),
            "UserAgent": head.get(header::USER_AGENT).map(headers::text).unwrap_or_default(), "TrackPath": false,
            "APIVersion": "Non Versioned", "APIName": tracking.api_name, "APIID": tracking.api_id, "OrgID": tracking.org_id,
        });
        let start = format!(
            "{} {}{}{query} HTTP/1.1",
            request.method,
            request.path.encoded(),
            if query.is_empty() { "" } else { "?" }
        );
        Self {
            backlog,
            fields,
            tags,
            expire_after: if tracking.expire_after > 0 {
                clock::seconds(tracking.expire_after as f64)
            } else {
                clock::CENTURY
            },
            is_detailed: tracking.is_detailed,
            request: on_the_wire(&start, &head),
            response: Vec::new(),
        }
    }

    pub fn routed(&mut self, version: Option<&String>, tracked_as: Option<&String>) {
        if let Some(version) = version {
            self.fields["APIVersion"] = json!(version);
        }
        if let Some(pattern) = tracked_as {
            self.fields["Path"] = json!(pattern);
            self.fields["TrackPath"] = json!(true);
        }
    }

    pub fn called(&mut self, call: &Call) {
        let (kind, name) = call.used().map_or(("", ""), |(kind, name)| (kind.noun(), name));
        self.fields["MCPStats"] =
            json!({ "IsMCP": true, "JSONRPCMethod": call.method, "PrimitiveType": kind, "PrimitiveName": name });
    }

    pub fn sent(&mut self, chunk: &[u8]) {
        keep_some(&mut self.request, chunk, self.is_detailed);
    }

    pub fn responded(&mut self, status: StatusCode, head: &HeaderMap) {
        if self.is_detailed {
            let mut head = head.clone();
            head.remove(header::SET_COOKIE);
            self.response = on_the_wire(&format!("HTTP/1.1 {status}"), &head);
        }
    }

    pub fn received(&mut self, chunk: &[u8]) {
        keep_some(&mut self.response, chunk, self.is_detailed);
    }

    pub fn finish(mut self, status: u16, client: IpAddr, grant: Option<&Grant>, [total, upstream]: [Duration; 2]) {
        let now = clock::since_epoch();
        let text = |part: fn(&Grant) -> &str| grant.map_or("", |grant| part(grant));
        let date = jiff::Timestamp::now().to_zoned(jiff::tz::TimeZone::UTC);
        let time = |time: Duration| [time.as_secs(), time.subsec_nanos().into()];
        let raw = |bytes| if self.is_detailed { BASE64_STANDARD.encode(bytes) } else { String::new() };
        if let Some(grant) = grant {
            let policies = grant.policy_ids.iter().map(|id| format!("pol-{id}"));
            self.tags.extend(policies.chain(grant.tags().iter().cloned()).chain([format!("key-{}", grant.label)]));
        }
        let [total, upstream] = [total, upstream].map(|span| span.as_millis() as u64);
        let mut record = json!({
            "Day": date.day(), "Month": date.month(), "Year": date.year(), "Hour": date.hour(),
            "TimeStamp": time(now), "ExpireAt": time(now + self.expire_after), "ResponseCode": status, "IPAddress": client,
            "APIKey": text(|grant| &grant.label), "Alias": text(|grant| &grant.alias), "OauthID": text(|grant| grant.oauth_client_id()),
            "RequestTime": total, "Latency": { "Total": total, "Upstream": upstream, "Gateway": total.saturating_sub(upstream) },
            "RawRequest": raw(&self.request), "RawResponse": raw(&self.response), "Tags": self.tags,
        });
        for (name, value) in self.fields.as_object_mut().into_iter().flatten() {
            record[name] = value.take();
        }
        self.backlog.add(rmp_serde::to_vec(&record).unwrap_or_default());
    }
}

fn keep_some(kept: &mut Vec<u8>, chunk: &[u8], is_wanted: bool) {
    kept.extend(chunk.iter().take(if is_wanted { MAX_DETAIL.saturating_sub(kept.len()) } else { 0 }));
}

/// Without `Transfer-Encoding`, since the body is recorded without its chunks.
fn on_the_wire(start: &str, head: &HeaderMap) -> Vec<u8> {
    let lines = head.iter().filter(|(name, _)| *name != header::TRANSFER_ENCODING);
    let lines: String =
        lines.map(|(name, value)| format!("{}: {}\r\n", headers::canonical(name), headers::text(value))).collect();
    format!("{start}\r\n{lines}\r\n").into()
}
