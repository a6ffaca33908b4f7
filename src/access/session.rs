//! A key's session, as the store and the management API hold it.

use serde_json::{Map, Value};

use super::Policies;
use super::credentials::{JwtData, Password};
use super::rights::{self, AccessRights, Limit};
use crate::base::document::{self, Invalid, stored};
use crate::config::Config;
use crate::limits::{Monitor, Smoothing};

stored!(MonitorSettings { trigger_limits: Vec<f64> });

stored!(Session {
    org_id: String,
    alias: String,
    is_inactive: bool,
    expires: i64,
    access_rights: AccessRights,
    apply_policies: Vec<String>,
    apply_policy_id: String,
    meta_data: Map<String, Value>,
    tags: Vec<String>,

    rate: f64,
    per: f64,
    smoothing: Option<Smoothing>,
    throttle_interval: f64,
    throttle_retry_limit: i64,
    max_query_depth: i64,
    quota_max: i64,
    quota_renews: i64,
    quota_remaining: Option<i64>,
    quota_renewal_rate: i64,

    session_lifetime: i64,
    post_expiry_action: String,
    post_expiry_grace_period: i64,
    date_created: String,
    last_updated: String,
    basic_auth_data: Password,
    jwt_data: JwtData,
    hmac_enabled: bool,
    hmac_string: String,
    rsa_certificate_id: String,
    certificate: String,
    mtls_static_certificate_bindings: Vec<String>,
    oauth_client_id: String,
    monitor: MonitorSettings,
    enable_detailed_recording: bool,
    enable_detail_recording: bool,
    /// Shared by the tokens that one OAuth authorization leads to.
    sluice_identity: String,
    /// The id of the token that this one was refreshed from first. Its rates and quotas go on.
    sluice_counters: String,
    /// The id of the user whose password this token was granted for.
    sluice_user: String,
    /// A digest of that user's stored password, which differs once it has been set anew.
    sluice_user_password: String,
    /// Set once the key is known to belong to a JWT's subject: the token that anyone can work out from that subject.
    sluice_subject: String,
    /// Sealed metadata: see [`super::values`].
    sluice_values: String,
});

impl Session {
    pub fn read(document: &Value) -> Result<Self, Invalid> {
        let session: Self = document::read(document)?;
        // Tyk lets a plugin put whole policies here, which then replace the key's rights.
        if session
            .meta_data
            .get("policies")
            .and_then(Value::as_array)
            .is_some_and(|list| list.iter().any(Value::is_object))
        {
            return Err(Invalid::unsupported_guard("meta_data.policies"));
        }
        Ok(session)
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        self.limit().validate()?;
        rights::validate(&self.access_rights)
    }

    /// What names the counters of the session that is stored under `id`.
    pub fn counter_id<'a>(&'a self, id: &'a str) -> &'a str {
        if self.sluice_counters.is_empty() { id } else { &self.sluice_counters }
    }

    /// Takes what only the gateway sets from the session that this one replaces. An operator's document may lack it, or be a copy of another key's.
    pub fn inherit_from(&mut self, old: &Self) {
        self.sluice_counters.clone_from(&old.sluice_counters);
        self.sluice_user.clone_from(&old.sluice_user);
        self.sluice_user_password.clone_from(&old.sluice_user_password);
        self.sluice_subject.clone_from(&old.sluice_subject);
        self.sluice_values.clone_from(&old.sluice_values);
    }

    pub fn policy_ids(&self) -> &[String] {
        match (&self.apply_policies[..], &self.apply_policy_id) {
            ([], older) if !older.is_empty() => std::slice::from_ref(older),
            (listed, _) => listed,
        }
    }

    /// Lets a policy's `key_expires_in` set when this new key expires.
    pub fn start_trial(&mut self, policies: &Policies) {
        let mut trials = self.policy_ids().iter().filter_map(|id| policies.get(id)).map(|policy| policy.key_expires_in);
        if let Some(seconds) = trials.rfind(|seconds| *seconds > 0) {
            self.expires = crate::base::clock::unix_now().saturating_add(seconds);
        }
    }

    pub(super) fn monitor(&self, is_watched: bool, config: &Config) -> Monitor {
        let thresholds = self.monitor.trigger_limits.iter().copied().chain([config.monitor.global_trigger_limit]);
        Monitor::new(thresholds.filter(|_| is_watched && config.monitor.enable_trigger_monitors))
    }

    pub fn limit(&self) -> Limit {
        let Self {
            rate,
            per,
            smoothing,
            throttle_interval,
            throttle_retry_limit,
            max_query_depth,
            quota_max,
            quota_renewal_rate,
            ..
        } = *self;
        Limit {
            rate,
            per,
            smoothing,
            throttle_interval,
            throttle_retry_limit,
            max_query_depth,
            quota_max,
            quota_renewal_rate,
            ..Limit::default()
        }
    }

    pub fn set_limit(&mut self, limit: &Limit) {
        self.rate = limit.rate;
        self.per = limit.per;
        self.smoothing = limit.smoothing;
        self.throttle_interval = limit.throttle_interval;
        self.throttle_retry_limit = limit.throttle_retry_limit;
        self.quota_max = limit.quota_max;
        self.quota_renewal_rate = limit.quota_renewal_rate;
        self.max_query_depth = limit.max_query_depth;
    }
}
