//! Wall-clock time, and lengths of time as documents state them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Longer than anything lasts, and short enough to add to any instant.
pub const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub fn unix_now() -> i64 {
    since_epoch().as_secs() as i64
}

pub fn rfc_3339_now() -> String {
    jiff::Timestamp::now().to_string()
}

/// A number of seconds, kept between nothing and a century.
pub fn seconds(count: f64) -> Duration {
    Duration::try_from_secs_f64(count.clamp(0.0, CENTURY.as_secs_f64())).unwrap_or_default()
}

/// Whole seconds, rounded up.
pub fn whole_seconds(duration: Duration) -> u64 {
    duration.as_secs() + u64::from(duration.subsec_nanos() > 0)
}

/// Reads a length of time as Go writes it, such as `1m30s`.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let parsed = if text.is_empty() { Ok(jiff::SignedDuration::ZERO) } else { text.parse() };
    let duration = parsed.ok().and_then(|duration| Duration::try_from(duration).ok());
    duration.map(|duration| duration.min(CENTURY)).ok_or("expected a duration such as \"1m30s\"")
}
