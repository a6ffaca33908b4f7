//! One API's recent traffic on this node, as Tyk's `/tyk/health` reports it.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::base::clock;
use crate::config::Config;

const MAX_WINDOW: u64 = 3600;

#[derive(Debug)]
pub struct TrafficStats {
    window: i64,
    seconds: Mutex<VecDeque<Second>>,
}

#[derive(Debug, Default)]
struct Second {
    at: i64,
    requests: f64,
    throttled: f64,
    over_quota: f64,
    key_failures: f64,
    served: f64,
    milliseconds: f64,
}

impl TrafficStats {
    pub fn new(config: &Config) -> Option<Self> {
        let window = config.health_check.health_check_value_timeouts.get().as_secs().clamp(1, MAX_WINDOW) as i64;
        config.health_check.enable_health_checks.then(|| Self { window, seconds: Mutex::default() })
    }

    pub fn record(&self, cause: Option<&str>, took: Duration) {
        let mut seconds = self.seconds.lock();
        let now = clock::unix_now();
        if seconds.front().is_none_or(|latest| latest.at != now) {
            seconds.push_front(Second { at: now, ..Second::default() });
            seconds.truncate(self.window as usize);
        }
        let second = &mut seconds[0];
        second.requests += 1.0;
        match cause {
            None => {
                (second.served, second.milliseconds) =
                    (second.served + 1.0, second.milliseconds + took.as_secs_f64() * 1000.0)
            }
            Some("rate" | "api_rate" | "org_rate") => second.throttled += 1.0,
            Some("quota" | "org_quota") => second.over_quota += 1.0,
            Some("unknown_key" | "unusable_key" | "credential" | "key_expired" | "key_inactive") => {
                second.key_failures += 1.0
            }
            Some(_) => {}
        }
    }

    pub fn report(&self) -> Value {
        let seconds = self.seconds.lock();
        let since = clock::unix_now() - self.window;
        let total = |part: fn(&Second) -> f64| {
            seconds.iter().filter(|second| second.at > since).map(part).fold(0.0, |sum, count| sum + count)
        };
        let pace = |part| total(part) / self.window as f64;
        json!({
            "throttle_reqests_per_second": pace(|second| second.throttled),
            "quota_violations_per_second": pace(|second| second.over_quota),
            "key_failures_per_second": pace(|second| second.key_failures),
            "average_upstream_latency": total(|second| second.milliseconds) / total(|second| second.served).max(1.0),
            "average_requests_per_second": pace(|second| second.requests),
        })
    }
}
