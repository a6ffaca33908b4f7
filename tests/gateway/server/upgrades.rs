//! SIGHUP and SIGTERM.

use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;

use crate::support::*;

on_both_stores!({}; ten_upgrades_under_load_fail_no_request_and_cut_no_stream);

fn ten_upgrades_under_load_fail_no_request_and_cut_no_stream(gateway: &Gateway) {
    let upstream = Upstream::start();
    let (api, stream) = (gateway.mcp(&upstream, json!({})), upstream.stream_once());
    let key = api.key(blocking("hidden"), json!({"quota_max": 10_000_000}));
    let mut listener = api.list(&key).open();
    let head = listener.head().unwrap();

    let is_done = AtomicBool::new(false);
    let keep_asking = || {
        let (mut connection, mut count) = (Connection::open(gateway.port), 0);
        while !is_done.load(Relaxed) {
            let response = connection.exchange(&api.call(&key, "a")).expect("a request got no answer");
            assert_eq!((response.status, response.is_cut), (200, false));
            if response.header("connection") == "close" {
                connection = Connection::open(gateway.port);
            }
            count += 1;
        }
        count
    };
    let served: i64 = std::thread::scope(|scope| {
        let clients = [(); 3].map(|()| scope.spawn(keep_asking));
        let upgrades = scope.spawn(|| (0..10).for_each(|_| (gateway.upgrade(), pause(0.1)).1)).join();
        is_done.store(true, Relaxed);
        upgrades.unwrap();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });

    assert!(!gateway.has_exited());
    stream.send(event(&tools(&["kept", "hidden"]))).unwrap();
    drop(stream);
    assert_eq!(listener.body(head).tool_names(), ["kept"]);
    eventually(|| gateway.has_exited());
    eventually(|| gateway.get(&format!("/tyk/keys/{key}"))["quota_remaining"] == 10_000_000 - served - 1);
}

#[test]
fn an_upgrade_starts_the_binary_and_the_configuration_now_on_disk_and_tells_systemd() {
    let gateway = Gateway::configure(json!({}));
    let (link, systemd) = (gateway.path("sluice"), UnixDatagram::bind(gateway.path("notify")).unwrap());
    let point_to = |target: &std::path::Path| {
        (std::fs::remove_file(&link).ok(), std::os::unix::fs::symlink(target, &link).unwrap())
    };
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let told = || {
        let mut message = [0; 1024];
        systemd.recv(&mut message).map(|length| String::from_utf8_lossy(&message[..length]).into_owned()).unwrap()
    };
    point_to(BINARY.as_ref());
    gateway.launch(
        std::process::Command::new(&link).current_dir(gateway.path("")).env("NOTIFY_SOCKET", gateway.path("notify")),
    );
    assert_eq!(told(), "READY=1\n");

    point_to("/bin/false".as_ref());
    gateway.signal(Signal::HUP);
    assert!(told().starts_with("RELOADING=1") && told().contains("upgrade failed: it ended without a word"));

    point_to(BINARY.as_ref());
    let moved = free_port();
    gateway.write("tyk.conf", merged(gateway.settings.clone(), json!({"control_api_port": moved})).to_string());
    gateway.upgrade();
    assert!(told().starts_with("RELOADING=1") && told().starts_with(&format!("MAINPID={}\n", gateway.pid())));
    assert_eq!(Request::new(moved, "GET", "/ready").status(), 200);
    eventually(|| Connection::socket(gateway.control_port).is_err());
}

#[test]
fn a_broken_successor_changes_nothing_and_the_log_says_why() {
    let (gateway, taken) = (Gateway::start(json!({})), Upstream::start());
    let (api, pid) = (gateway.open_api(&taken, json!({"api_id": "a"})), gateway.pid());
    let with = |extra| merged(gateway.settings.clone(), extra).to_string();
    for (file, contents, reason) in [
        ("tyk.conf", "{ not json".to_owned(), "tyk.conf: expected JSON"),
        ("tyk.conf", with(json!({"metrics_port": taken.port})), "metrics_port: cannot listen"),
        ("tyk.conf", with(json!({"storage": {"host": "127.0.0.1", "port": free_port()}})), "no cached keys"),
        ("apps/a.json", "{".to_owned(), "apps/a.json: expected JSON"),
    ] {
        gateway.write("tyk.conf", with(json!({})));
        gateway.write(file, contents);
        gateway.signal(Signal::HUP);
        eventually(|| gateway.log().lines().any(|line| line.contains("the upgrade failed") && line.contains(reason)));
        assert_eq!((api.get("", "").status(), gateway.pid()), (200, pid));
    }
    assert_eq!(gateway.metric(&["sluice_failed_upgrades_total"]), 4.0);
}

#[test]
fn a_stream_is_cut_when_the_grace_period_ends() {
    let (gateway, upstream) = (Gateway::start(json!({"upgrade_grace_period": 0.5})), Upstream::start());
    let _stream = upstream.stream_once();
    let mut client = gateway.open_api(&upstream, json!({})).get("", "").open();
    let head = client.head().unwrap();
    gateway.upgrade();
    assert!(client.body(head).is_cut);
}

#[test]
fn the_old_process_makes_way_for_a_restart_when_its_successor_crashes() {
    let (gateway, upstream) = (Gateway::start(json!({})), Upstream::start());
    let _stream = upstream.stream_once();
    let mut client = gateway.open_api(&upstream, json!({})).get("", "").open();
    let head = client.head().unwrap();
    gateway.upgrade();
    eventually(|| gateway.log().contains("the new process is serving"));
    gateway.signal(Signal::KILL);
    assert!(client.body(head).is_cut);
    eventually(|| gateway.has_exited());
    assert!(gateway.log().contains("the new process has failed"));
}

#[test]
fn sigterm_waits_for_requests_but_not_for_idle_connections() {
    let (gateway, upstream) = (Gateway::start(json!({"graceful_shutdown_timeout_duration": 600})), Upstream::start());
    let (api, stream) = (gateway.open_api(&upstream, json!({})), upstream.stream_once());
    let mut client = api.get("", "").open();
    let head = client.head().unwrap();
    let _idle = [api.get("", "").open(), gateway.control("GET", "/hello").open(), Connection::open(gateway.port)];

    gateway.signal(Signal::TERM);
    eventually(|| Connection::socket(gateway.port).is_err());
    assert!(!gateway.has_exited());
    drop(stream);
    assert!(!client.body(head).is_cut);
    eventually(|| gateway.has_exited());
    assert!(!gateway.path("pid").exists());
}

#[test]
fn a_process_that_drains_follows_the_policies_and_passes_a_hangup_on() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let api = gateway.mcp(&upstream, json!({}));
    let policy = api.policy(json!({}), json!({}));
    let _events = upstream.stream_once();
    let mut stream = api.get("mcp", &gateway.key(json!({"apply_policies": [policy]}))).open();
    stream.expect(": open");
    let first = gateway.pid();
    gateway.upgrade();
    let second = gateway.pid();
    rustix::process::kill_process(rustix::process::Pid::from_raw(first).unwrap(), Signal::HUP).unwrap();
    eventually(|| gateway.pid() != second);

    gateway.ok("DELETE", &format!("/tyk/policies/{policy}"), Value::Null);
    gateway.reload();
    while !stream.line().is_empty() {}
}
