//! Real processes and real sockets: the gateway's binary, Redis, and an upstream that each test scripts.

mod browser;
mod client;
mod gateway;
mod issuer;
mod mcp;
pub mod pki;
mod redis;
mod upstream;

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use browser::Browser;
pub use client::{Connection, Message, Request};
pub use gateway::{Api, BINARY, Gateway, ORG, SECRET};
pub use issuer::{Signer, jwt};
pub use mcp::{Client, McpServer, said, words};
pub use redis::Redis;
pub use serde_json::{Value, json};
pub use upstream::{Reply, Upstream};

/// Below the range that the system hands out, so that no outgoing connection takes it meanwhile.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + (std::process::id() % 10) as u16 * 2000;
    let candidates = std::iter::repeat_with(|| first + NEXT.fetch_add(1, Relaxed) % 2000);
    candidates.take(2000).find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "it never came true");
        pause(0.02);
    }
}

pub fn pause(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// `base`, with `extra`'s members on top at every depth.
pub fn merged(mut base: Value, extra: Value) -> Value {
    let (true, Value::Object(members)) = (base.is_object(), &extra) else { return extra };
    for (name, value) in members {
        base[name] = merged(base[name].take(), value.clone());
    }
    base
}

/// Calls `work` with 0 to `times`, on eight threads.
pub fn in_parallel<T: Send>(times: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let work = &work;
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..8).map(|first| scope.spawn(move || (first..times).step_by(8).map(work).collect::<Vec<_>>())).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn admitted(statuses: &[u16]) -> usize {
    statuses.iter().filter(|status| **status == 200).count()
}

pub fn tools(names: &[&str]) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "result": {"tools": names.iter().map(|name| json!({"name": name})).collect::<Value>()}})
}

pub fn blocking(pattern: &str) -> Value {
    json!({"mcp_access_rights": {"tools": {"blocked": [pattern]}}})
}

/// A classic definition's fields, for its one version.
pub fn version(settings: Value) -> Value {
    json!({"version_data": {"versions": {"Default": settings}}})
}

pub fn paths(extended_paths: Value) -> Value {
    version(json!({"extended_paths": extended_paths}))
}

/// A list of `extended_paths` with one entry, for an endpoint such as `GET /a`.
pub fn on(endpoint: &str, fields: Value) -> Value {
    let (method, path) = endpoint.split_once(' ').unwrap();
    json!([merged(json!({"method": method, "path": path}), fields)])
}

pub fn webhooks(hook: &Upstream, events: &[&str]) -> Value {
    let handler =
        json!([{"handler_name": "eh_web_hook_handler", "handler_meta": {"method": "POST", "target_path": hook.url}}]);
    json!({"event_handlers": {"events": events.iter().map(|event| (*event, handler.clone())).collect::<Value>()}})
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}

pub fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", base64(format!("{user}:{password}")))
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    ring::digest::digest(&ring::digest::SHA256, bytes.as_ref()).as_ref().to_vec()
}

pub fn event(message: &Value) -> String {
    format!("event: message\ndata: {message}\n\n")
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64::Engine::encode(&base64::prelude::BASE64_STANDARD, bytes)
}

/// Makes two tests of a function that takes a running gateway: one on each store.
macro_rules! on_both_stores {
    ($settings:tt; $($test:ident),* $(,)?) => {
        mod on_redis {
            use crate::support::*;
            $(#[test] fn $test() {
                let redis = Redis::start(&[]);
                super::$test(&Gateway::start(merged(redis.settings(), json!($settings))));
            })*
        }

        mod embedded {
            use crate::support::*;
            $(#[test] fn $test() {
                super::$test(&Gateway::start(json!($settings)));
            })*
        }
    };
}
pub(crate) use on_both_stores;
