//! Keys and organisations in the store: compiled for requests, and as documents for the management API.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cache::{Cache, Lookup, RecordName, Source};
use super::grant::{CounterOwner, Grant};
use super::holder::GrantLookup;
use super::{Holder, Policies, Session, Subject, Vouched, token};
use crate::base::document::{self, Invalid};
use crate::config::Config;
use crate::limits::{LimitKind, Limiter, Meter, Meters, Monitor, Quota};
use crate::refusal::Refusal;
use crate::store::{self, Notice, Store, Stored};

const KEY_PREFIX: &str = "apikey-";
const ORG_PREFIX: &str = "orgkey.";

pub struct KeyStore {
    store: Arc<Store>,
    config: Arc<Config>,
    /// Holds `None` for a key that cannot be enforced.
    grants: Cache<Option<Arc<Grant>>>,
    orgs: Cache<Arc<Org>>,
}

#[derive(Debug, Default)]
pub struct Org {
    is_inactive: bool,
    pub rate: Option<Arc<Meter>>,
    pub quota: Option<Arc<Meter>>,
    pub monitor: Monitor,
}

/// Where a session is stored, and what is there.
#[derive(Debug, Clone)]
pub struct KeyRecord {
    record_name: RecordName,
    /// The token that the session was found by, if it was not found by its id.
    pub token: Option<String>,
    pub stored: Option<store::Stored>,
}

impl KeyRecord {
    pub fn id(&self) -> &str {
        &self.record_name.id
    }

    /// `None` when nothing is stored. Guards are not checked, so that any key can be read, mended and deleted.
    pub fn session(&self) -> Option<Result<Session, Invalid>> {
        self.stored.as_ref().map(|stored| document::read(&document::parse(stored.value.as_bytes())?))
    }
}

pub(super) fn key_record_name(id: String) -> RecordName {
    RecordName { name: format!("{KEY_PREFIX}{id}"), id }
}

fn org_record_name(org: &str, config: &Config) -> RecordName {
    // Tyk's hash would give `org10` and `org11` one quota, since it reads whole groups of four bytes only.
    let id = if org.len().is_multiple_of(4) { token::id_of(org, config) } else { org.to_owned() };
    RecordName { name: format!("{ORG_PREFIX}{org}"), id }
}

impl KeyStore {
    pub fn new(store: Arc<Store>, config: Arc<Config>) -> Self {
        Self { grants: Cache::new(&config), orgs: Cache::new(&config), store, config }
    }

    /// The grant of the key that a caller presents to an API of `org`.
    pub async fn grant(
        &self,
        presented: &str,
        org: &str,
        policies: &Arc<Policies>,
        now: Instant,
    ) -> Result<Arc<Grant>, Refusal> {
        if presented.len() < self.config.min_token_length {
            return Err(Refusal::UnknownKey);
        }
        let holder = || Holder::Key { org: org.into(), presented: presented.to_owned().into() };
        self.look_up((org, presented), 0, holder, policies, now).await
    }

    pub async fn subject(
        &self,
        subject: &Arc<Subject>,
        policies: &Arc<Policies>,
        now: Instant,
    ) -> Result<Arc<Grant>, Refusal> {
        let (first, second) = &subject.cache_name;
        let grant = self.look_up((first, second), 0, || Holder::Subject(subject.clone()), policies, now).await?;
        if grant.needs_subject_mark {
            let mark = |session: &mut Session| session.sluice_subject.clone_from(&subject.token);
            // A store that is down is tried again by the next request.
            let _ = Box::pin(self.amend(grant.id.expose(), mark)).await;
        }
        Ok(grant)
    }

    pub async fn vouched(
        &self,
        vouched: &Arc<Vouched>,
        policies: &Arc<Policies>,
        now: Instant,
    ) -> Result<Arc<Grant>, Refusal> {
        let holder = || Holder::Vouched(vouched.clone());
        self.look_up((&vouched.cache_name, &vouched.id), vouched.digest, holder, policies, now).await
    }

    /// What the holder of `grant` would get now.
    pub async fn renew(&self, grant: &Grant, policies: &Arc<Policies>, now: Instant) -> Result<Arc<Grant>, Refusal> {
        match grant.holder().ok_or(Refusal::UnknownKey)? {
            Holder::Key { org, presented } => self.grant(presented.expose(), org, policies, now).await,
            Holder::Subject(subject) => self.subject(subject, policies, now).await,
            Holder::Vouched(vouched) => self.vouched(vouched, policies, now).await,
        }
    }

    async fn look_up(
        &self,
        name: (&str, &str),
        digest: u64,
        holder: impl Fn() -> Holder,
        policies: &Arc<Policies>,
        now: Instant,
    ) -> Result<Arc<Grant>, Refusal> {
        let lookup = GrantLookup { holder, digest, policies, config: &self.config };
        self.grants.get(name, &lookup, &self.store, now).await?.ok_or(Refusal::UnknownKey)?.ok_or(Refusal::UnusableKey)
    }

    pub async fn org(&self, org: &str, now: Instant) -> Result<Option<Arc<Org>>, Refusal> {
        match self.orgs.get((org, ""), &OrgLookup { org, config: &self.config }, &self.store, now).await? {
            Some(org) if org.is_inactive => Err(Refusal::OrgInactive),
            org => Ok(org),
        }
    }

    pub fn cached(&self) -> usize {
        self.grants.len()
    }

    pub fn on_notice(&self, notice: &Notice) {
        self.grants.on_notice(notice);
        self.orgs.on_notice(notice);
    }

    pub async fn by_id(&self, id: &str) -> store::Result<KeyRecord> {
        self.record(key_record_name(id.to_owned()), None).await
    }

    pub async fn by_token(&self, token: &str) -> store::Result<KeyRecord> {
        self.record(key_record_name(token::id_of(token, &self.config)), Some(token.to_owned())).await
    }

    /// Finds a key as a request to an API of `org` would.
    pub async fn by_name(&self, name: &str, org: &str) -> store::Result<Option<KeyRecord>> {
        for token in token::readings(name, org, &self.config) {
            let record = self.by_token(&token).await?;
            if record.stored.is_some() {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    pub async fn org_record(&self, org: &str) -> store::Result<KeyRecord> {
        self.record(org_record_name(org, &self.config), None).await
    }

    pub async fn ids(&self) -> store::Result<Vec<String>> {
        self.store.names(KEY_PREFIX).await
    }

    pub async fn org_ids(&self) -> store::Result<Vec<String>> {
        self.store.names(ORG_PREFIX).await
    }

    /// A grant to ask questions of. It is not cached, and nothing should be charged to it.
    pub fn try_out(&self, id: &str, session: Session, policies: &Policies) -> Result<Grant, Invalid> {
        Grant::compile(session, policies, CounterOwner { id, meters: &Meters::default(), config: &self.config })
    }

    /// Changes a stored session in place, and starts over if another writer came between. Returns whether it exists.
    pub async fn amend(&self, id: &str, change: impl Fn(&mut Session) + Sync) -> store::Result<bool> {
        let amend = |old: Option<&Stored>| {
            let mut session: Session = document::read(&document::parse(old?.value.as_bytes()).ok()?).ok()?;
            change(&mut session);
            Some(Stored::new(document::write(&session).to_string(), old?.lifetime))
        };
        match self.store.update(&key_record_name(id.to_owned()).name, amend).await {
            Ok(false) => Ok(false),
            written => self.announce(id).await.and(written),
        }
    }

    /// Returns false, and writes nothing, if the record has changed since it was read.
    pub async fn replace(
        &self,
        record: &KeyRecord,
        session: &Session,
        lifetime: Option<Duration>,
    ) -> store::Result<bool> {
        self.swap(record, Some(Stored::new(document::write(session).to_string(), lifetime))).await
    }

    /// Like [`Self::replace`], for a caller who goes on with what the record held.
    pub async fn take(&self, record: &KeyRecord) -> store::Result<bool> {
        self.swap(record, None).await
    }

    async fn swap(&self, record: &KeyRecord, new: Option<Stored>) -> store::Result<bool> {
        let expected = record.stored.as_ref().map(|stored| stored.value.as_str());
        match self.store.swap(&record.record_name.name, expected, new.as_ref()).await {
            Ok(false) => Ok(false),
            written => self.announce(record.id()).await.and(written),
        }
    }

    /// For a session that owes nothing to what the record held.
    pub async fn put(&self, record: &KeyRecord, session: &Session, lifetime: Option<Duration>) -> store::Result<()> {
        let written = self.store.set(&record.record_name.name, &document::write(session).to_string(), lifetime).await;
        self.announce(record.id()).await.and(written)
    }

    pub async fn delete(&self, record: &KeyRecord) -> store::Result<bool> {
        let deleted = self.store.delete(&record.record_name.name).await;
        self.announce(record.id()).await.and(deleted)
    }

    /// `effective` tells which quota counters the session has.
    pub async fn reset_quota(&self, record: &KeyRecord, effective: &Session, limiter: &Limiter) -> store::Result<()> {
        let scopes: BTreeSet<&str> =
            effective.access_rights.values().map(|right| right.allowance_scope.as_str()).chain([""]).collect();
        for scope in scopes {
            let counter = Quota::counter_name(&[scope, effective.counter_id(record.id())]);
            limiter.settle_counter(&counter).await;
            self.store.delete(&counter).await?;
        }
        Ok(())
    }

    /// Fills in what is left of each quota, and when it renews.
    pub async fn report_quotas(&self, id: &str, effective: &mut Session, limiter: &Limiter) -> store::Result<()> {
        let id = effective.counter_id(id).to_owned();
        let report = async |scope: &str, max: i64, remaining: &mut Option<i64>, renews: &mut i64| {
            if max > 0 {
                let name = Quota::counter_name(&[scope, &id]);
                limiter.settle_counter(&name).await;
                let counter = self.store.get(&name).await?;
                let used: i64 = counter.as_ref().and_then(|counter| counter.value.parse().ok()).unwrap_or(0);
                *remaining = Some(max.saturating_sub(used).max(0));
                let left =
                    counter.and_then(|counter| counter.lifetime).filter(|left| *left < crate::base::clock::CENTURY / 2);
                *renews = left.map_or(*renews, |left| {
                    crate::base::clock::whole_seconds(crate::base::clock::since_epoch() + left) as i64
                });
            }
            store::Result::Ok(())
        };
        report("", effective.quota_max, &mut effective.quota_remaining, &mut effective.quota_renews).await?;
        for right in effective.access_rights.values_mut() {
            let limit = &mut right.limit;
            report(&right.allowance_scope, limit.quota_max, &mut limit.quota_remaining, &mut limit.quota_renews)
                .await?;
        }
        Ok(())
    }

    async fn record(&self, record_name: RecordName, token: Option<String>) -> store::Result<KeyRecord> {
        Ok(KeyRecord { stored: self.store.get(&record_name.name).await?, record_name, token })
    }

    /// Called also after a write that failed, since one that timed out may have happened.
    async fn announce(&self, id: &str) -> store::Result<()> {
        let notice = Notice::KeysChanged(vec![id.to_owned()]);
        self.on_notice(&notice);
        self.store.publish(&notice).await
    }
}

struct OrgLookup<'a> {
    org: &'a str,
    config: &'a Arc<Config>,
}

impl Lookup for OrgLookup<'_> {
    type Compiled = Arc<Org>;

    const KEEPS_ABSENCE: bool = true;

    fn record_names(&self) -> Vec<RecordName> {
        vec![org_record_name(self.org, self.config)]
    }

    fn compiler(&self) -> impl FnOnce(Source<'_>) -> Self::Compiled + Send + 'static {
        let org = self.org.to_owned();
        let config = self.config.clone();
        move |Source { id, text, meters, .. }: Source<'_>| {
            Arc::new(match document::parse(text.as_bytes()).and_then(|document| document::read::<Session>(&document)) {
                Ok(session) => Org {
                    is_inactive: session.is_inactive,
                    monitor: session.monitor(config.monitor.monitor_org_keys, &config),
                    rate: meters.rate(LimitKind::OrgRate, &[&org], session.limit().as_rate(), &config),
                    quota: meters.quota(LimitKind::OrgQuota, &[id], session.limit().as_quota()),
                },
                Err(error) => {
                    tracing::warn!(org, %error, "an organisation is refused");
                    Org { is_inactive: true, ..Org::default() }
                }
            })
        }
    }
}
