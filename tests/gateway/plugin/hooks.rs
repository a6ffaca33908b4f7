//! Hooks in JavaScript: their order, their scope, authentication and events.

use crate::support::*;

fn start(settings: Value) -> Gateway {
    Gateway::start(merged(json!({"enable_jsvm": true}), settings))
}

/// Writes middleware that runs `body` on `r` and `s`, after `before` at its top level.
fn hook(gateway: &Gateway, name: &str, before: &str, body: &str) -> Value {
    let source = format!(
        "{before}; var {name} = new TykJS.TykMiddleware.NewMiddleware({{}});
        {name}.NewProcessRequest(function (r, s) {{ {body}; return {name}.ReturnData(r, s.meta_data); }});"
    );
    json!({"name": name, "path": gateway.write(&format!("{name}.js"), source), "require_session": true})
}

fn at(stage: &str, hook: Value) -> Value {
    json!({"custom_middleware": {stage: [hook]}})
}

#[test]
fn a_scripts_answer_is_read_in_any_letter_case() {
    let gateway = start(json!({}));
    let upstream = Upstream::start();
    for (overrides, status, body) in [
        ("{responseCode: 401, responseerror: 'who'}", 401, r#"{"error":"who"}"#),
        ("{ResponseCode: 403, ResponseBody: 'no'}", 403, r#"{"error":"no"}"#),
        ("{ResponseCode: 403, ResponseError: '<p>', OverrideError: true}", 403, "<p>"),
        ("{ResponseCode: 202, ResponseBody: 'later'}", 202, "later"),
        ("{ResponseCode: '401'}", 500, r#"{"error":"A script or a template failed"}"#),
    ] {
        let answers = hook(&gateway, "a", "", &format!("r.ReturnOverrides = {overrides}"));
        let reply = gateway.open_api(&upstream, at("pre", answers)).get("", "").send();
        assert_eq!((reply.status, &*reply.text()), (status, body));
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn no_hook_moves_a_request_past_a_block_or_a_keys_urls() {
    let gateway = start(json!({}));
    let upstream = Upstream::start();
    let swap = hook(
        &gateway,
        "a",
        "",
        "r.URL = r.URL.replace(/(in|out)$/, function (_, end) { return end == 'in' ? 'out' : 'in' })",
    );
    let blocking = paths(json!({"black_list": on("GET /in", json!({}))}));
    let api = gateway.open_api(&upstream, merged(at("pre", swap.clone()), blocking));
    assert_eq!(
        [api.get("in", "").status(), api.get("out", "").status(), api.get("other", "").status()],
        [403, 403, 200]
    );

    let api = gateway.api(&upstream, at("post_key_auth", swap));
    let key = api.key(json!({"allowed_urls": [{"url": "/out", "methods": ["GET"]}]}), json!({}));
    assert_eq!((api.get("out", &key).status(), upstream.paths()), (403, vec!["/other".to_owned()]));
}

#[test]
fn scripts_share_a_scope_with_the_library_and_underscore_and_keep_their_own_names() {
    let library = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&library, "function lib() { return 'L' }").unwrap();
    let gateway = start(json!({"tyk_js_path": library.path()}));
    let upstream = Upstream::start();
    let first = hook(
        &gateway,
        "a",
        "log('loaded'); function shared() { return 'S' } function own() { return 'A' }",
        "r.SetHeaders.A = own()",
    );
    let body = "console.warn('noted', {n: 1}); r.SetHeaders.B = [lib(), shared(), own(), _.uniq([1, 1]), b64dec(r.Headers.Bad)]";
    let second = hook(&gateway, "b", "function own() { return 'B' }", &format!("{body}.join()"));
    gateway.open_api(&upstream, merged(at("pre", first), at("post", second))).get("", "").header("Bad", "!").send();
    assert_eq!([upstream.last().header("A"), upstream.last().header("B")], ["A", "L,S,B,1,"]);
    eventually(|| gateway.log().contains("noted {"));
    assert!(!gateway.log().contains("\"loaded\""));

    let [first, second] = ["a", "b"]
        .map(|name| hook(&gateway, name, &format!("const n = '{name}'"), &format!("r.SetHeaders.{name} = n")));
    gateway.open_api(&upstream, merged(at("pre", first), at("post", second))).get("", "").send();
    assert_eq!([upstream.last().header("a"), upstream.last().header("b")], ["a", "b"]);
}

#[test]
fn only_what_a_script_deletes_leaves_the_metadata() {
    let gateway = start(json!({}));
    let clears = hook(&gateway, "a", "", "delete s.meta_data.once; return a.ReturnData(r, {})");
    let api = gateway.api(&Upstream::start(), at("post", clears));
    let key = api.key(json!({}), json!({"meta_data": {"once": "1", "kept": "2"}}));
    api.get("", &key).send();
    assert_eq!(gateway.get(&format!("/tyk/keys/{key}"))["meta_data"], json!({"kept": "2"}));
}

#[test]
fn a_script_says_who_is_calling_and_each_caller_has_its_own_quota() {
    let gateway = start(json!({}));
    let upstream = Upstream::start();
    let body = "var who = String(r.Params.who || '');
        if (who == 'stranger') r.ReturnOverrides = {ResponseCode: 302, ResponseHeaders: {Location: '/login'}};
        if (who) return Object.assign(door.ReturnAuthData(r, {quota_max: 1, meta_data: {who: who}}), {AuthValue: who})";
    let fields = json!({"custom_plugin_auth_enabled": true, "use_standard_auth": false,
        "custom_middleware": {"auth_check": hook(&gateway, "door", "", body)}});
    let api = gateway.api(&upstream, merged(fields, version(json!({"global_headers": {"X-Who": "$tyk_meta.who"}}))));
    api.get("", "").send().assert_refused(403, "Forbidden");
    assert_eq!(api.get("?who=stranger", "").send().header("Location"), "/login");
    assert_eq!([api.get("?who=user1", "").statuses(2), api.get("?who=user2", "").statuses(2)], [[200, 403]; 2]);
    assert_eq!(upstream.last().header("X-Who"), "user2");
    assert_eq!(gateway.api(&upstream, json!({})).get("", "user1").status(), 403);
}

#[test]
fn a_script_hears_of_an_event() {
    let gateway = start(json!({}));
    let receiver = Upstream::start();
    let source = format!(
        "var h = new TykJS.TykEventHandlers.NewEventHandler({{}}); h.NewHandler(function (event, context) {{
            var body = JSON.stringify({{event: event.Type, api: context.APIID}});
            TykMakeHttpRequest(JSON.stringify({{Method: 'POST', Domain: '{}', Body: body}}));
        }});",
        receiver.url
    );
    let handler = json!({"handler_name": "eh_dynamic_handler", "handler_meta": {"name": "h", "path": gateway.write("h.js", source)}});
    let fields = json!({"api_id": "heard", "event_handlers": {"events": {"AuthFailure": [handler]}}});
    gateway.api(&Upstream::start(), fields).get("", "unknown").send();
    assert_eq!(receiver.event("AuthFailure")["api"], "heard");
}
