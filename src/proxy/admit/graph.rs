//! The step of admission that only a GraphQL API has.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::Admission;
use crate::base::offload;
use crate::definition::Api;
use crate::protocol::graphql::{self, Graph};
use crate::refusal::{Refusal, json_response};
use crate::upstream::ExchangeKind;

/// Validating more than this would hold up the thread's other requests.
const INLINE_SIZE: usize = 2 << 10;

impl Admission<'_> {
    /// Returns the answer to an introspection query.
    pub(super) async fn check_graphql(
        &mut self,
        api: &Api,
        graph: &Arc<Graph>,
    ) -> Result<Option<Box<Response<Bytes>>>, Refusal> {
        let rights = self.current()?.right.as_ref().and_then(|right| right.graphql.clone());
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
        let introspects =
            [&body[..], query.as_bytes()].iter().any(|text| memchr::memmem::find(text, b"__schema").is_some());
        let is_quick = body.len() + query.len() <= INLINE_SIZE && !introspects;
        let check = move || graph.check(&graphql::read(&query, &media_type, &body)?, rights.as_deref());
        let answer = offload::run(&api.id, is_quick, check).await?.map_err(Refusal::Graphql)?;
        Ok(answer.map(|answer| Box::new(json_response(StatusCode::OK, &answer))))
    }
}
