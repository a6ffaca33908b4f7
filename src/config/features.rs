//! The sections of the configuration that each switch on one feature.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Seconds, Secret};
use crate::base::network::Network;

macro_rules! sections {
    ($($name:ident { $($(#[$meta:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Debug, Clone, Default, Deserialize, Serialize)]
        #[serde(default)]
        pub struct $name {
            $($(#[$meta])* pub $field: $type,)*
        }
    )*};
}

sections! {
    Security {
        private_certificate_encoding_secret: Secret,
        /// By upstream host, as in a definition.
        pinned_public_keys: BTreeMap<String, String>,
        certificates: SecurityCertificates,
    }

    SecurityCertificates { upstream: BTreeMap<String, String> }
    Coprocess {
        enable_coprocess: bool,
        coprocess_grpc_server: String,
        grpc_recv_max_size: usize,
        grpc_send_max_size: usize,
        grpc_authority: String,
        grpc_round_robin_load_balancing: bool,
        grpc_timeout: Seconds<5>,
    }
    KeyValueStores { file: SecretFiles }
    SecretFiles { base_path: PathBuf }

    Jwks { cache: JwksCache }

    JwksCache { timeout: Seconds<240> }

    HealthCheck { enable_health_checks: bool, health_check_value_timeouts: Seconds<60> }

    UptimeTests { disable: bool, config: UptimeSchedule }

    UptimeSchedule { time_wait: Seconds<10>, failure_trigger_sample_size: u32 }

    Monitor {
        enable_trigger_monitors: bool,
        /// A webhook's settings.
        configuration: Map<String, Value>,
        global_trigger_limit: f64,
        monitor_user_keys: bool,
        monitor_org_keys: bool,
    }

    Analytics { enable_detailed_recording: bool, ignored_ips: Vec<Network>, storage_expiration_time: Seconds<60> }

    Stdio { max_processes: usize, max_processes_per_caller: usize, idle_timeout: Seconds<600> }
    AuditLog { path: PathBuf, include_arguments: bool }
}

impl Coprocess {
    pub fn has_server(&self) -> bool {
        self.enable_coprocess && !self.coprocess_grpc_server.is_empty()
    }
}
