//! Templates, jq and JavaScript, in their worker processes.

use crate::support::*;

fn template(endpoint: &str, format: &str, source: &str) -> Value {
    on(
        endpoint,
        json!({"template_data": {"input_type": format, "template_mode": "blob", "template_source": base64(source), "enable_session": true}}),
    )
}

fn endpoint(body: &str) -> Value {
    let source = base64(format!("function run(request, session, config) {{ {body} }}"));
    json!({"virtual": on("GET /v", json!({"response_function_name": "run", "function_source_type": "blob", "function_source_uri": source, "use_session": true}))})
}

#[test]
fn templates_read_json_and_xml_with_sprigs_functions() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let json = r#"{"n": 7, "s": " a b ", "list": [3, 1, 3], "_tyk_meta": {"role": "admin"}}"#;
    for (format, body, source, expected) in [
        (
            "json",
            json,
            r#"{{._tyk_meta.role}} {{add .n 1 | mul 2}} {{.none | default "x"}} {{.s | trim | title | quote}}"#,
            r#"user 16 x "A B""#,
        ),
        (
            "json",
            json,
            r#"{{.list | uniq | sortAlpha | join "-"}} {{dict "a" (first .list) | toJson}} {{ternary "y" "n" (has 1 .list)}}"#,
            r#"1-3 {"a":3} y"#,
        ),
        (
            "json",
            json,
            r#"{{regexReplaceAll "(a) (b)" .s "${2}${1}"}}{{trunc -2 "abcd"}} {{date "2006-01-02T15:04:05Z07:00" 86400}}"#,
            " ba cd 1970-01-02T00:00:00Z",
        ),
        ("json", "[1, 2]", "{{range .array}}<{{.}}>{{end}}", "<1><2>"),
        (
            "json",
            r#"{"o": {"a": {"-k": "\"", "b": ["<", 2]}}}"#,
            "{{xmlMarshal .o}}",
            r#"<a k="&#34;"><b>&lt;</b><b>2</b></a>"#,
        ),
        (
            "xml",
            r#"<a id="1"><b>x</b><b>y &amp; z</b></a>"#,
            r#"{{index .a "-id"}} {{jsonMarshal .a.b}}"#,
            r#"1 ["x","y \u0026 z"]"#,
        ),
    ] {
        let api = gateway.api(&upstream, paths(json!({"transform": template("POST /t", format, source)})));
        let status = api
            .request("POST", "t")
            .key(&api.key(json!({}), json!({"meta_data": {"role": "user"}})))
            .body(body)
            .status();
        assert_eq!((status, upstream.last().text()), (200, expected.into()));
    }
}

#[test]
fn jq_changes_both_bodies_and_a_response_that_cannot_be_changed_does_not_get_out() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let filters = json!({
        "transform_jq": on("POST /j", json!({"filter": r#"{body: {sum: (.body | add)}, rewrite_headers: {"X-Count": (.body | length)}, tyk_context: {n: 1}}"#})),
        "transform_jq_response": on("POST /j", json!({"filter": "{body: (.body + ._tyk_context | del(.secret))}"})),
    });
    let request = gateway.with_paths(&upstream, filters).request("POST", "j").json(json!([1, 2]));
    upstream.answer_json(json!({"secret": "s3", "a": 1}));
    assert_eq!(request.send().json(), json!({"a": 1, "n": 1}));
    assert_eq!((upstream.last().json(), upstream.last().header("X-Count")), (json!({"sum": 3}), "2"));

    upstream.answer(|_| Reply::new(200, "secret: s3"));
    request.send().assert_refused(500, "failed");
    upstream.answer(|_| Reply::new(404, "<p>secret: s3</p>"));
    assert_eq!((request.status(), request.send().json()), (404, json!({"error": "Not Found"})));
    upstream.answer(|_| {
        Reply::script(|connection| drop(connection.write("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{}")))
    });
    assert_eq!(request.status(), 502);
}

#[test]
fn a_runaway_program_costs_its_own_request_and_no_more() {
    let (gateway, upstream) = (Gateway::start(json!({"enable_jsvm": true, "jsvm_timeout": 2})), Upstream::start());
    let runaways = [
        endpoint("while (true) {}"),
        endpoint("var all = []; while (true) all.push(new Uint8Array(1e7));"),
        endpoint("return run();"),
        endpoint("return require('fs').readFileSync('tyk.conf');"),
        json!({"transform": template("GET /v", "json", r#"{{repeat 4000000000 "x"}}"#)}),
        json!({"transform_jq_response": on("GET /v", json!({"filter": "def f: 1 + f; f"}))}),
    ];
    let sound = gateway.with_paths(
        &upstream,
        endpoint("leak = (typeof leak === 'undefined' ? 0 : leak) + 1; return TykJsResponse({Body: '' + leak}, {});"),
    );
    for runaway in runaways {
        gateway.with_paths(&upstream, runaway).get("v", "").send().assert_refused(500, "failed");
        assert_eq!(sound.get("v", "").send().text(), "1");
    }
    eventually(|| gateway.log().matches("a script or a template failed").count() == 6);
}

#[test]
fn a_broken_program_is_refused_with_its_place() {
    let gateway = Gateway::start(json!({"enable_jsvm": true}));
    for (settings, place) in [
        (
            paths(json!({"transform": template("GET /", "json", "a\n{{if}}")})),
            "transform[0].template_data.template_source: ",
        ),
        (paths(json!({"transform": template("GET /", "json", "{{nosuch .a}}")})), "nosuch"),
        (
            paths(json!({"transform_jq": on("GET /", json!({"filter": ".a | | 1"}))})),
            "filter: the filter is broken at byte 5",
        ),
        (paths(endpoint("\n\nvar = 1;")), "line:3"),
        (
            json!({"custom_middleware": {"pre": [{"name": "a", "path": "missing.js"}]}}),
            "pre[0].path: cannot read missing.js",
        ),
        (
            json!({"custom_middleware": {"driver": "grpc", "pre": [{"name": "a"}]}}),
            "custom_middleware.pre[0]: expected enable_coprocess",
        ),
        (json!({"custom_middleware": {"driver": "python", "post": [{"name": "a"}]}}), "serve the plugin over gRPC"),
        (json!({"custom_plugin_auth_enabled": true}), "auth_check: expected one hook"),
    ] {
        let message = gateway.rejection(settings);
        assert!(message.contains(place), "{message}");
    }
    assert!(Gateway::start(json!({})).rejection(paths(endpoint(""))).contains("enable_jsvm"));
}

#[test]
fn a_script_can_call_out_and_change_its_key() {
    let (gateway, other) = (Gateway::start(json!({"enable_jsvm": true})), Upstream::start());
    let script = "var call = {Method: 'POST', Domain: config.config_data.other, Resource: '/x', FormData: {a: b64dec(b64enc('é'))}};
        var reply = JSON.parse(TykMakeHttpRequest(JSON.stringify(call)));
        var batch = JSON.parse(TykBatchRequest(JSON.stringify({requests: [{relative_url: call.Domain}]})));
        var key = request.Headers.Authorization[0], stored = JSON.parse(TykGetKeyData(key, config.APIID));
        stored.alias = 'set by script';
        TykSetKeyData(key, JSON.stringify(stored), '1');
        return TykJsResponse({Body: reply.Body, Code: batch[0].code + 1}, {visits: (session.meta_data.visits || 0) + 1});";
    let api =
        gateway.api(&Upstream::start(), merged(paths(endpoint(script)), json!({"config_data": {"other": other.url}})));
    let key = api.plain_key();
    assert_eq!((api.get("v", &key).status(), api.get("v", &key).send().json()), (201, json!({"ok": true})));
    let stored = gateway.get(&format!("/tyk/keys/{key}"));
    assert_eq!(
        (other.seen()[0].text(), &stored["alias"], &stored["meta_data"]["visits"]),
        ("a=%C3%A9".into(), &json!("set by script"), &json!(2))
    );
}

#[test]
fn middleware_in_an_apis_folder_changes_the_request_and_is_read_again_at_a_reload() {
    let (gateway, upstream) =
        (Gateway::start(json!({"enable_jsvm": true, "middleware_path": "js"})), Upstream::start());
    let write = |body: &str| {
        let source = format!(
            "var edit = new TykJS.TykMiddleware.NewMiddleware({{}}); edit.NewProcessRequest(function (r) {{ {body}; return edit.ReturnData(r, {{}}); }});"
        );
        gateway.write("js/scripted/post/edit.js", source)
    };
    write(
        "r.Body = r.Body.toUpperCase(); r.AddParams.b = 'x&y'; r.DeleteParams.push('a'); r.URL = r.URL.replace('old', 'new')",
    );
    let request =
        gateway.open_api(&upstream, json!({"api_id": "scripted"})).request("POST", "old?a=1&c=2").body("hello");
    assert_eq!(
        (request.status(), upstream.last().path, upstream.last().text()),
        (200, "/new?b=x%26y&c=2".into(), "HELLO".into())
    );

    write("r.ReturnOverrides.ResponseCode = 451; r.ReturnOverrides.ResponseError = 'no'");
    gateway.reload();
    request.send().assert_refused(451, "no");
}

#[test]
fn a_filter_that_overflows_its_parser_is_refused() {
    let gateway = Gateway::start(json!({}));
    let filter = format!("{}.{}", "(".repeat(200_000), ")".repeat(200_000));
    let rejection = gateway.rejection(paths(json!({"transform_jq": on("POST /a", json!({"filter": filter}))})));
    assert!(rejection.contains("nested too deeply"), "{rejection}");
    gateway.with_paths(&Upstream::start(), json!({"transform_jq": on("POST /a", json!({"filter": "."}))}));
}

#[test]
fn variables_are_filled_into_a_templates_own_text_and_never_into_a_callers() {
    let gateway = Gateway::start(json!({"secrets": {"partner": "s3"}}));
    let upstream = Upstream::start();
    let source = r#"{"user": "$tyk_meta.user", "q": "$tyk_context.request_data_q", "key": "$secret_conf.partner", "said": "{{.said}}"}"#;
    let fields =
        merged(paths(json!({"transform": template("POST /t", "json", source)})), json!({"enable_context_vars": true}));
    let api = gateway.api(&upstream, fields);
    let key = api.key(json!({}), json!({"meta_data": {"user": "ann"}}));
    api.request("POST", "t?q=%22").key(&key).json(json!({"said": "$secret_conf.partner"})).send();
    assert_eq!(upstream.last().json(), json!({"user": "ann", "q": "\"", "key": "s3", "said": "$secret_conf.partner"}));

    let whole = gateway.with_paths(&upstream, json!({"transform": template("POST /t", "json", "{{jsonMarshal .}}")}));
    whole.request("POST", "t").json(json!({"a": 1, "_tyk_meta": {"user": "root"}})).send();
    assert_eq!(upstream.last().json(), json!({"a": 1}));
}
