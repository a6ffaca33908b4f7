//! The loops that run beside the requests. They use the gateway, which knows nothing of them.

mod file_watch;
mod notices;
mod stream_review;
mod uptime;

use std::sync::Arc;

use super::Gateway;
use crate::base::panic;

/// Starts them on the current runtime.
pub fn start(gateway: &Arc<Gateway>) {
    notices::start(gateway);
    spawn(gateway, stream_review::run);
    if !gateway.config.uptime_tests.disable {
        spawn(gateway, uptime::run);
    }
}

/// For a process that has handed its ports on.
pub fn follow_files(gateway: &Arc<Gateway>) {
    gateway.has_successor.store(true, std::sync::atomic::Ordering::Relaxed);
    spawn(gateway, file_watch::run);
}

fn spawn<F: Future<Output = ()> + Send>(gateway: &Arc<Gateway>, run: impl Fn(Arc<Gateway>) -> F + Send + 'static) {
    let gateway = gateway.clone();
    panic::spawn_restarting(move || run(gateway.clone()));
}
