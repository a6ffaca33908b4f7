//! Spans, as a collector gets them.

use crate::support::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

fn holds(bytes: &[u8], part: impl AsRef<[u8]>) -> bool {
    memchr::memmem::find(bytes, part.as_ref()).is_some()
}

#[test]
fn a_call_continues_its_callers_trace_at_the_server_and_leaves_its_secrets_out() {
    let collector = Upstream::start();
    let server = McpServer::start(&[]);
    let gateway = Gateway::declare(json!({"servers": {"a": server.entry()}, "roles": {"r": {"servers": {"a": {}}}}}));
    gateway.launch(
        gateway
            .command(&[])
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url)
            .env("OTEL_EXPORTER_OTLP_HEADERS", "x-key=a%20b"),
    );
    let key = gateway.issue("r");
    let traceparent = format!("00-{TRACE}-b7ad6b7169203331-01");
    let direct = Client::new(&gateway, "/a/mcp", &key)
        .open()
        .calling("get", json!({"a": "private"}))
        .header("traceparent", &traceparent);
    let by_hub = Client::new(&gateway, "/mcp", &key)
        .request("tools/call", json!({"name": "a__get", "_meta": {"traceparent": traceparent}}));
    for request in [direct, by_hub] {
        request.send();
        let passed_on = server.http.last().header("traceparent").to_owned();
        assert!(passed_on.contains(TRACE) && passed_on != traceparent);
        let span_id = hex::decode(passed_on.split('-').nth(2).unwrap()).unwrap();
        eventually(|| collector.seen().iter().any(|batch| holds(&batch.body, &span_id)));
    }
    let all = || collector.seen().into_iter().flat_map(|batch| batch.body).collect::<Vec<_>>();
    eventually(|| memchr::memmem::find_iter(&all(), &hex::decode(TRACE).unwrap()).count() == 4);
    assert!(holds(&all(), "tools/call get") && !holds(&all(), "private") && !holds(&all(), &key));
    assert_eq!([&*collector.last().path, collector.last().header("x-key")], ["/v1/traces", "a b"]);
}

#[test]
fn spans_go_over_grpc_and_a_dead_collector_costs_only_them() {
    let port = free_port();
    let gateway = Gateway::start(
        json!({"opentelemetry": {"enabled": true, "endpoint": format!("127.0.0.1:{port}"), "resource_name": "edge"}}),
    );
    let api = gateway.open_api(&Upstream::start(), json!({}));
    assert_eq!(api.get("a?token=private", "").status(), 200);
    eventually(|| gateway.metric(&["dropped", "traces"]) == 2.0);

    let collect = async {
        let socket = tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        api.get("b?token=private", "").send();
        let mut connection = h2::server::handshake(socket.accept().await.unwrap().0).await.unwrap();
        let (mut request, _respond) = connection.accept().await.unwrap().unwrap();
        tokio::spawn(async move { connection.accept().await.map(drop) });
        (request.uri().path().to_owned(), request.body_mut().data().await.unwrap().unwrap())
    };
    let (path, batch) = tokio::runtime::Runtime::new().unwrap().block_on(collect);
    assert!(
        path.ends_with("TraceService/Export")
            && holds(&batch, "edge")
            && holds(&batch, "/b")
            && !holds(&batch, "private")
    );
}
