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

    let browser = Browser::open(&format!("http://127.0.0.1:{}/sluice/#rules", gateway.control_port));
    let shows = |selector, expected: &[&str]| browser.shows(selector, expected);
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
    shows("#pending button", &[]);
    browser.click("#pinning button");
    browser.click("#question-yes");
    shows("#pinning button", &["Pin these tools"]);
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

/// A gateway with a server that is up and one that is down, and the console at one view.
fn console(view: &str) -> (Gateway, McpServer, Browser) {
    let db = McpServer::start(&["get_row", "drop", "wipe"]);
    let locked = McpServer::start(&[]);
    locked.script(|_| Some(Reply::new(401, "")));
    let gateway = Gateway::before(
        json!({"db": db.entry(), "locked": locked.entry()}),
        json!({"db": {"approve": "drop", "block": "wipe"}}),
    );
    let browser = Browser::open(&format!("http://127.0.0.1:{}/sluice/#secret={SECRET}", gateway.control_port));
    browser.click(&format!("#to-{view}"));
    (gateway, db, browser)
}

#[test]
fn servers_show_their_state_and_a_role_is_previewed_as_yaml() {
    let (_gateway, _, browser) = console("servers");
    browser.shows("#servers summary", &["3 tools", "1 prompt", "2 resources"]);
    browser
        .shows("#servers .failure", &["It answered 401 Unauthorized; check the credential that the gateway sends it."]);
    browser.click("#to-rules");
    browser.shows("#items .badge", &["visible", "visible", "hidden"]);
    browser.type_into("#allowed", "get.*");
    browser.shows("#as-yaml pre", &[r#"roles: r: servers: db: allow: ["get.*"] block: ["wipe"] approve: ["drop"]"#]);
    assert_eq!(browser.evaluate("document.querySelector('#save').hidden"), true);
}

#[test]
fn a_waiting_call_is_shown_as_it_is_and_denied_with_a_reason() {
    let (gateway, db, browser) = console("approvals");
    let mut call =
        gateway.client("/db/mcp").calling("drop", json!({"a": "<b>x\u{202e}\u{3164}</b>", "n": u64::MAX})).open();
    browser.shows("#waiting pre", &[r#"{ "a": "<b>x\u{202e}\u{3164}</b>", "n": 18446744073709551615 }"#]);
    browser.type_into("#waiting input", "Not now\t\n");
    assert!(words(&call.event()).ends_with("Not now") && db.got("tools/call").is_empty());
    browser.shows("#waiting pre", &[]);
}

#[test]
fn activity_has_each_call_with_its_rule_and_can_be_filtered() {
    let (gateway, _, browser) = console("activity");
    let client = gateway.client("/db/mcp");
    client.call("get_row");
    client.call("wipe");
    Client::new(&gateway, "/mcp", "no such key").call("wipe");
    browser.shows("#activity .badge", &["unknown key", "hidden", "allowed", "allowed"]);
    browser.type_into("#activity-server", "db");
    browser.click("#activity-outcome [value=bad]");
    browser.shows("#activity .rule", &["blocked wipe policy:r"]);
}

#[test]
fn a_key_is_issued_and_revoked_only_after_a_question() {
    let (gateway, _, browser) = console("keys");
    browser.shows("#key-role option", &["r"]);
    browser.type_into("#key-name", "laptop\n");
    browser.shows("#keys .name", &["laptop"]);
    let client = Client::new(&gateway, "/mcp", &browser.texts("#issued pre")[0]);
    browser.click("#keys button");
    assert_eq!(client.names(), ["db__get_row", "db__drop"]);
    browser.click("#question-yes");
    eventually(|| client.request("ping", json!({})).status() == 403);
}

#[test]
fn a_tool_is_tried_under_a_roles_rules() {
    let (_gateway, db, browser) = console("trial");
    for (tool, outcome) in [("get_row", "ran"), ("wipe", "refused")] {
        browser.click(&format!("#trial-tool [value={tool}]"));
        browser.click("#trial-form button");
        browser.shows("#trial-outcome .badge", &[outcome]);
    }
    browser.click("#trial-tool [value=drop]");
    browser.click("#trial-form button");
    browser.shows("#question[open] #question-yes", &["Approve"]);
    assert_eq!(db.got("tools/call").len(), 1);
    browser.click("#question-yes");
    browser.shows("#trial-outcome .rule", &["approve drop policy:r"]);
}
