//! TLS, HTTP/2, WebSockets and gRPC.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use tokio::net::{TcpListener, TcpStream};

use crate::support::pki::{self, Authority, Identity};
use crate::support::*;

pub fn with_tls(certificates: &[(&str, &Identity)], options: Value) -> Value {
    let files = certificates.iter().map(|(domain, identity)| json!({"domain_name": domain, "cert_file": identity.cert_file, "key_file": identity.key_file}));
    json!({"http_server_options": merged(json!({"use_ssl": true, "certificates": files.collect::<Value>()}), options)})
}

fn start_with_open_api(settings: Value, target: &str) -> Gateway {
    let gateway = Gateway::configure(settings);
    gateway.write(
        "apps/a.json",
        json!({"api_id": "a", "use_keyless": true, "proxy": {"listen_path": "/", "target_url": target}}).to_string(),
    );
    gateway.launch(&mut gateway.command(&[]));
    gateway
}

#[test]
fn the_certificate_follows_the_name_and_old_versions_can_be_refused() {
    let (authority, upstream) = (Authority::new(), Upstream::start());
    let [a, b, c] = ["a.test", "*.b.test", "c.test"].map(|name| authority.issue(name));
    let gateway = start_with_open_api(
        with_tls(&[("a.test", &a), ("*.b.test", &b), ("", &c)], json!({"min_version": 772})),
        &upstream.url,
    );
    let status = |name, settings| {
        pki::connect(gateway.port, name, settings)
            .exchange(&gateway.request("GET", "/"))
            .map(|response| response.status)
    };
    assert_eq!(
        ["a.test", "x.b.test", "c.test", "d.test"].map(|name| status(name, authority.client())),
        [Some(200), Some(200), Some(200), None]
    );
    assert_eq!(status("a.test", authority.client_with(&[&rustls::version::TLS12], None)), None);
}

#[test]
fn an_upstreams_certificate_is_verified_unless_told_otherwise() {
    let (trusted, unknown) = (Authority::new(), Authority::new());
    let gateway = Gateway::start(json!({"proxy_ssl_ca_file": trusted.file}));
    let status = |identity: Identity, skips| {
        let transport = json!({"proxy": {"transport": {"ssl_insecure_skip_verify": skips}}});
        gateway.open_api(&pki::upstream(identity.server()), transport).get("", "").status()
    };
    assert_eq!(status(trusted.issue("localhost"), false), 200);
    assert_eq!(status(trusted.issue("other.test"), false), 502);
    assert_eq!(status(unknown.issue("localhost"), false), 502);
    assert_eq!(status(unknown.issue("localhost"), true), 200);
}

#[test]
fn a_websocket_carries_bytes_both_ways_and_outlives_the_timeouts() {
    let settings =
        json!({"proxy_default_timeout": 0.5, "http_server_options": {"read_timeout": 0.5, "write_timeout": 0.5}});
    let (gateway, upstream) = (Gateway::start(settings), Upstream::start());
    upstream.answer(|_| {
        Reply::script(|connection| {
            let mut line =
                "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n".to_owned();
            while !line.is_empty() && connection.write(&line).is_ok() {
                line = connection.line().to_uppercase();
            }
        })
    });
    let api = gateway.api(&upstream, json!({}));
    let mut socket =
        api.get("", &api.plain_key()).header("Connection", "Upgrade").header("Upgrade", "websocket").open();
    assert_eq!(socket.head().unwrap().status, 101);
    for _ in 0..2 {
        socket.write("ping\n").unwrap();
        assert_eq!(socket.line(), "PING\n");
        pause(1.2);
    }
}

/// An HTTP/2 server that sends back each chunk as it comes, and then trailers. It never answers `/silent`.
async fn echo_over_http2(tls: Option<rustls::ServerConfig>) -> u16 {
    async fn serve(io: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin) -> Option<()> {
        let mut connection = h2::server::handshake(io).await.ok()?;
        while let Some(Ok((request, mut respond))) = connection.accept().await {
            tokio::spawn(async move {
                if request.uri().path().ends_with("/silent") {
                    std::future::pending::<()>().await;
                }
                let (mut body, mut out) =
                    (request.into_body(), respond.send_response(http::Response::new(()), false).ok()?);
                while let Some(Ok(chunk)) = body.data().await {
                    body.flow_control().release_capacity(chunk.len()).ok().and(out.send_data(chunk, false).ok())?;
                }
                out.send_trailers(HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())])).ok()
            });
        }
        None
    }
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (port, tls) =
        (socket.local_addr().unwrap().port(), tls.map(|tls| tokio_rustls::TlsAcceptor::from(Arc::new(tls))));
    tokio::spawn(async move {
        while let Ok((stream, _)) = socket.accept().await {
            match tls.clone() {
                Some(tls) => tokio::spawn(async move { serve(tls.accept(stream).await.ok()?).await }),
                None => tokio::spawn(serve(stream)),
            };
        }
    });
    port
}

async fn http2(
    io: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin + Send + 'static,
) -> h2::client::SendRequest<Bytes> {
    let (client, connection) = h2::client::handshake(io).await.unwrap();
    tokio::spawn(connection);
    client
}

#[tokio::test(flavor = "multi_thread")]
async fn grpc_streams_both_ways_with_its_trailers_over_tls() {
    let authority = Authority::new();
    let identity = authority.issue("localhost");
    let (mut server, mut client) = (identity.server(), authority.client());
    (server.alpn_protocols, client.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);
    let options = json!({"enable_http2": true, "read_timeout": 1});
    let settings = merged(
        with_tls(&[("*", &identity)], options),
        json!({"proxy_ssl_ca_file": authority.file, "proxy_default_timeout": 0.5}),
    );
    let gateway = start_with_open_api(settings, &format!("https://localhost:{}", echo_over_http2(Some(server)).await));

    let socket = TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap();
    let tls = tokio_rustls::TlsConnector::from(Arc::new(client))
        .connect("localhost".try_into().unwrap(), socket)
        .await
        .unwrap();
    let call = http::Request::post("https://localhost/echo.Echo/Chat")
        .header("content-type", "application/grpc")
        .header("te", "trailers");
    let (response, mut out) = http2(tls).await.send_request(call.body(()).unwrap(), false).unwrap();
    let mut body = response.await.unwrap().into_body();
    for (message, is_last) in [("one", false), ("two", true)] {
        tokio::time::sleep(std::time::Duration::from_millis(1200)).await;
        out.send_data(message.into(), is_last).unwrap();
        assert_eq!(body.data().await.unwrap().unwrap(), message);
    }
    while body.data().await.is_some() {}
    assert_eq!(body.trailers().await.unwrap().unwrap()["grpc-status"], "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn mcp_is_filtered_and_timed_over_http_2_on_either_side() {
    let gateway = Gateway::start(json!({"proxy_default_timeout": 1, "http_server_options": {"enable_http2": true}}));
    let api = gateway.mcp(
        &Upstream::start(),
        json!({"upstream": {"url": format!("h2c://127.0.0.1:{}", echo_over_http2(None).await)}}),
    );
    let key = api.key(blocking("b"), json!({}));
    // A client's answer may look like a list, and this upstream sends it back.
    let list = |padding| merged(tools(&["a", "b"]), json!({"padding": "x".repeat(padding)}));
    let echoed = api.post(&key, list(0)).send();
    assert_eq!((echoed.is_cut, echoed.tool_names()), (false, vec!["a".to_owned()]));
    api.get("silent", &key).send().assert_refused(504, "timeout");

    let mut client = http2(TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap()).await;
    for padding in [0, 200_000] {
        let request = http::Request::post(format!("http://gateway/{}/mcp", api.id)).header("authorization", &key);
        let (response, mut out) = client.send_request(request.body(()).unwrap(), false).unwrap();
        out.send_data(list(padding).to_string().into(), true).unwrap();
        let response = response.await.unwrap();
        assert_eq!(response.status(), 200);
        let (mut stream, mut body) = (response.into_body(), Vec::new());
        while let Some(chunk) = stream.data().await.map(Result::unwrap) {
            stream.flow_control().release_capacity(chunk.len()).unwrap();
            body.extend(chunk);
        }
        assert_eq!(Message { body, ..Message::default() }.tool_names(), ["a"]);
    }
}

#[test]
fn only_the_listed_curves_are_used() {
    use rustls::crypto::ring::kx_group::{SECP384R1, X25519};
    let (authority, upstream) = (Authority::new(), Upstream::start());
    let identity = authority.issue("a.test");
    for (curves, expected) in [(json!([]), [Some(200), Some(200)]), (json!(["X25519", "P-256"]), [Some(200), None])] {
        let gateway = start_with_open_api(with_tls(&[("", &identity)], json!({"ssl_curves": curves})), &upstream.url);
        let status = |group| {
            let mut connection = pki::connect(gateway.port, "a.test", authority.client_on_curve(group));
            connection.exchange(&gateway.request("GET", "/")).map(|response| response.status)
        };
        assert_eq!([status(X25519), status(SECP384R1)], expected);
    }
}
