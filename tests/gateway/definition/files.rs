//! Definitions in files and through the management API.

use std::fs;

use crate::support::*;

fn keyless(upstream: &Upstream, id: &str) -> Value {
    Gateway::classic(upstream, json!({"api_id": id, "use_keyless": true}))
}

#[test]
fn a_definition_is_kept_whole_and_goes_live_at_the_reload() {
    let (gateway, upstream, moved) = (Gateway::start(json!({})), Upstream::start(), Upstream::start());
    let (document, request) =
        (merged(keyless(&upstream, "a"), json!({"mine": [1.5, {"b": null}]})), gateway.request("GET", "/a/"));
    assert_eq!(
        gateway.ok("POST", "/tyk/apis/", document.clone()),
        json!({"key": "a", "status": "ok", "action": "added"})
    );
    assert_eq!(request.status(), 404);
    gateway.reload();
    assert_eq!((request.status(), gateway.get("/tyk/apis")), (200, json!([document])));

    gateway.ok("PUT", "/tyk/apis/a", keyless(&moved, "a"));
    gateway.reload();
    assert_eq!((request.status(), moved.seen().len()), (200, 1));
    gateway.ok("DELETE", "/tyk/apis/a", Value::Null);
    gateway.reload();
    assert_eq!((request.status(), fs::read_dir(gateway.path("apps")).unwrap().count()), (404, 0));
}

#[test]
fn oas_and_mcp_definitions_are_stored_under_tyks_names() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    for (route, suffix) in [("/tyk/apis/oas", "oas"), ("/tyk/mcps", "mcp")] {
        let api = gateway.load(route, Gateway::oas(&upstream, json!({})));
        let classic: Value =
            serde_json::from_slice(&fs::read(gateway.path(&format!("apps/{}.json", api.id))).unwrap()).unwrap();
        assert_eq!((&classic["is_oas"], &classic["use_standard_auth"]), (&json!(true), &json!(true)));
        assert_eq!((gateway.get(route).as_array().unwrap().len(), api.get("", "").status()), (1, 401));
        assert_eq!(gateway.admin("PUT", &format!("/tyk/apis/{}", api.id), keyless(&upstream, &api.id)).status, 400);

        // Without its companion, the classic file lacks the rules.
        fs::remove_file(gateway.path(&format!("apps/{}-{suffix}.json", api.id))).unwrap();
        assert!(gateway.reload().contains("expected the OAS document"));
        gateway.ok("DELETE", &format!("/tyk/apis/{}", api.id), Value::Null);
    }
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let text = |id| format!("{:#}", keyless(&upstream, id));
    gateway.write("apps/1.json", format!("\u{feff}{}", text("bom").replace('\n', "\r\n")));
    gateway.write(
        "apps/2.json",
        format!("\u{feff}{}", text("wide")).encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    gateway.write(
        "apps/3.json",
        text("case").replace("listen_path", "Listen_Path").replace(r#""name": "case""#, r#""auth": null"#),
    );
    gateway.write("apps/case-oas.json", text("case-oas"));
    gateway.write("apps/case.json", text("other"));
    assert_eq!(gateway.reload(), "");
    assert_eq!(
        ["bom", "wide", "case", "case-oas", "other"].map(|id| gateway.request("GET", &format!("/{id}/")).status()),
        [200; 5]
    );
}

#[test]
fn a_broken_file_harms_no_other_and_keeps_its_last_good_version() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.open_api(&upstream, json!({"api_id": "old"}));
    gateway.write("apps/old.json", r#"{"proxy": {"listen_path": 5}}"#);
    gateway.write("apps/new.json", keyless(&upstream, "new").to_string());
    assert_eq!(gateway.reload(), "apps/old.json: proxy.listen_path: expected a string, found a number");
    assert_eq!((api.get("", "").status(), gateway.request("GET", "/new/").status()), (200, 200));
    assert_eq!(gateway.metric(&["sluice_load_errors"]), 1.0);
}

#[test]
fn a_guard_that_is_lacking_takes_the_api_down_and_other_settings_warn_once() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let api = gateway.open_api(&upstream, json!({"api_id": "a", "detailed_tracing": true}));
    gateway.reload();
    gateway.write("apps/a.json", merged(keyless(&upstream, "a"), json!({"use_go_plugin_auth": true})).to_string());
    assert!(gateway.reload().contains("use_go_plugin_auth: Sluice cannot enforce"));
    assert_eq!(api.get("", "").status(), 404);
    eventually(|| gateway.log().contains("use_go_plugin_auth"));
    assert_eq!(gateway.log().matches("detailed_tracing").count(), 1);
}

#[test]
fn an_unsound_document_is_refused_by_its_field_and_leaves_no_file() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    for (fields, field) in [
        (json!({"api_id": "../out"}), "api_id: "),
        (json!({"proxy": {"target_url": "nowhere"}}), "proxy.target_url: "),
        (json!({"expiration": "soon"}), "expiration: "),
        (
            json!({"version_data": {"versions": {"Default": {"extended_paths": {"black_list": [{"path": "("}]}}}}}),
            "Default.extended_paths.black_list[0].path: ",
        ),
    ] {
        gateway.admin("POST", "/tyk/apis", Gateway::classic(&upstream, fields)).assert_refused(400, field);
    }
    for (extension, field) in [
        (json!({"info": 5}), "x-tyk-api-gateway.info: "),
        (json!({"upstream": {"url": null}}), "x-tyk-api-gateway.upstream.url: "),
        (json!({"server": {"listenPath": {"strip": "yes"}}}), "x-tyk-api-gateway.server.listenPath.strip: "),
        (
            json!({"server": {"authentication": {"custom": {"enabled": true}}}}),
            "x-tyk-api-gateway.server.authentication.custom: ",
        ),
        (
            json!({"middleware": {"mcpTools": {"a": {"scopeCheck": {"enabled": true}}}}}),
            "middleware.mcpTools.a.scopeCheck: ",
        ),
    ] {
        gateway.admin("POST", "/tyk/mcps", Gateway::oas(&upstream, extension)).assert_refused(400, field);
    }
    assert!(!gateway.path("apps").exists() && !gateway.path("out.json").exists());
}

#[test]
fn inactive_and_expired_apis_serve_nothing() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    assert_eq!(gateway.open_api(&upstream, json!({"active": false})).get("", "").status(), 404);
    gateway
        .open_api(&upstream, json!({"expiration": "2020-01-02 15:04"}))
        .get("", "")
        .send()
        .assert_refused(403, "API has expired");
    assert_eq!(gateway.open_api(&upstream, json!({"expiration": "2999-01-02 15:04"})).get("", "").status(), 200);
}

#[test]
fn no_request_fails_during_reloads() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let request = gateway.open_api(&upstream, json!({"api_id": "a"})).get("", "");
    let statuses = in_parallel(400, |number| {
        if number % 16 == 0 {
            gateway.ok("PUT", "/tyk/apis/a", merged(keyless(&upstream, "a"), json!({"name": number.to_string()})));
            gateway.reload();
        }
        request.status()
    });
    assert_eq!(admitted(&statuses), 400);
}

#[test]
fn text_after_a_files_object_is_passed_over_with_a_warning() {
    let gateway = Gateway::start(json!({}));
    let definition = Gateway::classic(&Upstream::start(), json!({"use_keyless": true}));
    gateway.write("apps/a.json", format!("{definition}\n}}\n"));
    gateway.reload();
    assert_eq!(gateway.request("GET", &text(&definition["proxy"]["listen_path"])).status(), 200);
    eventually(|| gateway.log().contains("a.json: the text after the JSON object is ignored"));
}

#[test]
fn only_an_api_that_can_answer_by_itself_may_lack_a_target() {
    let gateway = Gateway::start(json!({}));
    let none = json!({"proxy": {"target_url": ""}});
    assert!(gateway.rejection(none.clone()).contains("proxy.target_url"));
    let mock = paths(json!({"mock_response": on("GET /m", json!({"code": 201}))}));
    let api = gateway.open_api(&Upstream::start(), merged(none, mock));
    assert_eq!([api.get("m", "").status(), api.get("other", "").status()], [201, 503]);
}
