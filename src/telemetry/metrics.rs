//! Every Prometheus metric. No label takes its value from what a caller sends.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};
use tracing_appender::non_blocking::ErrorCounter;

use super::tool_names::ToolNames;

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const SECONDS: [f64; 12] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    request_duration: HistogramVec,
    list_items: IntCounterVec,
    tool_calls: IntCounterVec,
    open_streams: IntGaugeVec,
    upstream_first_byte: HistogramVec,
    upstream_connections: IntCounterVec,
    upstream_errors: IntCounterVec,
    store_operations: IntCounterVec,
    store_duration: HistogramVec,
    reloads: IntCounterVec,
    dropped: IntCounterVec,
    dropped_logs: OnceLock<ErrorCounter>,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
    pub cache_stale_hits: IntCounter,
    pub cached_sessions: IntGauge,
    pub store_up: IntGauge,
    pub store_impaired: IntGauge,
    pub apis: IntGauge,
    pub load_errors: IntGauge,
    pub connections: IntGauge,
    pub refused_connections: IntCounter,
    pub failed_upgrades: IntCounter,
    pub panics: IntCounter,
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("names and labels are constants");
    registry.register(Box::new(metric.clone())).expect("each name is registered once");
    metric
}

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();
        let counters = |name, help, labels| register(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let counter = |name, help| register(&registry, IntCounter::new(name, help));
        let gauges = |name, help, labels| register(&registry, IntGaugeVec::new(Opts::new(name, help), labels));
        let gauge = |name, help| register(&registry, IntGauge::new(name, help));
        let timings = |name, help, labels| {
            register(&registry, HistogramVec::new(HistogramOpts::new(name, help).buckets(SECONDS.into()), labels))
        };

        #[cfg(target_os = "linux")]
        let _ = registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()));
        let build = gauges("sluice_build_info", "Always 1.", &["version"]);
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let lookups = counters("sluice_session_cache_lookups_total", "Lookups in the session cache.", &["result"]);

        Self {
            requests: counters("sluice_requests_total", "Requests answered.", &["api", "status", "cause"]),
            request_duration: timings(
                "sluice_request_duration_seconds",
                "Time to the response's end; for a stream, to its start.",
                &["api"],
            ),
            list_items: counters("sluice_mcp_list_items_total", "Items of filtered MCP lists.", &["api", "outcome"]),
            tool_calls: counters("sluice_mcp_tool_calls_total", "Calls of MCP tools.", &["api", "tool", "outcome"]),
            open_streams: gauges("sluice_open_streams", "Open event streams, WebSockets and gRPC calls.", &["api"]),
            upstream_first_byte: timings(
                "sluice_upstream_first_byte_seconds",
                "Time from admission to the upstream's header.",
                &["api"],
            ),
            upstream_connections: counters(
                "sluice_upstream_connections_total",
                "New connections to upstreams.",
                &["api"],
            ),
            upstream_errors: counters(
                "sluice_upstream_errors_total",
                "Failed exchanges with upstreams.",
                &["api", "kind"],
            ),
            store_operations: counters(
                "sluice_store_operations_total",
                "Operations on the store.",
                &["operation", "result"],
            ),
            store_duration: timings("sluice_store_duration_seconds", "Time that the store took.", &["operation"]),
            reloads: counters("sluice_reloads_total", "Reloads of definitions and policies.", &["result"]),
            dropped: counters("sluice_dropped_total", "Records lost to a full queue or a failed delivery.", &["queue"]),
            dropped_logs: OnceLock::new(),
            cache_hits: lookups.with_label_values(&["hit"]),
            cache_misses: lookups.with_label_values(&["miss"]),
            cache_stale_hits: lookups.with_label_values(&["stale"]),
            cached_sessions: gauge("sluice_session_cache_entries", "Sessions in the cache."),
            store_up: gauge("sluice_store_up", "1 while the store answers."),
            store_impaired: gauge(
                "sluice_store_impaired",
                "1 while the store refuses writes or notices, or lacks a shard.",
            ),
            apis: gauge("sluice_apis", "APIs being served."),
            load_errors: gauge("sluice_load_errors", "Files that the last reload could not use."),
            connections: gauge("sluice_open_connections", "Open connections from clients."),
            refused_connections: counter("sluice_refused_connections_total", "Connections over max_connections."),
            failed_upgrades: counter("sluice_failed_upgrades_total", "Upgrades whose new process did not come up."),
            panics: counter("sluice_panics_total", "Faults in Sluice itself, each of which cost one request."),
            registry,
        }
    }

    pub fn render(&self) -> String {
        if let Some(logs) = self.dropped_logs.get() {
            let counted = self.dropped("log");
            counted.inc_by((logs.dropped_lines() as u64).saturating_sub(counted.get()));
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    pub(super) fn watch_dropped_logs(&self, logs: ErrorCounter) {
        let _ = self.dropped_logs.set(logs);
    }

    pub fn dropped(&self, queue: &'static str) -> IntCounter {
        self.dropped.with_label_values(&[queue])
    }

    pub fn store_operation(&self, operation: &'static str, succeeded: bool, took: Duration) {
        self.store_operations.with_label_values(&[operation, if succeeded { "ok" } else { "error" }]).inc();
        self.store_duration.with_label_values(&[operation]).observe(took.as_secs_f64());
    }

    pub fn reloaded(&self, errors: usize) {
        self.reloads.with_label_values(&[if errors == 0 { "ok" } else { "error" }]).inc();
        self.load_errors.set(errors as i64);
    }
}

/// One API's metrics, looked up when it loads so that its requests need not.
#[derive(Debug)]
pub struct ApiMetrics {
    api: String,
    served: IntCounter,
    duration: Histogram,
    open_streams: IntGauge,
    pub upstream_first_byte: Histogram,
    pub upstream_connections: IntCounter,
    pub tools: ToolNames,
}

impl ApiMetrics {
    pub fn new(api: &str) -> Self {
        Self {
            api: api.to_owned(),
            served: METRICS.requests.with_label_values(&[api, "200", "none"]),
            duration: METRICS.request_duration.with_label_values(&[api]),
            open_streams: METRICS.open_streams.with_label_values(&[api]),
            upstream_first_byte: METRICS.upstream_first_byte.with_label_values(&[api]),
            upstream_connections: METRICS.upstream_connections.with_label_values(&[api]),
            tools: ToolNames::new(api, METRICS.tool_calls.clone()),
        }
    }

    pub fn answered(&self, status: u16, cause: Option<&'static str>, took: Duration) {
        match (status, cause) {
            (200, None) => self.served.inc(),
            _ => {
                let labels =
                    [&self.api, itoa::Buffer::new().format(status), cause.unwrap_or("none")].map(str::to_owned);
                METRICS.requests.with_label_values(&labels).inc();
            }
        }
        self.duration.observe(took.as_secs_f64());
    }

    pub fn listed(&self, kept: u64, hidden: u64) {
        if kept + hidden > 0 {
            METRICS.list_items.with_label_values(&[&self.api, "kept"]).inc_by(kept);
            METRICS.list_items.with_label_values(&[&self.api, "hidden"]).inc_by(hidden);
        }
    }

    pub fn upstream_failed(&self, kind: &'static str) {
        METRICS.upstream_errors.with_label_values(&[&self.api, kind]).inc();
    }

    pub fn open_stream(&self) -> GaugeGuard {
        GaugeGuard::new(&self.open_streams)
    }
}

/// Keeps a gauge one higher for as long as it lives.
pub struct GaugeGuard(IntGauge);

impl GaugeGuard {
    pub fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}
