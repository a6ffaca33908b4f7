//! The step of admission that only a GraphQL API has.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::Admission;
use crate::base::offload;
use crate::definition::Api;
use crate::protocol::graphql::{self, Checked, Effort, Graph};
use crate::protocol::http::exchange::ExchangeKind;
use crate::refusal::{Refusal, json_response};

/// Parsing more than this would hold up the thread's other requests.
const INLINE_SIZE: usize = 2 << 10;

impl Admission<'_> {
    /// Returns the answer to an introspection query.
    pub(super) async fn check_graphql(
        &mut self,
        api: &Api,
        graph: &Arc<Graph>,
    ) -> Result<Option<Box<Response<Bytes>>>, Refusal> {
        let rights = self.current()?.right.as_ref().and_then(|right| right.graphql().cloned());
        if self.kind == ExchangeKind::WebSocket {
            // Frames are not read, so they would get around the key's rights.
            return if graph.is_open_to(rights.as_deref()) { Ok(None) } else { Err(Refusal::UpgradeForbidden) };
        }
        if self.is_passed_preflight(api) {
            return Ok(None);
        }
        let graph = graph.clone();
        let body = self.request.plain_body().await?;
        let query = self.request.query.clone();
        let media_type = self.request.media_type();
        let is_small = body.len() + query.len() <= INLINE_SIZE;
        let check = move |effort| graph.check(&graphql::read(&query, &media_type, &body)?, rights.as_deref(), effort);
        let mut checked = if is_small { check(Effort::Quick) } else { Ok(Checked::NeedsFullEffort) };
        if let Ok(Checked::NeedsFullEffort) = checked {
            checked = offload::run(&api.id, false, move || check(Effort::Full)).await?;
        }
        match checked.map_err(Refusal::Graphql)? {
            Checked::Forward => Ok(None),
            Checked::Answer(answer) => Ok(Some(Box::new(json_response(StatusCode::OK, &answer)))),
            Checked::NeedsFullEffort => Err(Refusal::Internal),
        }
    }
}
