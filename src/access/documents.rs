//! Stored documents other than keys that requests depend on. They are cached and invalidated as keys are.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cache::{Cache, Lookup, RecordName, Source};
use crate::config::Config;
use crate::store::{self, Notice, Store, Stored};

pub trait CachedDocument: Sized + Send + Sync + 'static {
    /// Comes before each one's id in the store.
    const PREFIX: &str;
    /// Must be false where callers choose the id.
    const KEEPS_ABSENCE: bool;

    /// From each write, until the store deletes it.
    const LIFETIME: Option<Duration> = None;

    /// `None` counts as absent.
    fn compile(text: &str, config: &Config) -> Option<Self>;
}

pub struct DocumentStore<T> {
    pub store: Arc<Store>,
    config: Arc<Config>,
    cache: Cache<Option<Arc<T>>>,
}

impl<T: CachedDocument> DocumentStore<T> {
    pub fn new(store: Arc<Store>, config: Arc<Config>) -> Self {
        Self { cache: Cache::new(&config), store, config }
    }

    pub async fn get(&self, id: &str, now: Instant) -> store::Result<Option<Arc<T>>> {
        let lookup = ById::<T> { id, config: &self.config, document: PhantomData };
        Ok(self.cache.get((id, ""), &lookup, &self.store, now).await?.flatten())
    }

    /// What the store holds now, past the cache.
    pub async fn text(&self, id: &str) -> store::Result<Option<String>> {
        Ok(self.store.get(&Self::name(id)).await?.map(|stored| stored.value))
    }

    pub async fn read(&self, id: &str) -> store::Result<Option<T>> {
        Ok(self.text(id).await?.and_then(|text| T::compile(&text, &self.config)))
    }

    /// What follows `start` in each id that begins with it.
    pub async fn ids(&self, start: &str) -> store::Result<Vec<String>> {
        self.store.names(&Self::name(start)).await
    }

    pub async fn put(&self, id: &str, text: &str) -> store::Result<()> {
        let written = self.store.set(&Self::name(id), text, T::LIFETIME).await;
        self.announce(Self::name(id)).await.and(written)
    }

    /// Returns whether the id was free.
    pub async fn create(&self, id: &str, text: &str) -> store::Result<bool> {
        self.update(id, |old| old.is_none().then(|| text.to_owned())).await
    }

    /// See [`Store::update`].
    pub async fn update(
        &self,
        id: &str,
        mut change: impl FnMut(Option<&str>) -> Option<String>,
    ) -> store::Result<bool> {
        let name = Self::name(id);
        let change = |old: Option<&Stored>| Some(Stored::new(change(old.map(|old| old.value.as_str()))?, T::LIFETIME));
        match self.store.update(&name, change).await {
            Ok(false) => Ok(false),
            written => self.announce(name).await.and(written),
        }
    }

    pub async fn delete(&self, id: &str) -> store::Result<bool> {
        let deleted = self.store.delete(&Self::name(id)).await;
        self.announce(Self::name(id)).await.and(deleted)
    }

    pub fn on_notice(&self, notice: &Notice) {
        self.cache.on_notice(notice);
    }

    /// Tells every node also of a write that failed, since one that timed out may have happened.
    async fn announce(&self, name: String) -> store::Result<()> {
        let notice = Notice::KeysChanged(vec![name]);
        self.on_notice(&notice);
        self.store.publish(&notice).await
    }

    fn name(id: &str) -> String {
        format!("{}{id}", T::PREFIX)
    }
}

struct ById<'a, T> {
    id: &'a str,
    config: &'a Arc<Config>,
    document: PhantomData<T>,
}

impl<T: CachedDocument> Lookup for ById<'_, T> {
    type Compiled = Option<Arc<T>>;
    const KEEPS_ABSENCE: bool = T::KEEPS_ABSENCE;
    const IS_SESSION: bool = false;

    fn record_names(&self) -> Vec<RecordName> {
        let name = DocumentStore::<T>::name(self.id);
        vec![RecordName { id: name.clone(), name }]
    }

    fn compiler(&self) -> impl FnOnce(Source<'_>) -> Self::Compiled + Send + 'static {
        let config = self.config.clone();
        move |source: Source<'_>| T::compile(source.text, &config).map(Arc::new)
    }
}
