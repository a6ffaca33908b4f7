//! Sessions, and all that travels with a call, between any two revisions.

use crate::support::*;

const MODERN: &str = "2026-07-28";

/// Its tool reports progress, asks a question under the id 0, and answers with what it is told.
fn asking() -> McpServer {
    let server = McpServer::start(&["ask"]);
    let watched = server.clone();
    server.script(move |message| {
        let call = Some(message.clone()).filter(|message| message["method"] == "tools/call")?;
        let progress = json!({"method": "notifications/progress", "params": {"progressToken": call["params"]["_meta"]["progressToken"], "progress": 1}});
        let question = json!({"id": 0, "method": "elicitation/create", "params": {"message": "?"}});
        let http = watched.http.clone();
        let answered = std::iter::once_with(move || {
            let find = || http.seen().iter().filter(|seen| seen.method == "POST").map(Message::json).find(|message| message["id"] == 0);
            eventually(|| find().is_some());
            event(&said(&call["id"], &text(&find().unwrap()["result"]["word"])))
        });
        Some(Reply::events([event(&progress), event(&question)].into_iter().chain(answered)))
    });
    server
}

fn modern(client: &Client, method: &str, params: Value) -> Value {
    let meta = json!({"io.modelcontextprotocol/protocolVersion": MODERN, "io.modelcontextprotocol/clientCapabilities": {"elicitation": {}}});
    client.request(method, merged(json!({"_meta": meta}), params)).header("MCP-Protocol-Version", MODERN).send().json()
}

#[test]
fn two_servers_ask_under_one_id_and_the_answers_come_to_another_node() {
    let redis = Redis::start(&[]);
    let [a, b] = [asking(), asking()];
    let gateway = Gateway::serve(merged(
        redis.settings(),
        json!({"servers": {"a": a.entry(), "b": b.entry()}, "roles": {"r": {"servers": {"a": {}, "b": {}}}}}),
    ));
    let other = gateway.sibling();
    let client = gateway.client("/mcp");
    let call = |name| client.request("tools/call", json!({"name": name, "_meta": {"progressToken": name}})).open();
    let mut streams = ["a__ask", "b__ask"].map(call);
    assert_eq!(
        streams.each_mut().map(|stream| stream.event()["params"]["progressToken"].clone()),
        ["a__ask", "b__ask"]
    );
    let ids = streams.each_mut().map(|stream| stream.event()["id"].clone());

    let stranger = gateway.client("/mcp");
    stranger.post(json!({"id": ids[0], "result": {"word": "forged"}})).send();
    for (id, word) in ids.iter().zip(["one", "two"]).rev() {
        assert_eq!(client.on(&other).post(json!({"id": id, "result": {"word": word}})).status(), 202);
    }
    assert_eq!(streams.map(|mut stream| words(&stream.event())), ["one", "two"]);
}

#[test]
fn a_session_is_one_callers_goes_on_everywhere_and_is_opened_again_when_forgotten() {
    let a = McpServer::start(&["get"]);
    let gateway = Gateway::before(json!({"a": a.entry()}), json!({"a": {}}));
    let other = gateway.sibling();
    let client = gateway.client("/mcp");
    gateway.upgrade();
    assert_eq!([&gateway, &other].map(|node| client.on(node).call("a__get")), ["get"; 2]);
    assert_eq!(a.got("initialize").len(), 1);

    a.sessions.lock().unwrap().clear();
    assert_eq!([&gateway, &other].map(|node| client.on(node).call("a__get")), ["get"; 2]);
    assert_eq!(a.got("initialize").len(), 2);
    gateway.client("/mcp");
    assert_eq!(a.got("initialize").len(), 3);

    assert_eq!(client.request("ping", json!({})).key(&gateway.issue("r")).status(), 404);
    assert_eq!(client.0.clone().method("DELETE").status(), 200);
    assert_eq!(a.http.last().method, "DELETE");
    eventually(|| client.on(&other).request("ping", json!({})).status() == 404);
}

#[test]
fn a_call_is_cancelled_under_the_servers_own_id_and_never_repeated() {
    let a = McpServer::start(&["get"]);
    let gateway = Gateway::before(json!({"a": a.entry()}), json!({"a": {}}));
    let client = gateway.client("/mcp");
    a.script(|message| (message["method"] == "tools/call").then(|| Reply::script(|_| {})));
    assert!(client.call("a__get").contains("broke off") && a.got("tools/call").len() == 1);

    a.script(|message| (message["method"] == "tools/call").then(|| Reply::script(|_| pause(60.0))));
    let mut waiting = client.calling("a__get", json!({})).open();
    eventually(|| a.got("tools/call").len() == 2);
    client.post(json!({"method": "notifications/cancelled", "params": {"requestId": 7}})).send();
    assert!(!waiting.message().unwrap().text().contains("data:"));
    eventually(|| !a.got("notifications/cancelled").is_empty());
    assert_eq!(a.got("notifications/cancelled")[0].json()["params"]["requestId"], a.got("tools/call")[1].json()["id"]);
}

#[test]
fn a_client_without_sessions_answers_a_server_that_has_them() {
    let a = asking();
    let gateway = Gateway::before(json!({"a": a.entry()}), json!({"a": {}}));
    let [client, stranger] = [(); 2].map(|()| Client::new(&gateway, "/mcp", &gateway.issue("r")));
    let greeting = &modern(&client, "server/discover", json!({}))["result"];
    assert!(greeting["supportedVersions"][0] == MODERN && text(&greeting["instructions"]).contains("Be kind."));
    assert_eq!(modern(&client, "tools/list", json!({}))["result"]["cacheScope"], "private");

    let asked = &modern(&client, "tools/call", json!({"name": "a__ask"}))["result"];
    assert_eq!(asked["inputRequests"]["question"]["method"], "elicitation/create");
    let again = json!({"name": "a__ask", "requestState": asked["requestState"], "inputResponses": {"question": {"word": "yes"}}});
    assert_eq!(modern(&stranger, "tools/call", again.clone())["error"]["code"], -32602);
    let answer = modern(&client, "tools/call", again);
    assert_eq!(
        (words(&answer), &answer["result"]["resultType"], a.got("tools/call").len()),
        ("yes".into(), &json!("complete"), 1)
    );
}

#[test]
fn a_client_with_a_session_answers_a_server_that_has_none() {
    let a = McpServer::start(&[]);
    a.script(|message| {
        let result = |result| Reply::json(&json!({"id": message["id"], "result": result}));
        let params = &message["params"];
        Some(match message["method"].as_str() {
            _ if params["_meta"]["io.modelcontextprotocol/protocolVersion"] != MODERN => Reply::new(400, r#"{"error": {"code": -32022}}"#),
            Some("server/discover") => result(json!({"supportedVersions": [MODERN], "capabilities": {"tools": {}}})),
            _ if params["requestState"] == "s" => Reply::json(&said(&message["id"], &text(&params["inputResponses"]["q"]["word"]))),
            _ => result(json!({"resultType": "input_required", "requestState": "s", "inputRequests": {"q": {"method": "elicitation/create"}}})),
        })
    });
    let gateway = Gateway::before(json!({"a": a.entry()}), json!({"a": {}}));
    let client = gateway.client("/mcp");
    let mut stream = client.calling("a__ask", json!({})).open();
    client.post(json!({"id": stream.event()["id"], "result": {"word": "yes"}})).send();
    assert_eq!(words(&stream.event()), "yes");
    assert_eq!(a.http.last().header("Mcp-Name"), "ask");
}
