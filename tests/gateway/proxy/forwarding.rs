//! What the upstream gets, and what happens when either side is slow, rude or gone.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;

use crate::support::*;

#[test]
fn the_upstream_gets_the_request_less_its_hop_by_hop_headers() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.open_api(
        &upstream,
        json!({"proxy": {"target_url": format!("http://localhost:{}/base?fixed=1", upstream.port)}}),
    );
    upstream.answer(|_| {
        Reply::new(200, "").header("Connection", "X-Hop").header("X-Hop", "1").header("Keep-Alive", "timeout=5")
    });
    let request =
        api.request("POST", "a%20b?q=x%26y").header("Connection", "X-Hop").header("X-Hop", "1").body([0, 255]);
    let response = request.header("traceparent", "00-a-b-01").header("X-Forwarded-For", "192.0.2.1").send();

    let seen = upstream.last();
    assert_eq!((seen.path.as_str(), seen.body.as_slice()), ("/base/a%20b?fixed=1&q=x%26y", &[0, 255][..]));
    let headers = ["host", "x-hop", "traceparent", "x-forwarded-for"].map(|name| seen.header(name));
    assert_eq!(headers, [&format!("localhost:{}", upstream.port), "", "00-a-b-01", "192.0.2.1, 127.0.0.1"]);
    assert_eq!((response.header("x-hop"), response.header("keep-alive")), ("", ""));
    assert!(seen.header("x-request-id").len() == 32 && response.header("x-request-id") == seen.header("x-request-id"));
}

#[test]
fn the_listen_path_and_the_host_can_be_kept() {
    let (gateway, upstream) = (Gateway::start(json!({"control_api_port": 0})), Upstream::start());
    let api = gateway.open_api(
        &upstream,
        json!({"domain": "a.test", "proxy": {"strip_listen_path": false, "preserve_host_header": true}}),
    );
    assert_eq!((api.get("x", "").status(), api.get("x", "").header("Host", "a.test:80").status()), (404, 200));
    assert_eq!((upstream.last().path, upstream.last().header("host")), (format!("/{}/x", api.id), "a.test:80"));
}

#[test]
fn an_http_1_0_client_gets_no_chunks() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.mcp(&upstream, json!({}));
    upstream.answer_json(tools(&["a", "b"]));
    let mut client = Connection::open(gateway.port);
    client
        .write(format!("GET /{}/ HTTP/1.0\r\nAuthorization: {}\r\n\r\n", api.id, api.key(blocking("b"), json!({}))))
        .unwrap();
    let response = client.message().unwrap();
    assert_eq!((response.header("transfer-encoding"), response.tool_names()), ("", vec!["a".to_owned()]));
}

#[test]
fn a_late_first_byte_gets_a_504_and_a_quiet_stream_lives_until_its_own_timeout() {
    let settings = json!({"proxy_default_timeout": 0.5, "stream_idle_timeout": 3, "http_server_options": {"write_timeout": 0.5, "read_timeout": 1}});
    let (gateway, upstream) = (Gateway::start(settings), Upstream::start());
    let api = gateway.mcp(&upstream, json!({}));
    let key = api.plain_key();
    upstream.answer(|_| Reply::script(|connection| drop(connection.line())));
    for padding in [0, 100_000] {
        api.rpc(&key, "ping", json!({"padding": "x".repeat(padding)})).send().assert_refused(504, "timeout");
    }
    assert_eq!(upstream.seen().len(), 2);

    let stream = upstream.stream_once();
    let mut client = api.list(&key).open();
    let head = client.head().unwrap();
    pause(1.5);
    stream.send("data: late\n\n".into()).unwrap();
    let response = client.body(head);
    assert!(response.is_cut && response.text().contains("late"));
}

#[test]
fn slow_and_oversized_requests_are_cut_short() {
    let (gateway, upstream) =
        (Gateway::start(json!({"http_server_options": {"read_timeout": 0.6}})), Upstream::start());
    let (plain, mcp) = (gateway.open_api(&upstream, json!({})), gateway.mcp(&upstream, json!({})));
    let mut dribbling = Connection::open(gateway.port);
    dribbling.write("GET / HTTP/1.1\r\nX: ").unwrap();
    eventually(|| dribbling.write("x").is_err());
    assert!(Connection::open(gateway.port).head().is_none());

    for api in [&plain, &mcp] {
        let half_sent = api.request("POST", "").key(&mcp.plain_key()).body("{").header("Content-Length", "100");
        assert_eq!(half_sent.status(), 408);
    }
    plain.get("", "").header("X-Big", &"x".repeat(70_000)).send().assert_refused(431, "65536 bytes");
    assert_eq!(plain.request("POST", "").body("ab").header("Content-Length", "2\r\nContent-Length: 1").status(), 400);
    assert!(upstream.seen().is_empty());
}

#[test]
fn connections_over_the_limit_are_told_so() {
    let gateway = Gateway::start(json!({"max_connections": 2}));
    let held = [(); 2].map(|()| Connection::open(gateway.port));
    Connection::open(gateway.port).message().unwrap().assert_refused(503, "limit of 2 connections");
    drop(held);
    eventually(|| gateway.request("GET", "/").try_send().is_some_and(|response| response.status == 404));
}

#[test]
fn a_client_that_hangs_up_frees_its_upstream() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let (api, (closed, closings)) = (gateway.mcp(&upstream, json!({})), mpsc::channel());
    upstream.answer(move |_| {
        let closed = closed.clone();
        Reply::script(move |connection| {
            connection.write("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n: open\n\n").unwrap();
            closed.send(connection.line()).unwrap();
        })
    });
    for padding in [0, 100_000] {
        let mut client = api.rpc(&api.plain_key(), "ping", json!({"padding": "x".repeat(padding)})).open();
        client.expect(": open");
        assert_eq!(gateway.metric(&["sluice_open_streams"]), 1.0);
        drop(client);
        assert_eq!(closings.recv_timeout(std::time::Duration::from_secs(20)).unwrap(), "");
        eventually(|| gateway.metric(&["sluice_open_streams"]) == 0.0);
    }
}

#[test]
fn a_post_is_sent_again_only_if_the_upstream_never_read_it() {
    let gateway = Gateway::start(json!({"worker_threads": 1}));
    // Answers once on each connection, and closes it when the next request arrives, unread.
    let closing = Upstream::with_transport("http://127.0.0.1", |socket| {
        let (mut connection, peeker) = (Connection::over(socket.try_clone().unwrap()), socket);
        std::thread::spawn(move || {
            connection.message().and_then(|_| connection.write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").ok());
            let _ = peeker.peek(&mut [0]);
        });
        Connection::over(std::io::Cursor::new(Vec::new()))
    });
    assert_eq!(gateway.open_api(&closing, json!({})).request("POST", "").body("pay").statuses(4), [200; 4]);

    let (crashing, count) = (Upstream::start(), AtomicUsize::new(0));
    crashing.answer(
        move |_| if count.fetch_add(1, Relaxed) % 2 == 0 { Reply::new(200, "") } else { Reply::script(|_| ()) },
    );
    let api = gateway.open_api(&crashing, json!({}));
    assert_eq!((api.request("POST", "").body("pay").statuses(2), crashing.seen().len()), (vec![200, 502], 2));
    assert_eq!((api.get("", "").statuses(2), crashing.seen().len()), (vec![200, 200], 5));
}

#[test]
fn an_upstream_that_is_not_there_gets_a_502() {
    let gateway = Gateway::start(json!({}));
    let api = gateway
        .open_api(&Upstream::start(), json!({"proxy": {"target_url": format!("http://127.0.0.1:{}", free_port())}}));
    api.get("", "").send().assert_refused(502, "problem proxying");
    assert_eq!(gateway.metric(&["sluice_upstream_errors_total", "connect"]), 1.0);
}

#[test]
fn large_bodies_arrive_whole_both_ways_while_others_wait_to_be_read() {
    let gateway = Gateway::start(json!({"worker_threads": 1}));
    let upstream = Upstream::start();
    upstream.answer(|request| Reply::new(200, request.body.clone()));
    let api = gateway.open_api(&upstream, json!({}));
    let bodies = [1, 2, 3].map(|seed| {
        let mut body = vec![0; 6 << 20];
        fastrand::Rng::with_seed(seed).fill(&mut body);
        body
    });
    let waiting = bodies.each_ref().map(|body| api.get("", "").method("PUT").body(body.clone()).open());
    for (mut connection, body) in waiting.into_iter().zip(bodies).rev() {
        assert!(connection.message().unwrap().body == body);
    }
}

#[test]
fn an_upstreams_connection_is_used_again_unless_it_has_said_too_much() {
    // On a second thread, the next request could come before the connection is back in the pool.
    let gateway = Gateway::start(json!({"worker_threads": 1}));
    let upstream = Upstream::start();
    let api = gateway.open_api(&upstream, json!({}));
    assert_eq!(
        (api.get("", "").statuses(5), gateway.metric(&["sluice_upstream_connections_total"])),
        (vec![200; 5], 1.0)
    );

    let twice = "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\naHTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nb";
    upstream.answer(move |_| Reply::script(move |peer| drop((peer.write(twice), peer.message()))));
    assert_eq!([(); 2].map(|()| api.get("", "").send().text()), ["a", "a"]);
}

#[test]
fn a_connection_header_cannot_take_out_what_the_upstream_is_told_of_the_caller() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.open_api(&Upstream::start(), json!({}));
    for names in ["X-Forwarded-For", "host", "a b", "a,b,c,d,e,f,g,h,i,j"] {
        assert_eq!(api.get("", "").header("Connection", names).status(), 400, "{names}");
    }
}

#[test]
fn a_connection_that_the_gateway_asked_to_close_is_not_used_again() {
    let gateway = Gateway::start(json!({"proxy_close_connections": true}));
    let upstream = Upstream::start();
    upstream.answer(|_| Reply::script(|peer| drop((peer.write("HTTP/1.1 204 None\r\n\r\n"), pause(0.5)))));
    assert_eq!(gateway.open_api(&upstream, json!({})).get("", "").method("POST").statuses(3), [204; 3]);
}

#[test]
fn an_upload_ends_when_its_upstream_has_refused_it() {
    let gateway = Gateway::start(json!({}));
    let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let upstream = Upstream::start().known_as(&format!("http://{}", socket.local_addr().unwrap()));
    let upload = gateway.open_api(&upstream, json!({})).get("", "").method("PUT").header("Content-Length", "9");
    let mut client = upload.open();
    let mut server = Connection::over(socket.accept().unwrap().0);
    server.write("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n").unwrap();
    assert_eq!(client.message().unwrap().status, 413);
    assert!(server.message().unwrap().is_cut);
    eventually(|| gateway.metric(&["sluice_requests_total", "413"]) == 1.0);
}
