//! What comes before anything else on an API: who may connect at all, and the endpoints that the gateway serves itself.

use bytes::Bytes;
use http::{Method, Response};

use super::{Admission, Step};
use crate::definition::Api;
use crate::gateway::Snapshot;
use crate::identity::auth::WELL_KNOWN;
use crate::protocol::http::headers::host;
use crate::proxy::oauth::OauthEndpoints;
use crate::refusal::Refusal;
use crate::traffic::InboundRequest;

impl<'a> Admission<'a> {
    pub(super) async fn front(&mut self, api: &'a Api) -> Result<Option<Step<'a>>, Refusal> {
        api.admit_address(self.request.client)?;
        if let Some(cors) = &api.cors {
            if let Some(answer) = cors.preflight(&self.request.method, self.request.headers()) {
                return Ok(Some(answer.into()));
            }
            cors.decorate(
                &self.request.method,
                self.request.headers(),
                self.ctx.response.plan_or_default().for_every_response(),
            );
        }
        if let Some(allowed) = &api.authentication.client_certificates {
            allowed.admit(&self.gateway.certificates).await?;
        }

        let request = &self.request;
        let below = self.request.below.decoded().trim_end_matches('/');
        if let Some(resource) =
            api.authentication.resource.as_ref().filter(|resource| resource.path == below && is_read(request))
        {
            return Ok(Some(resource.document(request, request.listen_path()).into()));
        }
        if api.takes_batches && below == "/tyk/batch" {
            if request.method != Method::POST || self.ctx.arrival.is_in_batch() || self.hops > 0 {
                return Err(Refusal::MethodNotAllowed);
            }
            return self.request.body().await.map(|_| Some(Step::Batch));
        }
        if let Some(server) = &api.oauth
            && let Some(answer) = OauthEndpoints::new(self.gateway, api, server).answer(&mut self.request).await?
        {
            // Its requests and answers hold secrets.
            self.ctx.accounting.discard_analytics();
            return Ok(Some(answer.into()));
        }
        Ok(self.run_middleware(api, &api.middleware.pre).await?.map(Step::from))
    }
}

/// The answer at RFC 9728's place, where the resource's path follows the well-known one.
pub fn resource_metadata(snapshot: &Snapshot, request: &InboundRequest<'_>) -> Option<Response<Bytes>> {
    let path = request
        .path
        .encoded()
        .strip_prefix(WELL_KNOWN)
        .filter(|path| is_read(request) && (path.is_empty() || path.starts_with('/')))?;
    let api = snapshot.catalog.route(host(request.session.req_header()), path)?.api;
    api.admit_address(request.client).ok()?;
    Some(api.authentication.resource.as_ref()?.document(request, path))
}

fn is_read(request: &InboundRequest<'_>) -> bool {
    matches!(request.method, Method::GET | Method::HEAD)
}
