//! The console, in a real browser.

use crate::support::*;

const MARKUP: &str = "<img src=x onerror=\"document.title='run'\"><b>bold</b>";

#[test]
fn an_operator_tries_a_rule_saves_it_and_approves_a_change() {
    let (gateway, upstream) = (Gateway::start(json!({"enable_hashed_keys_listing": true})), Upstream::start());
    let serve = |description: &str| {
        upstream
            .answer_json(json!({"result": {"tools": [{"name": "read", "description": description}, {"name": "wipe"}]}}))
    };
    serve(MARKUP);
    let api = gateway.mcp(&upstream, json!({}));
    let policy = api.policy(json!({}), json!({"quota_max": 100, "quota_renewal_rate": 600}));
    let key = gateway.key(json!({"alias": "agent", "apply_policies": [policy]}));
    assert_eq!(api.call(&key, "wipe").status(), 200);

    let browser = Browser::open(&format!("http://127.0.0.1:{}/sluice/", gateway.control_port));
    let shows = |selector, expected: &[&str]| eventually(|| browser.texts(selector) == expected);
    browser.type_into("#secret", &format!("{SECRET}\n"));
    shows("#items .description", &[MARKUP, ""]);
    shows(".figure", &["99 of 100 left"]);

    browser.type_into("#blocked", "w.*");
    shows("#items .rule", &["no rule", &format!("blocked w.* policy:{policy}")]);
    shows("#items .badge", &["visible", "will be hidden"]);
    assert_eq!(api.call(&key, "wipe").status(), 200);
    browser.click("#save:enabled");
    shows("#items .badge", &["visible", "hidden"]);
    assert_eq!(api.call(&key, "wipe").status(), 403);

    browser.click("#pinning button");
    shows("#pinning button", &["Unpin"]);
    serve("<script>changed\u{200b}</script>");
    browser.evaluate("location.reload()");
    shows(".diff ins", &[r#""description": "<script>changed\u{200b}</script>","#]);
    assert_eq!(api.call(&key, "read").status(), 403);
    eventually(|| gateway.get(&format!("/sluice/apis/{}/pins", api.id))["pending"] != json!([]));
    browser.click("#pending button");
    eventually(|| api.call(&key, "read").status() == 200);
    assert_eq!(
        browser.evaluate("[document.title, document.querySelectorAll('body img, body b, body script').length]"),
        json!(["Sluice console", 0])
    );
}

#[test]
fn a_session_id_that_the_server_repeats_is_sent_once() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    upstream.answer(|_| Reply::json(&tools(&["a"])).header("Mcp-Session-Id", "one"));
    let api = gateway.mcp(&upstream, json!({}));
    gateway.ok("POST", &format!("/sluice/apis/{}/primitives", api.id), json!({"key": api.plain_key()}));
    assert_eq!(upstream.last().headers.get_all("Mcp-Session-Id").iter().count(), 1);
}
