//! Several nodes on one Redis, each kind of Redis, and life without it.

use rustix::process::Signal;

use crate::support::pki::Authority;
use crate::support::*;

fn daily(max: u64) -> Value {
    json!({"quota_max": max, "quota_renewal_rate": 86_400})
}

/// Two nodes share a quota and a rate exactly, and hear of each other's changes.
fn nodes_act_as_one(settings: Value) {
    let first = Gateway::start(merged(
        settings,
        json!({"enable_hashed_keys_listing": true, "local_session_cache": {"cached_session_timeout": 600}}),
    ));
    let second = first.sibling();
    let upstream = Upstream::start();
    let id = first.ok("POST", "/tyk/apis", Gateway::classic(&upstream, json!({})))["key"].as_str().unwrap().to_owned();
    first.get("/tyk/reload/group");
    let views = [&first, &second].map(|gateway| Api { gateway, id: id.clone() });
    eventually(|| views[1].get("", "").status() == 401);

    for limit in [daily(200), json!({"rate": 200, "per": 86_400})] {
        let key = views[0].key(json!({}), limit);
        let mut total = admitted(&in_parallel(300, |number| views[number % 2].get("", &key).status()));
        pause(0.3);
        total += admitted(&views[1].get("", &key).statuses(20));
        assert_eq!(total, 200);
    }
    let key = views[0].plain_key();
    assert_eq!((views[1].get("", &key).status(), second.get("/tyk/keys")["keys"].as_array().unwrap().len()), (200, 3));
    first.ok("DELETE", &format!("/tyk/keys/{key}"), Value::Null);
    eventually(|| views[1].get("", &key).status() == 403);
}

#[test]
fn on_one_redis_with_each_kind_of_window() {
    for is_rolling in [false, true] {
        let redis = Redis::start(&[]);
        nodes_act_as_one(merged(redis.settings(), json!({"enable_redis_rolling_limiter": is_rolling})));
    }
}

#[test]
fn on_the_embedded_store() {
    nodes_act_as_one(json!({"enable_redis_rolling_limiter": true}));
}

#[test]
fn on_redis_with_tls_a_user_and_a_password() {
    let (authority, port) = (Authority::new(), free_port());
    let identity = authority.issue("localhost");
    let files = format!(
        "--tls-cert-file {} --tls-key-file {} --tls-ca-cert-file {}",
        identity.cert_file.display(),
        identity.key_file.display(),
        authority.file.display()
    );
    let arguments = format!("--tls-port {port} {files} --user gateway on >pass ~* &* +@all --requirepass other");
    let _redis = Redis::start(&arguments.split(' ').collect::<Vec<_>>());
    nodes_act_as_one(json!({"storage": {
        "host": "localhost", "port": port, "database": 2, "username": "gateway", "password": "pass",
        "use_ssl": true, "ca_file": authority.file, "cert_file": identity.cert_file, "key_file": identity.key_file,
    }}));
}

#[test]
fn on_a_redis_cluster() {
    let bus_ports = [(); 3].map(|()| free_port().to_string());
    let shards = bus_ports.each_ref().map(|bus| Redis::start(&["--cluster-enabled", "yes", "--cluster-port", bus]));
    for (shard, (first, last)) in shards.iter().zip([("0", "5000"), ("5001", "10000"), ("10001", "16383")]) {
        shard.run(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
        shard.run(&["CLUSTER", "MEET", "127.0.0.1", &shards[0].port.to_string(), &bus_ports[0]]);
    }
    eventually(|| shards.iter().all(|shard| shard.run(&["CLUSTER", "INFO"]).contains("cluster_state:ok")));
    nodes_act_as_one(json!({"storage": {"enable_cluster": true, "addrs": shards.each_ref().map(Redis::address)}}));
}

#[test]
fn on_sentinel_through_a_failover() {
    let master = Redis::start(&["--repl-diskless-sync-delay", "0"]);
    let replica = Redis::start(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
    eventually(|| replica.run(&["INFO", "replication"]).contains("master_link_status:up"));
    let sentinel = Redis::start(&["--sentinel"]);
    sentinel.run(&["SENTINEL", "MONITOR", "main", "127.0.0.1", &master.port.to_string(), "1"]);
    sentinel.run(&["SENTINEL", "SET", "main", "down-after-milliseconds", "1000"]);
    let settings = json!({"storage": {"master_name": "main", "addrs": [sentinel.address()]}});
    nodes_act_as_one(settings.clone());

    let gateway = Gateway::start(settings);
    let api = gateway.api(&Upstream::start(), json!({}));
    let cold = api.plain_key();
    eventually(|| replica.run(&["DBSIZE"]) == master.run(&["DBSIZE"]));
    drop(master);
    eventually(|| replica.run(&["ROLE"]).starts_with("master") && api.get("", &cold).status() == 200);
    assert_eq!(api.get("", &api.plain_key()).status(), 200);
}

#[test]
fn notices_are_tyks_in_both_directions() {
    let (redis, upstream) = (Redis::start(&[]), Upstream::start());
    let gateway = Gateway::start(merged(
        redis.settings(),
        json!({"node_secret": "shared", "local_session_cache": {"cached_session_timeout": 600}}),
    ));
    let signed = |command: &str, payload: &str, secret: &str| {
        let signature =
            hex::encode(ring::digest::digest(&ring::digest::SHA256, format!("{command}{payload}{secret}").as_bytes()));
        format!(r#"{{"command":"{command}","payload":"{payload}","signature":"{signature}","algorithm":5"#)
    };
    let publish = |command, payload, secret| {
        redis.run(&["PUBLISH", "tyk.cluster.notifications", &(signed(command, payload, secret) + "}")])
    };
    let mut listener = Connection::open(redis.port);
    listener.write("SUBSCRIBE tyk.cluster.notifications\r\n").unwrap();
    listener.expect(":1");

    let api = gateway.api(&upstream, json!({}));
    let created = gateway.ok("POST", "/tyk/keys", api.session(json!({}), json!({})));
    let (key, hash) = (created["key"].as_str().unwrap(), created["key_hash"].as_str().unwrap());
    listener.expect(&signed("KeySpaceUpdateNotification", hash, "shared"));
    gateway.get("/tyk/reload/group");
    listener.expect(&signed("GroupReload", "", "shared"));

    assert_eq!(api.get("", key).status(), 200);
    redis.run(&["DEL", &format!("apikey-{hash}")]);
    publish("KeySpaceUpdateNotification", hash, "shared");
    eventually(|| api.get("", key).status() == 403);

    gateway.ok("DELETE", &format!("/tyk/apis/{}", api.id), Value::Null);
    publish("GroupReload", "", "wrong");
    eventually(|| gateway.log().contains("node_secret"));
    assert_eq!(api.get("", key).status(), 403);
    publish("GroupReload", "", "shared");
    eventually(|| api.get("", key).status() == 404);
}

#[test]
fn a_busy_key_leases_permits_and_a_clean_stop_returns_them() {
    let redis = Redis::start(&[]);
    let gateway = Gateway::start(redis.settings());
    let api = gateway.api(&Upstream::start(), json!({}));
    let created = gateway.ok(
        "POST",
        "/tyk/keys",
        api.session(json!({}), merged(daily(1_000_000), json!({"rate": 1_000_000, "per": 60}))),
    );
    let (request, mut connection, before) =
        (api.get("", created["key"].as_str().unwrap()), Connection::open(gateway.port), redis.commands_run());
    assert!((0..1500).all(|_| connection.exchange(&request).unwrap().status == 200));
    // Counted one by one, they would take 9,000 commands.
    assert!(redis.commands_run() - before < 900);
    gateway.signal(Signal::TERM);
    eventually(|| gateway.has_exited());
    assert_eq!(redis.run(&["GET", &format!("quota-{}", created["key_hash"].as_str().unwrap())]), "1500");
}

#[test]
fn an_outage_is_no_wrong_key_and_heals_by_itself() {
    let mut redis = Redis::start(&[]);
    let gateway =
        Gateway::start(merged(redis.settings(), json!({"local_session_cache": {"cached_session_timeout": 0.2}})));
    let api = gateway.api(&Upstream::start(), json!({}));
    let (warm, cold) = (api.get("", &api.key(json!({}), daily(4))), api.get("", &api.plain_key()));
    assert_eq!(warm.status(), 200);

    redis.stop();
    pause(0.5);
    cold.send().assert_refused(503, "store is unavailable");
    assert_eq!(warm.statuses(4), [200, 200, 200, 403]);
    assert_eq!((gateway.control("GET", "/ready").status(), gateway.metric(&["sluice_store_up"])), (503, 0.0));
    assert_eq!(gateway.admin("POST", "/tyk/keys", api.session(json!({}), json!({}))).status, 503);

    redis.restart();
    eventually(|| cold.status() == 200);
    eventually(|| redis.run(&["GET", &redis.run(&["KEYS", "quota-*"])]) == "4");
    assert_eq!(gateway.control("GET", "/ready").status(), 200);
}

#[test]
fn a_cached_key_outlasts_a_frozen_redis_only_for_the_grace_period() {
    let redis = Redis::start(&[]);
    let settings = json!({"storage_outage_grace_period": 4, "local_session_cache": {"cached_session_timeout": 0.1}});
    let gateway = Gateway::start(merged(redis.settings(), settings));
    let api = gateway.api(&Upstream::start(), json!({}));
    let warm = api.get("", &api.plain_key());
    assert_eq!(warm.status(), 200);
    redis.signal(Signal::STOP);
    assert_eq!((api.get("", "cold").status(), warm.status()), (503, 200));
    eventually(|| warm.status() == 503);
    redis.signal(Signal::CONT);
    eventually(|| warm.status() == 200);
}

#[test]
fn a_notice_missed_while_disconnected_is_made_up_for() {
    let redis = Redis::start(&[]);
    let gateway =
        Gateway::start(merged(redis.settings(), json!({"local_session_cache": {"cached_session_timeout": 600}})));
    let api = gateway.api(&Upstream::start(), json!({}));
    let request = api.get("", &api.plain_key());
    assert_eq!(request.status(), 200);
    redis.run(&["FLUSHALL"]);
    redis.run(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    eventually(|| request.status() == 403);
    eventually(|| redis.run(&["CLIENT", "LIST"]).lines().count() == 3);
}

#[test]
fn starts_while_redis_is_down() {
    let mut redis = Redis::start(&[]);
    redis.stop();
    let gateway = Gateway::start(redis.settings());
    assert_eq!(gateway.open_api(&Upstream::start(), json!({})).get("", "").status(), 200);
    assert_eq!(gateway.control("GET", "/hello").send().json()["details"]["redis"]["status"], "fail");
    redis.restart();
    eventually(|| gateway.control("GET", "/ready").status() == 200);
}
