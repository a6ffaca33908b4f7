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

#[test]
fn a_hook_that_moves_a_request_off_an_ignored_path_does_not_spare_it_the_key() {
    let gateway = start(json!({}));
    let moves =
        hook(&gateway, "a", "var to = b64dec('c2VjcmV0')", "if (r.Params.go) r.URL = r.URL.replace('public', to)");
    let ignoring = paths(json!({"ignored": on("GET /public", json!({}))}));
    let api = gateway.api(&Upstream::start(), merged(at("pre", moves), ignoring));
    assert_eq!([api.get("public", "").status(), api.get("public?go=1", "").status()], [200, 401]);
}

#[test]
fn a_caller_chooses_neither_its_counters_nor_the_headers_that_its_hook_sets() {
    let gateway = start(json!({}));
    let upstream = Upstream::start();
    let body = "r.SetHeaders['X-User'] = 'ann';
        return door.ReturnAuthData(r, {quota_max: 3, id_extractor_deadline: 4000000000})";
    let extractor = json!({"extract_from": "header", "extract_with": "value", "extractor_config": {"header_name": "Authorization"}});
    let middleware = json!({"auth_check": hook(&gateway, "door", "", body), "id_extractor": extractor});
    let fields =
        json!({"custom_plugin_auth_enabled": true, "use_standard_auth": false, "custom_middleware": middleware});
    let api = gateway.api(&upstream, fields);
    for _ in 0..2 {
        api.get("", "first").header("X-User", "root").send();
        assert_eq!(upstream.last().header("X-User"), "ann");
    }
    assert_eq!([api.get("", "second").status(), api.get("", "third").status()], [200, 403]);
}

#[test]
fn an_events_handler_changes_the_events_key_and_makes_none_of_a_failure() {
    let gateway = start(json!({"hash_keys": true, "enable_hashed_keys_listing": true}));
    let source = "var h = new TykJS.TykEventHandlers.NewEventHandler({});
        h.NewHandler(function (event) {
            var session = JSON.parse(TykGetKeyData(event.Meta.Key));
            session.alias = 'edited';
            TykSetKeyData(event.Meta.Key, JSON.stringify(session), '1');
        });";
    let handler = json!({"handler_name": "eh_dynamic_handler", "handler_meta": {"name": "h", "path": gateway.write("h.js", source)}});
    let events = json!({"event_handlers": {"events": {"AuthFailure": [handler], "QuotaExceeded": [handler]}}});
    let api = gateway.api(&Upstream::start(), events);
    let key = api.key(json!({}), json!({"quota_max": 1}));
    assert_eq!((api.get("", "unknown").status(), api.get("", &key).statuses(2)), (403, vec![200, 403]));
    eventually(|| gateway.get(&format!("/tyk/keys/{key}"))["alias"] == "edited");
    eventually(|| gateway.log().contains("the error from TykGetKeyData"));
    assert_eq!(gateway.get("/tyk/keys")["keys"].as_array().unwrap().len(), 1);
}
