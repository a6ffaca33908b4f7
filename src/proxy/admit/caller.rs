//! Who is calling, and whether the API and the endpoint are theirs to use.

use http::header;

use super::{Admission, Via};
use crate::definition::{Api, Version};
use crate::gateway::AuthHookCall;
use crate::identity::auth::AuthContext;
use crate::refusal::Refusal;

impl Admission<'_> {
    pub(super) async fn identify(
        &mut self,
        api: &Api,
        version: &Version,
        is_open: bool,
        via: Via<'_>,
    ) -> Result<(), Refusal> {
        let gateway = self.gateway;
        let accesses = self.ctx.admission.accesses();
        let known = match via {
            Via::Loop { within: Some(_), .. } => accesses.iter().nth_back(1).and_then(|access| access.caller.clone()),
            _ => None,
        };
        let caller = match known {
            Some(caller) => caller,
            None if api.authentication.is_keyless() || is_open => return Ok(()),
            None => {
                let context = gateway.auth_context(api, &self.snapshot.policies, self.ctx.arrival.started());
                let hook = AuthHookCall { gateway, api };
                let context = AuthContext { hook: Some(&hook), ..context };
                let identified = api.authentication.identify(&mut self.request, context).await;
                identified.map_err(|refusal| self.challenge(api, refusal))?
            }
        };
        if let Some(record) = self.ctx.accounting.analytics() {
            record.is_detailed |= caller.grant.is_recorded_in_detail;
        }
        let access = self.ctx.admission.current()?;
        let permitted =
            access.admit(caller).and_then(|right| right.permit(&self.request.endpoint(), version.name.as_deref()));
        permitted.map_err(|refusal| self.challenge(api, refusal))
    }

    /// Tells a refused caller how to log in.
    #[cold]
    fn challenge(&mut self, api: &Api, refusal: Refusal) -> Refusal {
        let authentication = &api.authentication;
        if let Some(credential) = authentication.presented(&self.request) {
            self.ctx.admission.note_unknown_key(&credential);
        }
        let refusal = authentication.as_oauth_refusal(refusal);
        if matches!(refusal, Refusal::MissingKey | Refusal::UnknownKey | Refusal::KeyExpired | Refusal::Credential(_)) {
            for challenge in authentication.challenges(&self.request, &refusal, api.mcp.is_some()) {
                self.ctx.response.plan_or_default().for_every_response().append(header::WWW_AUTHENTICATE, challenge);
            }
        }
        refusal
    }

    pub(super) fn strip_credentials(&mut self, api: &Api) {
        if api.authentication.strips_credentials {
            api.authentication.strip(&mut self.request);
        }
    }
}
