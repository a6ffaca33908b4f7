//! Metrics and logs.

pub mod logs;
mod metrics;
mod tool_names;

pub use metrics::{ApiMetrics, Held, METRICS};
