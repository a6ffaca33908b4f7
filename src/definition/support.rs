//! What becomes of a setting that Sluice does not read. One that is on neither list gets a warning.

/// Serving without one of these would let through, or let out, what it keeps back.
pub const CLASSIC_GUARDS: &[&str] = &[
    "use_oauth2",
    "use_openid",
    "use_basic_auth",
    "use_mutual_tls_auth",
    "enable_jwt",
    "enable_signature_checking",
    "use_certificate",
    "validate_signature",
    "pinned_public_keys",
    "allowed_ips",
    "blacklisted_ips",
    "definition",
    "extended_paths.internal",
    "mock_response",
    "size_limits",
    "global_size_limit",
    "validate_json",
    "validate_request",
    "url_rewrites",
    "virtual",
    "transform_response",
    "transform_jq_response",
    "transform_response_headers",
    "transform_headers",
    "global_headers_remove",
    "global_response_headers_remove",
    "override_target",
    "graphql",
    "custom_middleware",
    "external_oauth",
    "use_go_plugin_auth",
    "enable_coprocess_auth",
    "custom_plugin_auth_enabled",
    "custom_middleware_bundle",
    "go_plugin",
    "persist_graphql",
    "auth_provider",
    "session_provider",
    "enable_proxy_protocol",
];

/// Notes for people and for other parts of Tyk.
pub const CLASSIC_HARMLESS: &[&str] = &[
    "id",
    "slug",
    "name",
    "tags",
    "json_rpc_version",
    "do_not_track",
    "config_data",
    "security_requirement_scopes",
    "security_requirements",
    "expire_analytics_after",
];

/// Below these parts of the OAS extension, whatever Sluice does not know is taken for a guard.
pub const OAS_GUARDED_SECTIONS: &[&str] = &["server.authentication", "middleware"];

pub const OAS_HARMLESS: &[&str] = &["info.dbId", "server.gatewayTags"];

/// The exceptions within those sections: middleware whose absence lets nothing through.
pub const OAS_NOT_GUARDS: &[&str] =
    &["cache", "circuitBreaker", "enforceTimeout", "trackEndpoint", "doNotTrackEndpoint", "plugins"];
