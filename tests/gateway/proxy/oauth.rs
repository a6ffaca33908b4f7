//! The authorization server, alike on both stores.

use base64::Engine;

use crate::support::*;

on_both_stores!({"oauth_token_expired_retain_period": 1};
    a_code_needs_its_client_redirect_and_verifier,
    a_code_or_refresh_token_works_once_when_nodes_race,
    a_refresh_keeps_an_operators_changes,
    the_other_grants_give_tokens,
    a_refresh_outlives_nothing_and_refills_nothing,
    a_deleted_client_takes_its_tokens_and_streams_along,
    only_the_login_page_gives_key_rules,
    tokens_are_listed_and_revoked_by_their_own_client,
    clients_are_updated_rotated_and_deleted,
);

const REDIRECT: &str = "https://app.test/callback";

struct Server<'a> {
    api: Api<'a>,
    policy: String,
    id: String,
    secret: String,
}

impl<'a> Server<'a> {
    fn start(gateway: &'a Gateway, fields: Value) -> Self {
        let flows = json!({
            "allowed_access_types": ["authorization_code", "refresh_token", "client_credentials", "password"],
            "allowed_authorize_types": ["code", "token"], "auth_login_redirect": "https://login.test/?site=a",
        });
        let api = gateway.api(
            &Upstream::start(),
            merged(json!({"use_standard_auth": false, "use_oauth2": true, "oauth_meta": flows}), fields),
        );
        Self::register(api.on(gateway), api.policy(json!({}), json!({})))
    }

    fn register(api: Api<'a>, policy: String) -> Self {
        let client =
            api.gateway.ok("POST", "/tyk/oauth/clients/create", json!({"policy_id": policy, "redirect_uri": REDIRECT}));
        Self { api, policy, id: text(&client["client_id"]), secret: text(&client["secret"]) }
    }

    fn other_client(&self) -> Self {
        Self::register(self.api.on(self.api.gateway), self.policy.clone())
    }

    fn route(&self, rest: &str) -> String {
        format!("/tyk/oauth/clients/{}/{}{rest}", self.api.id, self.id)
    }

    fn authorize(&self, more: &[(&str, &str)]) -> Message {
        let mut form = vec![("response_type", "code"), ("client_id", self.id.as_str())];
        form.retain(|(name, _)| more.iter().all(|(other, _)| other != name));
        form.extend(more);
        self.api.request("POST", "tyk/oauth/authorize-client").header("X-Tyk-Authorization", SECRET).form(&form).send()
    }

    fn post(&self, path: &str, form: &[(&str, &str)]) -> Request {
        self.api.request("POST", path).key(&basic(&self.id, &self.secret)).form(form)
    }

    fn redeem(&self, code: &Value, more: &[(&str, &str)]) -> Request {
        self.post(
            "oauth/token",
            &[&[("grant_type", "authorization_code"), ("code", &text(&code["code"]))], more].concat(),
        )
    }

    fn tokens(&self) -> Value {
        self.redeem(&self.authorize(&[]).json(), &[]).send().json()
    }

    fn refresh(&self, tokens: &Value) -> Request {
        self.post(
            "oauth/token/",
            &[("grant_type", "refresh_token"), ("refresh_token", &text(&tokens["refresh_token"]))],
        )
    }

    fn call(&self, tokens: &Value) -> u16 {
        self.api.get("", &format!("Bearer {}", text(&tokens["access_token"]))).status()
    }
}

fn a_code_needs_its_client_redirect_and_verifier(gateway: &Gateway) {
    let (server, verifier) = (Server::start(gateway, json!({})), "v".repeat(50));
    let challenge = base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(sha256(&verifier));
    let login = server
        .api
        .get(&format!("oauth/authorize?response_type=code&client_id={}&code_challenge={challenge}", server.id), "")
        .send();
    assert!(
        login.header("Location").starts_with("https://login.test/?site=a&client_id=")
            && login.header("Location").contains(&challenge)
    );

    let code = || server.authorize(&[("code_challenge", &challenge), ("code_challenge_method", "S256")]).json();
    let proof = [("code_verifier", verifier.as_str())];
    server.redeem(&code(), &[]).send().assert_refused(403, "invalid_grant");
    server.redeem(&code(), &[("code_verifier", &challenge)]).send().assert_refused(403, "invalid_grant");
    server
        .redeem(&code(), &[proof[0], ("redirect_uri", "https://app.test/callback/b")])
        .send()
        .assert_refused(403, "invalid_grant");
    server.other_client().redeem(&code(), &proof).send().assert_refused(403, "invalid_grant");
    server.redeem(&server.authorize(&[]).json(), &proof).send().assert_refused(403, "invalid_grant");
    assert_eq!(server.call(&server.redeem(&code(), &proof).send().json()), 200);

    for elsewhere in [
        "https://app.test/callbacks",
        "https://app.test/callback/../x",
        "https://app.test@evil.test/callback",
        "http://app.test/callback",
    ] {
        server.authorize(&[("redirect_uri", elsewhere)]).assert_refused(403, "invalid_request");
    }
    server.authorize(&[("key_rules", r#"{"rate": "fast"}"#)]).assert_refused(400, "rate");
}

fn a_code_or_refresh_token_works_once_when_nodes_race(gateway: &Gateway) {
    let (server, other) = (Server::start(gateway, json!({})), gateway.sibling());
    for request in [server.redeem(&server.authorize(&[]).json(), &[]), server.refresh(&server.tokens())] {
        let send =
            |turn: usize| Connection::open([gateway.port, other.port][turn % 2]).exchange(&request).unwrap().status;
        assert_eq!(admitted(&in_parallel(16, send)), 1);
    }
}

fn a_refresh_keeps_an_operators_changes(gateway: &Gateway) {
    let hook = Upstream::start();
    let server =
        Server::start(gateway, json!({"notifications": {"shared_secret": "s3", "oauth_on_keychange_url": hook.url}}));
    let change = |tokens: &Value, fields| {
        let route = format!("/tyk/keys/{}", text(&tokens["access_token"]));
        gateway.ok("PUT", &route, merged(gateway.get(&route), fields))
    };
    let old = server.tokens();
    change(&old, json!({"alias": "renamed"}));
    let new = server.refresh(&old).send().json();
    assert_eq!([server.call(&old), server.call(&new)], [403, 200]);
    assert_eq!(gateway.get(&format!("/tyk/keys/{}", text(&new["access_token"])))["alias"], "renamed");
    eventually(|| {
        hook.seen().iter().any(|news| {
            news.json()["old_refresh_token"] == old["refresh_token"] && news.header("X-Tyk-Shared-Secret") == "s3"
        })
    });

    change(&new, json!({"is_inactive": true}));
    server.refresh(&new).send().assert_refused(403, "invalid_grant");
}

fn the_other_grants_give_tokens(gateway: &Gateway) {
    let server = Server::start(gateway, json!({}));
    gateway.ok(
        "POST",
        "/tyk/keys/ann",
        server.api.session(json!({}), json!({"basic_auth_data": {"password": "right"}})),
    );
    let log_in = |password| {
        server.post("oauth/token", &[("grant_type", "password"), ("username", "ann"), ("password", password)]).send()
    };
    log_in("wrong").assert_refused(403, "invalid_grant");
    let own = server.post("oauth/token", &[("grant_type", "client_credentials")]).send().json();
    let implicit = server.authorize(&[("response_type", "token")]).json();
    assert_eq!([&log_in("right").json(), &own, &implicit].map(|tokens| server.call(tokens)), [200; 3]);
    assert!(own["refresh_token"].is_null() && implicit["refresh_token"].is_null());

    server.api.get("", "Bearer ann").send().assert_refused(403, "Key not authorised");
    server.api.get("", "").send().assert_refused(400, "Authorization field missing");
    server.post("oauth/token", &[("grant_type", "magic")]).send().assert_refused(403, "unsupported_grant_type");
}

fn tokens_are_listed_and_revoked_by_their_own_client(gateway: &Gateway) {
    let server = Server::start(gateway, json!({}));
    let [first, second, third] = [(); 3].map(|()| server.tokens());
    let revoke = |by: &Server<'_>, token: &Value| by.post("oauth/revoke", &[("token", &text(token))]).status();
    assert_eq!(
        [revoke(&server.other_client(), &first["access_token"]), revoke(&server, &second["refresh_token"])],
        [200, 200]
    );
    assert_eq!([&first, &second].map(|tokens| server.call(tokens)), [200, 403]);
    assert_eq!(gateway.get(&server.route("/tokens?page=1"))["Tokens"].as_array().unwrap().len(), 2);

    let all = |secret| {
        gateway
            .control("POST", "/tyk/oauth/revoke_all")
            .header("X-Tyk-Authorization", SECRET)
            .form(&[("client_id", &server.id), ("client_secret", secret)])
            .status()
    };
    assert_eq!(
        [all("wrong"), server.call(&third), all(&server.secret), server.call(&third), server.refresh(&third).status()],
        [401, 200, 200, 403, 403]
    );
    assert_eq!(gateway.get(&server.route("/tokens")), json!([]));
}

fn clients_are_updated_rotated_and_deleted(gateway: &Gateway) {
    let server = Server::start(gateway, json!({}));
    let tokens = server.tokens();
    let updated = gateway.ok(
        "PUT",
        &server.route(""),
        json!({"redirect_uri": REDIRECT, "policy_id": server.policy, "description": "app"}),
    );
    assert_eq!((&updated["description"], &updated["secret"]), (&json!("app"), &json!(server.secret)));
    assert_eq!(gateway.get(&format!("/tyk/oauth/clients/apis/{}", server.id)), json!([server.api.id]));

    gateway.ok("PUT", &server.route("/rotate"), Value::Null);
    server.refresh(&tokens).send().assert_refused(403, "unauthorized_client");
    gateway.ok("DELETE", &server.route(""), Value::Null);
    server
        .api
        .get("", &format!("Bearer {}", text(&tokens["access_token"])))
        .send()
        .assert_refused(403, "Key not authorised");
}

#[test]
fn lapsed_tokens_are_purged_and_tyks_records_are_honoured() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(merged(redis.settings(), json!({"oauth_token_expired_retain_period": 60})));
    let server = Server {
        id: "old".into(),
        secret: "s3cret".into(),
        ..Server::start(&gateway, json!({"session_lifetime": 3600}))
    };
    let name = |rest| format!("oauth-data.{}.oauth-{rest}", server.api.id);
    let client = json!({"id": "old", "secret": "s3cret", "redirecturi": REDIRECT, "policyid": server.policy});
    let record = json!({"Client": client, "AuthorizeData": null, "AccessToken": "gone", "RefreshToken": "r1", "ExpiresIn": 3600, "CreatedAt": "2026-01-02T03:04:05Z", "UserData": null});
    redis.run(&["MSET", &name("clientid.old"), &client.to_string(), &name("refresh.r1"), &record.to_string()]);
    assert_eq!(server.call(&server.refresh(&json!({"refresh_token": "r1"})).send().json()), 200);

    redis.run(&[
        "ZADD",
        &name("client-tokens.old"),
        &(now() - 100).to_string(),
        "lapsed",
        &(now() - 10).to_string(),
        "retained",
    ]);
    gateway.ok("DELETE", "/tyk/oauth/tokens?scope=lapsed", Value::Null);
    assert!(redis.run(&["ZRANGE", &name("client-tokens.old"), "0", "-1"]).starts_with("retained\n"));
}

impl Server<'_> {
    fn status_with(&self, tokens: &Value) -> u16 {
        self.api.get("", &format!("Bearer {}", text(&tokens["access_token"]))).status()
    }
}

fn a_refresh_outlives_nothing_and_refills_nothing(gateway: &Gateway) {
    let server = Server::start(gateway, json!({"session_lifetime": 7200}));
    let deleted = server.tokens();
    gateway.ok("DELETE", &format!("/tyk/keys/{}", text(&deleted["access_token"])), Value::Null);
    let revoked = server.tokens();
    assert_eq!(server.post("oauth/revoke", &[("token", &text(&revoked["access_token"]))]).status(), 200);
    let user = server.api.session(json!({}), json!({"basic_auth_data": {"password": "secret"}}));
    gateway.ok("POST", "/tyk/keys/ann", user);
    let of_user =
        server.post("oauth/token", &[("grant_type", "password"), ("username", "ann"), ("password", "secret")]);
    let of_user = server.refresh(&of_user.send().json()).send().json();
    assert_eq!(server.status_with(&of_user), 200);
    gateway.ok("DELETE", "/tyk/keys/ann", Value::Null);
    gateway.ok(
        "POST",
        "/tyk/keys/ann",
        server.api.session(json!({}), json!({"basic_auth_data": {"password": "other"}})),
    );
    assert_eq!([deleted, revoked, of_user].map(|tokens| server.refresh(&tokens).status()), [403; 3]);

    let rules = server.api.session(json!({}), json!({"quota_max": 3, "quota_renewal_rate": 3600})).to_string();
    let mut tokens = server.redeem(&server.authorize(&[("key_rules", &rules)]).json(), &[]).send().json();
    for expected in [200, 200, 200, 403] {
        assert_eq!(server.status_with(&tokens), expected);
        tokens = server.refresh(&tokens).send().json();
    }
    assert_eq!(gateway.get(&format!("/tyk/keys/{}", text(&tokens["access_token"])))["quota_remaining"], 0);
}

fn a_deleted_client_takes_its_tokens_and_streams_along(gateway: &Gateway) {
    let upstream = Upstream::start();
    let server = Server::start(gateway, json!({"proxy": {"target_url": upstream.url}}));
    let tokens = server.tokens();
    let code = server.authorize(&[]).json();
    let _events = upstream.stream_once();
    let mut stream = server.api.get("", &format!("Bearer {}", text(&tokens["access_token"]))).open();
    let head = stream.head().unwrap();
    gateway.ok("DELETE", &server.route(""), Value::Null);
    assert!(stream.body(head).is_cut);
    let again =
        json!({"client_id": server.id, "secret": server.secret, "policy_id": server.policy, "redirect_uri": REDIRECT});
    gateway.ok("POST", "/tyk/oauth/clients/create", again);
    assert_eq!(
        [server.status_with(&tokens), server.refresh(&tokens).status(), server.redeem(&code, &[]).status()],
        [403; 3]
    );
}

fn only_the_login_page_gives_key_rules(gateway: &Gateway) {
    let server = Server::start(gateway, json!({}));
    let ask = |more| {
        server.api.request("GET", &format!("oauth/authorize?response_type=code&client_id={}{more}", server.id)).status()
    };
    assert_eq!(["", "&key_rules=%7B%7D", "&Key.Rules=1", "&client_id=other"].map(ask), [307, 403, 403, 400]);
}
