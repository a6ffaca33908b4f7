//! Sending requests as fast as they are answered, and reading what that cost.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::{Connection, Request};

const CONNECTIONS: usize = 16;

#[derive(Clone, Copy, clap::Args)]
pub struct Schedule {
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// For each proxy, in each round
    #[arg(long, default_value_t = 2.0)]
    seconds: f64,
}

pub trait Measured {
    /// Returns the CPU microseconds for one request.
    fn run(&self, length: Duration) -> f64;
}

pub struct Load {
    /// The processes whose CPU time counts.
    pub pids: Vec<u32>,
    port: u16,
    /// Sent in turn.
    requests: Vec<Vec<u8>>,
    turn: AtomicUsize,
}

impl Load {
    /// Sends each request once, after checking that the first is answered with `expected`.
    pub fn checked(pids: Vec<u32>, requests: Vec<Request>, expected: &str) -> Self {
        crate::support::eventually(|| requests[0].status() == 200);
        assert!(requests[0].send().text() == expected, "the answer is not the expected one");
        let load = Self {
            pids,
            port: requests[0].port,
            requests: requests.iter().map(Request::bytes).collect(),
            turn: AtomicUsize::new(0),
        };
        while load.sent() < load.requests.len() {
            load.run(Duration::from_millis(500));
        }
        load
    }

    pub fn sent(&self) -> usize {
        self.turn.load(Relaxed)
    }
}

impl Measured for Load {
    fn run(&self, length: Duration) -> f64 {
        let (until, cpu, first) = (Instant::now() + length, cpu_seconds(&self.pids), self.sent());
        let client = || {
            let mut connection = Connection::open(self.port);
            while Instant::now() < until {
                connection.write(&self.requests[self.turn.fetch_add(1, Relaxed) % self.requests.len()]).unwrap();
                assert!(
                    connection.message().is_some_and(|response| response.status == 200 && !response.is_cut),
                    "a request failed"
                );
            }
        };
        std::thread::scope(|scope| (0..CONNECTIONS).for_each(|_| drop(scope.spawn(client))));
        (cpu_seconds(&self.pids) - cpu) * 1e6 / (self.sent() - first) as f64
    }
}

pub fn cpu_seconds(pids: &[u32]) -> f64 {
    let ticks = |pid| {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        let (_, fields) = stat.rsplit_once(')').unwrap();
        fields.split_whitespace().skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>()
    };
    // Linux reports a hundred ticks a second, whatever its own rate.
    pids.iter().map(ticks).sum::<f64>() / 100.0
}

impl Schedule {
    /// Each load's median cost, and its median ratio to the first. They take turns, so that a slow spell hits all.
    pub fn compare(self, loads: &[impl Measured]) -> Vec<(f64, f64)> {
        let round = |_| loads.iter().map(|load| load.run(Duration::from_secs_f64(self.seconds))).collect::<Vec<_>>();
        let rounds: Vec<_> = (0..self.rounds).map(round).collect();
        let median = |of: &dyn Fn(&Vec<f64>) -> f64| percentile(rounds.iter().map(of).collect(), 50);
        (0..loads.len())
            .map(|place| (median(&|round| round[place]), median(&|round| round[place] / round[0])))
            .collect()
    }
}

pub fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}
