//! Counts a request against every limit that applies to it.

use std::time::Instant;

use serde_json::json;

use super::{Admission, Via};
use crate::definition::{Api, Version};
use crate::limits::{Bill, Charged, LimitStatus, Monitor, QuotaStatus};
use crate::protocol::mcp::Kind;
use crate::proxy::reply;
use crate::refusal::Refusal;
use crate::report::events::Event;

impl Admission<'_> {
    /// However a request loops, each counter counts it once, unless the loop says otherwise.
    pub(super) async fn charge(
        &mut self,
        api: &Api,
        version: &Version,
        via: Via<'_>,
        permits: u64,
    ) -> Result<(), Refusal> {
        let gateway = self.gateway;
        let now = Instant::now();
        let ctx = &mut *self.ctx;
        let access = ctx.admission.accesses().last().ok_or(Refusal::Internal)?;
        let right = access.right.as_deref();
        let has_org_limits = gateway.config.enforce_org_quotas && !api.org_id.is_empty();
        let org = if has_org_limits { gateway.keys.org(&api.org_id, now).await? } else { None };

        // Rates go first, so that a request that is over both hears of the one that passes sooner.
        let mut bill = Bill::default();
        if api.counts_key_rates {
            let endpoint = self.request.endpoint();
            bill.add(right.and_then(|right| right.rate(&endpoint)), permits);
            bill.add(version.rates.find(&endpoint).unwrap_or(&api.rate).as_ref(), permits);
            bill.throttle = right.and_then(|right| right.throttle());
            let calls = self.rpc.calls.iter();
            for (kind, name) in calls.flat_map(|call| [Some((Kind::Method, &*call.method)), call.used()]).flatten() {
                bill.add(access.right.as_ref().and_then(|right| right.named_rate(kind, name)), 1);
                bill.add(api.mcp.as_ref().and_then(|mcp| mcp.rate(kind, name)), 1);
            }
        }
        bill.add(org.as_ref().and_then(|org| org.rate.as_ref()), permits);
        bill.add(right.and_then(|right| right.quota.as_ref()).filter(|_| api.counts_key_quotas), permits);
        bill.add(org.as_ref().and_then(|org| org.quota.as_ref()), permits);
        if matches!(via, Via::Loop { counts_again: true, .. }) {
            self.charged = Charged::default();
        }
        bill.deduct(&mut self.charged);

        let mut status = LimitStatus::default();
        let charged = gateway.limiter.charge(&bill, now, &mut status).await;
        drop(bill);

        if let Some((kind, message)) = status.step.map(Event::of_smoothing_step) {
            reply::raise(gateway, self.request.session, ctx, kind, message);
        }
        let observe = |monitor: Option<&Monitor>, quota: Option<QuotaStatus>, key: &str| {
            let Some(threshold) = monitor.zip(quota).and_then(|(monitor, quota)| monitor.observe(quota)) else {
                return;
            };
            let meta = || json!({ "Message": "Quota trigger reached", "OrgID": api.org_id, "Key": key, "TriggerLimit": threshold as i64 });
            gateway.events.raise(&api.handlers, "TriggerExceeded", meta);
        };
        observe(access.caller.as_ref().map(|caller| caller.grant.monitor()), status.quota, ctx.admission.key_label());
        observe(org.as_ref().map(|org| &org.monitor), status.org_quota, "");
        if let Some(quota) = status.quota {
            ctx.admission.set_quota(quota);
        }
        Ok(charged?)
    }
}
