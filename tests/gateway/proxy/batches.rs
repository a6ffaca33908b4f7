//! Batches of requests.

use crate::support::*;

#[test]
fn each_request_is_checked_counted_and_kept_inside_its_api() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let (api, other) =
        (gateway.api(&upstream, json!({"enable_batch_request_support": true})), gateway.open_api(&upstream, json!({})));
    let key = api.key(json!({}), json!({"quota_max": 2, "quota_renewal_rate": 600}));
    let item = |url: &str| json!({"method": "POST", "relative_url": url, "body": "x".repeat(100_000), "headers": {"Authorization": key, "X-Forwarded-For": "192.0.2.1"}});
    let requests = [
        item("a"),
        json!({"relative_url": "b"}),
        item(&format!("../{}/c", other.id)),
        item("tyk/batch/"),
        item("d?e=1"),
        item("f"),
    ];
    let replies = api
        .request("POST", "tyk/batch/")
        .json(json!({"requests": requests, "suppress_parallel_execution": true}))
        .send()
        .json();

    assert_eq!(
        replies.as_array().unwrap().iter().map(|reply| reply["code"].clone()).collect::<Value>(),
        json!([200, 401, 404, 405, 200, 403])
    );
    assert_eq!(upstream.paths(), ["/a", "/d?e=1"]);
    assert_eq!((upstream.last().body.len(), upstream.last().header("X-Forwarded-For")), (100_000, "127.0.0.1"));
}

#[test]
fn a_batch_is_bounded_and_a_bad_one_sends_nothing() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.open_api(&upstream, json!({"enable_batch_request_support": true}));
    let send = |requests: Value| api.request("POST", "tyk/batch").json(json!({"requests": requests})).send();
    send(json!(vec![json!({}); 101])).assert_refused(400, "at most 100");
    send(json!([{}, {"relative_url": "a HTTP/1.1\r\n"}])).assert_refused(400, "requests[1].relative_url");
    assert!(upstream.seen().is_empty());

    let _open = upstream.stream_once();
    assert_eq!(send(json!([{}])).json()[0]["code"], 502);
}

#[test]
fn a_batch_is_measured_before_it_is_built() {
    let gateway = Gateway::start(json!({}));
    let api = gateway.open_api(&Upstream::start(), json!({"enable_batch_request_support": true}));
    let send = |requests: Value| api.request("POST", "tyk/batch").json(json!({"requests": requests})).send();
    send(vec![json!({}); 101].into()).assert_refused(400, "at most 100");
    send(vec![json!({}); 50_000].into()).assert_refused(400, "limit of 30000 values");
    let headers: Value = (0..5000).map(|n| (format!("h{n}"), "v")).collect();
    send(json!([{"relative_url": "a", "headers": headers}])).assert_refused(400, "at most 1000 headers");
}
