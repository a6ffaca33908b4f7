//! The way to the gRPC plugin server. Nothing is connected before the first call, nor stays broken after a failure.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use prost::Message;
use serde_json::Value;

use super::messages::{Event, Object};
use crate::base::document::{AtField, Invalid};
use crate::base::grpc::{Address, Channel};
use crate::base::outbound::Polled;
use crate::config::Config;

/// Room for the largest body that the gateway holds, as bytes and as text, in a request and in a response.
const DEFAULT_MAX_SIZE: usize = 65 << 20;

pub struct PluginServer {
    channels: Channels,
    timeout: Duration,
    max_send_size: usize,
    max_receive_size: usize,
}

enum Channels {
    One(Arc<Channel>),
    /// One for each address of a host, used in turn.
    RoundRobin {
        host: (String, u16),
        authority: String,
        all: Polled<Vec<Arc<Channel>>>,
        turn: AtomicUsize,
    },
}

impl PluginServer {
    pub fn compile(config: &Config) -> Result<Option<Self>, Invalid> {
        let options = &config.coprocess_options;
        if !options.has_server() {
            return Ok(None);
        }
        let address = Address::parse(&options.coprocess_grpc_server).at("coprocess_options.coprocess_grpc_server")?;
        let authority =
            if options.grpc_authority.is_empty() { address.authority() } else { options.grpc_authority.clone() };
        authority
            .parse::<http::uri::Authority>()
            .map_err(|_| "expected a host")
            .at("coprocess_options.grpc_authority")?;
        let channels = match address {
            Address::Tcp(host, port) if options.grpc_round_robin_load_balancing => Channels::RoundRobin {
                host: (host, port),
                authority,
                all: Polled::new("the lookup of the plugin server", config.dns_cache.ttl.get()),
                turn: AtomicUsize::new(0),
            },
            address => Channels::One(Arc::new(Channel::plain(address, &authority))),
        };
        let size = |given: usize| if given == 0 { DEFAULT_MAX_SIZE } else { given };
        Ok(Some(Self {
            channels,
            timeout: options.grpc_timeout.get(),
            max_send_size: size(options.grpc_send_max_size),
            max_receive_size: size(options.grpc_recv_max_size),
        }))
    }

    pub async fn dispatch(&self, object: &Object) -> Result<Object, String> {
        let reply = self.call("/coprocess.Dispatcher/Dispatch", object).await?;
        Object::decode(reply).map_err(|error| error.to_string())
    }

    pub async fn dispatch_event(&self, payload: &Value) -> Result<(), String> {
        self.call("/coprocess.Dispatcher/DispatchEvent", &Event { payload: payload.to_string() }).await.map(drop)
    }

    async fn call(&self, method: &str, message: &impl Message) -> Result<Bytes, String> {
        if message.encoded_len() > self.max_send_size {
            return Err(format!("the message is over grpc_send_max_size, {} bytes", self.max_send_size));
        }
        let deadline = tokio::time::Instant::now() + self.timeout;
        let too_slow = |_| format!("it did not answer within grpc_timeout, {:?}", self.timeout);
        let channel = tokio::time::timeout_at(deadline, self.channels.choose()).await.map_err(too_slow)??;
        let mut metadata = HeaderMap::new();
        let milliseconds = format!("{}m", self.timeout.as_millis().min(99_999_999));
        metadata.insert("grpc-timeout", crate::protocol::http::headers::value(&milliseconds));
        let message = message.encode_to_vec();
        let reply = tokio::time::timeout_at(deadline, channel.call(method, &metadata, &message, self.max_receive_size));
        // The server may be gone without a word, as when its machine is switched off.
        reply.await.inspect_err(|_| channel.disconnect()).map_err(too_slow)?
    }
}

impl Channels {
    async fn choose(&self) -> Result<Arc<Channel>, String> {
        let (host, authority, all, turn) = match self {
            Self::One(channel) => return Ok(channel.clone()),
            Self::RoundRobin { host, authority, all, turn } => (host, authority, all, turn),
        };
        let look_up = || {
            let host = host.clone();
            let authority = authority.clone();
            let open = move |at: SocketAddr| {
                Arc::new(Channel::plain(Address::Tcp(at.ip().to_string(), at.port()), &authority))
            };
            async move { Ok(tokio::net::lookup_host(host).await.map_err(|error| error.to_string())?.map(open).collect()) }
        };
        let all = all.get(|_| true, look_up).await.ok_or("its host cannot be looked up")?;
        let first = turn.fetch_add(1, Relaxed) % all.len().max(1);
        for channel in all[first..].iter().chain(&all[..first]) {
            if channel.is_reachable().await {
                return Ok(channel.clone());
            }
        }
        Err("none of its addresses takes a connection".to_owned())
    }
}
