//! The extension's `server.authentication`, with the security schemes of the OAS document that it refers to.

use serde_json::{Value, json};

use super::middleware::HOOK_FIELDS;
use super::translator::{Node, Writer};
use crate::base::document::Invalid;
use crate::base::document::spelling::{self, Nearest};

const METADATA: &str = "protectedResourceMetadata";

pub fn authentication(root: &Node<'_>, settings: &Node<'_>, out: &mut Writer) {
    let is_on = settings.get("enabled").flag();
    out.set("use_keyless", !is_on, &settings.get("enabled"));
    if let Some(lifetime) = settings.enabled("customKeyLifetime") {
        out.set("session_lifetime", lifetime.get("value").seconds(), &lifetime);
        out.copy(&lifetime, "", &[("respectValidity", "session_lifetime_respects_key_expiration")]);
    }
    out.copy(
        settings,
        "",
        &[("stripAuthorizationData", "strip_auth_data"), ("baseIdentityProvider", "base_identity_provided_by")],
    );
    if let Some(metadata) = settings.enabled(METADATA) {
        resource_metadata(&metadata, metadata.get("scopesSupported").read(), out);
    }
    let publishers = publishers(root, settings, out);
    if settings.get("enabled").is_absent() && document_asks_for_credentials(root) {
        settings.warn("the API is open to all, although the document has `security`; say so with \"enabled\": false");
    }
    if !is_on {
        settings.take();
        return;
    }
    schemes(root, settings, &publishers, out);
    if let Some(hmac) = settings.enabled("hmac") {
        out.copy(
            &hmac,
            "",
            &[("enabled", "enable_signature_checking"), ("allowedAlgorithms", "hmac_allowed_algorithms")],
        );
        out.copy(&hmac, "", &[("allowedClockSkew", "hmac_allowed_clock_skew")]);
        sources(&hmac, "hmac", out);
    }
    if let Some(oidc) = settings.enabled("oidc") {
        out.copy(
            &oidc,
            "",
            &[("enabled", "use_openid"), ("segregateByClientId", "openid_options.segregate_by_client")],
        );
        for provider in oidc.get("providers").items() {
            let client_ids = provider.get("clientToPolicyMapping").pairs("clientId", "policyId");
            let entry = out.push("openid_options.providers", json!({ "client_ids": client_ids }), &provider);
            out.copy(&provider, &entry, &[("issuer", "issuer")]);
        }
        scopes(&oidc.get("scopes"), "scopes.oidc", out);
        sources(&oidc, "oidc", out);
    }
    if let Some(custom) = settings.enabled("custom") {
        hook(&custom, out);
    }
    if let Some(certificates) = settings.enabled("certificateAuth") {
        out.copy(
            &certificates,
            "",
            &[("enabled", "use_standard_auth"), ("enabled", "auth_configs.authToken.use_certificate")],
        );
    }
}

fn hook(custom: &Node<'_>, out: &mut Writer) {
    out.copy(custom, "", &[("enabled", "custom_plugin_auth_enabled")]);
    sources(custom, "coprocess", out);
    out.set("custom_middleware.auth_check", json!({}), custom);
    let Some(plugin) = custom.enabled("config") else { return };
    out.copy(&plugin, "custom_middleware.auth_check", &HOOK_FIELDS);
    if let Some(extractor) = plugin.enabled("idExtractor") {
        out.copy(&extractor, "custom_middleware.id_extractor", &[("source", "extract_from"), ("with", "extract_with")]);
        let details = [
            ("headerName", "header_name"),
            ("formParamName", "param_name"),
            ("regexp", "regex_expression"),
            ("regexpMatchIndex", "regex_match_index"),
            ("xPathExp", "xpath_expression"),
        ];
        out.copy(&extractor.get("config"), "custom_middleware.id_extractor.extractor_config", &details);
    }
}

fn resource_metadata(metadata: &Node<'_>, scopes: Vec<String>, out: &mut Writer) {
    let section = "protected_resource_metadata";
    out.copy(
        metadata,
        section,
        &[("enabled", "enabled"), ("wellKnownPath", "well_known_path"), ("resource", "resource")],
    );
    out.copy(metadata, section, &[("authorizationServers", "authorization_servers")]);
    out.set(&format!("{section}.scopes_supported"), scopes, metadata);
}

/// The OAuth schemes that stand for an outside issuer. They publish metadata, and leave the tokens to another scheme.
fn publishers<'a>(root: &Node<'_>, settings: &Node<'a>, out: &mut Writer) -> Vec<&'a str> {
    let mut schemes = settings.get("securitySchemes").members();
    schemes.retain(|(_, scheme)| !scheme.get(METADATA).is_absent());
    for (name, scheme) in schemes.iter().filter_map(|(name, scheme)| Some((name, scheme.clone().if_enabled()?))) {
        for source in ["header", "query", "cookie"] {
            _ = scheme.get(source).take();
        }
        let Some(metadata) = scheme.enabled(METADATA) else { continue };
        let flows = root.get("components.securitySchemes").member(name).get("flows").members();
        let mut scopes: Vec<_> = flows
            .iter()
            .flat_map(|(_, flow)| flow.get("scopes").members())
            .map(|(scope, _)| scope.to_owned())
            .collect();
        if metadata.get("autoDeriveScopes").read::<Option<bool>>() != Some(false) {
            scopes.extend(
                root.get("security")
                    .items()
                    .iter()
                    .flat_map(|requirement| requirement.member(name).read::<Vec<String>>()),
            );
        }
        scopes.sort();
        scopes.dedup();
        resource_metadata(&metadata, scopes, out);
    }
    schemes.into_iter().map(|(name, _)| name).collect()
}

/// In Tyk's usual mode only the first requirement counts. In its compliant mode, a caller must meet any one.
fn schemes(root: &Node<'_>, settings: &Node<'_>, publishers: &[&str], out: &mut Writer) {
    let is_compliant = settings.get("securityProcessingMode").text() == "compliant";
    let names = |requirement: &Node<'_>| requirement.members().into_iter().map(|(name, _)| name.to_owned()).collect();
    let mut requirements: Vec<Vec<String>> = root.get("security").items().iter().map(names).collect();
    requirements.extend(settings.get("security").read::<Vec<Vec<String>>>());
    requirements.retain_mut(|names| {
        names.retain(|name| !publishers.contains(&name.as_str()));
        !names.is_empty()
    });
    requirements.truncate(if is_compliant { usize::MAX } else { 1 });

    check_required(root, settings, &requirements);
    let mut methods = Vec::<(&str, &str)>::new();
    for (name, scheme) in
        settings.get("securitySchemes").members().into_iter().filter(|(name, _)| !publishers.contains(name))
    {
        let declared = root.get("components.securitySchemes").member(name);
        match scheme.if_enabled() {
            Some(scheme) if requirements.iter().flatten().any(|required| required == name) => {
                let Some(method) = security_scheme(name, &declared, &scheme, out) else { continue };
                if methods.iter().any(|(_, earlier)| *earlier == method) {
                    scheme.fail("expected only one security scheme of each kind");
                }
                methods.push((name, method));
            }
            Some(scheme) if requirements.is_empty() => {
                scheme.fail("expected this scheme among the document's `security`")
            }
            Some(scheme) => {
                scheme.take();
                scheme.warn("no requirement in force under `security` names this scheme, so no caller is asked for it");
            }
            None => {}
        }
    }
    if requirements.len() < 2 {
        return;
    }
    // These have no security scheme. Unless a requirement names them, every requirement has them.
    let others = [("hmac", "hmac"), ("oidc", "oidc"), ("custom", "coprocess")];
    let others = others.into_iter().filter(|(name, _)| settings.get(name).get("enabled").flag());
    let (named, always): (Vec<_>, Vec<_>) =
        others.partition(|(name, _)| requirements.iter().flatten().any(|required| required == name));
    let always: Vec<_> = always.into_iter().map(|(_, method)| method).collect();
    methods.extend(named);
    let alternative = |requirement: &Vec<String>| {
        let method = |required: &String| methods.iter().find(|(name, _)| name == required).map(|(_, method)| *method);
        let own: Vec<_> =
            requirement.iter().map(method).collect::<Option<_>>().filter(|own: &Vec<_>| !own.is_empty())?;
        Some([own, always.clone()].concat())
    };
    out.set("auth_alternatives", requirements.iter().filter_map(alternative).collect::<Value>(), settings);
}

fn document_asks_for_credentials(root: &Node<'_>) -> bool {
    root.get("security").items().iter().any(|requirement| !requirement.members().is_empty())
}

/// A name that stands for nothing would leave its requirement with one factor less.
fn check_required(root: &Node<'_>, settings: &Node<'_>, requirements: &[Vec<String>]) {
    let names = |section: Node<'_>| section.members().into_iter().map(|(name, _)| name.to_owned()).collect::<Vec<_>>();
    let mut configured = names(settings.get("securitySchemes"));
    configured.extend(["hmac", "oidc", "custom", "certificateAuth"].map(String::from));
    let declared = names(root.get("components.securitySchemes"));
    for name in requirements.iter().flatten().filter(|name| !configured.contains(name)) {
        let suggestion = spelling::suggestion(Nearest::among(configured.iter().map(String::as_str), name).as_ref());
        if declared.contains(name) {
            root.get("security")
                .warn(format!("{name:?} is not among the gateway's securitySchemes, so it is not checked{suggestion}"));
        } else {
            root.get("security").fail(Invalid::from(format!("{name:?} is no security scheme{suggestion}")).in_guard());
        }
    }
}

/// Returns the method's name in `auth_configs`.
fn security_scheme(name: &str, declared: &Node<'_>, scheme: &Node<'_>, out: &mut Writer) -> Option<&'static str> {
    let [kind, http_scheme, format] =
        ["type", "scheme", "bearerFormat"].map(|field| declared.get(field).text().to_ascii_lowercase());
    let source = match (kind.as_str(), http_scheme.as_str(), format.as_str()) {
        ("http", "bearer", "jwt") => jwt(scheme, out),
        ("apikey", ..) | ("http", "bearer", _) => token(scheme, out),
        ("http", "basic", _) => basic(scheme, out),
        ("oauth2", ..) => oauth(declared, scheme, out),
        _ => {
            declared.fail("expected a security scheme of type apiKey, http or oauth2");
            return None;
        }
    };
    out.set(&format!("auth_configs.{source}.name"), name, scheme);
    sources(scheme, source, out);
    if kind == "apikey" {
        let (switch, is_set, field) = match declared.get("in").text().as_str() {
            "header" => ("disable_header", false, "auth_header_name"),
            "query" => ("use_param", true, "param_name"),
            "cookie" => ("use_cookie", true, "cookie_name"),
            _ => {
                declared.get("in").fail("expected header, query or cookie");
                return None;
            }
        };
        out.set(&format!("auth_configs.{source}.disable_header"), scheme.enabled("header").is_none(), scheme);
        out.set(&format!("auth_configs.{source}.{switch}"), is_set, declared);
        out.copy(declared, &format!("auth_configs.{source}"), &[("name", field)]);
    }
    Some(source)
}

/// Where a credential is looked for. With no place named, that is the `Authorization` header.
fn sources(scheme: &Node<'_>, source: &str, out: &mut Writer) {
    let section = format!("auth_configs.{source}");
    let [header, query, cookie] = ["header", "query", "cookie"].map(|place| scheme.enabled(place));
    out.set(&format!("{section}.disable_header"), header.is_none() && (query.is_some() || cookie.is_some()), scheme);
    if let Some(header) = header {
        out.copy(&header, &section, &[("name", "auth_header_name")]);
    }
    if let Some(query) = query {
        out.copy(&query, &section, &[("enabled", "use_param"), ("name", "param_name")]);
    }
    if let Some(cookie) = cookie {
        out.copy(&cookie, &section, &[("enabled", "use_cookie"), ("name", "cookie_name")]);
    }
}

fn token(scheme: &Node<'_>, out: &mut Writer) -> &'static str {
    out.copy(
        scheme,
        "",
        &[("enabled", "use_standard_auth"), ("enableClientCertificate", "auth_configs.authToken.use_certificate")],
    );
    if let Some(signature) = scheme.enabled("signatureValidation") {
        let section = "auth_configs.authToken.signature";
        out.set("auth_configs.authToken.validate_signature", true, &signature);
        out.copy(&signature, section, &[("algorithm", "algorithm"), ("header", "header"), ("secret", "secret")]);
        out.copy(&signature, section, &[("query.enabled", "use_param"), ("query.name", "param_name")]);
        out.copy(
            &signature,
            section,
            &[
                ("allowedClockSkew", "allowed_clock_skew"),
                ("errorCode", "error_code"),
                ("errorMessage", "error_message"),
            ],
        );
    }
    "authToken"
}

fn basic(scheme: &Node<'_>, out: &mut Writer) -> &'static str {
    out.copy(scheme, "", &[("enabled", "use_basic_auth")]);
    out.copy(scheme, "basic_auth", &[("disableCaching", "disable_caching"), ("cacheTTL", "cache_ttl")]);
    if let Some(body) = scheme.enabled("extractCredentialsFromBody") {
        out.copy(
            &body,
            "basic_auth",
            &[
                ("enabled", "extract_from_body"),
                ("userRegexp", "body_user_regexp"),
                ("passwordRegexp", "body_password_regexp"),
            ],
        );
    }
    "basic"
}

fn jwt(scheme: &Node<'_>, out: &mut Writer) -> &'static str {
    out.copy(
        scheme,
        "",
        &[("enabled", "enable_jwt"), ("source", "jwt_source"), ("signingMethod", "jwt_signing_method")],
    );
    out.copy(scheme, "", &[("identityBaseField", "jwt_identity_base_field"), ("skipKid", "jwt_skip_kid")]);
    out.copy(scheme, "", &[("policyFieldName", "jwt_policy_field_name"), ("defaultPolicies", "jwt_default_policies")]);
    out.copy(
        scheme,
        "",
        &[
            ("clientBaseField", "jwt_client_base_field"),
            ("idpClientIdMappingDisabled", "idp_client_id_mapping_disabled"),
        ],
    );
    out.copy(scheme, "", &[("issuedAtValidationSkew", "jwt_issued_at_validation_skew")]);
    out.copy(scheme, "", &[("notBeforeValidationSkew", "jwt_not_before_validation_skew")]);
    out.copy(scheme, "", &[("expiresAtValidationSkew", "jwt_expires_at_validation_skew")]);
    for set in scheme.get("jwksURIs").items() {
        let entry = out.push("jwt_jwks_uris", json!({}), &set);
        out.copy(&set, &entry, &[("url", "url"), ("cacheTimeout", "cache_timeout")]);
    }
    let rules = "jwt_claim_rules";
    out.copy(scheme, rules, &[("allowedIssuers", "allowed_issuers"), ("allowedAudiences", "allowed_audiences")]);
    out.copy(scheme, rules, &[("allowedSubjects", "allowed_subjects"), ("jtiValidation.enabled", "requires_jti")]);
    out.copy(scheme, rules, &[("customClaimValidation", "custom"), ("subjectClaims", "subject_claims")]);
    out.copy(scheme, rules, &[("basePolicyClaims", "policy_claims")]);
    scopes(&scheme.get("scopes"), "scopes.jwt", out);
    "jwt"
}

fn scopes(scopes: &Node<'_>, section: &str, out: &mut Writer) {
    out.copy(scopes, section, &[("claimName", "scope_claim_name")]);
    out.copy(scopes, "jwt_claim_rules", &[("claims", "scope_claims")]);
    out.set(
        &format!("{section}.scope_to_policy"),
        scopes.get("scopeToPolicyMapping").pairs("scope", "policyId"),
        scopes,
    );
}

fn oauth(declared: &Node<'_>, scheme: &Node<'_>, out: &mut Writer) -> &'static str {
    out.copy(scheme, "", &[("enabled", "use_oauth2")]);
    out.copy(
        scheme,
        "oauth_meta",
        &[("allowedAuthorizeTypes", "allowed_authorize_types"), ("authLoginRedirect", "auth_login_redirect")],
    );
    out.copy(
        &scheme.get("notifications"),
        "notifications",
        &[("sharedSecret", "shared_secret"), ("onKeyChangeUrl", "oauth_on_keychange_url")],
    );
    let flows = [
        ("authorizationCode", "authorization_code"),
        ("clientCredentials", "client_credentials"),
        ("password", "password"),
    ];
    let grants =
        flows.into_iter().filter(|(flow, _)| !declared.get("flows").get(flow).is_absent()).map(|(_, grant)| grant);
    let refresh = scheme.get("refreshToken").flag().then_some("refresh_token");
    out.set("oauth_meta.allowed_access_types", grants.chain(refresh).collect::<Value>(), declared);
    "oauth"
}
