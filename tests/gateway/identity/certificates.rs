//! `/tyk/certs`, and mutual TLS on both sides, over real handshakes.

use rustls::ALL_VERSIONS;

use crate::support::pki::{self, Authority, Identity};
use crate::support::*;

fn upload(gateway: &Gateway, pem: String) -> Message {
    gateway.control("POST", &format!("/tyk/certs?org_id={ORG}")).header("X-Tyk-Authorization", SECRET).body(pem).send()
}

fn store(gateway: &Gateway, pem: String) -> String {
    text(&upload(gateway, pem).json()["id"])
}

#[test]
fn a_private_key_is_stored_encrypted_and_bad_uploads_are_refused() {
    let (redis, authority) = (Redis::start(&[]), Authority::new());
    let (gateway, [own, other]) =
        (Gateway::start(redis.settings()), ["a.test", "b.test"].map(|name| authority.issue(name)));
    let id = store(&gateway, own.key_pem() + &own.pem());
    assert_eq!(id, format!("{ORG}{}", hex::encode(sha256(own.certificate()))));
    let stored = redis.run(&["GET", &format!("cert-raw-{id}")]);
    assert!(stored.contains("AES-256-CBC") && !stored.contains(own.key_pem().lines().nth(2).unwrap()));
    let shown = gateway.get(&format!("/tyk/certs/{id}"));
    assert_eq!((&shown["has_private"], &shown["dns_names"]), (&json!(true), &json!(["a.test"])));

    upload(&gateway, own.pem()).assert_refused(403, "already exists");
    upload(&gateway, other.pem() + &own.key_pem()).assert_refused(403, "does not belong");
    upload(&gateway, "text".into()).assert_refused(403, "expected a certificate");
    assert_eq!(gateway.get("/tyk/certs"), json!({"certs": [id]}));
    gateway.ok("DELETE", &format!("/tyk/certs/{id}"), Value::Null);
    assert_eq!(gateway.admin("GET", &format!("/tyk/certs/{id}"), Value::Null).status, 404);
}

#[test]
fn clients_are_let_in_by_their_certificate_or_its_authority_and_keys_are_bound() {
    let (redis, upstream, [ours, theirs]) = (Redis::start(&[]), Upstream::start(), [(); 2].map(|()| Authority::new()));
    let (server, member, guest, stranger) =
        (ours.issue("gw.test"), ours.issue("member"), theirs.issue("guest"), theirs.issue("stranger"));
    // The test's client speaks TLS only where it is asked to, so a plain node does the managing.
    let manager = Gateway::start(redis.settings());
    let guest_id = store(&manager, guest.pem());
    let listed =
        manager.open_api(&upstream, json!({"use_mutual_tls_auth": true, "client_certificates": [guest_id, ours.file]}));
    let (by_certificate, by_token) =
        (manager.api(&upstream, json!({"auth": {"use_certificate": true}})), manager.api(&upstream, json!({})));
    by_certificate.key(json!({}), json!({"certificate": guest_id}));
    let bound = by_token.key(json!({}), json!({"mtls_static_certificate_bindings": [guest_id]}));
    let tls = json!({"use_ssl": true, "certificates": [{"cert_file": server.cert_file, "key_file": server.key_file}]});
    let gateway =
        Gateway::start(merged(redis.settings(), json!({"app_path": manager.path("apps"), "http_server_options": tls})));

    let statuses = |request: Request| {
        let status = |identity: Option<&Identity>| {
            pki::connect(gateway.port, "gw.test", ours.client_with(ALL_VERSIONS, identity))
                .exchange(&request)
                .unwrap()
                .status
        };
        [Some(&member), Some(&guest), Some(&stranger), None].map(status)
    };
    assert_eq!(statuses(listed.get("", "")), [200, 200, 403, 403]);
    assert_eq!(statuses(by_certificate.get("", "")), [403, 200, 403, 403]);
    assert_eq!(statuses(by_certificate.get("", &guest_id[ORG.len()..])), [403, 200, 403, 403]);
    assert_eq!(statuses(by_token.get("", &bound)), [403, 200, 403, 403]);
    manager.ok("DELETE", &format!("/tyk/certs/{guest_id}"), Value::Null);
    eventually(|| statuses(listed.get("", "")) == [200, 403, 403, 403]);
}

#[test]
fn an_upstream_gets_our_certificate_and_must_show_a_pinned_key() {
    let authority = Authority::new();
    let (gateway, server, client) = (
        Gateway::start(json!({"proxy_ssl_ca_file": authority.file})),
        authority.issue("localhost"),
        authority.issue("gateway"),
    );
    let status = |upstream: &Upstream, fields| gateway.open_api(upstream, fields).get("", "").status();
    let strict = pki::upstream(server.server_with(ALL_VERSIONS, Some(&authority)));
    let identity = json!({"upstream_certificates": {"localhost": store(&gateway, client.pem() + &client.key_pem())}});
    assert_eq!([status(&strict, json!({})), status(&strict, identity)], [502, 200]);

    let unknown = Authority::new().issue("localhost").server();
    let (pinned, impostor) = (pki::upstream(server.server()), pki::upstream(unknown));
    let key = rcgen::KeyPair::from_pem(&server.key_pem()).unwrap().public_key_pem();
    let pins = json!({"pinned_public_keys": {"*": store(&gateway, key)}});
    assert_eq!([status(&pinned, pins.clone()), status(&impostor, pins)], [200, 502]);

    let (old, least) = (
        pki::upstream(server.server_with(&[&rustls::version::TLS12], None)),
        json!({"proxy": {"transport": {"ssl_min_version": 772}}}),
    );
    assert_eq!([status(&old, json!({})), status(&old, least.clone()), status(&pinned, least)], [200, 502, 200]);
    assert_eq!((impostor.seen().len(), old.seen().len()), (0, 1));
}
