//! The extension's `info`, `server`, `upstream` and `errorOverrides` sections.

use serde_json::{Value, json};

use super::VERSION;
use super::translator::{Node, Writer};
use crate::base::tls::{TLS_1_2, TLS_1_3};

/// The most that one target's weight counts for.
const MAX_WEIGHT: usize = 1000;
/// A target is listed as often as its weight says. This bounds the text of that list.
const MAX_TARGET_LIST_SIZE: usize = 4 << 20;

pub fn info(info: &Node<'_>, out: &mut Writer) {
    out.copy(info, "", &[("id", "api_id"), ("orgId", "org_id"), ("name", "name"), ("expiration", "expiration")]);
    out.copy(info, "", &[("state.active", "active"), ("state.internal", "internal")]);
    if let Some(versioning) = info.enabled("versioning") {
        out.copy(&versioning, "definition", &[("enabled", "enabled"), ("name", "name"), ("default", "default")]);
        out.copy(&versioning, "definition", &[("location", "location"), ("key", "key")]);
        out.copy(&versioning, "definition", &[("stripVersioningData", "strip_versioning_data")]);
        out.copy(&versioning, "definition", &[("urlVersioningPattern", "url_versioning_pattern")]);
        out.copy(&versioning, "definition", &[("fallbackToDefault", "fallback_to_default")]);
        out.set("definition.versions", versioning.get("versions").pairs("name", "id"), &versioning.get("versions"));
    }
}

pub fn server(server: &Node<'_>, out: &mut Writer) {
    out.copy(server, "proxy", &[("listenPath.value", "listen_path"), ("listenPath.strip", "strip_listen_path")]);
    out.copy(server, "", &[("protocol", "protocol"), ("port", "listen_port")]);
    out.copy(server, "", &[("batchProcessing.enabled", "enable_batch_request_support")]);
    out.copy(server, "", &[("detailedActivityLogs.enabled", "enable_detailed_recording")]);
    if let Some(domain) = server.enabled("customDomain") {
        out.copy(&domain, "", &[("name", "domain"), ("certificates", "certificates")]);
    }
    if let Some(certificates) = server.enabled("clientCertificates") {
        out.copy(&certificates, "", &[("enabled", "use_mutual_tls_auth"), ("allowlist", "client_certificates")]);
    }
    if let Some(addresses) = server.enabled("ipAccessControl") {
        out.copy(&addresses, "", &[("allow", "allowed_ips"), ("block", "blacklisted_ips")]);
    }
    for handler in server.get("eventHandlers").items().into_iter().filter_map(Node::if_enabled) {
        event_handler(&handler, out);
    }
}

fn event_handler(handler: &Node<'_>, out: &mut Writer) {
    let name = match handler.get("type").text().as_str() {
        "webhook" => "eh_web_hook_handler",
        "log" => "eh_log_handler",
        "custom" => "eh_dynamic_handler",
        _ => return handler.get("type").fail("expected webhook, log or custom"),
    };
    let trigger = handler.get("trigger").text();
    if trigger.is_empty() || !trigger.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return handler.get("trigger").fail("expected the name of an event");
    }
    let meta = out.push(&format!("event_handlers.events.{trigger}"), json!({ "handler_name": name }), handler)
        + ".handler_meta";
    out.copy(handler, &meta, &[("id", "id"), ("name", "name"), ("functionName", "name"), ("path", "path")]);
    out.copy(
        handler,
        &meta,
        &[("url", "target_path"), ("method", "method"), ("bodyTemplate", "template_path"), ("logPrefix", "prefix")],
    );
    out.set(&format!("{meta}.header_map"), handler.get("headers").pairs("name", "value"), &handler.get("headers"));
    out.set(&format!("{meta}.event_timeout"), handler.get("cooldownPeriod").seconds(), handler);
}

pub fn upstream(upstream: &Node<'_>, out: &mut Writer) {
    out.copy(upstream, "proxy", &[("url", "target_url"), ("preserveHostHeader.enabled", "preserve_host_header")]);
    out.copy(upstream, "proxy", &[("preserveTrailingSlash.enabled", "disable_strip_slash")]);
    if let Some(limit) = upstream.enabled("rateLimit") {
        out.copy(&limit, "global_rate_limit", &[("rate", "rate")]);
        out.set("global_rate_limit.per", limit.get("per").seconds(), &limit);
    }
    if let Some(timeout) = upstream.enabled("enforceTimeout") {
        out.copy(&timeout, VERSION, &[("duration", "global_enforce_timeout")]);
    }
    if let Some(balancing) = upstream.enabled("loadBalancing") {
        out.set("proxy.target_list", weighted(&balancing.get("targets")), &balancing);
        out.copy(
            &balancing,
            "proxy",
            &[("enabled", "enable_load_balancing"), ("skipUnavailableHosts", "check_host_against_uptime_tests")],
        );
    }
    if let Some(discovery) = upstream.enabled("serviceDiscovery") {
        service_discovery(&discovery, out);
    }
    if let Some(uptime) = upstream.enabled("uptimeTests") {
        for test in uptime.get("tests").items() {
            let check = out.push("uptime_tests.check_list", json!({}), &test);
            out.copy(&test, &check, &[("url", "url"), ("method", "method"), ("headers", "headers"), ("body", "body")]);
            let nanoseconds = test.get("timeout").seconds().as_f64().map(|seconds| (seconds * 1e9) as i64);
            out.set(&format!("{check}.timeout"), nanoseconds, &test);
        }
        out.set("uptime_tests.config.recheck_wait", uptime.get("hostDownRetestPeriod").seconds(), &uptime);
    }
    if let Some(authentication) = upstream.enabled("authentication") {
        upstream_credential(&authentication, out);
    }
    transport(upstream, out);
}

fn upstream_credential(settings: &Node<'_>, out: &mut Writer) {
    const USER: [(&str, &str); 2] = [("username", "username"), ("password", "password")];
    const HEADER: [(&str, &str); 2] = [("header.enabled", "header.enabled"), ("header.name", "header.name")];
    const CLIENT: [(&str, &str); 4] =
        [("clientId", "client_id"), ("clientSecret", "client_secret"), ("tokenUrl", "token_url"), ("scopes", "scopes")];
    out.set("upstream_auth.enabled", true, settings);
    if let Some(basic) = settings.enabled("basicAuth") {
        out.copy(&basic, "upstream_auth.basic_auth", &[&[("enabled", "enabled")], &USER[..], &HEADER].concat());
    }
    if let Some(oauth) = settings.enabled("oauth") {
        out.copy(
            &oauth,
            "upstream_auth.oauth",
            &[("enabled", "enabled"), ("allowedAuthorizeTypes", "allowed_authorize_types")],
        );
        out.copy(
            &oauth.get("clientCredentials"),
            "upstream_auth.oauth.client_credentials",
            &[&CLIENT[..], &HEADER].concat(),
        );
        out.copy(&oauth.get("password"), "upstream_auth.oauth.password", &[&CLIENT[..], &HEADER, &USER].concat());
    }
}

fn weighted(targets: &Node<'_>) -> Vec<String> {
    let mut list = Vec::new();
    let mut size = 0;
    for target in targets.items() {
        let url = target.get("url").text();
        let weight = target.get("weight").read::<usize>().min(MAX_WEIGHT);
        size += weight * url.len().max(16);
        if size > MAX_TARGET_LIST_SIZE {
            targets.fail(format!(
                "expected URLs that, times their weights, take at most {} MiB",
                MAX_TARGET_LIST_SIZE >> 20
            ));
            break;
        }
        list.extend(std::iter::repeat_n(url, weight));
    }
    list
}

fn service_discovery(discovery: &Node<'_>, out: &mut Writer) {
    let section = "proxy.service_discovery";
    out.copy(discovery, section, &[("enabled", "use_discovery_service"), ("queryEndpoint", "query_endpoint")]);
    out.copy(
        discovery,
        section,
        &[("dataPath", "data_path"), ("portDataPath", "port_data_path"), ("targetPath", "target_path")],
    );
    out.copy(discovery, section, &[("useNestedQuery", "use_nested_query"), ("parentDataPath", "parent_data_path")]);
    out.copy(
        discovery,
        section,
        &[("useTargetList", "use_target_list"), ("endpointReturnsList", "endpoint_returns_list")],
    );
    out.copy(discovery, section, &[("cacheTimeout", "cache_timeout"), ("cache.timeout", "cache_timeout")]);
    let cache = discovery.get("cache");
    out.set(&format!("{section}.cache_disabled"), !cache.is_absent() && !cache.get("enabled").flag(), &cache);
}

fn transport(upstream: &Node<'_>, out: &mut Writer) {
    let tls = upstream.get("tlsTransport");
    out.copy(&tls, "proxy.transport", &[("insecureSkipVerify", "ssl_insecure_skip_verify")]);
    let least = match tls.get("minVersion").text().as_str() {
        "" => None,
        "1.0" | "1.1" | "1.2" => Some(TLS_1_2),
        _ => Some(TLS_1_3),
    };
    out.set("proxy.transport.ssl_min_version", least, &tls.get("minVersion"));
    if let Some(proxy) = upstream.enabled("proxy") {
        out.copy(&proxy, "proxy.transport", &[("url", "proxy_url")]);
    }
    if let Some(mutual) = upstream.enabled("mutualTLS") {
        out.set(
            "upstream_certificates",
            mutual.get("domainToCertificateMapping").pairs("domain", "certificate"),
            &mutual,
        );
    }
    if let Some(pinning) = upstream.enabled("certificatePinning") {
        let pin = |pin: &Node<'_>| (pin.get("domain").text(), pin.get("publicKeys").read::<Vec<String>>().join(","));
        out.set(
            "pinned_public_keys",
            pinning.get("domainToPublicKeysMapping").items().iter().map(pin).collect::<Value>(),
            &pinning,
        );
    }
}

pub fn error_overrides(extension: &Node<'_>, out: &mut Writer) {
    let Some(section) = extension.enabled("errorOverrides") else { return };
    let fields = [
        ("match.flag", "match.flag"),
        ("match.messagePattern", "match.message_pattern"),
        ("match.bodyField", "match.body_field"),
        ("match.bodyValue", "match.body_value"),
        ("response.statusCode", "response.status_code"),
        ("response.body", "response.body"),
        ("response.message", "response.message"),
        ("response.template", "response.template"),
        ("response.headers", "response.headers"),
    ];
    for (statuses, rules) in section.get("value").members() {
        for rule in rules.items() {
            let entry = out.push(&format!("error_overrides.{}", statuses.replace(['.', '['], "_")), json!({}), &rule);
            out.copy(&rule, &entry, &fields);
        }
    }
}
