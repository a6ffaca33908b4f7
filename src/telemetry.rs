//! Metrics and logs.

mod backlog;
pub mod logs;
mod metrics;
mod tool_names;
#[path = "telemetry/traffic_stats.rs"]
mod vitals;

pub use backlog::Backlog;
pub use metrics::{ApiMetrics, Held, METRICS};
pub use vitals::Vitals;
