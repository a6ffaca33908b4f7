//! Webhooks, quota monitors and analytics.

use base64::Engine;

use crate::support::*;

#[test]
fn a_template_gets_a_callers_text_as_text_and_repeats_cool_down() {
    let (gateway, hook) = (Gateway::start(json!({})), Upstream::start());
    let file = gateway.write("hook.json", r#"{"event": "{{.Type}}", "text": "at {{.Meta.Path}}"}"#);
    let mut settings = webhooks(&hook, &["AuthFailure"]);
    let meta = &mut settings["event_handlers"]["events"]["AuthFailure"][0]["handler_meta"];
    *meta = merged(meta.take(), json!({"template_path": file, "event_timeout": 600}));
    let api = gateway.api(&Upstream::start(), settings);
    api.get("a\"b", "unknown").statuses(3);
    assert_eq!(hook.event("AuthFailure")["text"], format!("at /{}/a\"b", api.id));
    api.get("last", "unknown").send();
    eventually(|| hook.last().text().contains("last"));
    assert_eq!(hook.seen().len(), 2);
}

#[test]
fn a_monitor_tells_once_of_each_threshold_and_global_handlers_hear_every_api() {
    let hook = Upstream::start();
    let webhook =
        json!({"method": "POST", "target_path": hook.url, "template_path": "templates/monitor_template.json"});
    let monitor = json!({"enable_trigger_monitors": true, "monitor_user_keys": true, "global_trigger_limit": 80, "configuration": webhook});
    let gateway = Gateway::start(merged(json!({"monitor": monitor}), webhooks(&hook, &["QuotaExceeded"])));
    let api = gateway.api(&Upstream::start(), json!({}));
    api.get(
        "",
        &api.key(json!({}), json!({"quota_max": 10, "quota_renewal_rate": 600, "monitor": {"trigger_limits": [50]}})),
    )
    .statuses(11);
    hook.event("QuotaExceeded");
    eventually(|| hook.seen().len() == 3);
    let mut limits: Vec<_> =
        hook.seen().iter().filter_map(|event| event.json()["trigger_limit"].as_str().map(String::from)).collect();
    limits.sort();
    assert_eq!(limits, ["50", "80"]);
}

#[test]
fn records_reach_redis_with_tags_and_detail_and_no_credential() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(merged(redis.settings(), json!({"enable_analytics": true})));
    let tracking = paths(
        json!({"track_endpoints": on("POST /u/{id}", json!({})), "do_not_track_endpoints": on("GET /quiet", json!({}))}),
    );
    let api = gateway.api(
        &Upstream::start(),
        merged(tracking, json!({"tag_headers": ["X-Team"], "auth": {"use_param": true, "param_name": "key"}})),
    );
    let key = api.key(json!({}), json!({"alias": "ann", "tags": ["gold"], "enable_detailed_recording": true}));
    api.get("quiet", &key).send();
    api.request("POST", &format!("u/7?a=1&key={key}")).key(&key).header("X-Team", "blue").body("hello").send();

    let list = "analytics-tyk-system-analytics";
    eventually(|| redis.run(&["LLEN", list]) == "1");
    let record: Value = serde_json::from_str(&redis.run(&[
        "EVAL",
        "return cjson.encode(cmsgpack.unpack(redis.call('LPOP', KEYS[1])))",
        "1",
        list,
    ]))
    .unwrap();
    assert_eq!(
        ["Path", "TrackPath", "ResponseCode", "Alias", "APIID"].map(|name| record[name].clone()),
        [json!("/u/{id}"), json!(true), json!(200), json!("ann"), json!(api.id)]
    );
    assert!(["x-team-blue", "gold"].iter().all(|tag| record["Tags"].as_array().unwrap().contains(&json!(tag))));
    assert!((record["TimeStamp"][0].as_i64().unwrap() - now()).abs() < 60);
    let [request, response] = ["RawRequest", "RawResponse"]
        .map(|name| String::from_utf8(base64::prelude::BASE64_STANDARD.decode(text(&record[name])).unwrap()).unwrap());
    assert!(
        request.contains("/u/7?a=1 HTTP") && request.ends_with("\r\n\r\nhello") && !request.contains(&key),
        "{request}"
    );
    assert!(response.starts_with("HTTP/1.1 200 OK") && response.ends_with(r#"{"ok":true}"#));
}

#[test]
fn changes_to_a_key_are_told_by_its_hash() {
    let hook = Upstream::start();
    let gateway = Gateway::start(webhooks(&hook, &["TokenCreated", "TokenDeleted"]));
    let added =
        gateway.ok("POST", "/tyk/keys", gateway.api(&Upstream::start(), json!({})).session(json!({}), json!({})));
    gateway.ok("DELETE", &format!("/tyk/keys/{}", text(&added["key"])), Value::Null);
    assert_eq!(["TokenCreated", "TokenDeleted"].map(|name| hook.event(name)["key"] == added["key_hash"]), [true; 2]);
}

#[test]
fn analytics_hold_no_credential_of_a_loops_target() {
    let redis = Redis::start(&[]);
    let settings = json!({"enable_analytics": true, "analytics_config": {"enable_detailed_recording": true}});
    let gateway = Gateway::start(merged(redis.settings(), settings));
    let upstream = Upstream::start();
    let inner = gateway.api(&upstream, json!({"auth": {"auth_header_name": "X-Api-Key"}}));
    let front = gateway.open_api(&upstream, json!({"proxy": {"target_url": format!("tyk://{}", inner.id)}}));
    assert_eq!(front.request("GET", "a").header("X-Api-Key", &inner.plain_key()).header("X-Other", "1").status(), 200);
    let read = "local r = redis.call('LINDEX', KEYS[1], 0); return r and cmsgpack.unpack(r).RawRequest";
    let recorded = || redis.run(&["EVAL", read, "1", "analytics-tyk-system-analytics"]);
    eventually(|| !recorded().is_empty());
    let request =
        String::from_utf8(base64::Engine::decode(&base64::prelude::BASE64_STANDARD, recorded()).unwrap()).unwrap();
    assert!(request.contains("X-Other") && !request.contains("X-Api-Key"), "{request}");
}
