//! CPU time per request through whole gateways, beside nginx passing the same bytes untouched.
//!
//! Needs Linux, two cores, nginx and redis-server. `docs/performance.md` describes the method.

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
    /// Workloads, or `hub` and `scale` for the runs that compare this build with itself
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    #[command(flatten)]
    schedule: Schedule,
    /// Draw the ratios
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// Each workload's name, its file at the origin, and its JSON-RPC method if it has one.
const WORKLOADS: [(&str, &str, &str); 5] = [
    ("rest", "small.json", ""),
    ("call", "small.json", "tools/call"),
    ("list", "117.json", "tools/list"),
    ("list-sse", "117.sse", "tools/list"),
    ("list-1000", "1000.json", "tools/list"),
];

fn main() {
    let (options, rig) = (Options::parse(), Rig::start());
    let is_wanted = |name: &str| options.only.is_empty() || options.only.iter().any(|only| only == name);
    let others = options.gateway.iter().map(|entry| entry.split_once('=').expect("expected NAME=PATH"));
    let nodes: Vec<_> = [("sluice", support::BINARY)]
        .into_iter()
        .chain(others)
        .map(|(name, binary)| (name, Node::start(binary, json!({}))))
        .collect();
    let callers: Vec<_> = nodes.iter().map(|(_, node)| node.callers(&rig)).collect();

    let mut bars = Vec::new();
    println!("{:10} {:8} {:>11} {:>8} {:>9}", "workload", "proxy", "CPU µs/req", "× nginx", "peak MiB");
    for (workload, file, method) in WORKLOADS.into_iter().filter(|(name, ..)| is_wanted(name)) {
        let mut loads = vec![Load::checked(vec![rig.proxy.pid()], vec![rig.request(file, method)], &rig.file(file))];
        let expected = if method == "tools/list" { rig.filtered(file) } else { rig.file(file) };
        loads.extend(
            nodes
                .iter()
                .zip(&callers)
                .map(|((_, node), callers)| Load::checked(node.pids(), vec![callers.request(file, method)], &expected)),
        );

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
    if is_wanted("hub") {
        hub::run(&rig, options.schedule);
    }
    if is_wanted("scale") {
        scale::run(&rig, options.schedule);
    }
}
