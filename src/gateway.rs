//! What the proxy and the management API share: the store, the caches, and whatever the last reload found.

pub mod api_access;
pub mod explain;
pub mod streams;
#[path = "gateway/background/uptime.rs"]
pub mod uptime;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::broadcast::error::RecvError;

use crate::access::{KeyStore, Policies, Session};
use crate::base::document::{self, Diagnostic, Diagnostics, Invalid};
use crate::base::outbound::HttpClient;
use crate::config::Config;
use crate::definition::{Api, Catalog};
use crate::governance::audit;
use crate::governance::pinning::PinStore;
use crate::governance::session_owners::SessionOwners;
use crate::identity::certificates::Certificates;
use crate::identity::oauth::{OauthClients, Registry};
use crate::limits::Limiter;
use crate::plugin::Workers;
use crate::report::analytics;
use crate::report::events::{self, Events};
use crate::store::{Notice, Store};
use crate::telemetry::{Backlog, METRICS};
use crate::traffic::cache::ResponseCache;
use crate::upstream::Resolver;
use streams::Streams;

pub struct Gateway {
    pub config: Arc<Config>,
    pub store: Arc<Store>,
    pub limiter: Arc<Limiter>,
    pub keys: KeyStore,
    pub events: Events,
    pub resolver: Resolver,
    pub client: HttpClient,
    pub clients: OauthClients,
    pub certificates: Certificates,
    pub pinning: PinStore,
    pub session_owners: SessionOwners,
    pub streams: Arc<Streams>,
    pub responses: ResponseCache,
    pub workers: Arc<Workers>,
    pub audit: Option<Backlog>,
    pub analytics: Option<Backlog>,
    /// Whether any live API has a use for a client's certificate.
    pub wants_certificates: Arc<AtomicBool>,
    snapshot: ArcSwap<Snapshot>,
    /// Held while files are read or written, so that a reload never sees half a change.
    /// It keeps the warnings that have been logged.
    files: Mutex<HashSet<String>>,
    reload_wanted: Notify,
    is_draining: AtomicBool,
}

/// Definitions and policies go live together, in one swap.
#[derive(Default)]
pub struct Snapshot {
    pub catalog: Catalog,
    pub policies: Arc<Policies>,
}

impl Snapshot {
    pub fn reload(&self, config: &Config, diagnostics: &mut Diagnostics) -> Self {
        Self {
            catalog: self.catalog.reload(config, diagnostics),
            policies: Arc::new(self.policies.reload(&config.policies, diagnostics)),
        }
    }

    /// The loaded APIs that a session, with its policies applied, has rights on.
    pub fn apis_of(&self, effective: &Session) -> Vec<&Arc<Api>> {
        match effective.access_rights.len() {
            0 => self.catalog.apis().collect(),
            _ => effective.access_rights.keys().filter_map(|id| self.catalog.api(id)).collect(),
        }
    }

    pub fn lifetime_of(&self, effective: &Session, config: &Config) -> Option<Duration> {
        effective.lifetime(&self.apis_of(effective).iter().map(|api| api.key_lifetime).collect::<Vec<_>>(), config)
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.catalog.all_files().chain(self.policies.iter().map(|policy| &*policy.file)).map(PathBuf::from).collect()
    }
}

impl Gateway {
    /// Opens the store, and starts all background work on the current runtime. Nothing is live before a reload.
    pub async fn start(config: Config) -> Result<Arc<Self>, Invalid> {
        let config = Arc::new(config);
        let store = Arc::new(Store::open(&config).await?);
        let client = HttpClient::new(config.proxy_ssl_ca_file.clone(), config.proxy_ssl_insecure_skip_verify);
        let workers = Arc::new(Workers::new(&config));
        let events = Events::start(events::global_handlers(&config)?, client.clone(), workers.clone());
        let audit_file = Some(&config.audit_log.path).filter(|path| !document::is_default(*path));
        let audit = audit_file.map(|path| {
            audit::start(path).map_err(|error| {
                Invalid::new("audit_log.path", format_args!("cannot write {}: {error}", path.display()))
            })
        });
        let records = || analytics::start(store.clone(), config.analytics_config.storage_expiration_time.get());
        let gateway = Arc::new(Self {
            limiter: Limiter::start(store.clone()),
            keys: KeyStore::new(store.clone(), config.clone()),
            clients: OauthClients::new(store.clone(), config.clone()),
            certificates: Certificates::new(store.clone(), config.clone()),
            pinning: PinStore::start(store.clone(), config.clone(), events.clone()),
            session_owners: SessionOwners::new(store.clone()),
            streams: Arc::default(),
            responses: ResponseCache::new(config.response_cache_size),
            audit: audit.transpose()?,
            analytics: config.enable_analytics.then(records),
            wants_certificates: Arc::default(),
            events,
            client,
            workers,
            resolver: Resolver::new(config.dns_cache.ttl.get()),
            snapshot: ArcSwap::default(),
            files: Mutex::default(),
            reload_wanted: Notify::new(),
            is_draining: AtomicBool::new(false),
            store,
            config,
        });
        tokio::spawn(gateway.clone().follow_notices(gateway.store.notices()));
        tokio::spawn(gateway.clone().reload_when_wanted());
        tokio::spawn(streams::review_forever(gateway.clone()));
        if !gateway.config.uptime_tests.disable {
            tokio::spawn(uptime::test_forever(gateway.clone()));
        }
        Ok(gateway)
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    pub fn oauth_registry<'a>(&'a self, api: &'a Api) -> Registry<'a> {
        Registry {
            api_id: &api.id,
            org_id: &api.org_id,
            store: &self.store,
            keys: &self.keys,
            clients: &self.clients,
            config: &self.config,
        }
    }

    /// Returns the files that could not be used.
    pub async fn reload(self: &Arc<Self>) -> Vec<Diagnostic> {
        self.blocking(|gateway| {
            let (mut warned, mut diagnostics) = (gateway.files.lock(), Diagnostics::default());
            let snapshot = gateway.snapshot().reload(&gateway.config, &mut diagnostics);
            let apis = snapshot.catalog.definitions().len();
            gateway
                .wants_certificates
                .store(snapshot.catalog.apis().any(|api| api.authentication.wants_certificates()), Relaxed);
            gateway.snapshot.store(Arc::new(snapshot));

            for warning in
                diagnostics.warnings.iter().map(ToString::to_string).filter(|warning| warned.insert(warning.clone()))
            {
                tracing::warn!("{warning}");
            }
            diagnostics.errors.iter().for_each(|error| tracing::error!("{error}"));
            tracing::info!(apis, errors = diagnostics.errors.len(), "loaded definitions and policies");
            METRICS.apis.set(apis as i64);
            METRICS.reloaded(diagnostics.errors.len());
            diagnostics.errors
        })
        .await
    }

    /// Runs a change to the files, on a thread that may block and while no reload reads them.
    pub async fn edit_files<T: Send + 'static>(
        self: &Arc<Self>,
        edit: impl FnOnce(&Config, &Snapshot) -> T + Send + 'static,
    ) -> T {
        self.blocking(|gateway| {
            let _files = gateway.files.lock();
            edit(&gateway.config, &gateway.snapshot())
        })
        .await
    }

    /// Acts on a notice, and has the other nodes do the same.
    pub async fn announce(&self, notice: &Notice) -> crate::store::Result<()> {
        self.act_on(notice);
        self.store.publish(notice).await
    }

    /// Gives back and writes out all that this process still holds.
    pub async fn settle(&self) {
        tokio::join!(
            self.limiter.settle(),
            futures::future::join_all(self.audit.iter().chain(&self.analytics).map(Backlog::flush))
        );
    }

    pub fn begin_draining(&self) {
        self.is_draining.store(true, Relaxed);
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    /// Runs `work` on a thread that may block.
    pub async fn blocking<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let gateway = self.clone();
        let done = tokio::task::spawn_blocking(move || work(&gateway)).await;
        done.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }

    async fn follow_notices(self: Arc<Self>, mut notices: tokio::sync::broadcast::Receiver<Notice>) {
        loop {
            match notices.recv().await {
                Ok(Notice::Reload) if self.config.suppress_redis_signal_reload => {}
                Ok(notice) => self.act_on(&notice),
                Err(RecvError::Lagged(_)) => self.act_on(&Notice::Gap),
                Err(RecvError::Closed) => return,
            }
        }
    }

    fn act_on(&self, notice: &Notice) {
        match notice {
            Notice::KeysChanged(_) | Notice::Gap => {
                self.keys.on_notice(notice);
                self.clients.on_notice(notice);
                self.certificates.on_notice(notice);
                self.pinning.documents.on_notice(notice);
            }
            Notice::Reload => self.reload_wanted.notify_one(),
            Notice::ForgetResponses(id) => {
                self.snapshot().catalog.api(id).into_iter().for_each(|api| api.forget_responses())
            }
            Notice::ForgetProviderKeys(id) => {
                let is_meant = |api: &&Arc<Api>| id.as_ref().is_none_or(|id| *id == api.id);
                self.snapshot()
                    .catalog
                    .apis()
                    .filter(is_meant)
                    .for_each(|api| api.authentication.forget_provider_keys());
            }
        }
    }

    /// A burst of notices causes one reload, and does not hold up those about keys.
    async fn reload_when_wanted(self: Arc<Self>) {
        loop {
            self.reload_wanted.notified().await;
            self.reload().await;
        }
    }
}
