//! Balancing, uptime tests, discovery, breakers, timeouts and the outbound proxy.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::pki::{self, Authority};
use crate::support::*;

#[test]
fn a_failing_host_is_taken_out_and_comes_back() {
    let gateway =
        Gateway::start(json!({"uptime_tests": {"config": {"time_wait": 0.05, "failure_trigger_sample_size": 2}}}));
    let [good, flaky, hook] = [(); 3].map(|()| Upstream::start());
    let proxy = json!({"enable_load_balancing": true, "target_list": [good.url, flaky.url], "check_host_against_uptime_tests": true});
    flaky.answer(|_| Reply::new(500, ""));
    let api = gateway.open_api(
        &good,
        merged(
            json!({"proxy": proxy, "uptime_tests": {"check_list": [{"url": flaky.url}]}}),
            webhooks(&hook, &["HostDown", "HostUp"]),
        ),
    );
    assert_eq!(hook.event("HostDown")["response_code"], "500");
    assert_eq!(api.get("", "").statuses(4), [200; 4]);

    flaky.answer(|_| Reply::new(201, ""));
    hook.event("HostUp");
    assert_eq!(admitted(&api.get("", "").statuses(4)), 2);
}

#[test]
fn a_target_that_refuses_the_connection_costs_no_request() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let targets = [format!("http://127.0.0.1:{}", free_port()), upstream.url.clone()];
    let api = gateway.open_api(&upstream, json!({"proxy": {"enable_load_balancing": true, "target_list": targets}}));
    assert_eq!(api.request("POST", "").body("x").statuses(4), [200; 4]);
}

#[test]
fn discovered_targets_are_followed_and_outlast_the_registry() {
    let (gateway, [registry, first, second]) = (Gateway::start(json!({})), [(); 3].map(|()| Upstream::start()));
    let name = |upstream: &Upstream| {
        registry
            .answer_json(json!({"node": {"value": json!({"host": "127.0.0.1", "port": upstream.port}).to_string()}}))
    };
    let discovery = json!({
        "use_discovery_service": true, "query_endpoint": registry.url, "use_nested_query": true, "parent_data_path": "node.value",
        "data_path": "host", "port_data_path": "port", "target_path": "/base", "cache_disabled": true,
    });
    let request = gateway.open_api(&registry, json!({"proxy": {"service_discovery": discovery}})).get("x", "");
    assert_eq!(request.status(), 503);
    name(&first);
    eventually(|| request.status() == 200);
    name(&second);
    eventually(|| request.status() == 200 && second.paths() == ["/base/x"]);

    registry.answer(|_| Reply::new(500, ""));
    let asked = registry.seen().len();
    eventually(|| request.status() == 200 && registry.seen().len() > asked);
    assert_eq!(request.statuses(2), [200, 200]);
}

#[test]
fn timeouts_trip_a_breaker_which_a_trial_closes() {
    let (gateway, [upstream, hook]) = (Gateway::start(json!({})), [(); 2].map(|()| Upstream::start()));
    let breaker = on("GET /c", json!({"threshold_percent": 1, "samples": 2, "return_to_service_after": 600}));
    let settings =
        paths(json!({"circuit_breakers": breaker, "hard_timeouts": on("GET /c", json!({"duration": "300ms"}))}));
    let api = gateway.open_api(&upstream, merged(settings, webhooks(&hook, &["BreakerTripped", "BreakerReset"])));
    upstream.answer(|_| Reply::script(|_| pause(5.0)));
    assert_eq!(api.get("c", "").statuses(3), [504, 504, 503]);
    assert_eq!(hook.event("BreakerTripped")["path"], "/c");

    upstream.answer_json(json!({}));
    assert_eq!(api.get("other", "").status(), 200);
    eventually(|| api.get("c", "").status() == 200);
    hook.event("BreakerReset");
}

#[test]
fn plain_requests_go_to_the_outbound_proxy_with_their_whole_url() {
    let (gateway, proxy) = (Gateway::start(json!({})), Upstream::start());
    let transport = json!({"proxy_url": format!("http://ann:p%40ss@127.0.0.1:{}", proxy.port)});
    let api = gateway
        .open_api(&proxy, json!({"proxy": {"target_url": "http://far.invalid:81/base", "transport": transport}}));
    assert_eq!(api.get("x?y=1", "").status(), 200);
    assert_eq!(
        (proxy.last().path, proxy.last().header("Proxy-Authorization")),
        ("http://far.invalid:81/base/x?y=1".into(), &*basic("ann", "p@ss"))
    );
}

#[test]
fn tls_goes_through_a_tunnel() {
    let (authority, socket) = (Authority::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (gateway, upstream) = (
        Gateway::start(json!({"proxy_ssl_ca_file": authority.file})),
        pki::upstream(authority.issue("far.invalid").server()),
    );
    let transport = json!({"proxy_url": format!("http://{}", socket.local_addr().unwrap())});
    let port = upstream.port;
    let proxy = std::thread::spawn(move || {
        let (mut near, mut far) = (socket.accept().unwrap().0, TcpStream::connect(("127.0.0.1", port)).unwrap());
        let head: Vec<_> =
            BufReader::new(&near).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        near.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        let (mut from_near, mut to_far) = (near.try_clone().unwrap(), far.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut from_near, &mut to_far));
        std::thread::spawn(move || std::io::copy(&mut far, &mut near));
        head
    });
    let api =
        gateway.open_api(&upstream, json!({"proxy": {"target_url": "https://far.invalid", "transport": transport}}));
    assert_eq!(api.get("x", "").status(), 200);
    assert_eq!(proxy.join().unwrap()[0], "CONNECT far.invalid:443 HTTP/1.1");
}
