//! What definitions ask to be done to a response: transforms, headers, and a copy for the cache.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};
use serde_json::Value;

use crate::plugin::hook::{Hook, HookRequest};
use crate::protocol::http::headers::{HeaderEdit, Headers};
use crate::traffic::cache::{CacheKey, MAX_ENTRY_SIZE, ResponseCache};
use crate::traffic::transform::Transform;
use crate::traffic::variables::Variables;

/// Something that needs the whole response.
pub enum BodyStep {
    Transform(Transform, Box<Variables>),
    Hook { hook: Hook, request: Arc<HookRequest>, session: Option<Value> },
}

#[derive(Default)]
pub struct ResponsePlan {
    /// Where the gateway mirrors the upstream's resource metadata.
    pub metadata_url: Option<String>,
    body_steps: Vec<BodyStep>,
    edits: Vec<HeaderEdit>,
    for_every_response: HeaderEdit,
    cache_key: Option<CacheKey>,
    /// The response so far, while it may yet go into the cache.
    copy: Option<Response<Vec<u8>>>,
}

impl ResponsePlan {
    pub fn for_refusal(&self) -> Self {
        Self { for_every_response: self.for_every_response.clone(), ..Self::default() }
    }

    /// The edit that applies to a refusal too.
    pub fn for_every_response(&mut self) -> &mut HeaderEdit {
        &mut self.for_every_response
    }

    /// A response goes through the APIs in the other order, so each one's steps go before those noted so far.
    pub fn prepend_edits(&mut self, edits: impl Iterator<Item = HeaderEdit>) {
        self.edits.splice(..0, edits);
    }

    pub fn prepend_body_steps(&mut self, steps: Vec<BodyStep>) {
        self.body_steps.splice(..0, steps);
    }

    pub fn has_body_steps(&self) -> bool {
        !self.body_steps.is_empty()
    }

    pub fn take_body_steps(&mut self) -> Vec<BodyStep> {
        std::mem::take(&mut self.body_steps)
    }

    /// For a hook, which sees the headers as edited and has the last word on them.
    pub fn edit_headers_now(&mut self, response: &mut impl Headers) {
        self.edit_headers(response);
        self.edits.clear();
    }

    pub fn edit_headers(&self, response: &mut impl Headers) {
        for edit in &self.edits {
            edit.apply(response);
        }
    }

    pub fn cache_under(&mut self, key: CacheKey) {
        self.cache_key = Some(key);
    }

    pub fn cache_whole(&self, cache: &ResponseCache, response: &Response<Bytes>) {
        if let Some(key) = &self.cache_key {
            cache.put(key, response);
        }
    }

    /// Starts a copy of a response that is streamed, if the cache would keep it.
    pub fn cache_header(&mut self, status: StatusCode, headers: &HeaderMap) {
        if self.cache_key.as_ref().is_some_and(|key| key.lifetime(status, headers).is_some()) {
            let copy = self.copy.insert(Response::default());
            *copy.status_mut() = status;
            *copy.headers_mut() = headers.clone();
        }
    }

    pub fn cache_chunk(&mut self, cache: &ResponseCache, chunk: &[u8], is_last: bool) {
        let Some(copy) = &mut self.copy else { return };
        copy.body_mut().extend_from_slice(chunk);
        if let Some(copy) = self.copy.take_if(|copy| is_last || copy.body().len() > MAX_ENTRY_SIZE) {
            self.cache_whole(cache, &copy.map(Bytes::from));
        }
    }
}
