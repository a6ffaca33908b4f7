//! What errors look like: templates, XML, and the operator's overrides.

use crate::support::*;

#[test]
fn a_refusal_takes_the_template_for_its_status_and_the_requests_format() {
    let reworded = json!({"auth.key_not_found": {"code": 418, "message": "a \"<key>\""}});
    let gateway = Gateway::start(json!({"template_path": "t", "override_messages": reworded}));
    gateway.write("t/error.json", r#"{"said": "{{.Message}}"}"#);
    gateway.write("t/error_401.json", r#"{"loud": "{{.Message | upper}}"}"#);
    let api = gateway.api(&Upstream::start(), json!({}));
    assert_eq!(api.get("", "").send().json(), json!({"loud": "AUTHORIZATION FIELD MISSING"}));
    let refused = api.get("", "unknown").send();
    assert_eq!((refused.status, refused.json()), (418, json!({"said": "a \"<key>\""})));
    let refused = api.get("", "unknown").header("Content-Type", "text/xml; charset=utf-8").send();
    assert!(
        refused.header("Content-Type") == "text/xml"
            && refused.text().ends_with("<error>a &#34;&lt;key&gt;&#34;</error>")
    );

    let mcp = gateway.mcp(&Upstream::start(), json!({}));
    mcp.list("unknown").send().assert_refused(403, "disallowed");
}

#[test]
fn a_rule_replaces_a_refusal_by_its_status_its_flag_or_its_words() {
    let everywhere = json!({"4xx": [{"response": {"message": "general"}}]});
    let gateway = Gateway::start(json!({"error_overrides": everywhere}));
    let own = json!({
        "403": [{"match": {"flag": "QEX"}, "response": {"status_code": 429, "body": "{{.StatusCode}} spent", "headers": {"X-Why": "quota"}}}],
        "401": [{"match": {"message_pattern": "missing$"}, "response": {"message": "log in"}}, {"match": {"message_pattern": "("}}],
    });
    let api = gateway.api(&Upstream::start(), json!({"error_overrides": own}));
    let spent = api.get("", &api.key(json!({}), json!({"quota_max": 1})));
    spent.send();
    assert_eq!((spent.status(), &*spent.send().text(), spent.send().header("X-Why")), (429, "429 spent", "quota"));
    api.get("", "").send().assert_refused(401, "log in");
    api.get("", "unknown").send().assert_refused(403, "general");
    eventually(|| gateway.log().contains("error_overrides.401[1].match.message_pattern"));
}

#[test]
fn a_rule_replaces_an_upstreams_error_by_its_status_or_its_body() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    upstream.answer(|request| Reply::new(request.path[1..].parse().unwrap(), request.body.clone()));
    let by_status = json!({"404": [{"response": {"status_code": 410}}], "5xx": [{"response": {"message": "sorry"}}]});
    let by_body = json!({"500": [{"match": {"body_field": "error.code", "body_value": "7"}, "response": {"status_code": 503, "body": "seven"}}]});
    for (rules, of_seven) in
        [(by_status.clone(), (500, r#"{"error":"sorry"}"#)), (merged(by_status, by_body), (503, "seven"))]
    {
        let api = gateway.open_api(&upstream, json!({"error_overrides": rules}));
        let long = "x".repeat(100_000);
        for (status, body, expected) in [
            ("200", "fine", (200, "fine")),
            ("404", &*long, (410, &*long)),
            ("502", "", (502, r#"{"error":"sorry"}"#)),
            ("500", &long, (500, r#"{"error":"sorry"}"#)),
            ("500", r#"{"error": {"code": 7}}"#, of_seven),
        ] {
            let reply = api.request("POST", status).body(body).send();
            assert!((reply.status, &*reply.text()) == expected, "{status}: {}", reply.status);
        }
    }
}
