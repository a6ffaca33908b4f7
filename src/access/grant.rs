//! A session with its policies, compiled: all that the request path knows of a key.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use serde_json::{Map, Value};

use super::credentials::Credentials;
use super::packed::Packed;
use super::{AccessRight, Holder, Policies, Right, Session, merge, token, values};
use crate::base::clock;
use crate::base::document::{AtField, Invalid};
use crate::config::{Config, Secret};
use crate::limits::{Meters, Monitor};
use crate::refusal::Refusal;

/// For the patterns of all of one key's rights.
const MAX_PATTERN_MEMORY: usize = 128 << 20;

#[derive(Debug)]
pub struct Grant {
    /// What the store calls the session. Without `hash_keys`, that is the key itself.
    pub id: Secret,
    /// Names the key in logs and events.
    pub label: Box<str>,
    pub alias: Box<str>,
    /// Differs between any two grants that this process compiles.
    pub serial: u64,
    pub policy_ids: Box<[String]>,
    pub credentials: Arc<Credentials>,
    pub is_recorded_in_detail: bool,
    /// What the grant was looked up by, and the text that was found. `None` for a session that is only tried out.
    pub(super) origin: Option<(Holder, Arc<Packed>)>,
    /// A key is stored for this subject, and nothing in it says so yet.
    pub(super) needs_subject_mark: bool,
    expires: i64,
    is_inactive: bool,
    /// A policy grants nothing on another organisation's APIs.
    policy_org: Option<Box<str>>,
    /// Sorted by the API's id.
    rights: Box<[(Box<str>, Arc<Right>)]>,
    /// A master key's right on every API.
    everywhere: Option<Arc<Right>>,
    extras: Option<Box<Extras>>,
}

/// What many keys have none of, and need no room for.
#[derive(Debug, Default)]
struct Extras {
    /// Empty where it is the label.
    identity: String,
    meta: Map<String, Value>,
    tags: Vec<String>,
    oauth_client_id: String,
    monitor: Monitor,
}

impl Extras {
    fn is_empty(&self) -> bool {
        let Self { identity, meta, tags, oauth_client_id, monitor } = self;
        identity.is_empty() && meta.is_empty() && tags.is_empty() && oauth_client_id.is_empty() && monitor.is_idle()
    }
}

/// The owner of the counters that a grant is compiled for.
#[derive(Clone, Copy)]
pub struct CounterOwner<'a> {
    pub id: &'a str,
    pub meters: &'a Meters,
    pub config: &'a Config,
}

impl Session {
    /// The session with its policies applied, if that can be enforced. Compiles its patterns to find out.
    pub fn enforced(&self, policies: &Policies, config: &Config) -> Result<Self, Invalid> {
        Grant::compile(self.clone(), policies, CounterOwner { id: "", meters: &Meters::default(), config })?;
        merge::apply(self.clone(), policies)
    }
}

impl Grant {
    pub fn compile(session: Session, policies: &Policies, owner: CounterOwner<'_>) -> Result<Self, Invalid> {
        Self::compile_as(false, session, policies, owner)
    }

    /// A session that a hook has given needs no rights, since it counts only on that hook's API.
    pub(super) fn compile_as(
        is_vouched: bool,
        session: Session,
        policies: &Policies,
        owner: CounterOwner<'_>,
    ) -> Result<Self, Invalid> {
        static SERIALS: AtomicU64 = AtomicU64::new(1);
        let mut session = merge::apply(session, policies)?;
        let label = token::label_of(owner.id, owner.config);
        if !session.sluice_values.is_empty() {
            match values::open(&session.sluice_values, owner.config) {
                Some(values) => session.meta_data.extend(values),
                None => tracing::warn!(key = label, "a key's values were sealed with another `secret`; issue it anew"),
            }
        }
        let policy_ids = session.policy_ids().to_vec();
        let policy_org =
            policy_ids.first().and_then(|id| policies.get(id)).map(|policy| policy.terms.org_id.as_str().into());
        let key_limit = session.limit();
        let counters = CounterOwner { id: session.counter_id(owner.id), ..owner };
        let mut rights = Vec::with_capacity(session.access_rights.len());
        let mut pattern_memory = 0;
        for (api, right) in &session.access_rights {
            let right = Right::compile(api, right, &key_limit, counters).at(format_args!("access_rights.{api}"))?;
            pattern_memory += right.pattern_memory();
            if pattern_memory > MAX_PATTERN_MEMORY {
                let limit = MAX_PATTERN_MEMORY >> 20;
                return Err(Invalid::new(
                    "access_rights",
                    format_args!("the patterns compile to more than the limit of {limit} MiB"),
                ));
            }
            rights.push((api.as_str().into(), right));
        }
        let needs_no_rights = is_vouched || (policy_org.is_none() && owner.config.allow_master_keys);
        let is_master = session.access_rights.is_empty() && needs_no_rights;
        let everywhere =
            if is_master { Some(Right::compile("", &AccessRight::default(), &key_limit, counters)?) } else { None };
        let credentials = Credentials::of(&session);
        let extras = Extras {
            monitor: session.monitor(owner.config.monitor.monitor_user_keys, owner.config),
            identity: session.sluice_identity,
            meta: session.meta_data,
            tags: session.tags,
            oauth_client_id: session.oauth_client_id,
        };
        Ok(Self {
            label: label.into(),
            id: owner.id.to_owned().into(),
            serial: SERIALS.fetch_add(1, Relaxed),
            rights: rights.into(),
            everywhere,
            policy_org,
            policy_ids: policy_ids.into(),
            credentials,
            is_recorded_in_detail: session.enable_detailed_recording || session.enable_detail_recording,
            origin: None,
            needs_subject_mark: false,
            alias: session.alias.into(),
            extras: (!extras.is_empty()).then(|| Box::new(extras)),
            expires: session.expires,
            is_inactive: session.is_inactive,
        })
    }

    fn extras(&self) -> &Extras {
        static NONE: LazyLock<Extras> = LazyLock::new(Extras::default);
        self.extras.as_deref().unwrap_or_else(|| &NONE)
    }

    pub fn meta(&self) -> &Map<String, Value> {
        &self.extras().meta
    }

    pub fn tags(&self) -> &[String] {
        &self.extras().tags
    }

    pub fn oauth_client_id(&self) -> &str {
        &self.extras().oauth_client_id
    }

    pub fn monitor(&self) -> &Monitor {
        &self.extras().monitor
    }

    /// Whom the key stands for. It outlasts the refresh of a token.
    pub fn identity(&self) -> &str {
        let identity = &self.extras().identity;
        if identity.is_empty() { &self.label } else { identity }
    }

    pub(super) fn set_identity(&mut self, identity: String) {
        self.extras.get_or_insert_default().identity = identity;
    }

    /// The identity without a JWT's issuer.
    pub fn former_identity(&self) -> &str {
        if matches!(self.holder(), Some(Holder::Subject(_))) { &self.label } else { self.identity() }
    }

    pub fn check_validity(&self) -> Result<(), Refusal> {
        if self.is_inactive {
            return Err(Refusal::KeyInactive);
        }
        if self.expires > 0 && clock::unix_now() >= self.expires {
            return Err(Refusal::KeyExpired);
        }
        Ok(())
    }

    pub fn right_on(&self, api_id: &str, api_org: &str) -> Result<&Arc<Right>, Refusal> {
        self.check_validity()?;
        let listed = self.rights.binary_search_by(|(id, _)| (**id).cmp(api_id)).ok().map(|index| &self.rights[index].1);
        let is_own_org = self.policy_org.as_deref().is_none_or(|org| org == api_org);
        listed.or(self.everywhere.as_ref()).filter(|_| is_own_org).ok_or(Refusal::NoAccess)
    }

    pub fn has_approval_rules(&self) -> bool {
        self.rights.iter().any(|(_, right)| right.mcp.approvals.is_some())
    }

    pub fn holder(&self) -> Option<&Holder> {
        self.origin.as_ref().map(|(holder, _)| holder)
    }

    /// The whole session, read anew, before its policies are applied.
    pub fn stored_session(&self) -> Option<Session> {
        self.origin.as_ref().and_then(|(holder, packed)| holder.session(&packed.text()?).ok())
    }

    /// `policy:ID` for the first policy whose right on the API `holds`, and otherwise `key`.
    pub fn source_of(&self, policies: &Policies, api_id: &str, holds: impl Fn(&AccessRight) -> bool) -> String {
        let mut granting =
            self.policy_ids.iter().filter_map(|id| policies.get(id)).filter(|policy| policy.sets_access());
        let policy = granting.find(|policy| policy.rights().get(api_id).is_some_and(&holds));
        policy.map_or_else(|| "key".to_owned(), |policy| format!("policy:{}", policy.id))
    }
}
