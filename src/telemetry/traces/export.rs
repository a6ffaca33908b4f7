//! Sends spans to the collector in batches, over gRPC or HTTP. A batch that fails is counted, and not sent again.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, header};
use prost::Message;

use super::otlp::{ExportRequest, KeyValue, Resource, ResourceSpans, Scope, ScopeSpans};
use crate::base::grpc::Channel;
use crate::base::outbound::{self, HttpClient};
use crate::config::TraceExport;
use crate::telemetry::backlog::Backlog;

const GRPC_METHOD: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
const MAX_REPLY_SIZE: usize = 64 << 10;
/// After a batch smaller than this, the next is given time to gather.
const FULL_BATCH: usize = 512;
const PAUSE: Duration = Duration::from_millis(250);

struct Exporter {
    settings: TraceExport,
    transport: Transport,
    is_failing: AtomicBool,
}

enum Transport {
    Grpc(Channel),
    Http(HttpClient),
}

/// The result takes encoded spans.
pub fn start(settings: &TraceExport) -> Result<Backlog, String> {
    let tls = (settings.url.scheme() == "https").then(|| settings.client.tls()).transpose()?;
    let transport = if settings.is_grpc {
        Transport::Grpc(Channel::new(&settings.url, tls))
    } else {
        Transport::Http(HttpClient::new(settings.client.clone()))
    };
    let exporter = Arc::new(Exporter { settings: settings.clone(), transport, is_failing: AtomicBool::new(false) });
    let (spans, drain) = Backlog::new("traces");
    tokio::spawn(drain.run(move |spans| exporter.clone().deliver(spans)));
    Ok(spans)
}

impl Exporter {
    async fn deliver(self: Arc<Self>, spans: Vec<Bytes>) -> bool {
        let is_full = spans.len() >= FULL_BATCH;
        let sent = tokio::time::timeout(self.settings.timeout, self.send(spans)).await;
        let sent = sent.unwrap_or_else(|_| Err("it did not answer in time".to_owned()));
        match (&sent, self.is_failing.swap(sent.is_err(), Relaxed)) {
            (Err(error), false) => tracing::warn!(error, "the collector takes no spans; they are dropped and counted"),
            (Ok(()), true) => tracing::info!("the collector takes spans again"),
            _ => {}
        }
        if !is_full {
            tokio::time::sleep(PAUSE).await;
        }
        sent.is_ok()
    }

    async fn send(&self, spans: Vec<Bytes>) -> Result<(), String> {
        let TraceExport { url, headers, resource, timeout, .. } = &self.settings;
        let resource = Resource { attributes: resource.iter().map(|(key, text)| KeyValue::text(key, text)).collect() };
        let scope = Scope { name: "sluice".to_owned(), version: env!("CARGO_PKG_VERSION").to_owned() };
        let message =
            ExportRequest { resource_spans: ResourceSpans { resource, scope_spans: ScopeSpans { scope, spans } } }
                .encode_to_vec();
        match &self.transport {
            Transport::Grpc(channel) => channel.call(GRPC_METHOD, headers, &message, MAX_REPLY_SIZE).await.map(drop),
            Transport::Http(client) => {
                let request =
                    client.request(Method::POST, url.clone()).await?.timeout(*timeout).headers(headers.clone());
                outbound::fetch(request.header(header::CONTENT_TYPE, "application/x-protobuf").body(message))
                    .await
                    .map(drop)
            }
        }
    }
}
