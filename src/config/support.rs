//! The settings of Tyk's that Sluice lacks: those that it must refuse, and those that it need not mention.

use serde::{Deserialize, Serialize};

/// Settings that protect traffic or change where definitions come from, and that Sluice lacks.
pub const GUARDS: &[&str] = &[
    "use_db_app_configs",
    "slave_options.use_rpc",
    "auth_override.force_auth_provider",
    "auth_override.force_session_provider",
    "security.control_api_use_mutual_tls",
    "security.certificates.apis",
    "security.certificates.control_api",
];

/// Settings that tune Tyk's internals, and have nothing to tune here.
pub const HARMLESS: &[&str] = &[
    "analytics_config.type",
    "analytics_config.csv_dir",
    "analytics_config.purge_delay",
    "analytics_config.pool_size",
    "analytics_config.records_buffer_size",
    "uptime_tests.config.checker_pool_size",
    "dns_cache.check_interval",
    "dns_cache.multiple_ips_handle_strategy",
    "dns_cache.enabled",
    "optimisation_max_idle",
    "optimisation_max_active",
    "optimisations_use_async_session_write",
    "db_app_conf_options",
    "allow_explicit_policy_id",
    "enable_custom_domains",
    "enable_non_transactional_rate_limiter",
    "enable_fixed_window_rate_limiter",
    "drl_notification_frequency",
    "drl_threshold",
    "cached_session_eviction",
    "flush_interval",
    "span_processor_type",
    "hide_generator_header",
    "disable_dashboard_zeroconf",
    "disable_ports_whitelist",
    "max_idle_connections",
    "coprocess_options.python_path_prefix",
    "coprocess_options.python_version",
];

/// A section that Sluice reads nothing from, so that each of its settings is judged by itself.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
pub struct Unsupported {}
