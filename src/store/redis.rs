//! The Redis backend: standalone, Sentinel or Cluster.

mod connection;
mod counters;
mod link;
mod node;
mod settings;
mod subscription;
mod topology;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fred::prelude::*;
use fred::types::scripts::Script;
use tokio::sync::broadcast;

use super::notice::Codec;
use super::{Backend, Counter, Health, LeaseReply, LeaseRequest, Notice, Result, ScoreChange, Stored};
use crate::base::clock;
use crate::base::document::Invalid;
use connection::{Command, PATIENCE};
use link::Link;
use node::LONGEST_WAIT;
pub use settings::Settings;
use subscription::{CHANNEL, Subscription};

static SWAP: LazyLock<Script> = LazyLock::new(|| Script::from_lua(include_str!("redis/swap.lua")));

const SCAN_PAGE: &str = "1000";

pub struct Redis {
    link: Arc<Link>,
    subscription: Arc<Subscription>,
    codec: Arc<Codec>,
}

impl Redis {
    pub async fn start(
        config: &crate::config::Config,
        notices: broadcast::Sender<Notice>,
    ) -> std::result::Result<Arc<Self>, Invalid> {
        let codec = Arc::new(Codec::new(config));
        let link = Link::start(Settings::compile(&config.storage)?).await;
        let subscription = Subscription::start(link.clone(), codec.clone(), notices).await;
        Ok(Arc::new(Self { link, subscription, codec }))
    }

    /// A command whose first argument is the name that it is about.
    async fn on<T: FromValue>(&self, command: &'static str, name: &str, more: Vec<Value>) -> Result<T> {
        let command = Command::new(command, [name.into()].into_iter().chain(more));
        Ok(self.link.send(name, command, PATIENCE).await?.convert()?)
    }

    /// All of `names` are in one slot.
    async fn run<T: FromValue>(
        &self,
        script: &Script,
        names: &[&str],
        arguments: &[Value],
        limit: Duration,
    ) -> Result<T> {
        let send = async |command, source: Value| {
            let names_first = [source, integer(names.len())].into_iter().chain(names.iter().map(|name| (*name).into()));
            self.link.send(names[0], Command::new(command, names_first.chain(arguments.to_vec())), limit).await
        };
        let answer = match send("EVALSHA", script.sha1().clone().into()).await {
            // EVAL both runs the script and teaches it to the node that holds this name.
            Err(error) if error.reason.starts_with("NOSCRIPT") => {
                send("EVAL", script.lua().cloned().unwrap_or_default().into()).await
            }
            answer => answer,
        };
        Ok(answer?.convert()?)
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
        let (value, lifetime): (Option<Vec<u8>>, i64) =
            tokio::try_join!(self.on("GET", name, vec![]), self.on("PTTL", name, vec![]))?;
        let lifetime = u64::try_from(lifetime).ok().map(Duration::from_millis);
        Ok(value.map(|value| Stored { value: String::from_utf8_lossy(&value).into_owned(), lifetime }))
    }

    async fn set(&self, name: &str, value: &str, lifetime: Option<Duration>) -> Result<()> {
        let expiry = lifetime.into_iter().flat_map(|lifetime| ["PX".into(), integer(milliseconds(lifetime))]);
        self.on("SET", name, [value.into()].into_iter().chain(expiry).collect()).await
    }

    async fn swap(&self, name: &str, expected: Option<&str>, new: Option<&Stored>) -> Result<bool> {
        let mut arguments = match new {
            Some(new) => vec![new.value.as_str().into(), integer(new.lifetime.map_or(0, milliseconds))],
            None => vec!["".into(), integer(-1)],
        };
        arguments.extend(expected.map(Value::from));
        self.run(&SWAP, &[name], &arguments, PATIENCE).await
    }

    async fn delete(&self, name: &str) -> Result<bool> {
        self.on("DEL", name, vec![]).await
    }

    async fn names(&self, prefix: &str) -> Result<Vec<String>> {
        let escaped = prefix.chars().flat_map(|c| r"*?[]\".contains(c).then_some('\\').into_iter().chain([c]));
        let pattern: String = escaped.chain(['*']).collect();
        self.link.any_master()?;
        let mut names = Vec::new();
        for master in self.link.masters() {
            let mut cursor = "0".to_owned();
            loop {
                let scan = Command::new("SCAN", [cursor.as_str(), "MATCH", &pattern, "COUNT", SCAN_PAGE]);
                let mut answer = master.call(PATIENCE, async |client| scan.send(client).await).await?.into_array();
                names.extend(answer.pop().into_iter().flat_map(Value::into_array).filter_map(Value::into_string));
                cursor = answer.pop().unwrap_or(Value::Null).convert()?;
                if cursor == "0" {
                    break;
                }
            }
        }
        Ok(names)
    }

    async fn change_scores(&self, set: &str, change: ScoreChange) -> Result<()> {
        match change {
            ScoreChange::Add(member, score) => self.on("ZADD", set, vec![integer(score), member.into()]).await,
            ScoreChange::Remove(member) => self.on("ZREM", set, vec![member.into()]).await,
            ScoreChange::RemoveUpTo(score) => {
                self.on("ZREMRANGEBYSCORE", set, vec!["-inf".into(), integer(score)]).await
            }
        }
    }

    async fn members_above(&self, set: &str, above: i64) -> Result<Vec<(String, i64)>> {
        let read = Command::new("ZRANGEBYSCORE", [set, &format!("({above}"), "+inf", "WITHSCORES"]);
        let members: Vec<(String, f64)> = self.link.send(set, read, LONGEST_WAIT).await?.convert()?;
        Ok(members.into_iter().map(|(member, score)| (member, score as i64)).collect())
    }

    async fn append(&self, list: &str, records: Vec<Bytes>, lifetime: Duration) -> Result<()> {
        self.on::<()>("RPUSH", list, records.into_iter().map(Value::Bytes).collect()).await?;
        self.on("PEXPIRE", list, vec![integer(milliseconds(lifetime))]).await
    }

    async fn lease(&self, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
        counters::lease(self, counter, request).await
    }

    async fn count_rolling(&self, counter: &Counter) -> Result<u64> {
        let since = clock::since_epoch().saturating_sub(counter.period).as_nanos();
        self.on("ZCOUNT", &counter.name, vec![integer(since), "+inf".into()]).await
    }

    async fn publish(&self, notice: &Notice) -> Result<()> {
        let publish = Command::new("PUBLISH", [CHANNEL, &self.codec.encode(notice)]);
        match self.link.any_master()?.call(PATIENCE, async |client| publish.send(client).await).await {
            // Nodes that may not use the channel read their keys again every second.
            Err(error)
                if error.is_refusal
                    && matches!(notice, Notice::KeysChanged(_))
                    && !self.subscription.is_listening() =>
            {
                Ok(())
            }
            answer => answer.map(drop),
        }
    }

    fn patience(&self) -> Duration {
        PATIENCE
    }

    fn health(&self) -> Health {
        match (self.link.is_any_master_up(), self.subscription.is_listening()) {
            (false, _) => Health::Down,
            (true, false) => Health::Unsubscribed,
            (true, true) => Health::Up,
        }
    }

    fn lacks_a_shard(&self) -> bool {
        self.link.masters().iter().any(|master| !master.is_up())
    }
}
