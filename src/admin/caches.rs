//! `/tyk/cache`: cached responses, and the keys of identity providers. Every node forgets them.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::delete;

use super::reply::{self, PathParams, Reply};
use crate::gateway::Gateway;
use crate::store::Notice;

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/tyk/cache/{id}", delete(|gateway, PathParams(id)| forget(gateway, Notice::ForgetResponses(id))))
        .route("/tyk/cache/jwks", delete(|gateway| forget(gateway, Notice::ForgetProviderKeys(None))))
        .route(
            "/tyk/cache/jwks/{id}",
            delete(|gateway, PathParams(id)| forget(gateway, Notice::ForgetProviderKeys(Some(id)))),
        )
}

async fn forget(State(gateway): super::State, notice: Notice) -> Reply {
    gateway.announce(&notice).await?;
    reply::ok("cache invalidated")
}
