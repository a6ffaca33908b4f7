//! `/mcp` beside each server's own path, and many servers beside few.

use crate::data;
use crate::load::{Load, Schedule};
use crate::rig::{self, Node, Rig};
use crate::support::*;

pub fn run(rig: &Rig, schedule: Schedule) {
    println!("\n{:44} {:>9} {:>9} {:>6}", "CPU µs/req", "without", "with", "ratio");
    let compare = |title: &str, times: f64, loads: [Load; 2]| {
        let costs = schedule.compare(&loads);
        println!("{title:44} {:9.0} {:9.0} {:6.2}", times * costs[0].0, costs[1].0, costs[1].1 / times);
    };
    let calls = with_servers(rig, 1, "small.json");
    let call = |path, name| {
        let request =
            client(&calls, path).request("tools/call", json!({"name": name, "arguments": {"q": "x".repeat(200)}}));
        Load::checked(calls.pids(), vec![request], &rig.file("small.json"))
    };
    compare("a call through /mcp", 1.0, [call("/s0/mcp", "get_me"), call("/mcp", "s0__get_me")]);

    let [few, many] = [4, 40].map(|count| with_servers(rig, count, "125.json"));
    let each = rig.filtered("125.json").matches("inputSchema").count();
    let list = |node: &Node, path, servers| {
        let request = client(node, path).request("tools/list", json!({}));
        let answer = request.send();
        assert_eq!(answer.tool_names().len(), servers * each);
        Load::checked(node.pids(), vec![request], &answer.text())
    };
    compare("one list in place of four servers' own", 4.0, [list(&few, "/s0/mcp", 1), list(&few, "/mcp", 4)]);
    compare("40 servers' list in place of ten of four", 10.0, [list(&few, "/mcp", 4), list(&many, "/mcp", 40)]);
    let [few, many] = [few, many].map(|node| rig::memory_kib(node.pids()[0], "VmHWM") / 1024.0);
    println!("  peak memory: {few:.0} MiB with 500 tools, and {many:.0} MiB with 5,000");
}

fn with_servers(rig: &Rig, count: usize, file: &str) -> Node {
    let each = |entry: Value| (0..count).map(|number| (format!("s{number}"), entry.clone())).collect::<Value>();
    let servers = each(json!({"url": format!("{}/{file}", rig.upstream.url)}));
    let rules = each(json!({"allow": data::ALLOWED, "block": data::BLOCKED}));
    Node::start(
        BINARY,
        json!({"servers": servers, "roles": {"r": {"rate": "10000000/s", "quota": "1000000000000/day", "servers": rules}}}),
    )
}

/// The origin gives every request the same file, so only the hub can open a session.
fn client(node: &Node, path: &str) -> Client {
    let client = Client::new(&node.gateway, path, &node.gateway.issue("r"));
    if path == "/mcp" { client.open() } else { client }
}
