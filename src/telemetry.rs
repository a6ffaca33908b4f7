//! Metrics and logs.

mod backlog;
pub mod logs;
mod metrics;
mod tool_names;
pub mod traces;
mod traffic_stats;

pub use backlog::Backlog;
pub use metrics::{ApiMetrics, GaugeGuard, METRICS};
pub use traffic_stats::TrafficStats;
