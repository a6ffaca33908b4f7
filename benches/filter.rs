//! The list filter beside a plain `serde_json` reference, on lists of 100 to 10,000 tools.

mod data;
#[path = "../src/protocol/mcp/filter/reference.rs"]
mod reference;

use std::hint::black_box;
use std::time::{Duration, Instant};

use sluice::benchmarked::{Audience, Filter, Kind, Labels, RuleSet, Rules, Simd};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The size of the chunks that the proxy reads.
const CHUNK: usize = 64 << 10;

fn main() {
    let mut key = RuleSet::default();
    key.set(Kind::Tool, &data::ALLOWED.map(String::from), &data::BLOCKED.map(String::from))
        .expect("the patterns are sound");
    let rules = Rules { definition: RuleSet::NONE, key: &key, pins: None, read_only_tools: None };
    memory(rules);

    println!(
        "{:>6} {:>10} {:>14} {:>14} {:>14} {:>8}",
        "tools",
        "bytes",
        "serde_json",
        "portable",
        Simd::best().name(),
        "speed-up"
    );
    for tools in [100, 1_000, 10_000] {
        let list: String = data::list(tools).collect();
        let by_reference = || {
            let mut document = serde_json::from_str(&list).expect("the list is JSON");
            reference::filter(&mut document, &mut { rules });
            serde_json::to_vec(&document).expect("a tree can be written")
        };
        let mut filtered = Vec::new();
        stream(list.as_bytes().chunks(CHUNK), rules, Simd::best(), |out| filtered.extend(out));
        assert_eq!(filtered, by_reference(), "the filter and the reference disagree");

        let by_filter = |simd| stream(list.as_bytes().chunks(CHUNK), rules, simd, |out| drop(black_box(out)));
        let times =
            medians([&|| drop(black_box(by_reference())), &|| by_filter(Simd::Portable), &|| by_filter(Simd::best())]);
        let [plain, portable, best] =
            times.map(|time| format!("{:.0} MB/s", list.len() as f64 / time.as_secs_f64() / 1e6));
        println!(
            "{tools:>6} {:>10} {plain:>14} {portable:>14} {best:>14} {:>7.1}×",
            list.len(),
            times[0].div_duration_f64(times[2])
        );
    }
}

fn stream(
    chunks: impl Iterator<Item = impl AsRef<[u8]>>,
    mut rules: Rules<'_>,
    simd: Simd,
    mut send: impl FnMut(Vec<u8>),
) {
    let mut filter = Filter::new(Labels::default(), simd).expect("the list is not encoded");
    for chunk in chunks {
        send(filter.feed(chunk.as_ref(), &mut rules).expect("the list is sound").into_owned());
    }
    filter.finish().expect("the list is whole");
}

/// The works take turns, so that a slow spell hits all.
fn medians<const N: usize>(works: [&dyn Fn(); N]) -> [Duration; N] {
    let (started, mut rounds) = (Instant::now(), Vec::new());
    while rounds.len() < 9 || started.elapsed() < Duration::from_secs(5) {
        rounds.push(works.map(|work| {
            let start = Instant::now();
            work();
            start.elapsed()
        }));
    }
    std::array::from_fn(|place| {
        rounds.sort_by_key(|round| round[place]);
        rounds[rounds.len() / 2][place]
    })
}

/// Runs first, and makes the list as it goes, so that the peak is the filter's own.
fn memory(rules: Rules<'_>) {
    let peak_kib = || {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok())
    };
    let (before, mut size, mut pieces) = (peak_kib(), 0, data::list(60_000));
    let chunks =
        std::iter::from_fn(|| Some(pieces.by_ref().take(64).collect::<String>()).filter(|chunk| !chunk.is_empty()));
    stream(chunks.inspect(|chunk| size += chunk.len()), rules, Simd::best(), drop);
    if let Some((before, after)) = before.zip(peak_kib()) {
        println!("A list of {} MB raised the peak memory by {} KiB.\n", size / 1_000_000, after - before);
    }
}
