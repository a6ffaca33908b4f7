//! What real clients, upstreams and providers do.

use std::io::Write;
use std::sync::Arc;

use rcgen::PublicKeyData;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::support::pki::{self, Authority};
use crate::support::*;

#[test]
fn pipelined_requests_are_answered_in_turn_and_http_1_0_hears_no_interim_response() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let api = gateway.open_api(&upstream, json!({}));
    let mut connection = Connection::open(gateway.port);
    connection
        .write(["a", "b"].map(|path| api.get(path, "").header("X-Forwarded-Proto", "https").bytes()).concat())
        .unwrap();
    assert_eq!([(); 2].map(|()| connection.message().unwrap().status), [200; 2]);
    assert_eq!(upstream.paths(), ["/a", "/b"]);
    assert_eq!(upstream.last().header("X-Forwarded-Proto"), "http");

    upstream.answer(|_| Reply::script(|peer| drop(peer.write("HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 204 None\r\n\r\n"))));
    connection.write(format!("GET /{}/ HTTP/1.0\r\nHost: a\r\n\r\n", api.id)).unwrap();
    assert!(connection.line().contains("204"));
}

#[tokio::test(flavor = "multi_thread")]
async fn split_cookies_are_joined() {
    let gateway = Gateway::start(json!({"http_server_options": {"enable_http2": true}}));
    let upstream = Upstream::start();
    let api = gateway.open_api(&upstream, json!({}));
    let socket = tokio::net::TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap();
    let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::get(format!("http://a/{}/", api.id)).header("cookie", "a=1").header("cookie", "b=2");
    client.send_request(request.body(()).unwrap(), true).unwrap().0.await.unwrap();
    assert_eq!(upstream.last().header("Cookie"), "a=1; b=2");
}

/// The upstream shows `certificate`, which nothing checks on its side.
fn showing(certificate: Vec<u8>, key: &rcgen::KeyPair, version: &'static rustls::SupportedProtocolVersion) -> Upstream {
    let mut settings = Authority::new().issue("other").server_with(&[version], None);
    let key =
        settings.crypto_provider().key_provider.load_private_key(key.serialize_der().try_into().unwrap()).unwrap();
    settings.cert_resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![certificate.into()], key)));
    pki::upstream(settings)
}

#[test]
fn a_certificate_that_calls_itself_an_authority_is_trusted_only_as_itself() {
    let key = rcgen::KeyPair::generate().unwrap();
    let [trusted, misnamed, unknown] = [vec!["localhost"], vec!["other"], vec!["localhost", "more"]].map(|names| {
        let mut params =
            rcgen::CertificateParams::new(names.into_iter().map(String::from).collect::<Vec<_>>()).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.self_signed(&key).unwrap()
    });
    let gateway = Gateway::configure(json!({"proxy_ssl_ca_file": "ca.pem"}));
    gateway.write("ca.pem", trusted.pem() + &misnamed.pem());
    gateway.launch(&mut gateway.command(&[]));
    for (certificate, expected) in [(trusted, 200), (misnamed, 502), (unknown, 502)] {
        let upstream = showing(certificate.der().to_vec(), &key, &rustls::version::TLS13);
        assert_eq!(gateway.open_api(&upstream, json!({})).get("", "").statuses(2), [expected; 2]);
    }
    let stranger = pki::upstream(Authority::new().issue("localhost").server());
    assert_eq!(gateway.open_api(&stranger, json!({})).get("", "").status(), 502);
    eventually(|| {
        gateway
            .log()
            .lines()
            .any(|line| line.contains("UnknownIssuer") && line.contains(&format!(":{}", stranger.port)))
    });
}

#[test]
fn a_certificate_of_version_1_serves_only_unverified() {
    let sequence = |parts: &[&[u8]]| {
        let contents = parts.concat();
        let length = if contents.len() < 128 { vec![contents.len() as u8] } else { vec![0x81, contents.len() as u8] };
        [&[0x30], &length[..], &contents].concat()
    };
    let key = rcgen::KeyPair::generate().unwrap();
    let algorithm = sequence(&[b"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02"]);
    let validity = sequence(&[b"\x17\x0d200101000000Z", b"\x17\x0d490101000000Z"]);
    let nobody = sequence(&[]);
    let signed = sequence(&[b"\x02\x01\x01", &algorithm, &nobody, &validity, &nobody, &key.subject_public_key_info()]);
    let certificate = sequence(&[&signed, &algorithm, b"\x03\x02\x00\x00"]);
    let gateway = Gateway::start(json!({}));
    for version in rustls::ALL_VERSIONS {
        let upstream = showing(certificate.clone(), &key, version);
        for (skips, expected) in [(true, 200), (false, 502)] {
            let api = gateway.open_api(&upstream, json!({"proxy": {"transport": {"ssl_insecure_skip_verify": skips}}}));
            assert_eq!(api.get("", "").statuses(2), [expected; 2]);
        }
    }
}

#[test]
fn a_body_may_end_with_its_tls_connection_unless_it_promised_more() {
    let authority = Authority::new();
    let gateway = Gateway::start(json!({"proxy_ssl_ca_file": authority.file}));
    let upstream = pki::upstream(authority.issue("localhost").server());
    let api = gateway.mcp(&upstream, json!({}));
    let key = api.key(blocking("a"), json!({}));
    for (framing, is_cut) in [("", false), ("Content-Length: 999\r\n", true)] {
        let response =
            format!("HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n{framing}\r\n{}", tools(&["a", "b"]));
        upstream.answer(move |_| {
            let response = response.clone();
            Reply::script(move |peer| drop(peer.write(response)))
        });
        for request in [api.list(&key), api.get("mcp", &key)] {
            let answer = request.try_send().filter(|answer| !answer.is_cut && answer.status == 200);
            assert_eq!(answer.map(|answer| answer.tool_names()), (!is_cut).then(|| vec!["b".to_owned()]));
        }
    }
}

#[test]
fn a_response_that_is_compressed_unasked_is_transformed() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    upstream.answer(|_| {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(br#"{"name":"ann"}"#).unwrap();
        Reply::new(200, packed.finish().unwrap()).header("Content-Encoding", "gzip")
    });
    let template = json!({"input_type": "json", "template_mode": "blob", "template_source": base64("{{.name}}")});
    let api = gateway.with_paths(
        &upstream,
        json!({"transform_response": [{"path": "/a", "method": "GET", "template_data": template}]}),
    );
    let answer = api.get("a", "").send();
    assert_eq!((answer.text().as_str(), answer.header("Content-Encoding")), ("ann", ""));
}

#[test]
fn own_requests_go_through_the_proxy_and_follow_redirects() {
    let proxy = Upstream::start();
    proxy.answer(|seen| {
        if seen.path.ends_with("/moved") {
            Reply::new(204, "")
        } else {
            Reply::new(307, "").header("Location", "/moved")
        }
    });
    let hook = proxy.known_as("http://hooks.test/a");
    let with_hook = webhooks(&hook, &["TokenCreated"]);
    let configured = json!({"external_services": {"webhooks": {"proxy": {"enabled": true, "http_proxy": proxy.url}}}});
    for (settings, variable) in [(configured, ""), (json!({}), proxy.url.as_str())] {
        let gateway = Gateway::configure(merged(with_hook.clone(), settings));
        gateway.launch(gateway.command(&[]).env("HTTP_PROXY", variable).env("NO_PROXY", "other.test"));
        let before = proxy.seen().len();
        gateway.api(&Upstream::start(), json!({})).plain_key();
        eventually(|| proxy.seen().len() == before + 2);
        assert_eq!(proxy.last().path, "http://hooks.test/moved");
    }
}

#[test]
fn a_session_stays_with_its_target_on_every_node() {
    let replicas = ["one", "two"].map(|name| {
        let replica = Upstream::start();
        replica.answer(move |seen| {
            let is_known = ["", name].contains(&seen.header("Mcp-Session-Id"));
            Reply::new(if is_known { 202 } else { 404 }, "").header("Mcp-Session-Id", name)
        });
        replica
    });
    let gateway = Gateway::start(json!({}));
    let targets = replicas.each_ref().map(|replica| json!({"url": replica.url, "weight": 1}));
    let balanced = json!({"upstream": {"loadBalancing": {"enabled": true, "targets": targets}}, "server": {"authentication": {"enabled": false}}});
    let api = gateway.mcp(&replicas[0], balanced);
    let other = gateway.sibling();
    for _ in 0..2 {
        let session = api.rpc("", "initialize", json!({})).send().header("Mcp-Session-Id").to_owned();
        assert_eq!(api.on(&other).rpc("", "ping", json!({})).header("Mcp-Session-Id", &session).statuses(3), [202; 3]);
    }
}

#[test]
fn an_upstreams_redirect_to_itself_stays_within_the_gateway() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let api = gateway.open_api(&upstream, json!({"proxy": {"target_url": format!("{}/base", upstream.url)}}));
    for (location, expected) in [
        (format!("{}/base/b?c#d", upstream.url), format!("/{}/b?c#d", api.id)),
        (format!("{}/outside", upstream.url), format!("{}/outside", upstream.url)),
        ("https://other.test/base/b".to_owned(), "https://other.test/base/b".to_owned()),
    ] {
        upstream.answer(move |_| Reply::new(302, "").header("Location", &location));
        assert_eq!(api.get("a", "").send().header("Location"), expected);
    }
    let with_slash = format!("{}/base/", upstream.url);
    upstream.answer(move |seen| {
        Reply::new(if seen.path == "/base/" { 200 } else { 307 }, "").header("Location", &with_slash)
    });
    assert_eq!(api.get("", "").statuses(2), [307, 200]);
}

#[test]
fn a_server_with_its_own_login_is_mirrored() {
    let gateway = Gateway::start(json!({}));
    let [upstream, issuer] = [(); 2].map(|()| Upstream::start());
    issuer.answer_json(json!({"issuer": issuer.url, "authorization_endpoint": format!("{}/in?site=a", issuer.url), "token_endpoint": format!("{}/out", issuer.url)}));
    let metadata =
        json!({"resource": "urn:upstream", "authorization_servers": [issuer.url], "scopes_supported": ["read"]});
    let challenge = format!(r#"Bearer resource_metadata="{}/elsewhere.json", scope="read""#, upstream.url);
    upstream.answer(move |seen| match seen.path.as_str() {
        "/elsewhere.json" => Reply::json(&metadata),
        "/token" => Reply::new(200, ""),
        _ => Reply::new(401, "").header("WWW-Authenticate", &challenge),
    });
    let [under_another_name, api] = ["", "urn:upstream"].map(|resource| {
        let metadata = json!({"enabled": true, "resource": resource});
        gateway.mcp(
            &upstream,
            json!({"server": {"authentication": {"enabled": false, "protectedResourceMetadata": metadata}}}),
        )
    });
    assert_eq!(under_another_name.get(".well-known/oauth-protected-resource", "").status(), 503);
    let origin = format!("http://127.0.0.1:{}", gateway.port);
    let place = format!("/{}/.well-known/oauth-protected-resource/mcp", api.id);
    assert_eq!(
        api.list("").send().header("WWW-Authenticate"),
        format!(r#"Bearer resource_metadata="{origin}{place}", scope="read""#)
    );

    let stand_in = format!("/__tyk-as/{}", api.id);
    let mirrored = json!({"resource": format!("{origin}/{}/mcp", api.id), "authorization_servers": [format!("{origin}{stand_in}")], "scopes_supported": ["read"]});
    for place in [place, format!("/.well-known/oauth-protected-resource/{}/mcp", api.id)] {
        let from_page = |method| gateway.request(method, &place).header("Origin", "https://page.test").send();
        assert_eq!(from_page("GET").json(), mirrored);
        assert_eq!(from_page("OPTIONS").header("Access-Control-Allow-Origin"), "*");
    }
    let server = gateway.request("GET", &format!("/.well-known/oauth-authorization-server{stand_in}")).send().json();
    assert_eq!(server["token_endpoint"], format!("{origin}{stand_in}/token"));
    let sent_on = gateway.request("GET", &format!("{stand_in}/authorize?resource=x&state=1")).send();
    assert_eq!(sent_on.header("Location"), format!("{}/in?site=a&state=1&resource=urn%3Aupstream", issuer.url));
    assert_eq!(
        gateway.request("POST", &format!("{stand_in}/token")).form(&[("resource", "x"), ("code", "1")]).status(),
        200
    );
    assert_eq!(issuer.last().text(), "code=1&resource=urn%3Aupstream");

    let at_own_endpoint = || api.request("POST", "token").form(&[("code", "1")]);
    assert_eq!([at_own_endpoint().status(), at_own_endpoint().body("{}").status()], [200, 400]);
}

#[test]
fn a_client_that_goes_on_with_its_upload_still_reads_the_refusal() {
    let gateway = Gateway::start(json!({"http_server_options": {"max_request_body_size": 1000}}));
    let api = gateway.open_api(&Upstream::start(), json!({}));
    let mut connection = Connection::open(gateway.port);
    connection.write(api.request("POST", "").body(vec![b'x'; 16 << 20]).bytes()).unwrap();
    assert_eq!(connection.message().unwrap().status, 413);
}
