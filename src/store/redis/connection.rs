//! One connection to one server. It never reconnects and never sends a command twice, which could hand out a permit twice.

use std::time::Duration;

use fred::prelude::*;
use fred::types::{ClusterHash, ConnectHandle, CustomCommand};
use tokio::time::timeout;

use crate::store::{Result, Unavailable};

/// Short enough that a caller hears of an outage within a second.
pub const PATIENCE: Duration = Duration::from_millis(800);
pub const PING_INTERVAL: Duration = Duration::from_secs(2);
pub const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
const FEW_EVENTS: usize = 32;

/// What a server says when it is well, and will not do what was asked.
const REFUSALS: [&str; 8] = [
    "OOM ",
    "NOREPLICAS",
    "MISCONF",
    "READONLY",
    "NOPERM",
    "TRYAGAIN",
    "The user executing the script",
    "unknown command",
];

pub struct Connection {
    pub client: Client,
    task: ConnectHandle,
}

#[derive(Clone)]
pub struct Command {
    name: &'static str,
    arguments: Vec<Value>,
}

impl Connection {
    pub async fn open(config: Config) -> Result<Self> {
        Self::open_with_room(config, FEW_EVENTS).await
    }

    /// `fred` gives each of its eight channels room for this many messages, and fills that in at once.
    pub async fn open_with_room(config: Config, broadcast_channel_capacity: usize) -> Result<Self> {
        let tcp = TcpConfig { nodelay: Some(true), ..TcpConfig::default() };
        let options = ConnectionConfig { tcp, max_command_attempts: 1, ..ConnectionConfig::default() };
        let performance = PerformanceConfig { broadcast_channel_capacity, ..PerformanceConfig::default() };
        let client = Client::new(config, Some(performance), Some(options), None);
        let connection = Self { task: client.connect(), client };
        within(CONNECT_TIMEOUT, connection.client.wait_for_connect()).await?;
        Ok(connection)
    }

    pub async fn ping(&self) -> Result<Value> {
        within(PATIENCE, self.client.ping(None)).await
    }

    pub async fn closed(&mut self) -> Unavailable {
        let _ = (&mut self.task).await;
        Unavailable::new("Redis closed the connection")
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Command {
    pub fn new(name: &'static str, arguments: impl IntoIterator<Item = impl Into<Value>>) -> Self {
        Self { name, arguments: arguments.into_iter().map(Into::into).collect() }
    }

    pub async fn send(self, client: &impl ClientLike) -> FredResult<Value> {
        client.custom(CustomCommand::new_static(self.name, ClusterHash::Random, false), self.arguments).await
    }

    /// For the server that a slot is moving to. Nothing may come between the two commands.
    pub async fn send_asking(self, client: &Client) -> FredResult<Value> {
        let pipeline = client.pipeline();
        Self::new("ASKING", [""; 0]).send(&pipeline).await?;
        self.send(&pipeline).await?;
        pipeline.last().await
    }
}

pub async fn within<T>(limit: Duration, command: impl Future<Output = FredResult<T>>) -> Result<T> {
    match timeout(limit, command).await {
        Ok(result) => Ok(result?),
        Err(_) => Err(Unavailable::new(format_args!("Redis did not answer within {limit:?}"))),
    }
}

impl From<Error> for Unavailable {
    fn from(error: Error) -> Self {
        let reason = if error.details().is_empty() { error.to_string() } else { error.details().to_owned() };
        if REFUSALS.iter().any(|sign| reason.contains(sign)) { Self::refusal(&reason) } else { Self::new(reason) }
    }
}
