//! What comes before anything else on an API: who may connect at all, and the endpoints that the gateway serves itself.

use http::Method;

use super::{Admission, Step};
use crate::definition::Api;
use crate::proxy::login;
use crate::proxy::oauth::OauthEndpoints;
use crate::refusal::Refusal;

impl<'a> Admission<'a> {
    pub(super) async fn front(&mut self, api: &'a Api) -> Result<Option<Step<'a>>, Refusal> {
        api.admit_address(self.request.client)?;
        // Any page may read the metadata, whatever the API's own CORS says.
        if self.request.method == Method::OPTIONS
            && let Some(answer) = login::answer_in_api(self.gateway, api, &mut self.request).await?
        {
            return Ok(Some(answer.into()));
        }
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

        if let Some(answer) = login::answer_in_api(self.gateway, api, &mut self.request).await? {
            return Ok(Some(answer.into()));
        }
        if let Some(resource) = api.authentication.resource.as_ref().filter(|resource| resource.mirror.is_some()) {
            self.ctx.response.plan_or_default().metadata_url = Some(resource.url(&self.request, true));
        }
        let request = &self.request;
        let below = self.request.below.decoded().trim_end_matches('/');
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
        Ok(None)
    }
}
