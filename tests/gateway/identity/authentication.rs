//! Passwords, signatures, and several methods on one API.

use std::time::{Duration, SystemTime};

use crate::support::*;

fn user(api: &Api<'_>, name: &str, fields: Value) {
    api.gateway.ok(
        "POST",
        &format!("/tyk/keys/{name}"),
        api.session(json!({}), merged(json!({"basic_auth_data": {"password": "a:b"}}), fields)),
    );
}

#[test]
fn a_password_is_hashed_never_shown_and_no_use_as_a_token() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.api(&upstream, json!({"use_standard_auth": false, "use_basic_auth": true}));
    let by_token = gateway.api(&upstream, json!({}));
    user(&api, "ann", by_token.session(json!({}), json!({})));
    let status = |password| api.get("", &basic("ann", password)).status();
    assert_eq!([status("a:b"), status("a:b"), status("a"), by_token.get("", "ann").status()], [200, 200, 401, 403]);
    api.get("", "Basic !").send().assert_refused(400, "not encoded correctly");

    let shown = gateway.get("/tyk/keys/ann");
    assert_eq!(shown["basic_auth_data"], json!({"hash_type": "bcrypt"}));
    gateway.ok("PUT", "/tyk/keys/ann", shown.clone());
    assert_eq!(status("a:b"), 200);
    gateway.ok("PUT", "/tyk/keys/ann", merged(shown, json!({"basic_auth_data": {"password": "new"}})));
    assert_eq!([status("a:b"), status("new")], [401, 200]);
}

#[test]
fn credentials_can_come_from_the_body() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let patterns =
        json!({"extract_from_body": true, "body_user_regexp": "<U>(.*)</U>", "body_password_regexp": "<P>(.*)</P>"});
    let api =
        gateway.api(&upstream, json!({"use_standard_auth": false, "use_basic_auth": true, "basic_auth": patterns}));
    user(&api, "ann", json!({}));
    let bodies = ["<U>ann</U><P>x</P>", "<U>ann</U>", "<U>ann</U><P>a:b</P>"];
    assert_eq!(bodies.map(|body| api.request("POST", "").body(body).status()), [401, 400, 200]);
    assert_eq!(upstream.last().text(), bodies[2]);
}

#[test]
fn a_signature_must_cover_a_fresh_date_with_an_allowed_algorithm() {
    let gateway = Gateway::start(json!({}));
    let settings = json!({"use_standard_auth": false, "enable_signature_checking": true, "hmac_allowed_clock_skew": 60_000, "hmac_allowed_algorithms": ["hmac-sha256"]});
    let api = gateway.api(&Upstream::start(), settings);
    let key = api.key(json!({}), json!({"hmac_enabled": true}));
    let secret = text(&gateway.get(&format!("/tyk/keys/{key}"))["hmac_string"]);
    let send = |covered: &str, age: u64, name: &str, algorithm| {
        let date = httpdate::fmt_http_date(SystemTime::now() - Duration::from_secs(age));
        let line =
            |name| if name == "date" { format!("date: {date}") } else { format!("{name}: get /{}/a?b=1", api.id) };
        let signature = ring::hmac::sign(
            &ring::hmac::Key::new(algorithm, secret.as_bytes()),
            covered.split(' ').map(line).collect::<Vec<_>>().join("\n").as_bytes(),
        );
        let header = format!(
            r#"Signature keyId="{key}",algorithm="{name}",headers="{covered}",signature="{}""#,
            base64(signature)
        );
        api.get("a?b=1", &header).header("Date", &date).status()
    };
    let (both, sha_256) = ("(request-target) date", ring::hmac::HMAC_SHA256);
    assert_eq!([send(both, 0, "hmac-sha256", sha_256), send(both, 100, "hmac-sha256", sha_256)], [200, 400]);
    assert_eq!(
        [send("(request-target)", 0, "hmac-sha256", sha_256), send(both, 0, "hmac-sha512", ring::hmac::HMAC_SHA512)],
        [400, 400]
    );
}

#[test]
fn a_signed_token_can_take_its_secret_from_the_key() {
    let gateway = Gateway::start(json!({}));
    let signature = json!({"algorithm": "MasherySHA256", "header": "X-Sig", "secret": "$tyk_meta.secret", "allowed_clock_skew": 30, "error_code": 418});
    let api = gateway.api(&Upstream::start(), json!({"auth": {"validate_signature": true, "signature": signature}}));
    let send = |key: &str, secret, age| {
        api.get("", key).header("X-Sig", &hex::encode(sha256(format!("{key}{secret}{}", now() - age)))).status()
    };
    let key = api.key(json!({}), json!({"meta_data": {"secret": "s3"}}));
    assert_eq!([send(&key, "s3", 0), send(&key, "s3", 100), send(&api.plain_key(), "", 0)], [200, 418, 418]);
}

#[test]
fn several_methods_must_all_pass_and_one_gives_the_identity() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let settings = json!({"use_basic_auth": true, "auth": {"auth_header_name": "X-Key"}, "base_identity_provided_by": "basic_auth_user", "strip_auth_data": true});
    let api = gateway.api(&upstream, merged(settings, version(json!({"global_headers": {"X-Who": "$tyk_meta.who"}}))));
    user(&api, "ann", json!({"meta_data": {"who": "user"}}));
    let send = |password, key: &str| api.get("", &basic("ann", password)).header("X-Key", key).status();
    let (key, inactive) =
        (api.key(json!({}), json!({"meta_data": {"who": "token"}})), api.key(json!({}), json!({"is_inactive": true})));
    assert_eq!([send("a:b", ""), send("x", &key), send("a:b", &inactive), send("a:b", &key)], [401, 401, 403, 200]);
    assert_eq!(
        ["X-Who", "X-Key", "Authorization"].map(|name| upstream.last().header(name).to_owned()),
        ["user", "", ""]
    );
}
