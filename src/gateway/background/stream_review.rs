//! Looks at open streams again and again, so that a change to a key, a policy or a definition reaches them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;

use crate::gateway::streams::OpenStream;
use crate::gateway::{ApiAccess, Gateway, Snapshot};
use crate::refusal::Refusal;

/// With the time that a notice takes, a change arrives within a second.
const INTERVAL: Duration = Duration::from_millis(400);
const CONCURRENT_REVIEWS: usize = 64;

pub async fn run(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let snapshot = gateway.snapshot();
        let review = async |stream: Arc<OpenStream>| match readmit(&stream, &gateway, &snapshot).await {
            Ok(accesses) => stream.update(accesses),
            Err(refusal) => {
                tracing::info!(cause = refusal.terms().cause, "ended a stream whose caller is no longer admitted");
                stream.abort();
            }
        };
        futures::stream::iter(gateway.streams.all()).for_each_concurrent(CONCURRENT_REVIEWS, review).await;
    }
}

/// What the same caller would be admitted with now.
async fn readmit(stream: &OpenStream, gateway: &Gateway, snapshot: &Snapshot) -> Result<Vec<ApiAccess>, Refusal> {
    let now = Instant::now();
    let mut renewed = Vec::new();
    for old in stream.accesses().iter() {
        let mut access = ApiAccess::new(snapshot.catalog.api(&old.api.id).unwrap_or(&old.api));
        if let Some(caller) = &old.caller {
            // A call was admitted with a good token, and its result is not asked for again.
            if let Some(claims) = caller.claims.as_ref().filter(|_| !stream.is_call()) {
                claims.check_time()?;
            }
            access.admit(caller.renew(gateway.auth_context(&old.api, &snapshot.policies, now)).await?)?;
        }
        if gateway.config.enforce_org_quotas && !access.api.org_id.is_empty() {
            gateway.keys.org(&access.api.org_id, now).await?;
        }
        if access.api.mcp.is_some() {
            let pinned = gateway.pins.documents.get(&access.api.id, now).await;
            access.pinned = pinned.unwrap_or_else(|_| old.pinned.clone());
        }
        renewed.push(access);
    }
    Ok(renewed)
}
