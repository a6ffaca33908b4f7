//! What a grant is looked up by.

use std::sync::Arc;

use super::cache::{Lookup, RecordName, Source, StoredText};
use super::grant::{CounterOwner, Grant};
use super::keys::key_record_name;
use super::packed::Packed;
use super::{Policies, Session, Vouched, slips, token};
use crate::base::document::{self, Invalid};
use crate::config::{Config, Secret};

/// Marks the sessions that Tyk keeps for the subjects of JWTs.
pub const SUBJECT_MARK: &str = "TykJWTSessionID";

const NOTHING_STORED: &str = "{}";

#[derive(Debug, Clone)]
pub enum Holder {
    Key { org: Box<str>, presented: Secret },
    Subject(Arc<Subject>),
    Vouched(Arc<Vouched>),
}

/// Someone whom an identity provider vouches for, with the policies that one token earns.
#[derive(Debug)]
pub struct Subject {
    org: String,
    /// Tells apart two subjects of one name.
    issuer: String,
    alias: String,
    policies: Vec<String>,
    /// The key that Tyk would make for the subject, so that both count on the same counters.
    pub(super) token: String,
    /// The policies as one name, which no organisation has.
    pub(super) cache_name: (String, String),
}

impl Subject {
    pub fn new(org: &str, name: &str, alias: &str, issuer: &str, policies: Vec<String>, config: &Config) -> Self {
        let token = token::mint(org, Some(name), config);
        let cache_name = (format!("\0{policies:?}{issuer}"), token.clone());
        Self { org: org.to_owned(), alias: alias.to_owned(), issuer: issuer.to_owned(), policies, token, cache_name }
    }
}

impl Holder {
    /// The key, or what a hook has named in its place.
    pub fn token(&self) -> Option<&Secret> {
        match self {
            Self::Key { presented, .. } => Some(presented),
            Self::Vouched(vouched) => Some(&vouched.token),
            Self::Subject(_) => None,
        }
    }
    /// What the grant needs to know of how it was found, with `text` as what is stored.
    fn complete(self, grant: &mut Grant, text: &str, packed: &Arc<Packed>, config: &Config) {
        let stored = document::parse(text.as_bytes()).unwrap_or_default();
        slips::log(&grant.label, slips::in_key(&stored));
        let mark = stored["sluice_subject"].as_str();
        match &self {
            // Another key may share the subject's record, where hashes have 32 bits. Its name is still a secret.
            Self::Key { org, presented } => {
                let tokens = token::readings(presented.expose(), org, config);
                if tokens.iter().any(|token| Some(token.as_str()) == mark) {
                    Arc::make_mut(&mut grant.credentials).is_name_public = true;
                }
            }
            Self::Subject(subject) => {
                grant.needs_subject_mark = text != NOTHING_STORED && mark.is_none();
                // The token stands for the whole name, where the id may be a short hash.
                grant.set_identity(format!("{} {}", subject.token, subject.issuer));
            }
            Self::Vouched(_) => {}
        }
        grant.origin = Some((self, packed.clone()));
    }

    /// A subject's rights come from its token. What is stored for it can only add metadata, or switch it off.
    pub(super) fn session(&self, text: &str) -> Result<Session, Invalid> {
        let stored = Session::read(&document::parse(text.as_bytes())?)?;
        let Self::Subject(subject) = self else { return Ok(stored) };
        let mut meta_data = stored.meta_data;
        meta_data.insert(SUBJECT_MARK.to_owned(), subject.token.clone().into());
        Ok(Session {
            org_id: subject.org.clone(),
            alias: subject.alias.clone(),
            apply_policies: subject.policies.clone(),
            is_inactive: stored.is_inactive,
            monitor: stored.monitor,
            meta_data,
            ..Session::default()
        })
    }
}

/// Takes a function, so that a request whose grant is cached never builds a [`Holder`].
pub struct GrantLookup<'a, F> {
    pub holder: F,
    /// Of a session that is not in the store, and so can change without a notice.
    pub digest: u64,
    pub policies: &'a Arc<Policies>,
    pub config: &'a Arc<Config>,
}

impl<F: Fn() -> Holder> Lookup for GrantLookup<'_, F> {
    type Compiled = Option<Arc<Grant>>;
    const KEEPS_ABSENCE: bool = false;

    fn record_names(&self) -> Vec<RecordName> {
        let tokens = match (self.holder)() {
            Holder::Key { org, presented } => token::readings(presented.expose(), &org, self.config),
            Holder::Subject(subject) => vec![subject.token.clone()],
            Holder::Vouched(_) => Vec::new(),
        };
        tokens.iter().map(|token| key_record_name(token::id_of(token, self.config))).collect()
    }

    fn generation(&self) -> u64 {
        self.policies.generation() ^ self.digest
    }

    fn fallback(&self) -> Option<StoredText> {
        match (self.holder)() {
            Holder::Key { .. } => None,
            Holder::Subject(subject) => Some((token::id_of(&subject.token, self.config).into(), NOTHING_STORED.into())),
            Holder::Vouched(vouched) => Some((vouched.id.as_str().into(), vouched.session.clone())),
        }
    }

    fn compiler(&self) -> impl FnOnce(Source<'_>) -> Self::Compiled + Send + 'static {
        let holder = (self.holder)();
        let policies = self.policies.clone();
        let config = self.config.clone();
        move |Source { id, text, packed, meters }: Source<'_>| {
            let owner = CounterOwner { id, meters, config: &config };
            let is_vouched = matches!(holder, Holder::Vouched(_));
            let grant =
                holder.session(text).and_then(|session| Grant::compile_as(is_vouched, session, &policies, owner));
            let mut grant = grant
                .inspect_err(|error| tracing::warn!(key = token::label_of(id, &config), %error, "a key is refused"))
                .ok()?;
            holder.complete(&mut grant, text, packed, &config);
            Some(Arc::new(grant))
        }
    }
}
