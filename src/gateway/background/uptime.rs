//! Runs every API's uptime tests, and tells when a host goes down or comes back.

use std::sync::Arc;

use futures::StreamExt;
use serde_json::json;

use crate::definition::Api;
use crate::gateway::Gateway;
use crate::upstream::UptimeCheck;

const CONCURRENT_CHECKS: usize = 64;

pub async fn run(gateway: Arc<Gateway>) {
    let mut rounds = tokio::time::interval(gateway.config.uptime_tests.config.time_wait.get());
    rounds.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        rounds.tick().await;
        let snapshot = gateway.snapshot();
        let mut runs = Vec::new();
        for api in snapshot.catalog.apis().filter(|api| api.is_active) {
            runs.extend(api.upstream.checks.iter().map(|check| test(&gateway, api, check)));
        }
        futures::stream::iter(runs).buffer_unordered(CONCURRENT_CHECKS).count().await;
    }
}

async fn test(gateway: &Gateway, api: &Api, check: &UptimeCheck) {
    let status = check.run(&gateway.http_clients.uptime_tests).await;
    let has_failed = !status.is_some_and(|status| status.is_success());
    if !check.record(has_failed, gateway.config.uptime_tests.config.failure_trigger_sample_size) {
        return;
    }
    let (kind, message) =
        if has_failed { ("HostDown", "Uptime test failed") } else { ("HostUp", "Uptime test succeeded") };
    let host = check.target.address();
    tracing::warn!(api = api.id, host, "{message}");
    let facts = json!({
        "CheckURL": check.url.as_str(), "ResponseCode": status.map_or(0, |status| status.as_u16()), "IsTCPError": status.is_none(),
        "MetaData": { "host_name": host, "api_id": api.id },
    });
    gateway.events.raise(&api.handlers, kind, || json!({ "Message": message, "HostInfo": facts }));
}
