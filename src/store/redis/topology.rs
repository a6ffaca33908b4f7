//! Finds out which servers are the masters, by asking whichever sentinels or cluster nodes answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fred::prelude::*;
use futures::future::{join_all, select_ok};

use super::connection::{Command, Connection, PATIENCE, within};
use super::node::Node;
use super::settings::{Layout, Settings};
use crate::store::{Result, Unavailable};

const LAST_SLOT: u16 = 16_383;
/// A sentinel that lags is not believed for this long. After that its epoch may be low because it was set up anew.
const EPOCH_MEMORY: Duration = Duration::from_secs(10);

/// The master of the slots from `first` to `last`.
#[derive(Debug, Clone, PartialEq)]
pub struct Shard {
    pub first: u16,
    pub last: u16,
    pub master: Server,
}

pub enum Topology {
    Single(Server),
    Sentinel(Sentinels),
    Cluster(Cluster),
}

pub struct Sentinels {
    master_name: String,
    nodes: Vec<Arc<Node>>,
    latest_epoch: Option<(u64, Instant)>,
}

pub struct Cluster {
    settings: Arc<Settings>,
    /// Every master and replica that was last heard of.
    members: Vec<Server>,
}

impl Topology {
    pub fn new(settings: &Arc<Settings>) -> Self {
        match &settings.layout {
            Layout::Single => Self::Single(settings.seeds[0].clone()),
            Layout::Cluster => Self::Cluster(Cluster { settings: settings.clone(), members: Vec::new() }),
            Layout::Sentinel { master_name } => Self::Sentinel(Sentinels {
                master_name: master_name.clone(),
                nodes: settings
                    .seeds
                    .iter()
                    .map(|seed| Node::start(seed, settings.for_sentinel(seed), false))
                    .collect(),
                latest_epoch: None,
            }),
        }
    }

    /// How often to ask while all is well. In a planned failover the old master goes on taking writes, and says nothing.
    pub fn interval(&self) -> Duration {
        match self {
            Self::Single(_) => Duration::from_secs(3600),
            Self::Sentinel(_) => Duration::from_millis(200),
            Self::Cluster(_) => Duration::from_secs(5),
        }
    }

    /// `masters` are the connections that exist already.
    pub async fn shards(&mut self, masters: &[Arc<Node>]) -> Result<Vec<Shard>> {
        let master = match self {
            Self::Single(server) => server.clone(),
            Self::Sentinel(sentinels) => sentinels.master().await?,
            Self::Cluster(cluster) => return cluster.shards(masters).await,
        };
        Ok(vec![Shard { first: 0, last: LAST_SLOT, master }])
    }
}

impl Sentinels {
    /// Sentinels learn of a failover one after another, so the one with the highest epoch is right.
    async fn master(&mut self) -> Result<Server> {
        let answers = join_all(self.nodes.iter().map(|node| self.ask(node))).await;
        let newest = answers.into_iter().max_by_key(|answer| answer.as_ref().ok().map(|(epoch, _)| *epoch));
        let (epoch, master) = newest.unwrap_or_else(|| Err(Unavailable::new("no sentinel is configured")))?;
        if self.latest_epoch.is_some_and(|(latest, heard)| epoch < latest && heard.elapsed() < EPOCH_MEMORY) {
            return Err(Unavailable::new("only sentinels that lag behind answer"));
        }
        self.latest_epoch = Some((epoch, Instant::now()));
        Ok(master)
    }

    /// The epoch is read first, so that it is never newer than the address.
    async fn ask(&self, sentinel: &Node) -> Result<(u64, Server)> {
        let ask = async |question| {
            let command = Command::new("SENTINEL", [question, self.master_name.as_str()]);
            sentinel.call(PATIENCE, async |client| command.send(client).await).await
        };
        let facts: Vec<(String, String)> = ask("MASTER").await?.convert()?;
        let epoch = facts.iter().find(|(name, _)| name == "config-epoch").and_then(|(_, epoch)| epoch.parse().ok());
        let (host, port): (String, u16) = ask("GET-MASTER-ADDR-BY-NAME").await?.convert()?;
        Ok((epoch.unwrap_or(0), Server::new(host, port)))
    }
}

impl Cluster {
    async fn shards(&mut self, masters: &[Arc<Node>]) -> Result<Vec<Shard>> {
        let slots = || Command::new("CLUSTER", ["SLOTS"]);
        for master in masters.iter().filter(|master| master.is_up()) {
            let answer = master.call(PATIENCE, async |client| slots().send(client).await).await;
            if let Ok(shards) = answer.and_then(|answer| self.learn(answer, &master.server)) {
                return Ok(shards);
            }
        }
        // All at once, so that a silent one holds up nothing.
        let ask = async |server: &Server| {
            let connection = Connection::open(self.settings.for_data(server)).await?;
            within(PATIENCE, slots().send(&connection.client)).await.map(|answer| (answer, server.clone()))
        };
        let others = self.members.iter().filter(|member| !self.settings.seeds.contains(member));
        let asked: Vec<_> = self.settings.seeds.iter().chain(others).map(|server| Box::pin(ask(server))).collect();
        let (answer, server) = select_ok(asked).await?.0;
        self.learn(answer, &server)
    }

    fn learn(&mut self, answer: Value, asked: &Server) -> Result<Vec<Shard>> {
        let mut shards = Vec::new();
        let mut members = Vec::new();
        for range in answer.into_array() {
            let mut fields = range.into_array().into_iter();
            let mut slot = || fields.next().unwrap_or(Value::Null).convert::<u16>();
            let [first, last] = [slot()?, slot()?];
            let servers: Vec<_> = fields.filter_map(|server| read_server(&server.into_array(), asked)).collect();
            shards.extend(servers.first().map(|master| Shard { first, last, master: master.clone() }));
            members.extend(servers);
        }
        if shards.is_empty() {
            return Err(Unavailable::new("the cluster has assigned no slots"));
        }
        shards.sort_by_key(|shard| shard.first);
        members.sort();
        members.dedup();
        self.members = members;
        Ok(shards)
    }
}

/// A node that does not know its own address gives none.
fn read_server(fields: &[Value], asked: &Server) -> Option<Server> {
    let [host, port, ..] = fields else { return None };
    let host = host.as_string().filter(|host| !matches!(host.as_str(), "" | "?" | "nil"));
    Some(Server::new(host.map_or(asked.host.clone(), Into::into), port.as_u64()?.try_into().ok()?))
}
