//! CPU time per request through whole gateways, beside nginx passing the same bytes untouched.
//!
//! Needs Linux, two cores, nginx, redis-server and h2load. `docs/performance.md` describes the method.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

mod chart;
#[path = "../data/mod.rs"]
mod data;
mod hub;
mod load;
mod rig;
mod scale;
#[path = "../../tests/gateway/support/mod.rs"]
#[allow(unused, reason = "the tests use more of it")]
mod support;
mod tls;

use std::path::PathBuf;

use clap::Parser;

use load::{Load, Schedule};
use rig::{Node, Rig};
use support::json;

#[derive(Parser)]
struct Options {
    /// Another gateway that reads Tyk's files, to measure beside this build
    #[arg(long, value_name = "NAME=PATH")]
    gateway: Vec<String>,
    /// Workloads, or `tls`, `hub` and `scale` for the runs of this build alone
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Run the workloads on the embedded store, in place of Redis
    #[arg(long)]
    embedded: bool,
    #[command(flatten)]
    schedule: Schedule,
    /// Draw the ratios
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy)]
enum Varies {
    Nothing,
    File,
    Key,
}

const KEYS: usize = 10_000;

/// Each workload's name, its file at the origin, its JSON-RPC method if it has one, and what differs between requests.
const WORKLOADS: [(&str, &str, &str, Varies); 8] = [
    ("rest", "small.json", "", Varies::Nothing),
    ("call", "small.json", "tools/call", Varies::Nothing),
    ("call-large", "large.json", "tools/call", Varies::Nothing),
    ("list", "117.json", "tools/list", Varies::Nothing),
    ("list-sse", "117.sse", "tools/list", Varies::Nothing),
    ("list-fresh", "fresh-0.json", "tools/list", Varies::File),
    ("list-1000", "1000.json", "tools/list", Varies::Nothing),
    // Last, since the keys stay in memory.
    ("call-keys", "small.json", "tools/call", Varies::Key),
];

fn main() {
    let (options, rig) = (Options::parse(), Rig::start());
    let is_wanted = |name: &str| options.only.is_empty() || options.only.iter().any(|only| only == name);
    let others = options.gateway.iter().map(|entry| entry.split_once('=').expect("expected NAME=PATH"));
    let start = |binary| if options.embedded { Node::embedded(binary) } else { Node::start(binary, json!({})) };
    let nodes: Vec<_> =
        [("sluice", support::BINARY)].into_iter().chain(others).map(|(name, binary)| (name, start(binary))).collect();
    let callers: Vec<_> = nodes.iter().map(|(_, node)| node.callers(&rig)).collect();

    let mut bars = Vec::new();
    println!("{:10} {:8} {:>11} {:>8} {:>9}", "workload", "proxy", "CPU µs/req", "× nginx", "peak MiB");
    for (workload, file, method, varies) in WORKLOADS.into_iter().filter(|(name, ..)| is_wanted(name)) {
        let files: Vec<_> = match varies {
            Varies::File => (0..rig::FRESH_LISTS).map(|number| format!("fresh-{number}.json")).collect(),
            Varies::Nothing | Varies::Key => vec![file.to_owned()],
        };
        let plain = files.iter().map(|file| rig.request(file, method)).collect();
        let mut loads = vec![Load::checked(vec![rig.proxy.pid()], plain, &rig.file(file))];
        let expected = if method == "tools/list" { rig.filtered(file) } else { rig.file(file) };
        for ((_, node), callers) in nodes.iter().zip(&callers) {
            let requests = match varies {
                Varies::Key => callers.with_new_keys(file, method, KEYS),
                Varies::Nothing | Varies::File => files.iter().map(|file| callers.request(file, method)).collect(),
            };
            loads.push(Load::checked(node.pids(), requests, &expected));
        }

        let names = ["nginx"].into_iter().chain(nodes.iter().map(|(name, _)| *name));
        for ((name, load), (micros, ratio)) in names.zip(&loads).zip(options.schedule.compare(&loads)) {
            println!(
                "{workload:10} {name:8} {micros:11.0} {ratio:8.2} {:9.0}",
                rig::memory_kib(load.pids[0], "VmHWM") / 1024.0
            );
            bars.push((workload, name, micros, ratio));
        }
    }
    if let Some(file) = &options.chart {
        std::fs::write(file, chart::draw(&bars)).unwrap();
    }
    if is_wanted("tls") {
        tls::run(&rig, options.schedule);
    }
    if is_wanted("hub") {
        hub::run(&rig, options.schedule);
    }
    if is_wanted("scale") {
        scale::run(&rig, options.schedule);
    }
}
