//! What the proxy and the management API share: the store, the caches, and whatever the last reload found.

pub mod activity;
mod api_access;
mod audience;
mod auth_check;
pub mod background;
pub mod explain;
mod script_host;
mod snapshot;
pub mod streams;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::access::{KeyStore, Policies};
use crate::base::document::{self, Diagnostic, Diagnostics, FolderLock, Invalid};
use crate::config::{Config, HttpClients};
use crate::definition::Api;
use crate::governance::approvals::Approvals;
use crate::governance::audit;
use crate::governance::offers::Offers;
use crate::governance::pinning::PinStore;
use crate::governance::session_owners::SessionOwners;
use crate::governance::task_owners::TaskOwners;
use crate::identity::auth::AuthContext;
use crate::identity::certificates::Certificates;
use crate::identity::oauth::{OauthClients, OauthStore};
use crate::limits::Limiter;
use crate::plugin::Plugins;
use crate::report::analytics;
use crate::report::events::{self, Events};
use crate::store::{Mailboxes, Notice, Store};
use crate::telemetry::traces::Tracer;
use crate::telemetry::{Backlog, METRICS};
use crate::traffic::cache::ResponseCache;
use crate::upstream::{Affinities, Pool, Resolver};
use auth_check::KnownCallers;
use streams::Streams;

pub use api_access::{ApiAccess, check_ruling, check_token_times};
pub use audience::{CallerAudience, TaskScope};
pub use auth_check::AuthHookCall;
pub use script_host::ScriptHost;
pub use snapshot::Snapshot;

pub struct Gateway {
    pub config: Arc<Config>,
    pub store: Arc<Store>,
    pub limiter: Arc<Limiter>,
    pub keys: KeyStore,
    pub events: Events,
    pub resolver: Resolver,
    pub pool: Arc<Pool>,
    pub http_clients: HttpClients,
    pub oauth_clients: OauthClients,
    pub certificates: Certificates,
    pub pins: PinStore,
    pub offers: Offers,
    pub activity: activity::Activity,
    pub approvals: Arc<Approvals>,
    pub mailboxes: Arc<Mailboxes>,
    pub session_owners: SessionOwners,
    pub affinities: Affinities,
    pub task_owners: Arc<TaskOwners>,
    pub streams: Arc<Streams>,
    pub responses: ResponseCache,
    pub plugins: Plugins,
    known_callers: KnownCallers,
    pub audit: Option<Backlog>,
    pub analytics: Option<Backlog>,
    pub tracer: Option<Arc<Tracer>>,
    /// Whether any live API has a use for a client's certificate.
    pub wants_certificates: Arc<AtomicBool>,
    snapshot: ArcSwap<Snapshot>,
    /// Held while files are read or written, so that a reload never sees half a change.
    /// It keeps the warnings that have been logged.
    files: Mutex<HashSet<String>>,
    is_draining: AtomicBool,
    has_successor: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum OnError {
    LoadTheRest,
    ChangeNothing,
}

impl Gateway {
    /// Opens the store, and starts its queues on the current runtime. Nothing is live before a reload.
    pub async fn open(config: Config) -> Result<Arc<Self>, Invalid> {
        let config = Arc::new(Config { keeps_bundles: true, ..config });
        let store = Arc::new(Store::open(&config).await?);
        let http_clients = HttpClients::compile(&config)?;
        let (events, deliveries) = Events::new(events::global_handlers(&config)?);
        let mut audit = None;
        if !document::is_default(&config.audit_log.path) {
            let path = &config.audit_log.path;
            let unwritable =
                |error| Invalid::new("audit_log.path", format_args!("cannot write {}: {error}", path.display()));
            audit = Some(audit::start(path).map_err(unwritable)?);
        }
        let mailboxes = Mailboxes::new(store.clone());
        let records = || analytics::start(store.clone(), config.analytics_config.storage_expiration_time.get());
        let gateway = Arc::new(Self {
            limiter: Limiter::start(store.clone()),
            keys: KeyStore::new(store.clone(), config.clone()),
            oauth_clients: OauthClients::new(store.clone(), config.clone()),
            certificates: Certificates::new(store.clone(), config.clone()),
            pins: PinStore::start(store.clone(), config.clone(), events.clone()),
            session_owners: SessionOwners::new(store.clone()),
            affinities: Affinities::new(store.clone()),
            task_owners: TaskOwners::new(store.clone()),
            streams: Arc::default(),
            offers: Offers::default(),
            activity: Default::default(),
            approvals: Approvals::new(store.clone(), mailboxes.clone()),
            mailboxes,
            responses: ResponseCache::new(config.response_cache_size),
            audit,
            analytics: config.enable_analytics.then(records),
            tracer: config
                .trace_export
                .as_ref()
                .map(Tracer::start)
                .transpose()
                .map_err(|problem| Invalid::new("opentelemetry", problem))?,
            wants_certificates: Arc::default(),
            events,
            http_clients,
            plugins: Plugins::new(&config)?,
            known_callers: KnownCallers::new(config.local_session_cache.max_keys),
            resolver: Resolver::new(config.dns_cache.ttl.get()),
            pool: Pool::start(&config),
            snapshot: ArcSwap::default(),
            files: Mutex::default(),
            is_draining: AtomicBool::new(false),
            has_successor: AtomicBool::new(false),
            store,
            config,
        });
        let courier = gateway.clone();
        tokio::spawn(async move {
            let host = |api: &_, key: Option<&str>| ScriptHost::new(&courier, api).for_event(key);
            deliveries.run(&courier.http_clients.webhooks, &courier.plugins, host).await;
        });
        Ok(gateway)
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    pub fn auth_context<'a>(&'a self, api: &'a Api, policies: &'a Arc<Policies>, now: Instant) -> AuthContext<'a> {
        AuthContext {
            api_id: &api.id,
            org_id: &api.org_id,
            config: &self.config,
            keys: &self.keys,
            policies,
            clients: &self.oauth_clients,
            certificates: &self.certificates,
            outbound: &self.http_clients.identity_providers,
            hook: None,
            now,
        }
    }

    pub fn oauth_store<'a>(&'a self, api: &'a Api) -> OauthStore<'a> {
        OauthStore {
            api_id: &api.id,
            org_id: &api.org_id,
            store: &self.store,
            keys: &self.keys,
            clients: &self.oauth_clients,
            config: &self.config,
        }
    }

    /// Returns the files that could not be used.
    pub async fn reload(self: &Arc<Self>) -> Vec<Diagnostic> {
        self.load(OnError::LoadTheRest).await
    }

    /// Like [`Self::reload`], but with any error nothing changes.
    pub async fn reload_or_keep(self: &Arc<Self>) -> Vec<Diagnostic> {
        self.load(OnError::ChangeNothing).await
    }

    async fn load(self: &Arc<Self>, on_error: OnError) -> Vec<Diagnostic> {
        self.blocking(move |gateway| {
            let mut warned = gateway.files.lock();
            let _folders = gateway.lock_folders();
            let mut diagnostics = Diagnostics::default();
            let snapshot = gateway.snapshot().reload(&gateway.config, &mut diagnostics);
            let changed_settings = snapshot.declared.changed_settings.iter().cloned();
            if on_error == OnError::LoadTheRest {
                diagnostics.warnings.extend(changed_settings);
            } else if !diagnostics.errors.is_empty() {
                return diagnostics.errors;
            } else if changed_settings.len() > 0 {
                return changed_settings.collect();
            }

            let apis = snapshot.catalog.definitions().len();
            gateway
                .wants_certificates
                .store(snapshot.catalog.apis().any(|api| api.authentication.wants_certificates()), Relaxed);
            let advice = snapshot.catalog.apis().filter_map(|api| api.advice_on_path());
            for advice in advice.filter(|advice| warned.insert(advice.clone())) {
                tracing::info!("{advice}");
            }
            gateway.snapshot.store(Arc::new(snapshot));

            for warning in
                diagnostics.warnings.iter().map(ToString::to_string).filter(|warning| warned.insert(warning.clone()))
            {
                tracing::warn!("{warning}");
            }
            for error in &diagnostics.errors {
                tracing::error!("{error}");
            }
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
            let _folders = gateway.lock_folders();
            edit(&gateway.config, &gateway.snapshot())
        })
        .await
    }

    fn lock_folders(&self) -> FolderLock {
        FolderLock::acquire([self.config.app_path.as_path(), self.config.policies.folder()])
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
            self.task_owners.flush(),
            futures::future::join_all(
                self.audit
                    .iter()
                    .chain(&self.analytics)
                    .chain(self.tracer.as_ref().map(|tracer| &tracer.queue))
                    .map(Backlog::flush)
            )
        );
        self.store.close().await;
    }

    pub fn begin_draining(&self) {
        self.is_draining.store(true, Relaxed);
    }

    /// Whether new requests go elsewhere, after an upgrade or before a stop.
    pub fn is_retiring(&self) -> bool {
        self.is_draining() || self.has_successor.load(Relaxed)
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

    /// Drops what a notice outdates. A reload is for [`background`] to run.
    fn act_on(&self, notice: &Notice) {
        match notice {
            Notice::KeysChanged(_) | Notice::Gap => {
                self.keys.on_notice(notice);
                self.limiter.on_notice(notice);
                self.oauth_clients.on_notice(notice);
                self.certificates.on_notice(notice);
                self.mailboxes.on_notice(notice);
                self.pins.documents.on_notice(notice);
            }
            Notice::Reload => {}
            Notice::ForgetResponses(id) => {
                if let Some(api) = self.snapshot().catalog.api(id) {
                    api.forget_responses();
                }
            }
            Notice::ForgetProviderKeys(id) => {
                let is_meant = |api: &&Arc<Api>| id.as_ref().is_none_or(|id| *id == api.id);
                for api in self.snapshot().catalog.apis().filter(is_meant) {
                    api.authentication.forget_provider_keys();
                }
            }
        }
    }
}
