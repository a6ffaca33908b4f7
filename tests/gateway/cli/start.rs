//! Starting, `check` and `demo`.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

fn run(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_names_the_file_the_field_and_what_was_expected() {
    let gateway = Gateway::configure(json!({"use_sentry": true}));
    gateway.write("apps/a.json", r#"{"api_id": "a", "proxy": {"listen_path": "/a/", "target_url": ["x"]}}"#);
    gateway.write("policies/p.json", r#"{"access_rights": {"a": {"versions": "v1"}}}"#);
    let (is_sound, output) = run(&mut gateway.command(&["check"]));
    assert!(!is_sound && !gateway.path("sluice.db").exists());
    for line in [
        "warning: tyk.conf: use_sentry: Sluice does not support this setting",
        "error: apps/a.json: proxy.target_url: expected a string, found a list",
        "error: policies/p.json: access_rights.a.versions: expected a list, found a string",
    ] {
        assert!(output.contains(line), "{output}");
    }
}

#[test]
fn the_example_configuration_is_sound() {
    let mut check = Command::new(BINARY);
    let outcome = run(check.args(["check", "--conf", "conf/tyk.conf"]).current_dir(env!("CARGO_MANIFEST_DIR")));
    assert_eq!(outcome, (true, "conf/tyk.conf is sound. APIs: 2. Policies: 1.\n".to_owned()));
}

#[test]
fn a_start_that_cannot_work_ends_with_one_plain_line() {
    let certificate =
        json!({"use_ssl": true, "certificates": [{"cert_file": "missing.pem", "key_file": "missing.key"}]});
    for (settings, words) in [
        (json!({"listen_port": Upstream::start().port}), "listen_port: cannot listen on 127.0.0.1"),
        (json!({"http_server_options": certificate}), "http_server_options.certificates[0].cert_file: cannot read"),
        (json!({"storage": {"addrs": ["nowhere"]}}), "storage.addrs[0]: expected host:port"),
        (json!({"listen_port": 1, "secret": 5}), "secret: expected a string"),
    ] {
        let (has_started, output) = run(&mut Gateway::configure(settings).command(&[]));
        assert!(
            !has_started && output.starts_with(&format!("sluice: tyk.conf: {words}")) && output.lines().count() == 1,
            "{output}"
        );
    }
}

#[test]
fn a_store_from_a_later_release_is_left_alone() {
    let gateway = Gateway::configure(json!({}));
    rusqlite::Connection::open(gateway.path("sluice.db")).unwrap().pragma_update(None, "user_version", 99).unwrap();
    assert!(run(&mut gateway.command(&[])).1.contains("it has format 99"));
}

#[test]
fn without_a_secret_one_is_made_kept_private_and_used_again() {
    let gateway = Gateway::configure(json!({"secret": null}));
    gateway.launch(gateway.command(&[]).env("TYK_GW_HEALTHCHECKENDPOINTNAME", "alive"));
    assert_eq!(gateway.control("GET", "/alive").status(), 200);
    let secret = std::fs::read_to_string(gateway.path("sluice.secret")).unwrap();
    assert_eq!(
        ["sluice.secret", "sluice.db"].map(|file| gateway.path(file).metadata().unwrap().permissions().mode() & 0o777),
        [0o600; 2]
    );
    eventually(|| gateway.log().contains("sluice.secret"));

    gateway.crash_and_restart();
    assert_eq!(
        ["", secret.trim()]
            .map(|secret| gateway.control("GET", "/tyk/apis").header("X-Tyk-Authorization", secret).status()),
        [403, 200]
    );
    assert!(!gateway.log().contains(secret.trim()));
}

#[test]
fn the_demo_shows_two_keys_serves_its_curl_lines_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let demo = |arguments: &[&str]| {
        let mut command = Command::new(BINARY);
        command.arg("demo").args(arguments).current_dir(&folder).env("TMPDIR", folder.path());
        command
    };
    let mut serving = demo(&[]).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(serving.stdout.take().unwrap()).lines().map(Result::unwrap);
    let output = lines.take_while(|line| !line.contains("Ctrl-C")).collect::<Vec<_>>().join("\n");
    let after = |words| output.rsplit(words).next().unwrap().split(['\'', '"', '\n']).next().unwrap();

    let (port, path) = after("\"url\": \"http://127.0.0.1:").split_once('/').unwrap();
    let request = Request::new(port.parse().unwrap(), "POST", &format!("/{path}"))
        .key(after("Bearer "))
        .header("Accept", "application/json, text/event-stream");
    let listed = request.json(json!({"jsonrpc": "2.0", "id": 1, "method": "tools/list", "params": {}})).try_send();
    let (has_worked, own) = run(&mut demo(&["--once", "--upstream", after("notes: { url: \"")]));
    kill_process(Pid::from_child(&serving), Signal::INT).unwrap();
    assert!(serving.wait().unwrap().success());

    let row = |output: &str, name| {
        output
            .lines()
            .find(|line| line.contains(name))
            .unwrap()
            .split_whitespace()
            .skip(2)
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(row(&output, "delete_note"), "listed, works hidden, refused");
    assert_eq!(listed.unwrap().tool_names(), ["notes__list_notes", "notes__search_notes", "tasks__list_tasks"]);
    assert!(has_worked && row(&own, "delete_note") == "listed, permitted hidden, refused", "{own}");
    let (has_worked, said) = run(&mut demo(&["--once", "--upstream", &format!("http://127.0.0.1:{}", free_port())]));
    assert!(!has_worked && said.contains("connection was refused"), "{said}");
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn check_and_the_log_name_each_slip() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let block = json!({"delete_.*": {"block": {"enabled": true}}, "drop": {"block": {"enable": true}}});
    let api = gateway.mcp(&upstream, json!({"middleware": {"mcpTools": block}, "server": {"listenpth": "/a/"}}));
    let rules = json!({"tools": {"allow": ["a"], "blocked": ["*delete*", "get_*", r"get_\w*", "get.*"]}});
    let on_arguments = json!([{"tool": "a", "schema": {"properties": {"p": {"maxLengt": 1}}}}]);
    let policy = json!({"expires": 5, "active": true, "access_rights": {&api.id: {"mcp_access_rights": rules, "mcp_argument_rules": on_arguments}, "nowhere": {}}});
    gateway.write("policies/p.json", policy.to_string());
    gateway.write("apps/team.yaml", "openapi: 3.0.3");
    gateway.write("apps/README.md", "");
    gateway.reload();
    api.key(json!({"allowed_url": [{"url": "/a"}]}), json!({"allowance": 5}));
    let (is_sound, output) = run(&mut gateway.command(&["check"]));
    let slips = [
        "mcpTools.delete_.*: this looks like a regular expression",
        r#"drop.block: this section is off, since it lacks "enabled" (it has "enable")"#,
        "server.listenpth: Sluice does not support",
        "stripAuthorizationData: callers' credentials go on",
        "team.yaml: skipped",
        r#""maxLengt" is no keyword of JSON Schema, and checks nothing; did you mean "maxLength"?"#,
        r#"tools.allow: Sluice does not support this setting, and ignores it; did you mean "allowed"?"#,
        r#"blocked[0]: "*delete*" is no regular expression"#,
        r#"blocked[1]: "get_*" is a regular expression"#,
        "expires: this has no effect in a policy",
        "access_rights.nowhere: no API that is loaded has this id",
        r#"allowed_url: Sluice does not support this setting, and ignores it; did you mean "allowed_urls"?"#,
    ];
    assert!(is_sound && slips.iter().all(|slip| output.contains(slip)), "{output}");
    assert!(
        ["blocked[2]", "blocked[3]", "README", "allowance", "active"].iter().all(|quiet| !output.contains(quiet)),
        "{output}"
    );
    eventually(|| slips.iter().all(|slip| gateway.log().contains(slip)));
}

#[test]
fn no_slip_stands_in_for_switching_authentication_off() {
    let gateway = Gateway::configure(json!({}));
    let example = include_str!("../../../conf/apps/assistant-mcp.json").replace(char::is_whitespace, "");
    for (slip, is_sound) in [
        (r#""authentication":{"enable":true,"#, false),
        (r#""authentication":{"#, false),
        (r#""authentification":{"enabled":true,"#, false),
        (r#""login":{"enabled":true,"#, false),
        (r#""authentication":{"enabled":false,"#, true),
    ] {
        gateway.write("apps/a-mcp.json", example.replace(r#""authentication":{"enabled":true,"#, slip));
        let (has_passed, output) = run(&mut gateway.command(&["check"]));
        assert_eq!((has_passed, output.contains("would be open to all")), (is_sound, !is_sound), "{slip}: {output}");
    }
    gateway.write("apps/a-mcp.json", example.replace(r#"[{"key":[]}]"#, r#"[{"key":[],"jtw":[]}]"#));
    let (has_passed, output) = run(&mut gateway.command(&["check"]));
    assert!(!has_passed && output.contains(r#"security: "jtw" is no security scheme"#), "{output}");
}

#[test]
fn the_demos_reader_goes_by_annotations_before_names() {
    let upstream = Upstream::start();
    upstream.answer(|seen| {
        let call: Value = serde_json::from_str(&seen.text()).unwrap_or_default();
        let tool = |name, only_reads| json!({"name": name, "inputSchema": {}, "annotations": {"readOnlyHint": only_reads}});
        let result = match call["method"].as_str() {
            Some("initialize") => json!({"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": {"name": "s", "version": "1"}}),
            Some("tools/list") => json!({"tools": [tool("search_and_replace", false), tool("find", true)]}),
            _ if call["id"].is_null() => return Reply::new(if call.is_null() { 405 } else { 202 }, ""),
            _ => return Reply::json(&json!({"jsonrpc": "2.0", "id": call["id"], "error": {"code": -32601, "message": "no"}})),
        };
        Reply::json(&json!({"jsonrpc": "2.0", "id": call["id"], "result": result}))
    });
    let (_, said) = run(Command::new(BINARY).args(["demo", "--once", "--upstream", &upstream.url]));
    let for_reader = |name| {
        said.lines().find(|line| line.split_whitespace().nth(1) == Some(name)).and_then(|line| line.rsplit("  ").next())
    };
    assert_eq!(
        [for_reader("search_and_replace"), for_reader("find")],
        [Some("hidden, refused"), Some("listed, permitted")],
        "{said}"
    );
}
