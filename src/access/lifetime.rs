//! When the store deletes a key. That is another matter than when the key expires.

use std::time::Duration;

use super::Session;
use crate::base::clock;
use crate::config::Config;

/// What an API says about the lifetime of its keys.
#[derive(Debug, Clone, Copy, Default)]
pub struct LifetimeSettings {
    pub seconds: i64,
    pub outlasts_expiry: bool,
}

impl Session {
    /// The longest that any of its APIs asks for. `None` is forever.
    pub fn lifetime(&self, apis: &[LifetimeSettings], config: &Config) -> Option<Duration> {
        let apis = if apis.is_empty() { &[LifetimeSettings::default()] } else { apis };
        let each: Option<Vec<i64>> = apis.iter().map(|api| self.lifetime_on(*api, config, clock::unix_now())).collect();
        each?.into_iter().max().map(|seconds| clock::seconds(seconds as f64))
    }

    fn lifetime_on(&self, api: LifetimeSettings, config: &Config, now: i64) -> Option<i64> {
        let given = |seconds: i64| (seconds > 0).then_some(seconds);
        if config.force_global_session_lifetime {
            return given(config.global_session_lifetime);
        }
        let until_expiry = given(self.expires).map(|expires| expires - now);
        match (self.post_expiry_action.as_str(), self.post_expiry_grace_period) {
            ("delete", _) => until_expiry.map(|left| left.max(1)),
            ("retain", ..=-1) => None,
            ("retain", grace @ 1..) => until_expiry.map(|left| left.saturating_add(grace).max(1)),
            _ => {
                let lifetime = given(self.session_lifetime).or(given(api.seconds))?;
                let outlasts_expiry = api.outlasts_expiry || config.session_lifetime_respects_key_expiration;
                if outlasts_expiry { until_expiry.map(|left| left.max(lifetime)) } else { Some(lifetime) }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_precedence_table() {
        for (forced, respects, api_seconds, expires, expected) in [
            (None, false, 0, 1000, None),
            (None, false, 100, 1000, Some(100)),
            (Some(500), true, 100, 1000, Some(500)),
            (Some(0), false, 100, 1000, None),
            (None, true, 100, 1000, Some(1000)),
            (None, true, 2000, 1000, Some(2000)),
            (None, true, 0, 1000, None),
            (None, true, 100, -1, None),
        ] {
            let config = Config {
                force_global_session_lifetime: forced.is_some(),
                global_session_lifetime: forced.unwrap_or(77),
                session_lifetime_respects_key_expiration: respects,
                ..Config::default()
            };
            let api = LifetimeSettings { seconds: api_seconds, outlasts_expiry: false };
            assert_eq!(Session { expires, ..Session::default() }.lifetime_on(api, &config, 0), expected);
        }
    }

    #[test]
    fn an_action_after_expiry_comes_before_the_apis_lifetime() {
        let lifetime = |action: &str, grace| {
            let session = Session {
                expires: 60,
                post_expiry_action: action.into(),
                post_expiry_grace_period: grace,
                ..Session::default()
            };
            session.lifetime_on(LifetimeSettings { seconds: 5, outlasts_expiry: false }, &Config::default(), 0)
        };
        assert_eq!(
            [lifetime("delete", 9), lifetime("retain", 9), lifetime("retain", -1), lifetime("retain", 0)],
            [Some(60), Some(69), None, Some(5)]
        );
    }
}
