//! Stores that change their masters, refuse writes, stall or fill up.

use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use crate::support::*;

fn daily(max: u64) -> Value {
    json!({"quota_max": max, "quota_renewal_rate": 86_400})
}

fn health(gateway: &Gateway) -> Value {
    gateway.control("GET", "/ready").send().json()["status"].clone()
}

#[test]
fn a_planned_failover_is_followed_past_a_silent_sentinel() {
    let master = Redis::start(&["--repl-diskless-sync-delay", "0"]);
    let replica = Redis::start(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
    eventually(|| replica.run(&["INFO", "replication"]).contains("master_link_status:up"));
    let [silent, sentinel] = [(); 2].map(|()| Redis::start(&["--sentinel"]));
    silent.signal(Signal::STOP);
    sentinel.run(&["SENTINEL", "MONITOR", "main", "127.0.0.1", &master.port.to_string(), "1"]);
    let gateway =
        Gateway::start(json!({"storage": {"master_name": "main", "addrs": [silent.address(), sentinel.address()]}}));
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = api.plain_key();

    eventually(|| sentinel.run(&["SENTINEL", "FAILOVER", "main"]) == "OK");
    eventually(|| sentinel.run(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"]).ends_with(&replica.port.to_string()));
    eventually(|| replica.run(&["PUBSUB", "NUMSUB", "tyk.cluster.notifications"]).ends_with('1'));
    gateway.ok("DELETE", &format!("/tyk/keys/{key}"), Value::Null);
    assert_eq!(replica.run(&["KEYS", "apikey-*"]), "");
}

#[test]
fn a_cluster_is_followed_through_a_reshard_and_without_a_shard() {
    let buses = [(); 2].map(|()| free_port().to_string());
    let start = |bus: &String| {
        Redis::start(&["--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-require-full-coverage", "no"])
    };
    let [source, target] = buses.each_ref().map(start);
    source.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    target.run(&["CLUSTER", "MEET", "127.0.0.1", &source.port.to_string(), &buses[0]]);
    let [source_id, target_id] = [&source, &target].map(|node| node.run(&["CLUSTER", "MYID"]));
    let is_ready = |node: &Redis| {
        ["cluster_state:ok", "cluster_known_nodes:2"].iter().all(|fact| node.run(&["CLUSTER", "INFO"]).contains(fact))
    };
    eventually(|| is_ready(&source) && is_ready(&target) && source.run(&["CLUSTER", "NODES"]).contains(&target_id));
    let gateway = Gateway::start(json!({"storage": {"enable_cluster": true, "addrs": [source.address()]}}));
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = api.key(json!({}), daily(3));
    let cold = api.plain_key();
    assert_eq!(api.get("", &key).status(), 200);

    let counter = source.run(&["KEYS", "quota-*"]);
    let slot = source.run(&["CLUSTER", "KEYSLOT", &counter]);
    assert_eq!(target.run(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &source_id]), "OK");
    assert_eq!(source.run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &target_id]), "OK");
    assert_eq!(source.run(&["MIGRATE", "127.0.0.1", &target.port.to_string(), &counter, "0", "5000"]), "OK");
    assert_eq!(api.get("", &key).status(), 200);
    for node in [&target, &source] {
        node.run(&["CLUSTER", "SETSLOT", &slot, "NODE", &target_id]);
    }
    assert_eq!(api.get("", &key).statuses(2), [200, 403]);
    assert_eq!(target.run(&["GET", &counter]), "3");

    drop(target);
    eventually(|| health(&gateway) == "warn");
    assert_eq!(api.get("", &cold).status(), 200);

    source.run(&["CONFIG", "SET", "cluster-require-full-coverage", "yes"]);
    source.run(&["CLUSTER", "DELSLOTS", &slot]);
    eventually(|| api.get("", "unknown").status() == 503 && gateway.log().contains("CLUSTERDOWN"));
    assert_eq!(gateway.control("GET", "/ready").statuses(20), [503; 20]);
}

#[test]
fn a_redis_that_refuses_writes_is_named_and_its_counts_still_hold() {
    for is_rolling in [false, true] {
        let redis = Redis::start(&[]);
        let gateway = Gateway::start(merged(redis.settings(), json!({"enable_redis_rolling_limiter": is_rolling})));
        let api = gateway.api(&Upstream::start(), json!({}));
        let key = api.key(json!({}), json!({"rate": 5, "per": 3600}));
        assert_eq!(api.get("", &key).statuses(3), [200; 3]);
        let other = gateway.sibling();
        redis.run(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
        assert_eq!(api.on(&other).get("", &key).statuses(4), [200, 200, 429, 429]);
        assert_eq!((health(&other), other.metric(&["sluice_store_impaired"])), (json!("warn"), 1.0));
        eventually(|| other.log().matches("NOREPLICAS").count() == 1);

        redis.run(&["CONFIG", "SET", "min-replicas-to-write", "0"]);
        eventually(|| health(&other) == "pass");
        pause(0.3);
        assert_eq!(api.get("", &key).status(), 429);
    }
}

#[test]
fn the_documented_acl_is_enough_and_one_without_channels_is_survived() {
    let manual = include_str!("../../../docs/store.md");
    let (_, rules) = manual.split_once("ACL SETUSER sluice on '>PASSWORD' ").unwrap();
    let rules = rules.split_once("```").unwrap().0.replace(['\'', '\\'], "");
    for (without, expected) in [("+ping", "pass"), ("resetchannels", "warn")] {
        let redis = Redis::start(&[]);
        let user =
            ["ACL", "SETUSER", "sluice", "on", ">word"].into_iter().chain(rules.split_whitespace()).chain([without]);
        assert_eq!(redis.run(&user.collect::<Vec<_>>()), "OK");
        let storage = json!({"username": "sluice", "password": "word", "database": 1});
        let gateway =
            Gateway::start(merged(redis.settings(), json!({"storage": storage, "enable_redis_rolling_limiter": true})));
        let other = gateway.sibling();
        let api = gateway.api(&Upstream::start(), json!({}));
        other.reload();
        let key = api.key(json!({}), json!({"rate": 1000, "per": 60, "quota_max": 30}));
        assert_eq!(admitted(&api.on(&other).get("", &key).statuses(31)), 30);
        gateway.ok("DELETE", &format!("/tyk/keys/{key}"), Value::Null);
        eventually(|| api.on(&other).get("", &key).send().text().contains("disallowed"));
        assert_eq!(health(&other), expected, "{}", redis.run(&["ACL", "LOG"]));
    }
}

#[test]
fn a_stall_charges_nothing_twice_and_a_lasting_quota_has_no_expiry() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = api.key(json!({}), json!({"quota_max": 1000}));
    assert_eq!(api.get("", &key).statuses(20), [200; 20]);
    pause(1.1);
    redis.signal(Signal::STOP);
    assert_eq!(in_parallel(20, |_| api.get("", &key).status()), [200; 20]);
    redis.signal(Signal::CONT);
    let counter = redis.run(&["KEYS", "quota-*"]);
    pause(1.0);
    eventually(|| redis.run(&["GET", &counter]) == "40");
    assert_eq!(redis.run(&["TTL", &counter]), "-1");
}

#[test]
fn a_backup_of_a_running_gateway_and_the_file_of_a_stopped_one_are_whole() {
    let gateway = Gateway::start(json!({}));
    let upstream = Upstream::start();
    let api = gateway.api(&upstream, json!({}));
    let key = api.key(json!({}), daily(2));
    assert_eq!(api.get("", &key).status(), 200);
    let back_up = || gateway.command(&["backup", "copy.db"]).output().unwrap().status.success();
    assert_eq!([back_up(), back_up()], [true, false]);
    gateway.signal(Signal::TERM);
    eventually(|| gateway.has_exited());

    for file in ["copy.db", "sluice.db"] {
        let restored = Gateway::configure(json!({}));
        std::fs::copy(gateway.path(file), restored.path("sluice.db")).unwrap();
        restored.launch(&mut restored.command(&[]));
        assert_eq!(restored.api(&upstream, json!({"api_id": api.id})).get("", &key).statuses(2), [200, 403]);
    }
}

#[test]
fn a_full_disk_tears_no_audit_line_and_is_named() {
    let gateway = Gateway::configure(json!({"audit_log": {"path": "audit.jsonl"}}));
    // A limit on the size of files stands in for the disk, and its signal would end the process.
    let mut start = Command::new("sh");
    gateway.launch(start.args(["-c", "trap '' XFSZ; exec \"$0\"", BINARY]).current_dir(gateway.path("")));
    let limit =
        |size| prlimit(Pid::from_raw(gateway.pid()), Resource::Fsize, Rlimit { current: size, maximum: None }).unwrap();
    let api = gateway.mcp(&Upstream::start(), json!({}));
    let key = api.key(json!({}), daily(5));
    let log = || std::fs::read_to_string(gateway.path("audit.jsonl")).unwrap();
    assert_eq!(api.call(&key, "a").status(), 200);
    eventually(|| log().ends_with('\n'));

    limit(Some(log().len() as u64 + 50));
    assert_eq!(api.call(&key, "b").status(), 200);
    eventually(|| gateway.metric(&["sluice_dropped_total", "audit"]) == 1.0);
    assert_eq!(health(&gateway), "warn");
    limit(None);
    assert_eq!(api.call(&key, "c").status(), 200);
    eventually(|| log().matches('\n').count() == 2);
    let names: Vec<_> =
        log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["name"].clone()).collect();
    assert_eq!(names, ["a", "c"]);
}

#[test]
fn one_round_trip_serves_all_who_wait_for_a_slow_redis() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let api = gateway.api(&Upstream::start(), json!({}));
    let key = api.key(json!({}), daily(41));
    assert_eq!(api.get("", &key).status(), 200);
    redis.run(&["CLIENT", "PAUSE", "500", "WRITE"]);
    let waiting = [(); 40].map(|()| api.get("", &key).open());
    assert_eq!(waiting.map(|mut connection| connection.message().unwrap().status), [200; 40]);
    // An eighth of what remains at a time would take more than twenty.
    assert!(gateway.metric(&["sluice_store_operations_total", "lease"]) < 15.0);
}
