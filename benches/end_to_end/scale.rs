//! This build against itself: many keys, APIs, patterns, tools and streams beside few.

use std::io::Write;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::data;
use crate::load::{Load, Measured, Schedule, percentile};
use crate::rig::{self, Node, Rig};
use crate::support::*;

const KEYS: usize = 100_000;
const APIS: usize = 1000;
const PATTERNS: usize = 1000;
const STREAMS: usize = 10_000;

pub fn run(rig: &Rig, schedule: Schedule) {
    println!("\n{:44} {:>9} {:>9} {:>6}", "CPU µs/req", "few", "many", "ratio");
    let compare = |title: &str, loads: [Load; 2]| {
        let costs = schedule.compare(&loads);
        println!("{title:44} {:9.0} {:9.0} {:6.2}", costs[0].0, costs[1].0, costs[1].1);
    };
    let fresh = || Node::start(BINARY, json!({"hash_keys": false}));
    let small = |node: &Node, requests| Load::checked(node.pids(), requests, &rig.file("small.json"));

    for (title, limits) in [
        ("100,000 keys in turn", json!({})),
        ("100,000 keys in turn, each with limits", rig::usual_limits()),
        ("the same, with a rate per second", rig::limits()),
    ] {
        let nodes = [fresh(), fresh()];
        compare(
            title,
            [(&nodes[0], 1, &rig::limits()), (&nodes[1], KEYS, &limits)]
                .map(|(node, count, limits)| small(node, with_keys(node, rig, count, limits))),
        );
        let [few, many] = nodes.each_ref().map(|node| rig::memory_kib(node.pids()[0], "VmRSS"));
        println!(
            "  the node with many keys holds {:.0} MiB, or {:.2} KiB a key",
            many / 1024.0,
            (many - few) / KEYS as f64
        );
        let commands = nodes[1].redis.run(&["INFO", "commandstats"]);
        if let Some(scripts) = commands.lines().find_map(|line| line.strip_prefix("cmdstat_evalsha:")) {
            println!("  its counter scripts, as Redis times them: {scripts}");
        }
    }

    let (node, crowded) = (fresh(), fresh());
    let callers = node.callers(rig);
    let usual = |method| small(&node, vec![callers.request("small.json", method)]);
    let (busy, commands) = (usual(""), node.redis.commands_run());
    let sent = busy.sent();
    busy.run(Duration::from_secs(10));
    let share = (node.redis.commands_run() - commands) as f64 / (busy.sent() - sent) as f64;
    println!("  one busy key with limits takes {share:.4} Redis commands a request");
    compare("1,000 APIs in turn", [usual(""), small(&crowded, with_apis(&crowded, rig))]);

    let (api, _) = &callers.mcp;
    let patterns =
        (0..PATTERNS).map(|number| format!("team{number}_(get|list)_.*")).chain(data::ALLOWED.map(String::from));
    let call = rig::with_call(api.get("small.json", &api.key(rig::allowing(patterns), rig::limits())), "tools/call");
    compare("1,000 patterns on a key", [usual("tools/call"), small(&node, vec![call])]);
    compare("a repeated JWT in place of a key", [usual(""), small(&node, vec![with_jwt(&node, rig)])]);

    for (title, tools) in [("1,000 tools in place of 100", 100), ("10,000 tools in place of 1,000", 1000)] {
        let nodes = [fresh(), fresh()];
        let list = |(node, tools): (&Node, usize)| {
            let file = format!("{tools}.json");
            Load::checked(node.pids(), vec![node.callers(rig).request(&file, "tools/list")], &rig.filtered(&file))
        };
        compare(title, [(&nodes[0], tools), (&nodes[1], 10 * tools)].map(list));
        let [few, many] = nodes.map(|node| rig::memory_kib(node.pids()[0], "VmHWM") / 1024.0);
        println!("  peak memory: {few:.0} and {many:.0} MiB");
    }

    beside_huge_lists("nginx", |file, method| rig.request(file, method));
    beside_huge_lists("sluice", |file, method| callers.request(file, method));
    let streams = idle_streams(&crowded);
    compare(
        &format!("beside {} idle streams", streams.len()),
        [usual("tools/call"), small(&crowded, vec![crowded.callers(rig).request("small.json", "tools/call")])],
    );
}

fn with_keys(node: &Node, rig: &Rig, count: usize, limits: &Value) -> Vec<Request> {
    let api = node.gateway.api(&rig.upstream, json!({}));
    let script = "for n = 1, tonumber(ARGV[1]) do redis.call('SET', 'apikey-' .. ARGV[2] .. 'key' .. n, ARGV[3]) end";
    node.redis.run(&[
        "EVAL",
        script,
        "0",
        &count.to_string(),
        ORG,
        &api.session(json!({}), limits.clone()).to_string(),
    ]);
    (1..=count).map(|number| api.get("small.json", &format!("{ORG}key{number}"))).collect()
}

fn with_apis(node: &Node, rig: &Rig) -> Vec<Request> {
    let (gateway, ids): (_, Vec<_>) = (&node.gateway, (0..APIS).map(|number| format!("many{number}")).collect());
    for id in &ids {
        gateway.write(&format!("apps/{id}.json"), Gateway::classic(&rig.upstream, json!({"api_id": id})).to_string());
    }
    let started = Instant::now();
    gateway.reload();
    println!("  1,000 new APIs load in {} ms", started.elapsed().as_millis());
    let key = gateway.key(merged(
        rig::limits(),
        json!({"access_rights": ids.iter().map(|id| (id, json!({"api_id": id}))).collect::<Value>()}),
    ));
    ids.iter().map(|id| gateway.request("GET", &format!("/{id}/small.json")).key(&key)).collect()
}

fn with_jwt(node: &Node, rig: &Rig) -> Request {
    let secret = "a-shared-secret-of-at-least-32-bytes";
    let api = node.gateway.api(&rig.upstream, json!({"use_standard_auth": false, "enable_jwt": true, "jwt_source": base64(secret), "jwt_policy_field_name": "pol"}));
    // As long as a token that RS256 has signed.
    let claims = json!({"sub": "ann", "exp": now() + 3600, "pol": api.policy(json!({}), rig::limits()), "about": "x".repeat(400)});
    let token = jsonwebtoken::encode(
        &Default::default(),
        &claims,
        &jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()).unwrap(),
    );
    api.get("small.json", &format!("Bearer {}", token.unwrap()))
}

fn beside_huge_lists(proxy: &str, request: impl Fn(&str, &str) -> Request) {
    let (call, list) = (request("small.json", "tools/call"), request("10000.json", "tools/list"));
    let latencies = || {
        let mut connection = Connection::open(call.port);
        let timed = |_| {
            let started = Instant::now();
            assert_eq!(connection.exchange(&call).unwrap().status, 200);
            started.elapsed().as_secs_f64() * 1000.0
        };
        let times: Vec<_> = (0..2000).map(timed).collect();
        [50, 99].map(|percent| percentile(times.clone(), percent))
    };
    let (alone, is_done) = (latencies(), AtomicBool::new(false));
    let crowded = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                assert_eq!(list.status(), 200);
            }
        });
        (latencies(), is_done.store(true, Relaxed)).0
    });
    println!(
        "  {proxy}: a call's median and 99th percentile: {alone:.2?} ms alone, {crowded:.2?} ms beside lists of 10,000 tools"
    );
}

fn idle_streams(node: &Node) -> Vec<Connection> {
    let descriptors = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors }).unwrap();
    let (socket, mut upstream) = (TcpListener::bind("127.0.0.1:0").unwrap(), Upstream::start());
    upstream.url = format!("http://{}", socket.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut held = Vec::new();
        for mut stream in socket.incoming().flatten() {
            stream
                .peek(&mut [0])
                .and_then(|_| stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n: open\n\n"))
                .unwrap();
            held.push(stream);
        }
    });
    let (api, resident) = (node.gateway.mcp(&upstream, json!({})), || rig::memory_kib(node.pids()[0], "VmRSS"));
    let (request, before) = (api.get("mcp", &api.key(blocking("delete_.*"), json!({}))), resident());
    let mut streams = Vec::new();
    // Each takes two descriptors, here and in the gateway.
    while streams.len() < STREAMS.min(descriptors.maximum.map_or(STREAMS, |most| most as usize / 2 - 100)) {
        streams.push_mut(request.open()).expect(": open");
    }
    println!("  an idle stream holds {:.0} KiB", (resident() - before) / streams.len() as f64);
    streams
}
