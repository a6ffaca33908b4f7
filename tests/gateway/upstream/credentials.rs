//! What the gateway shows an upstream.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::support::*;

/// Its tokens are `token-0`, `token-1` and so on.
fn provider(lifetime: Value) -> Upstream {
    let provider = Upstream::start();
    let issued = AtomicUsize::new(0);
    provider.answer(move |_| {
        Reply::json(&json!({"access_token": format!("token-{}", issued.fetch_add(1, Relaxed)), "expires_in": lifetime}))
    });
    provider
}

fn by_client(provider: &Upstream) -> Value {
    let grant =
        json!({"client_id": "gate way", "client_secret": "hush", "token_url": provider.url, "scopes": ["a", "b"]});
    json!({"upstream_auth": {"enabled": true, "oauth": {"enabled": true, "allowed_authorize_types": ["clientCredentials"], "client_credentials": grant}}})
}

#[test]
fn a_password_takes_the_place_of_the_callers_key() {
    let gateway = Gateway::start(json!({"secrets": {"word": "hush"}}));
    let upstream = Upstream::start();
    let settings =
        json!({"enabled": true, "basicAuth": {"enabled": true, "username": "ann", "password": "$secret_conf.word"}});
    let api = gateway.mcp(&upstream, json!({"upstream": {"authentication": settings}}));
    assert_eq!(api.call(&api.plain_key(), "a").status(), 200);
    assert_eq!(upstream.last().header("Authorization"), basic("ann", "hush"));
}

#[test]
fn a_token_is_fetched_once_and_again_when_it_ages_or_is_refused() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let lasting = provider(json!(3600));
    let api = gateway.open_api(&upstream, by_client(&lasting));
    assert_eq!(in_parallel(8, |_| api.get("", "").status()), [200; 8]);
    assert_eq!((lasting.seen().len(), upstream.last().header("Authorization")), (1, "Bearer token-0"));
    assert_eq!(lasting.last().text(), "grant_type=client_credentials&scope=a+b");
    assert_eq!(lasting.last().header("Authorization"), basic("gate+way", "hush"));

    upstream.answer(|seen| Reply::new(if seen.header("Authorization") == "Bearer token-0" { 401 } else { 200 }, ""));
    eventually(|| api.get("", "").status() == 200);
    assert_eq!(lasting.seen().len(), 2);

    let upstream = Upstream::start();
    let api = gateway.open_api(&upstream, by_client(&provider(json!("2"))));
    eventually(|| api.get("", "").status() == 200 && upstream.last().header("Authorization") != "Bearer token-0");
}

#[test]
fn a_provider_may_want_the_secret_in_the_form_and_its_refusal_is_logged_without_it() {
    let gateway = Gateway::start(json!({}));
    let [upstream, provider] = [(); 2].map(|()| Upstream::start());
    provider.answer(|seen| match seen.text().as_str() {
        "grant_type=password&username=ann&password=right&client_id=app&client_secret=hush" => {
            Reply::json(&json!({"access_token": "t"}))
        }
        sent => Reply::new(400, json!({"error": "invalid_grant", "error_description": sent}).to_string()),
    });
    for (password, expected) in [("right", 200), ("wrong", 503)] {
        let header = json!({"enabled": true, "name": "X-Token"});
        let grant = json!({"clientId": "app", "clientSecret": "hush", "username": "ann", "password": password, "tokenUrl": provider.url, "header": header});
        let settings = json!({"enabled": true, "oauth": {"enabled": true, "allowedAuthorizeTypes": ["password"], "password": grant}});
        let api = gateway.mcp(&upstream, json!({"upstream": {"authentication": settings}}));
        assert_eq!(api.call(&api.plain_key(), "a").status(), expected);
    }
    assert_eq!((upstream.seen().len(), upstream.last().header("X-Token")), (1, "Bearer t"));
    eventually(|| gateway.log().contains("invalid_grant"));
    assert!(!gateway.log().contains("hush"));
}
