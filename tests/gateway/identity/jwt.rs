//! JWTs, OpenID Connect, and the discovery of where to log in.

use ring::hmac;

use crate::support::*;

const SHARED: &str = "a-shared-secret-of-at-least-32-bytes";

fn with_secret(secret: &str, id: Option<&str>, claims: Value) -> String {
    jwt(json!({"alg": "HS256", "kid": id}), claims, |signed| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), signed)
    })
}

fn shared(claims: Value) -> String {
    with_secret(SHARED, None, claims)
}

/// Its default policy has its id.
fn jwt_api<'a>(gateway: &'a Gateway, upstream: &Upstream, id: &str, fields: Value) -> Api<'a> {
    let base = json!({"api_id": id, "use_standard_auth": false, "enable_jwt": true, "jwt_source": base64(SHARED), "jwt_default_policies": [id]});
    let api = gateway.api(upstream, merged(base, fields));
    api.policy(json!({}), json!({"id": id}));
    api
}

#[test]
fn follows_the_providers_key_rotation_at_a_bounded_rate() {
    let (gateway, provider, [old, new]) =
        (Gateway::start(json!({})), Upstream::start(), ["old", "new"].map(Signer::new));
    let api = jwt_api(
        &gateway,
        &Upstream::start(),
        "rotating",
        json!({"jwt_signing_method": "ecdsa", "jwt_source": provider.url}),
    );
    let [with_old, with_new] = [&old, &new].map(|signer| api.get("", &signer.token(json!({}))));
    old.publish(&provider);
    assert_eq!((with_old.statuses(3), provider.seen().len()), (vec![200; 3], 1));

    new.publish(&provider);
    assert_eq!([with_new.status(), with_old.status()], [200, 403]);
    let started = std::time::Instant::now();
    assert_eq!(with_old.statuses(30), [403; 30]);
    assert!(provider.seen().len() as u64 <= 4 + started.elapsed().as_secs() / 2);

    old.publish(&provider);
    gateway.ok("DELETE", "/tyk/cache/jwks", Value::Null);
    assert_eq!([with_old.status(), with_new.status()], [200, 403]);
}

#[test]
fn a_provider_that_hangs_leaves_known_keys_and_other_apis_working() {
    let (gateway, provider, signer) =
        (Gateway::start(json!({"jwks": {"cache": {"timeout": 0.2}}})), Upstream::start(), Signer::new("k"));
    let api = jwt_api(&gateway, &Upstream::start(), "hanging", json!({"jwt_source": base64(&provider.url)}));
    signer.publish(&provider);
    assert_eq!(api.get("", &signer.token(json!({}))).status(), 200);
    provider.answer(|_| Reply::script(|_| pause(20.0)));
    pause(0.3);

    let mut waiting = api.get("", &Signer::new("unknown").token(json!({}))).open();
    assert_eq!(api.get("", &signer.token(json!({"sub": "bob"}))).status(), 200);
    assert_eq!(gateway.open_api(&Upstream::start(), json!({})).get("", "").status(), 200);
    waiting.message().unwrap().assert_refused(503, "identity provider");
}

#[test]
fn a_token_cannot_choose_the_algorithm_family() {
    let (gateway, upstream, signer) = (Gateway::start(json!({})), Upstream::start(), Signer::new("k"));
    let public = signer.1.public_key_pem();
    let forged = with_secret(&public, None, json!({}));
    for (id, method) in [("named", "ecdsa"), ("unnamed", "")] {
        let api =
            jwt_api(&gateway, &upstream, id, json!({"jwt_signing_method": method, "jwt_source": base64(&public)}));
        assert_eq!(
            [&signer.token(json!({})), &forged, "Bearer a.b.c", ""].map(|token| api.get("", token).status()),
            [200, 403, 403, 400]
        );
    }
    assert!(
        gateway
            .rejection(json!({"enable_jwt": true, "jwt_signing_method": "hmac", "jwt_source": base64(&public)}))
            .contains("jwt_source")
    );
}

#[test]
fn a_subject_has_one_quota_and_each_token_its_own_rights() {
    let (gateway, upstream) = (Gateway::start(json!({"allow_master_keys": true})), Upstream::start());
    let api = jwt_api(
        &gateway,
        &upstream,
        "scoped",
        json!({"jwt_default_policies": [], "jwt_scope_to_policy_mapping": {"a": "only-a", "b": "only-b"}}),
    );
    for name in ["a", "b"] {
        api.policy(
            json!({"allowed_urls": [{"url": format!("/{name}"), "methods": ["GET"]}]}),
            json!({"id": format!("only-{name}"), "quota_max": 3, "quota_renewal_rate": 600}),
        );
    }
    let status = |path, claims| api.get(path, &shared(claims)).status();
    assert_eq!(
        [
            status("a", json!({"scope": "a"})),
            status("a", json!({"scope": "b"})),
            status("b", json!({"scope": ["x", "b"]}))
        ],
        [200, 403, 200]
    );
    assert_eq!(
        [
            status("b", json!({"scope": "a b"})),
            status("a", json!({"scope": "a"})),
            status("a", json!({"scope": "a", "sub": "bob"}))
        ],
        [200, 403, 200]
    );
    api.get("a", &shared(json!({"sub": "eve"}))).send().assert_refused(403, "no matching policy");
}

#[test]
fn a_verified_token_still_expires_and_its_subject_can_be_switched_off() {
    let gateway = Gateway::start(json!({}));
    let api = jwt_api(&gateway, &Upstream::start(), "lapsing", json!({}));
    let (brief, lasting) = (api.get("", &shared(json!({"exp": now() + 2}))), api.get("", &shared(json!({}))));
    assert_eq!([brief.status(), lasting.status()], [200, 200]);
    eventually(|| brief.status() == 401);

    let name = hex::encode(<md5::Md5 as md5::Digest>::digest("ann"));
    gateway.ok("POST", &format!("/tyk/keys/{name}"), api.session(json!({}), json!({"is_inactive": true})));
    lasting.send().assert_refused(403, "inactive");
}

#[test]
fn a_session_can_hold_the_key() {
    let gateway = Gateway::start(json!({}));
    let api = jwt_api(&gateway, &Upstream::start(), "own", json!({"jwt_source": ""}));
    let session = |secret: &str| api.session(json!({}), json!({"jwt_data": {"secret": secret}}));
    let key = gateway.key(session(SHARED));
    let request = api.get("", &with_secret(SHARED, Some(&key), json!({})));
    assert_eq!(request.statuses(2), [200, 200]);
    gateway.ok("PUT", &format!("/tyk/keys/{key}"), session("another-secret-of-at-least-32-bytes"));
    assert_eq!(request.status(), 403);
}

#[test]
fn openid_connect_maps_each_client_to_its_policy() {
    let (gateway, provider, signer) = (Gateway::start(json!({})), Upstream::start(), Signer::new("k"));
    let options = json!({"providers": [{"issuer": provider.url, "client_ids": {base64("app"): "connect"}}]});
    let api = jwt_api(
        &gateway,
        &Upstream::start(),
        "connect",
        json!({"enable_jwt": false, "use_openid": true, "openid_options": options}),
    );
    signer.publish(&provider);
    let status =
        |issuer: &str, audience| api.get("", &signer.token(json!({"iss": issuer, "aud": [audience]}))).status();
    assert_eq!(
        [status(&provider.url, "app"), status(&provider.url, "other"), status("https://other.test", "app")],
        [200, 401, 401]
    );
    assert_eq!(provider.paths()[0], "/.well-known/openid-configuration");
}

#[test]
fn an_oas_definition_checks_claims_takes_alternatives_and_says_where_to_log_in() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let scheme = json!({
        "enabled": true, "source": base64(SHARED), "basePolicyClaims": ["grants.policy"], "allowedIssuers": ["us"], "allowedAudiences": ["mcp"],
        "customClaimValidation": {"org.roles": {"type": "contains", "allowedValues": ["agent"]}},
    });
    let metadata = json!({"enabled": true, "authorizationServers": ["https://id.test"]});
    let authentication = json!({"securityProcessingMode": "compliant", "securitySchemes": {"jwt": scheme}, "protectedResourceMetadata": metadata});
    let mut document = Gateway::oas(&upstream, json!({"server": {"authentication": authentication}}));
    document["components"]["securitySchemes"]["jwt"] =
        json!({"type": "http", "scheme": "bearer", "bearerFormat": "JWT"});
    document["security"] = json!([{"jwt": []}, {"token": []}]);
    let api = gateway.load("/tyk/mcps", document);
    upstream.answer_json(tools(&["a", "b"]));

    let good = json!({"iss": "us", "aud": "mcp", "org": {"roles": ["agent"]}, "grants": {"policy": api.policy(blocking("a"), json!({}))}});
    assert_eq!(api.list(&shared(good.clone())).send().tool_names(), ["b"]);
    assert_eq!(api.list(&api.plain_key()).send().tool_names(), ["a", "b"]);
    for (claim, wrong) in [
        ("iss", json!({"iss": "them"})),
        ("aud", json!({"aud": ["web"]})),
        ("org.roles", json!({"org": {"roles": []}})),
    ] {
        api.list(&shared(merged(good.clone(), wrong))).send().assert_refused(401, claim);
    }

    let retired = api.list(&with_secret("a retired secret", None, good.clone())).send();
    assert!(retired.status == 401 && retired.header("WWW-Authenticate").ends_with("error=\"invalid_token\""));

    let (refused, origin) = (api.list("").send(), format!("http://127.0.0.1:{}", gateway.port));
    let place = format!("/{}/.well-known/oauth-protected-resource/mcp", api.id);
    assert_eq!(
        (refused.status, refused.header("WWW-Authenticate")),
        (401, &*format!("Bearer realm=\"tyk\", resource_metadata=\"{origin}{place}\""))
    );
    for (path, resource) in [
        (place.replace("/mcp", ""), ""),
        (place, "/mcp"),
        (format!("/.well-known/oauth-protected-resource/{}/mcp", api.id), "/mcp"),
    ] {
        assert_eq!(gateway.request("GET", &path).send().json()["resource"], format!("{origin}/{}{resource}", api.id));
    }
    upstream.answer(|_| Reply::new(401, "").header("WWW-Authenticate", "Bearer realm=\"upstream\""));
    assert_eq!(api.list(&shared(good)).send().header("WWW-Authenticate"), "Bearer realm=\"upstream\"");
}

#[test]
fn an_outside_issuers_scheme_publishes_metadata_and_leaves_tokens_to_the_other() {
    let gateway = Gateway::start(json!({}));
    let metadata = json!({"enabled": true, "resource": "https://$tyk_context.headers_Host/x", "authorizationServers": ["https://id.test"]});
    let document = |more| {
        let issuer = merged(json!({"enabled": true, "protectedResourceMetadata": metadata}), more);
        let declared = json!({"issuer": {"type": "oauth2", "flows": {"authorizationCode": {"scopes": {"read": ""}}}}});
        let base = Gateway::oas(
            &Upstream::start(),
            json!({"server": {"authentication": {"securitySchemes": {"issuer": issuer}}}}),
        );
        merged(
            base,
            json!({"components": {"securitySchemes": declared}, "security": [{"token": [], "issuer": ["write"]}]}),
        )
    };
    let api = gateway.load("/tyk/mcps", document(json!({})));
    let published = api.get(".well-known/oauth-protected-resource", "").header("Host", "gw.test").send().json();
    assert_eq!(
        (&published["resource"], &published["scopes_supported"]),
        (&json!("https://gw.test/x"), &json!(["read", "write"]))
    );
    assert_eq!([api.list("").status(), api.list(&api.plain_key()).status()], [401, 200]);
    gateway
        .admin("POST", "/tyk/mcps", document(json!({"scopeCheck": {"enabled": true}})))
        .assert_refused(400, "scopeCheck");
}

#[test]
fn a_name_that_others_know_is_no_token() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let signed = jwt_api(&gateway, &upstream, "signed", json!({}));
    let plain = gateway.api(&upstream, json!({}));
    for secret in [json!({"jwt_data": {"secret": SHARED}}), json!({"hmac_string": SHARED})] {
        assert_eq!(plain.get("", &plain.key(json!({}), secret)).status(), 403);
    }
    let on_both = |fields| signed.session(json!({}), plain.session(json!({}), fields));
    let digest = |subject: &str| hex::encode(<md5::Md5 as md5::Digest>::digest(subject));
    let route = |subject| format!("/tyk/keys/{}", digest(subject));
    gateway.ok("POST", &route("switched off"), on_both(json!({"is_inactive": true})));
    gateway.ok("POST", &route("ann"), on_both(json!({"meta_data": {"team": "a"}})));
    assert_eq!(signed.get("", &shared(json!({}))).status(), 200);
    for subject in ["switched off", "ann"] {
        gateway.ok("PUT", &route(subject), on_both(json!({})));
        assert_eq!(plain.get("", &digest(subject)).status(), 403);
    }
    assert_eq!(signed.get("", &shared(json!({"exp": now()}))).status(), 401);
}

#[test]
fn one_subject_at_two_issuers_is_two_owners() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    upstream.answer(|_| Reply::json(&json!({})).header("Mcp-Session-Id", "of-staff"));
    let [(staff, first), (public, second)] = ["staff", "public"].map(|id| (Signer::new(id), Upstream::start()));
    staff.publish(&first);
    public.publish(&second);
    let scheme = json!({"jwksURIs": [{"url": first.url}, {"url": second.url}], "defaultPolicies": ["all"]});
    let document =
        Gateway::oas(&upstream, json!({"server": {"authentication": {"securitySchemes": {"token": scheme}}}}));
    let declared = json!({"components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}}}});
    let api = gateway.load("/tyk/mcps", merged(document, declared));
    api.policy(json!({}), json!({"id": "all"}));
    assert_eq!(api.rpc(&staff.token(json!({"iss": "staff"})), "initialize", json!({})).status(), 200);
    let ping = |signer: &Signer, issuer| {
        api.rpc(&signer.token(json!({"iss": issuer})), "ping", json!({})).header("Mcp-Session-Id", "of-staff").status()
    };
    assert_eq!(
        [ping(&public, "public"), ping(&public, "staff"), ping(&staff, "other"), ping(&staff, "staff")],
        [404, 404, 404, 200]
    );
}

#[test]
fn a_key_that_was_just_published_is_waited_for() {
    let gateway = Gateway::start(json!({}));
    let provider = Upstream::start();
    let api = jwt_api(
        &gateway,
        &Upstream::start(),
        "fresh",
        json!({"jwt_signing_method": "ecdsa", "jwt_source": provider.url}),
    );
    for signer in ["first", "second", "third"].map(Signer::new) {
        signer.publish(&provider);
        assert_eq!(in_parallel(3, |_| api.get("", &signer.token(json!({}))).status()), [200; 3]);
    }
    assert_eq!(provider.seen().len(), 3);
}

#[test]
fn a_call_outlasts_its_token_and_a_session_stream_does_not() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let scheme = json!({"enabled": true, "source": base64(SHARED), "defaultPolicies": ["all"]});
    let mut document =
        Gateway::oas(&upstream, json!({"server": {"authentication": {"securitySchemes": {"token": scheme}}}}));
    document["components"]["securitySchemes"]["token"] =
        json!({"type": "http", "scheme": "bearer", "bearerFormat": "JWT"});
    let api = gateway.load("/tyk/mcps", document);
    api.policy(json!({}), json!({"id": "all"}));
    let token = shared(json!({"exp": now() + 3}));
    let [(mut call, result), (mut session, _events)] = [api.call(&token, "a"), api.get("mcp", &token)].map(|request| {
        let events = upstream.stream_once();
        let mut stream = request.open();
        stream.expect(": open");
        (stream, events)
    });
    while !session.line().is_empty() {}
    result.send(event(&json!({"result": "done"}))).unwrap();
    call.expect("done");
}
