//! Keys and organisations in the store: compiled for requests, and as documents for the management API.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cache::{Cache, Lookup, Place};
use super::grant::{Grant, Owner};
use super::{Policies, Session, merge, token};
use crate::config::Config;
use crate::document::{self, Invalid};
use crate::limits::{Meter, Meters, Quota, Scope};
use crate::refusal::Refusal;
use crate::store::{self, Notice, Store};

const KEY_PREFIX: &str = "apikey-";
const ORG_PREFIX: &str = "orgkey.";

pub struct Keys {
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
}

/// Where a session is stored, and what is there.
#[derive(Debug, Clone)]
pub struct Record {
    place: Place,
    /// The token that the session was found by, if it was not found by its id.
    pub token: Option<String>,
    pub stored: Option<store::Stored>,
}

impl Record {
    pub fn id(&self) -> &str {
        &self.place.id
    }

    /// `None` when nothing is stored. Guards are not checked, so that any key can be read, mended and deleted.
    pub fn session(&self) -> Option<Result<Session, Invalid>> {
        self.stored.as_ref().map(|stored| document::read(&document::parse(stored.value.as_bytes())?))
    }
}

fn key_place(id: String) -> Place {
    Place { name: format!("{KEY_PREFIX}{id}"), id }
}

fn org_place(org: &str, config: &Config) -> Place {
    // Tyk's hash would give `org10` and `org11` one quota, since it reads whole groups of four bytes only.
    let id = if org.len().is_multiple_of(4) { token::id_of(org, config) } else { org.to_owned() };
    Place { name: format!("{ORG_PREFIX}{org}"), id }
}

impl Keys {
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
        let lookup = KeyLookup { presented, org, policies, config: &self.config };
        self.grants
            .get((org, presented), &lookup, &self.store, now)
            .await?
            .ok_or(Refusal::UnknownKey)?
            .ok_or(Refusal::UnusableKey)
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

    pub fn invalidate(&self, id: &str) {
        self.grants.invalidate(id);
        self.orgs.invalidate(id);
    }

    pub fn doubt_all(&self) {
        self.grants.doubt_all();
        self.orgs.doubt_all();
    }

    pub async fn by_id(&self, id: &str) -> store::Result<Record> {
        self.record(key_place(id.to_owned()), None).await
    }

    pub async fn by_token(&self, token: &str) -> store::Result<Record> {
        self.record(key_place(token::id_of(token, &self.config)), Some(token.to_owned())).await
    }

    /// Finds a key as a request to an API of `org` would.
    pub async fn by_name(&self, name: &str, org: &str) -> store::Result<Option<Record>> {
        for token in token::readings(name, org, &self.config) {
            let record = self.by_token(&token).await?;
            if record.stored.is_some() {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    pub async fn org_record(&self, org: &str) -> store::Result<Record> {
        self.record(org_place(org, &self.config), None).await
    }

    pub async fn ids(&self) -> store::Result<Vec<String>> {
        self.store.names(KEY_PREFIX).await
    }

    pub async fn org_ids(&self) -> store::Result<Vec<String>> {
        self.store.names(ORG_PREFIX).await
    }

    /// The session as it is enforced, if it can be.
    pub fn effective(&self, session: &Session, policies: &Policies) -> Result<Session, Invalid> {
        let owner = Owner { id: "", meters: &Meters::default(), config: &self.config };
        Grant::compile(session.clone(), policies, owner)?;
        merge::apply(session.clone(), policies)
    }

    pub async fn save(&self, record: &Record, session: &Session, lifetime: Option<Duration>) -> store::Result<()> {
        let saved = self.store.set(&record.place.name, &document::write(session).to_string(), lifetime).await;
        self.announce(record.id()).await.and(saved)
    }

    pub async fn delete(&self, record: &Record) -> store::Result<bool> {
        let deleted = self.store.delete(&record.place.name).await;
        self.announce(record.id()).await.and(deleted)
    }

    /// `effective` tells which quota counters the session has.
    pub async fn reset_quota(&self, record: &Record, effective: &Session) -> store::Result<()> {
        let scopes: BTreeSet<&str> =
            effective.access_rights.values().map(|right| right.allowance_scope.as_str()).chain([""]).collect();
        for scope in scopes {
            self.store.delete(&Quota::counter_name(&[scope, record.id()])).await?;
        }
        Ok(())
    }

    /// Fills in what is left of each quota, and when it renews.
    pub async fn report_quotas(&self, record: &Record, effective: &mut Session) -> store::Result<()> {
        let report = async |scope: &str, max: i64, remaining: &mut Option<i64>, renews: &mut i64| {
            if max > 0 {
                let counter = self.store.get(&Quota::counter_name(&[scope, record.id()])).await?;
                let used: i64 = counter.as_ref().and_then(|counter| counter.value.parse().ok()).unwrap_or(0);
                *remaining = Some(max.saturating_sub(used).max(0));
                let left =
                    counter.and_then(|counter| counter.lifetime).filter(|left| *left < crate::clock::CENTURY / 2);
                *renews =
                    left.map_or(*renews, |left| crate::clock::whole_seconds(crate::clock::since_epoch() + left) as i64);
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

    async fn record(&self, place: Place, token: Option<String>) -> store::Result<Record> {
        Ok(Record { stored: self.store.get(&place.name).await?, place, token })
    }

    /// Called also after a write that failed, since one that timed out may have happened.
    async fn announce(&self, id: &str) -> store::Result<()> {
        self.invalidate(id);
        self.store.publish(&Notice::KeysChanged(vec![id.to_owned()])).await
    }
}

struct KeyLookup<'a> {
    presented: &'a str,
    org: &'a str,
    policies: &'a Arc<Policies>,
    config: &'a Arc<Config>,
}

impl Lookup for KeyLookup<'_> {
    type Compiled = Option<Arc<Grant>>;

    const KEEPS_ABSENCE: bool = false;

    fn places(&self) -> Vec<Place> {
        let tokens = token::readings(self.presented, self.org, self.config);
        tokens.iter().map(|token| key_place(token::id_of(token, self.config))).collect()
    }

    fn generation(&self) -> u64 {
        self.policies.generation()
    }

    fn compiler(&self) -> impl FnOnce(&str, &str, &Meters) -> Self::Compiled + Send + 'static {
        let (policies, config) = (self.policies.clone(), self.config.clone());
        move |id: &str, text: &str, meters: &Meters| {
            let session = document::parse(text.as_bytes()).and_then(|document| Session::read(&document));
            let grant =
                session.and_then(|session| Grant::compile(session, &policies, Owner { id, meters, config: &config }));
            grant
                .inspect_err(|error| tracing::warn!(key = token::label_of(id, &config), %error, "a key is refused"))
                .ok()
                .map(Arc::new)
        }
    }
}

struct OrgLookup<'a> {
    org: &'a str,
    config: &'a Arc<Config>,
}

impl Lookup for OrgLookup<'_> {
    type Compiled = Arc<Org>;

    const KEEPS_ABSENCE: bool = true;

    fn places(&self) -> Vec<Place> {
        vec![org_place(self.org, self.config)]
    }

    fn generation(&self) -> u64 {
        0
    }

    fn compiler(&self) -> impl FnOnce(&str, &str, &Meters) -> Self::Compiled + Send + 'static {
        let (org, config) = (self.org.to_owned(), self.config.clone());
        move |id: &str, text: &str, meters: &Meters| {
            Arc::new(match document::parse(text.as_bytes()).and_then(|document| document::read::<Session>(&document)) {
                Ok(session) => Org {
                    is_inactive: session.is_inactive,
                    rate: meters.rate(Scope::OrgRate, &[&org], session.limit().as_rate(), &config),
                    quota: meters.quota(Scope::OrgQuota, &[id], session.limit().as_quota()),
                },
                Err(error) => {
                    tracing::warn!(org, %error, "an organisation is refused");
                    Org { is_inactive: true, ..Org::default() }
                }
            })
        }
    }
}
