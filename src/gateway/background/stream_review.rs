//! Looks at open streams again and again, so that a change to a key, a policy or a definition reaches them.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;

use crate::gateway::streams::OpenStream;
use crate::gateway::{ApiAccess, Gateway};
use crate::refusal::Refusal;

/// With the time that a notice takes, a change arrives within a second.
const INTERVAL: Duration = Duration::from_millis(400);
const CONCURRENT_REVIEWS: usize = 64;

pub async fn run(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let review = async |stream: Arc<OpenStream>| match readmit(&stream, &gateway).await {
            Ok(accesses) => stream.update(accesses),
            Err(refusal) => {
                tracing::info!(cause = refusal.terms().cause, "ended a stream whose caller is no longer admitted");
                stream.abort();
            }
        };
        futures::stream::iter(gateway.streams.all()).for_each_concurrent(CONCURRENT_REVIEWS, review).await;
    }
}

async fn readmit(stream: &OpenStream, gateway: &Gateway) -> Result<Vec<ApiAccess>, Refusal> {
    let accesses = stream.accesses();
    // A call was admitted with a good token, and its result is not asked for again.
    if !stream.is_call() {
        crate::gateway::check_token_times(&accesses)?;
    }
    gateway.readmit(&accesses).await
}
