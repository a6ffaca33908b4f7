//! The loops that run beside the requests. They use the gateway, which knows nothing of them.

mod notices;
mod stream_review;
mod uptime;

use std::sync::Arc;

use super::Gateway;

/// Starts them on the current runtime.
pub fn start(gateway: &Arc<Gateway>) {
    notices::start(gateway);
    tokio::spawn(stream_review::run(gateway.clone()));
    if !gateway.config.uptime_tests.disable {
        tokio::spawn(uptime::run(gateway.clone()));
    }
}
