//! `LISTEN_PATH/tyk/rate-limits/`, where a caller reads its own rate and what is left of its quota.

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::json;

use super::Admission;
use crate::access;
use crate::definition::Api;
use crate::refusal::{Refusal, json_response};

impl Admission<'_> {
    pub(super) fn asks_for_allowance(&self) -> bool {
        self.request.below.encoded() == "/tyk/rate-limits/" && self.hops == 0 && self.ctx.admission.grant().is_some()
    }

    /// The request itself is not counted.
    pub(super) async fn tell_allowance(&mut self, api: &Api) -> Result<Response<Bytes>, Refusal> {
        let grant = self.ctx.admission.grant().ok_or(Refusal::MissingKey)?;
        let session = grant.stored_session().and_then(|session| access::merge(session, &self.snapshot.policies).ok());
        let mut session = session.ok_or(Refusal::UnusableKey)?;
        session.access_rights.retain(|id, _| *id == api.id);
        self.gateway.keys.report_quotas(grant.id.expose(), &mut session, &self.gateway.limiter).await?;

        let own = session.access_rights.get(&api.id).map(|right| right.limit.clone()).filter(|own| !own.is_empty());
        let limit = own.unwrap_or_else(|| access::Limit {
            quota_remaining: session.quota_remaining,
            quota_renews: session.quota_renews,
            ..session.limit()
        });
        let allowance = json!({
            "quota": {
                "quota_max": limit.quota_max,
                "quota_remaining": limit.quota_remaining.unwrap_or_default(),
                "quota_renews": limit.quota_renews,
            },
            "rate_limit": { "requests": number(limit.rate), "per_unit": number(limit.per) },
        });
        Ok(json_response(StatusCode::OK, &allowance))
    }
}

/// A client that reads whole numbers fails on `5.0`.
fn number(value: f64) -> serde_json::Value {
    if value.fract() == 0.0 { (value as i64).into() } else { value.into() }
}
