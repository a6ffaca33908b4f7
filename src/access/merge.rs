//! Applies policies to a session. Rights add up, and of several limits the most generous holds.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use super::Session;
use super::policy::{Partitions, Policies, Policy};
use super::rights::{AccessRight, Limit, NameLists, NamedLimit};
use crate::base::document::Invalid;

/// The session as it is enforced: each API that has limits of its own also has its scope.
pub fn apply(mut session: Session, policies: &Policies) -> Result<Session, Invalid> {
    // A policy that is gone may be the one that held the restrictions.
    let find = |id: &String| {
        policies.get(id).ok_or_else(|| Invalid::new("apply_policies", format_args!("policy not found: {id:?}")))
    };
    let applied: Vec<&Policy> = session.policy_ids().iter().map(find).collect::<Result<_, _>>()?;
    if applied.iter().any(|policy| policy.partitions.per_api)
        && applied.iter().any(|policy| policy.partitions.is_partial())
    {
        return Err(Invalid::new("apply_policies", "a per_api policy cannot be combined with a partitioned one"));
    }
    if applied.iter().any(|policy| policy.terms.org_id != applied[0].terms.org_id) {
        return Err(Invalid::new("apply_policies", "the policies belong to different organisations"));
    }

    let mut own = session.limit();
    let for_whole_key: Vec<_> =
        applied.iter().filter(|policy| !policy.partitions.per_api).map(|policy| (*policy, policy.limit())).collect();
    let general: Vec<_> = for_whole_key.iter().filter(|(policy, _)| policy.rights().is_empty()).cloned().collect();
    let inherited = most_generous(own.clone(), &general);
    own = most_generous(own, &for_whole_key);
    session.set_limit(&own);

    if applied.iter().any(|policy| policy.sets_access() && !policy.rights().is_empty()) {
        session.access_rights = rights(&applied, &inherited);
    } else {
        for (api, right) in session.access_rights.iter_mut().filter(|(_, right)| !right.limit.is_empty()) {
            right.limit = most_generous(std::mem::take(&mut right.limit), &for_whole_key);
            right.allowance_scope.clone_from(api);
        }
    }
    if applied.len() > 1 && applied.iter().all(|policy| policy.is_role) {
        for (api, right) in &mut session.access_rights {
            combine_as_roles(api, right, &own, &applied);
        }
    }

    for Policy { terms, .. } in applied {
        session.is_inactive |= terms.is_inactive;
        session.enable_detailed_recording |= terms.enable_detailed_recording;
        add_missing(&mut session.tags, &terms.tags);
        session.meta_data.extend(terms.meta_data.clone());
        if !terms.post_expiry_action.is_empty() {
            session.post_expiry_action.clone_from(&terms.post_expiry_action);
        }
        if terms.post_expiry_grace_period != 0 {
            session.post_expiry_grace_period = terms.post_expiry_grace_period;
        }
    }
    Ok(session)
}

/// Several roles' limits are the key's, over all servers. A role without an allow list allows what any list would.
fn combine_as_roles(api: &str, right: &mut AccessRight, limit: &Limit, roles: &[&Policy]) {
    right.limit = limit.clone();
    right.allowance_scope.clear();
    for own in roles.iter().filter_map(|role| role.rights().get(api)).map(|own| &own.mcp_access_rights) {
        let merged = &mut right.mcp_access_rights;
        for (merged, own) in [
            (&mut merged.tools, &own.tools),
            (&mut merged.prompts, &own.prompts),
            (&mut merged.resources, &own.resources),
        ] {
            if own.allowed.is_empty() {
                merged.allowed.clear();
            }
        }
    }
}

fn sets(policy: &Policy, part: fn(Partitions) -> bool) -> bool {
    !policy.partitions.is_partial() || part(policy.partitions)
}

/// A limit's part that no policy listing the API sets is `inherited`.
fn rights(applied: &[&Policy], inherited: &Limit) -> BTreeMap<String, AccessRight> {
    let granting = applied.iter().filter(|policy| policy.sets_access());
    let apis: BTreeSet<&String> = granting.flat_map(|policy| policy.rights().keys()).collect();
    let mut merged: BTreeMap<_, _> =
        apis.into_iter().map(|api| (api.clone(), right(api, applied, inherited))).collect();
    // When one policy grants everything, its APIs use the key's plain counters.
    let scopes: BTreeSet<_> = merged.values().map(|right| right.allowance_scope.clone()).collect();
    if scopes.len() == 1 && !applied.iter().any(|policy| policy.partitions.per_api) {
        for right in merged.values_mut() {
            right.allowance_scope.clear();
        }
    }
    merged
}

fn right(api: &str, applied: &[&Policy], inherited: &Limit) -> AccessRight {
    let mut merged = AccessRight::default();
    let mut offers = Vec::new();
    for (policy, right) in applied.iter().filter_map(|policy| Some((*policy, policy.rights().get(api)?))) {
        let has_own_limit = policy.partitions.per_api && !right.limit.is_empty();
        offers.push((policy, if has_own_limit { right.limit.clone() } else { policy.limit() }));
        if policy.sets_access() {
            add_access(&mut merged, right);
            merged.allowance_scope = if has_own_limit { api.to_owned() } else { policy.id.clone() };
        }
        if sets(policy, |parts| parts.rate_limit) {
            add_rates(&mut merged, right);
        }
    }
    AccessRight { limit: most_generous(inherited.clone(), &offers), ..merged }
}

fn add_access(merged: &mut AccessRight, right: &AccessRight) {
    merged.api_id = right.api_id.clone();
    merged.api_name = right.api_name.clone();
    merged.rest.extend(right.rest.clone());
    add_missing(&mut merged.versions, &right.versions);
    merge_by(
        &mut merged.allowed_urls,
        &right.allowed_urls,
        |a, b| a.url == b.url,
        |a, b| add_missing(&mut a.methods, &b.methods),
    );
    let add_names = |merged: &mut NameLists, lists: &NameLists| {
        add_missing(&mut merged.allowed, &lists.allowed);
        add_missing(&mut merged.blocked, &lists.blocked);
    };
    add_names(&mut merged.json_rpc_methods_access_rights, &right.json_rpc_methods_access_rights);
    add_names(&mut merged.mcp_access_rights.tools, &right.mcp_access_rights.tools);
    add_names(&mut merged.mcp_access_rights.prompts, &right.mcp_access_rights.prompts);
    add_names(&mut merged.mcp_access_rights.resources, &right.mcp_access_rights.resources);
    merge_by(&mut merged.mcp_argument_rules, &right.mcp_argument_rules, |a, b| a == b, |_, _| {});

    for (merged, types) in
        [(&mut merged.allowed_types, &right.allowed_types), (&mut merged.restricted_types, &right.restricted_types)]
    {
        merge_by(merged, types, |a, b| a.name == b.name, |a, b| add_missing(&mut a.fields, &b.fields));
    }
    merge_by(
        &mut merged.field_access_rights,
        &right.field_access_rights,
        |a, b| (&a.type_name, &a.field_name) == (&b.type_name, &b.field_name),
        |a, b| {
            a.limits.max_query_depth =
                std::cmp::max_by_key(a.limits.max_query_depth, b.limits.max_query_depth, unlimited_first)
        },
    );
    merge_by(&mut merged.mcp_approval_rules, &right.mcp_approval_rules, |a, b| a == b, |_, _| {});
    merged.mcp_read_only |= right.mcp_read_only;
    merged.disable_introspection |= right.disable_introspection;
}

fn add_rates(merged: &mut AccessRight, right: &AccessRight) {
    fn add_named(merged: &mut Vec<NamedLimit>, limits: &[NamedLimit]) {
        merge_by(
            merged,
            limits,
            |a, b| (a.kind, &a.name) == (b.kind, &b.name),
            |kept, other| {
                if pace(&other.limit) > pace(&kept.limit) {
                    kept.clone_from(other);
                }
            },
        );
    }
    add_named(&mut merged.json_rpc_methods, &right.json_rpc_methods);
    add_named(&mut merged.mcp_primitives, &right.mcp_primitives);
    merge_by(
        &mut merged.endpoints,
        &right.endpoints,
        |a, b| a.path == b.path,
        |a, b| add_named(&mut a.methods, &b.methods),
    );
}

/// Replaces each part of `limit` that some policy sets with the best on offer.
fn most_generous(mut limit: Limit, offers: &[(&Policy, Limit)]) -> Limit {
    let offering = |part| offers.iter().filter(move |(policy, _)| sets(policy, part)).map(|(_, offer)| offer);

    let rates = || offering(|parts| parts.rate_limit);
    if let Some(best) = rates().reduce(|best, offer| if pace(offer) > pace(best) { offer } else { best }) {
        limit.rate = best.rate;
        limit.per = best.per;
        limit.smoothing = best.smoothing;
        limit.throttle_interval = rates().map(|offer| offer.throttle_interval).fold(0.0, f64::max);
        limit.throttle_retry_limit = rates().map(|offer| offer.throttle_retry_limit).fold(0, i64::max);
    }
    let quotas = || offering(|parts| parts.quota);
    if let Some(most) = quotas().map(|offer| offer.quota_max).max_by_key(unlimited_first) {
        limit.quota_max = most;
        limit.quota_renewal_rate = quotas().map(|offer| offer.quota_renewal_rate).fold(i64::MIN, i64::max);
    }
    if let Some(deepest) =
        offering(|parts| parts.complexity).map(|offer| offer.max_query_depth).max_by_key(unlimited_first)
    {
        limit.max_query_depth = deepest;
    }
    limit
}

fn unlimited_first(number: &i64) -> i64 {
    if *number == -1 { i64::MAX } else { *number }
}

/// Orders rates: one that is not set is the least, and -1 the most. At the same pace, the larger burst is more.
fn pace(limit: &Limit) -> (f64, f64) {
    match limit.rate {
        ..0.0 => (f64::INFINITY, 0.0),
        rate if limit.per > 0.0 => (rate / limit.per, rate),
        _ => (0.0, 0.0),
    }
}

fn add_missing(list: &mut Vec<String>, more: &[String]) {
    let mut present: BTreeSet<&String> = list.iter().collect();
    let missing: Vec<String> = more.iter().filter(|item| present.insert(item)).cloned().collect();
    list.extend(missing);
}

fn merge_by<T: Clone>(list: &mut Vec<T>, more: &[T], is_same: impl Fn(&T, &T) -> bool, combine: impl Fn(&mut T, &T)) {
    for item in more {
        match list.iter_mut().find(|known| is_same(known, item)) {
            Some(known) => combine(known, item),
            None => list.push(item.clone()),
        }
    }
}
