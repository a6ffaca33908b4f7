//! A list of requests, as the batch endpoint and `TykBatchRequest` take it.

use std::collections::BTreeMap;

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::base::document::{self, Invalid};

const MAX_REQUESTS: usize = 100;
/// Room for that many requests with all the headers that a request may have.
const MAX_VALUES: usize = 30_000;
const CONCURRENT_REQUESTS: usize = 10;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Batch {
    pub requests: Vec<Item>,
    suppress_parallel_execution: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Item {
    pub method: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub relative_url: String,
}

impl Batch {
    pub fn parse(json: &[u8]) -> Result<Self, Invalid> {
        let batch: Self = document::read(&document::parse_within(json, MAX_VALUES)?)?;
        if batch.requests.len() > MAX_REQUESTS {
            return Err(Invalid::new("requests", format_args!("expected at most {MAX_REQUESTS}")));
        }
        Ok(batch)
    }
    /// The replies are in the order of the requests.
    pub async fn run<'a>(
        &'a self,
        send: impl FnMut((usize, &'a Item)) -> BoxFuture<'a, Result<Value, Invalid>>,
    ) -> Result<Vec<Value>, Invalid> {
        let at_once = if self.suppress_parallel_execution { 1 } else { CONCURRENT_REQUESTS };
        futures::stream::iter(self.requests.iter().enumerate().map(send).collect::<Vec<_>>())
            .buffered(at_once)
            .try_collect()
            .await
    }
}

impl Item {
    pub fn reply(&self, status: StatusCode, headers: Value, body: &[u8]) -> Value {
        json!({ "relative_url": self.relative_url, "code": status.as_u16(), "headers": headers, "body": String::from_utf8_lossy(body) })
    }
}
