//! Targets that a registry such as Consul or etcd names.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::{Scheme, Target};
use crate::base::clock;
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::{self, HttpClient, Polled};
use crate::refusal::Refusal;

const DEFAULT_TIMEOUT: f64 = 120.0;
/// Also without a cache, the registry is asked no more often than this.
const LEAST_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct DiscoverySettings {
    use_discovery_service: bool,
    query_endpoint: String,
    endpoint_returns_list: bool,
    use_nested_query: bool,
    parent_data_path: String,
    data_path: String,
    port_data_path: String,
    target_path: String,
    use_target_list: bool,
    cache_disabled: bool,
    cache_timeout: f64,
}

#[derive(Debug)]
pub struct Discovery {
    settings: DiscoverySettings,
    url: url::Url,
    /// For a host that the registry names without one.
    scheme: String,
    balances: bool,
    targets: Polled<Vec<Arc<Target>>>,
}

impl Discovery {
    pub fn compile(settings: &DiscoverySettings, target_url: &str, balances: bool) -> Result<Option<Self>, Invalid> {
        if !settings.use_discovery_service {
            return Ok(None);
        }
        let timeout =
            clock::seconds(if settings.cache_timeout > 0.0 { settings.cache_timeout } else { DEFAULT_TIMEOUT });
        Ok(Some(Self {
            settings: settings.clone(),
            url: outbound::url(&settings.query_endpoint).at("query_endpoint")?,
            scheme: target_url.split_once("://").map_or("http", |(scheme, _)| scheme).to_owned(),
            balances,
            targets: Polled::new("a service registry", if settings.cache_disabled { LEAST_TIMEOUT } else { timeout }),
        }))
    }

    pub async fn targets(self: &Arc<Self>, client: &HttpClient) -> Result<Arc<Vec<Arc<Target>>>, Refusal> {
        let fetch = || {
            let discovery = self.clone();
            let client = client.clone();
            async move { discovery.read(client.get_json(discovery.url.clone()).await?) }
        };
        self.targets.get(|_| true, fetch).await.ok_or(Refusal::NoTarget)
    }

    fn read(&self, answer: Value) -> Result<Vec<Arc<Target>>, String> {
        let settings = &self.settings;
        // etcd holds a service's JSON as a string.
        let inner = |entry: &Value| match document::find(entry, &settings.parent_data_path)
            .filter(|_| !settings.parent_data_path.is_empty())
        {
            Some(Value::String(nested)) if settings.use_nested_query => document::from_json(nested).unwrap_or_default(),
            found => found.unwrap_or(entry).clone(),
        };
        let items = |value: Value| if let Value::Array(items) = value { items } else { vec![value] };
        let entries: Vec<Value> = items(answer).iter().map(inner).flat_map(items).collect();

        let mut targets = Vec::new();
        for entry in &entries {
            let port = document::find(entry, &settings.port_data_path).filter(|_| !settings.port_data_path.is_empty());
            let port = port.map(|port| format!(":{}", document::as_text(port))).unwrap_or_default();
            for host in items(document::find(entry, &settings.data_path).cloned().unwrap_or_default())
                .iter()
                .filter_map(Value::as_str)
            {
                let scheme = if host.contains("://") { String::new() } else { format!("{}://", self.scheme) };
                let target =
                    Target::parse(&format!("{scheme}{}{port}{}", host.trim_end_matches('/'), settings.target_path))?;
                targets.extend((target.scheme != Scheme::Loop).then(|| Arc::new(target)));
            }
        }
        let is_list = self.balances && (settings.use_target_list || settings.endpoint_returns_list);
        targets.truncate(if is_list { usize::MAX } else { 1 });
        if targets.is_empty() { Err(format!("it names no host at {:?}", settings.data_path)) } else { Ok(targets) }
    }
}
