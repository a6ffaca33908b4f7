//! Follows what the other nodes announce.

use std::sync::Arc;

use tokio::sync::Notify;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use crate::base::panic;
use crate::gateway::Gateway;
use crate::store::Notice;

pub fn start(gateway: &Arc<Gateway>) {
    let reload_wanted = Arc::new(Notify::new());
    tokio::spawn(follow(gateway.clone(), gateway.store.notices(), reload_wanted.clone()));
    tokio::spawn(reload_when_wanted(gateway.clone(), reload_wanted));
}

async fn follow(gateway: Arc<Gateway>, mut notices: Receiver<Notice>, reload_wanted: Arc<Notify>) {
    loop {
        match notices.recv().await {
            Ok(Notice::Reload) if gateway.config.suppress_redis_signal_reload => {}
            Ok(Notice::Reload) => reload_wanted.notify_one(),
            Ok(notice) => gateway.act_on(&notice),
            Err(RecvError::Lagged(_)) => gateway.act_on(&Notice::Gap),
            Err(RecvError::Closed) => return,
        }
    }
}

/// A burst of notices causes one reload, and does not hold up those about keys.
async fn reload_when_wanted(gateway: Arc<Gateway>, reload_wanted: Arc<Notify>) {
    loop {
        reload_wanted.notified().await;
        let _ = panic::contain(gateway.reload()).await;
    }
}
