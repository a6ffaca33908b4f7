//! Calls that wait for a person.

use crate::support::*;

on_both_stores!({}; of_many_who_decide_at_once_on_two_nodes_one_does);

fn holding(server: &McpServer, settings: Value) -> Gateway {
    let roles = json!({"r": {"quota": "50/day", "servers": {"db": {"approve": "drop.*"}}}});
    Gateway::serve(merged(
        json!({"servers": {"db": server.entry()}, "roles": roles, "audit_log": {"path": "audit"}}),
        settings,
    ))
}

fn waiting(gateway: &Gateway, count: usize) -> Value {
    eventually(|| gateway.get("/sluice/approvals").as_array().unwrap().len() == count);
    gateway.get("/sluice/approvals")
}

fn decide(gateway: &Gateway, verb: &str) {
    gateway.cli(&format!("approvals {verb} {}", text(&waiting(gateway, 1)[0]["id"]))).unwrap();
}

fn of_many_who_decide_at_once_on_two_nodes_one_does(gateway: &Gateway) {
    let upstream = Upstream::start();
    upstream.answer(|_| Reply::new(200, format!("{:#}", said(&7.into(), "done"))));
    let api = gateway.mcp(&upstream, json!({}));
    let key = api.key(json!({"mcp_approval_rules": [{"tool": "drop"}, "wipe"]}), json!({}));
    let other = gateway.sibling();
    let mut call = api.call(&key, "drop").open();
    let path = format!("/sluice/approvals/{}/approve", text(&waiting(&other, 1)[0]["id"]));
    let statuses = in_parallel(8, |n| [gateway, &other][n % 2].admin("POST", &path, Value::Null).status);
    assert_eq!((admitted(&statuses), words(&call.event()), upstream.seen().len()), (1, "done".into(), 1));

    let wipe = json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "wipe"}});
    for unaskable in [json!([merged(wipe.clone(), json!({"id": 1}))]), wipe] {
        api.post(&key, unaskable).send().assert_refused(400, "needs approval");
    }
}

#[test]
fn a_call_outlasts_an_upgrade_and_is_charged_and_audited_when_it_runs() {
    let db = McpServer::start(&[]);
    let hook = Upstream::start();
    let gateway = holding(&db, webhooks(&hook, &["ApprovalRequested"]));
    let client = gateway.client("/mcp");
    let params = json!({"name": "db__drop", "arguments": {"n": u64::MAX}, "_meta": {"progressToken": "p"}});
    let mut call = client.request("tools/call", params).open();
    assert_eq!(call.event()["params"]["progressToken"], "p");
    assert_eq!(waiting(&gateway, 1)[0]["arguments"], json!({"n": u64::MAX}));
    assert_eq!(hook.event("ApprovalRequested")["tool"], "drop");
    gateway.upgrade();
    decide(&gateway, "approve");
    assert_eq!(std::iter::repeat_with(|| words(&call.event())).find(|words| !words.is_empty()).unwrap(), "drop");

    let mut call = client.calling("db__drop", json!({})).open();
    decide(&gateway, "deny --reason Friday");
    let answer = call.event();
    assert!(answer["result"]["isError"] == true && words(&answer).ends_with("Friday"));
    assert_eq!(client.request("ping", json!({})).send().header("X-RateLimit-Remaining"), "47");
    let audited = || std::fs::read_to_string(gateway.path("audit")).unwrap();
    eventually(|| {
        ["pending", "approved", "denied"]
            .iter()
            .all(|decision| audited().contains(&format!(r#""decision":"{decision}""#)))
    });
}

#[test]
fn no_call_runs_whose_caller_has_left_cancelled_or_lost_the_right() {
    let db = McpServer::start(&[]);
    let gateway = holding(&db, json!({"max_waiting_approvals": 1}));
    let client = gateway.client("/db/mcp");
    let call = client.calling("drop", json!({})).open();
    waiting(&gateway, 1);
    assert!(client.call("drop\n").contains("the limit"));
    drop(call);
    waiting(&gateway, 0);

    let mut call = client.calling("drop", json!({})).open();
    waiting(&gateway, 1);
    client.on(&gateway.sibling()).post(json!({"method": "notifications/cancelled", "params": {"requestId": 7}})).send();
    let head = call.head().unwrap();
    let rest = call.body(head);
    assert!(!rest.is_cut && !rest.text().contains("data:"));
    waiting(&gateway, 0);

    let mut call = client.calling("drop", json!({})).open();
    waiting(&gateway, 1);
    gateway.edit(json!({"roles": {"r": {"servers": {"db": {"block": "drop"}}}}}));
    gateway.cli("reload").unwrap();
    decide(&gateway, "approve");
    assert!(words(&call.event()).contains("not available") && db.got("tools/call").is_empty());
}

#[test]
fn silence_is_a_no() {
    let gateway = holding(&McpServer::start(&[]), json!({"approval_timeout": 1}));
    assert!(gateway.client("/db/mcp").call("drop").contains("Nobody approved"));
    waiting(&gateway, 0);
}

#[test]
fn whatever_the_server_then_answers_reaches_the_open_stream() {
    let db = McpServer::start(&[]);
    let gateway = holding(&db, json!({}));
    let client = gateway.client("/db/mcp");
    type Answer = fn() -> Reply;
    let answers: [(Answer, _); 4] = [
        (|| Reply::events([event(&said(&7.into(), "streamed"))]), "streamed"),
        (|| Reply::new(500, "<html>"), "answered 500"),
        (|| Reply::script(|_| {}), "broke off"),
        (|| Reply::new(200, "<html>"), "not in JSON-RPC"),
    ];
    for (answer, expected) in answers {
        db.script(move |_| Some(answer()));
        let mut call = client.calling("drop", json!({})).open();
        decide(&gateway, "approve");
        assert!(words(&call.event()).contains(expected), "{expected}");
    }
}

#[test]
fn a_caller_is_told_when_its_server_moves_its_key_goes_or_the_gateway_stops() {
    let db = McpServer::start(&[]);
    let gateway = holding(&db, json!({}));
    let client = gateway.client("/db/mcp");
    let mut call = client.calling("drop", json!({})).open();
    waiting(&gateway, 1);
    gateway.edit(json!({"servers": {"db": {"headers": {"X-New": "1"}}}}));
    gateway.cli("reload").unwrap();
    decide(&gateway, "approve");
    assert!(words(&call.event()).contains("settings changed"));

    let mut call = client.calling("drop", json!({})).open();
    gateway.ok("DELETE", &format!("/tyk/keys/{}?hashed=true", text(&waiting(&gateway, 1)[0]["key_hash"])), Value::Null);
    assert!(words(&call.event()).contains("disallowed"));
    waiting(&gateway, 0);

    let mut call = gateway.client("/db/mcp").calling("drop", json!({})).open();
    waiting(&gateway, 1);
    gateway.signal(rustix::process::Signal::TERM);
    assert!(words(&call.event()).contains("is stopping") && db.got("tools/call").is_empty());
}
