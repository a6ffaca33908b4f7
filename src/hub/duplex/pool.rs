//! How many processes and SSE streams are open, for each caller and in all.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Router;
use crate::hub::Failure;

/// Each with the identity that it serves.
#[derive(Default)]
pub struct Pool(Mutex<Vec<(Arc<str>, Arc<Router>)>>);

impl Pool {
    /// At either limit, the caller's own that has been idle longest makes room. Nobody else's does.
    pub(super) fn admit(
        &self,
        identity: &Arc<str>,
        router: &Arc<Router>,
        per_caller: usize,
        in_all: usize,
    ) -> Result<(), Failure> {
        let mut open = self.0.lock();
        open.retain(|(_, router)| !router.has_ended());
        let own: Vec<_> = open.iter().filter(|(owner, _)| owner == identity).map(|(_, router)| router).collect();
        let reached = if own.len() >= per_caller {
            Some(format!("stdio.max_processes_per_caller, {per_caller}"))
        } else {
            (open.len() >= in_all).then(|| format!("stdio.max_processes, {in_all}"))
        };
        if let Some(limit) = reached {
            let idlest = own
                .into_iter()
                .filter_map(|router| Some((router.idle_since()?, router)))
                .min_by_key(|(since, _)| *since);
            let (_, idlest) =
                idlest.ok_or_else(|| Failure::other(format_args!("the gateway is at its limit of {limit}")))?;
            idlest.end_with(Failure::other("it had to make room for another of this caller's"));
        }
        open.push((identity.clone(), router.clone()));
        Ok(())
    }
}
