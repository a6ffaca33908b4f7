//! The wall clock and the monotonic one, and lengths of time as documents state them.

use std::num::NonZeroU64;
use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// Longer than anything lasts, and short enough to add to any instant.
pub const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// An [`Instant`] in half the room, for what is kept for each key. It counts nanoseconds from the first of its kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(NonZeroU64);

impl Moment {
    pub fn now() -> Self {
        Instant::now().into()
    }
}

impl From<Instant> for Moment {
    fn from(instant: Instant) -> Self {
        static FIRST: LazyLock<Instant> = LazyLock::new(Instant::now);
        Self(NonZeroU64::MIN) + instant.saturating_duration_since(*FIRST)
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

/// Zero where the other is later, as with an [`Instant`].
impl Sub for Moment {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.get().saturating_sub(earlier.0.get()))
    }
}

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
