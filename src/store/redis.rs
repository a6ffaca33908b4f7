//! The Redis backend: standalone, Sentinel or Cluster.

mod link;
pub mod settings;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fred::prelude::*;
use fred::types::scripts::Script;
use futures::TryStreamExt;
use tokio::sync::broadcast;

use super::counter::SHARE_DIVISOR;
use super::notice::Codec;
use super::{
    Backend, Counter, Health, LeaseReply, LeaseRequest, LeaseReturn, Notice, Result, ScoreChange, Stored, Window,
};
use crate::base::document::Invalid;
use link::{CHANNEL, Link};

static FIXED_WINDOW: LazyLock<Script> = LazyLock::new(|| Script::from_lua(include_str!("redis/fixed_window.lua")));
static ROLLING_WINDOW: LazyLock<Script> = LazyLock::new(|| Script::from_lua(include_str!("redis/rolling_window.lua")));
static SWAP: LazyLock<Script> = LazyLock::new(|| Script::from_lua(include_str!("redis/swap.lua")));

const SCAN_PAGE: u32 = 1000;
const SCAN_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Redis {
    link: Arc<Link>,
    codec: Arc<Codec>,
}

impl Redis {
    pub async fn start(
        config: &crate::config::Config,
        notices: broadcast::Sender<Notice>,
    ) -> std::result::Result<Arc<Self>, Invalid> {
        let codec = Arc::new(Codec::new(config));
        let link = Link::start(settings::client_config(&config.storage)?, codec.clone(), notices).await;
        Ok(Arc::new(Self { link, codec }))
    }

    async fn run<T: FromValue>(&self, script: &Script, name: &str, arguments: Vec<Value>) -> Result<T> {
        self.link
            .call(async |client| match client.evalsha(script.sha1().clone(), name, arguments.clone()).await {
                // EVAL both runs the script and teaches it to the node that holds this name.
                Err(error) if error.details().starts_with("NOSCRIPT") => {
                    client.eval(script.lua().cloned().unwrap_or_default(), name, arguments).await
                }
                result => result,
            })
            .await
    }
}

fn integer(number: impl TryInto<i64>) -> Value {
    Value::Integer(number.try_into().unwrap_or(i64::MAX))
}

fn milliseconds(lifetime: Duration) -> i64 {
    lifetime.as_millis().clamp(1, i64::MAX as u128) as i64
}

#[async_trait]
impl Backend for Redis {
    async fn get(&self, name: &str) -> Result<Option<Stored>> {
        let both = async |client: &Client| tokio::try_join!(client.get(name), client.pttl(name));
        let (value, lifetime): (Option<Vec<u8>>, i64) = self.link.call(both).await?;
        let lifetime = u64::try_from(lifetime).ok().map(Duration::from_millis);
        Ok(value.map(|value| Stored { value: String::from_utf8_lossy(&value).into_owned(), lifetime }))
    }

    async fn set(&self, name: &str, value: &str, lifetime: Option<Duration>) -> Result<()> {
        let expiry = lifetime.map(|lifetime| Expiration::PX(milliseconds(lifetime)));
        self.link.call(async |client| client.set(name, value, expiry, None, false).await).await
    }

    async fn swap(&self, name: &str, expected: Option<&str>, new: Option<&Stored>) -> Result<bool> {
        let arguments = match new {
            Some(new) => [new.value.as_str().into(), integer(new.lifetime.map_or(0, milliseconds))],
            None => ["".into(), integer(-1)],
        };
        self.run(&SWAP, name, arguments.into_iter().chain(expected.map(Value::from)).collect()).await
    }

    async fn delete(&self, name: &str) -> Result<bool> {
        self.link.call(async |client| client.del(name).await).await
    }

    async fn names(&self, prefix: &str) -> Result<Vec<String>> {
        let escaped = prefix.chars().flat_map(|c| r"*?[]\".contains(c).then_some('\\').into_iter().chain([c]));
        let pattern: String = escaped.chain(['*']).collect();
        let scan = async |client: &Client| match client.is_clustered() {
            true => client.scan_cluster_buffered(pattern, Some(SCAN_PAGE), None).try_collect().await,
            false => client.scan_buffered(pattern, Some(SCAN_PAGE), None).try_collect().await,
        };
        let names: Vec<Key> = self.link.call_within(SCAN_TIMEOUT, scan).await?;
        Ok(names.into_iter().filter_map(Key::into_string).collect())
    }

    async fn change_scores(&self, set: &str, change: ScoreChange) -> Result<()> {
        let apply = async |client: &Client| match change {
            ScoreChange::Add(member, score) => client.zadd(set, None, None, false, false, (score as f64, member)).await,
            ScoreChange::Remove(member) => client.zrem(set, member).await,
            ScoreChange::RemoveUpTo(score) => client.zremrangebyscore(set, f64::NEG_INFINITY, score as f64).await,
        };
        self.link.call(apply).await
    }

    async fn members_above(&self, set: &str, above: i64) -> Result<Vec<(String, i64)>> {
        let read =
            async |client: &Client| client.zrangebyscore(set, above as f64 + 1.0, f64::INFINITY, true, None).await;
        let members: Vec<(String, f64)> = self.link.call_within(SCAN_TIMEOUT, read).await?;
        Ok(members.into_iter().map(|(member, score)| (member, score as i64)).collect())
    }

    async fn append(&self, list: &str, records: Vec<Bytes>, lifetime: Duration) -> Result<()> {
        let push = async |client: &Client| {
            client.rpush::<(), _, _>(list, records).await?;
            client.pexpire(list, milliseconds(lifetime), None).await
        };
        self.link.call(push).await
    }

    async fn lease(&self, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
        let mut arguments =
            [request.limit, request.need, request.want, SHARE_DIVISOR, request.owed].map(integer).to_vec();
        let (script, unit): (_, fn(u64) -> Duration) = match counter.window {
            Window::Fixed => {
                arguments.push(integer(milliseconds(counter.period)));
                (&FIXED_WINDOW, Duration::from_millis)
            }
            Window::Rolling => {
                arguments.extend([counter.period, request.hold].map(|span| integer(span.as_micros())));
                (&ROLLING_WINDOW, Duration::from_micros)
            }
        };
        match &request.returning {
            None => arguments.extend([integer(0), integer(0)]),
            Some(LeaseReturn::Fixed { unspent, window_left }) => {
                arguments.extend([integer(*unspent), integer(window_left.as_millis())])
            }
            Some(LeaseReturn::Rolling { block, size, spent_ago }) => {
                arguments.extend([integer(*block), integer(*size)]);
                arguments.extend(spent_ago.iter().map(|ago| integer(ago.as_micros())));
            }
        }
        let (granted, used, resets_in, block) = self.run(script, &counter.name, arguments).await?;
        Ok(LeaseReply { granted, used, resets_in: unit(resets_in), block })
    }

    async fn publish(&self, notice: &Notice) -> Result<()> {
        self.link.call(async |client| client.publish(CHANNEL, self.codec.encode(notice)).await).await
    }

    fn health(&self) -> Health {
        self.link.health()
    }
}
