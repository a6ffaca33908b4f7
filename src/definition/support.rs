//! What becomes of a setting that Sluice does not read. One that is on neither list gets a warning.

/// Serving without one of these would let through, or let out, what it keeps back.
pub const CLASSIC_GUARDS: &[&str] = &[
    "external_oauth",
    "use_go_plugin_auth",
    "go_plugin",
    "persist_graphql",
    "auth_provider",
    "session_provider",
    "enable_proxy_protocol",
];

/// Notes for people and for other parts of Tyk, and switches that the settings beside them make needless.
pub const CLASSIC_HARMLESS: &[&str] = &[
    "id",
    "slug",
    "name",
    "tags",
    "json_rpc_version",
    "security_requirement_scopes",
    "security_requirements",
    "enable_ip_whitelisting",
    "enable_ip_blacklisting",
    "graphql.version",
    "graphql.supergraph",
    "driver",
    "graphql.last_schema_update",
    "CORS.debug",
    "base_id",
    "uptime_tests.config",
];

/// Below these parts of the OAS extension, whatever Sluice does not know is taken for a guard.
pub const OAS_GUARDED_SECTIONS: &[&str] = &["server.authentication", "middleware"];

pub const OAS_HARMLESS: &[&str] = &["info.dbId", "server.gatewayTags"];

/// The exceptions within those sections: middleware whose absence lets nothing through.
pub const OAS_NOT_GUARDS: &[&str] =
    &["cache", "circuitBreaker", "enforceTimeout", "trackEndpoint", "doNotTrackEndpoint", "plugins"];
