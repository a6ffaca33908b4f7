//! Many nodes on a fake clock, against the embedded store's real counters.

mod shares;

use std::collections::BTreeSet;
use std::num::NonZeroU16;

use fastrand::Rng;
use rusqlite::Connection;

use super::*;
use crate::store::embedded::{counters, schema};

const SECOND: u64 = 1_000_000;

struct Cluster {
    counter: Counter,
    store: Connection,
    is_store_up: bool,
    nodes: Vec<Lease>,
    epoch: Moment,
    /// Microseconds since `epoch`.
    now: u64,
    next_sweep: u64,
    /// When a recall that is on its way reaches the nodes.
    recall_at: Option<u64>,
    visits: usize,
    admitted: Vec<u64>,
    /// Of the fixed windows that the store has had.
    window_ends: BTreeSet<u64>,
}

impl Cluster {
    fn new(window: Window, limit: u64, period_seconds: u64, nodes: usize) -> Self {
        let mut store = Connection::open_in_memory().unwrap();
        schema::migrate(&mut store).unwrap();
        Self {
            counter: Counter {
                name: "c".into(),
                window,
                limit,
                period: Duration::from_secs(period_seconds),
                standing: Standing::Never,
            },
            store,
            is_store_up: true,
            nodes: (0..nodes).map(|_| Lease::default()).collect(),
            epoch: Moment::now(),
            now: 1,
            next_sweep: 0,
            recall_at: None,
            visits: 0,
            admitted: Vec::new(),
            window_ends: BTreeSet::new(),
        }
    }

    fn with_standing_blocks(mut self, divisor: u16) -> Self {
        self.counter.standing = Standing::Block { divisor: NonZeroU16::new(divisor).unwrap() };
        self
    }

    /// What an operator reads.
    fn count(&self) -> u64 {
        let request = LeaseRequest { limit: self.counter.limit, ..LeaseRequest::default() };
        counters::lease(&self.store, &self.counter, &request, self.now as i64).unwrap().used
    }

    fn instant(&self) -> Moment {
        self.epoch + Duration::from_micros(self.now)
    }

    fn round_trip(&mut self, node: usize, need: u64) -> Taken {
        let now = self.instant();
        let request = self.nodes[node].request(&self.counter, need, true, now);
        if !self.is_store_up {
            return self.nodes[node].unanswered(&self.counter, &request, now);
        }
        self.visits += 1;
        let reply = counters::lease(&self.store, &self.counter, &request, self.now as i64).unwrap();
        let mut read_end = self.store.prepare_cached("SELECT expires_at FROM entries WHERE name = 'c'").unwrap();
        self.window_ends.extend(read_end.query_row([], |row| row.get(0)).map(i64::unsigned_abs));
        if self.nodes[node].calls_for_recall(&self.counter, &request, reply, now) {
            self.recall_at.get_or_insert(self.now + 5_000);
        }
        self.nodes[node].answered(&self.counter, &request, reply, now, now)
    }

    fn wait(&mut self, micros: u64) {
        let until = self.now + micros;
        while self.next_sweep <= until {
            self.now = self.now.max(self.next_sweep);
            self.next_sweep += 40_000;
            if self.recall_at.take_if(|at| *at <= self.now).is_some() {
                let now = self.instant();
                self.nodes.iter_mut().for_each(|node| node.recall(now));
            }
            for node in 0..self.nodes.len() {
                if self.is_store_up && self.nodes[node].is_due(self.instant()) {
                    self.round_trip(node, 0).unwrap();
                }
            }
        }
        self.now = until;
    }

    fn take(&mut self, node: usize, permits: u64) -> Taken {
        let now = self.instant();
        self.nodes[node].note_demand(&self.counter, permits, now);
        self.nodes[node].take(permits, now).unwrap_or_else(|| self.round_trip(node, permits))
    }

    fn request(&mut self, node: usize, permits: u64) {
        if self.take(node, permits).is_ok() {
            self.admitted.extend(std::iter::repeat_n(self.now, permits as usize));
        }
    }

    fn send(&mut self, node: usize, requests: usize, gap: u64) {
        for _ in 0..requests {
            self.wait(gap);
            self.request(node, 1);
        }
    }

    /// How many were admitted in each window. A rolling one opens at every admission.
    fn windows(&self) -> Vec<u64> {
        let mut counts = Vec::new();
        let mut first = 0;
        while let Some(opened) = self.admitted.get(first) {
            let count =
                self.admitted[first..].partition_point(|at| at - opened < self.counter.period.as_micros() as u64);
            counts.push(count as u64);
            first += if self.counter.window == Window::Fixed { count } else { 1 };
        }
        counts
    }
}

#[test]
fn nodes_never_exceed_the_limit_and_admit_98_percent_under_overload() {
    for seed in 0..24 {
        let mut random = Rng::with_seed(seed);
        let window = if seed % 3 == 0 { Window::Rolling } else { Window::Fixed };
        let limit = random.choice([5, 60, 400, 1500]).unwrap();
        let mut cluster = Cluster::new(window, limit, 1, random.choice([1, 3, 8, 30]).unwrap());
        let mean_gap = SECOND * 10 / limit / random.choice([15, 20, 50]).unwrap() / if limit < 100 { 8 } else { 1 };
        while cluster.now < 4 * SECOND {
            cluster.wait(random.u64(..=2 * mean_gap));
            // The first nodes get most of the load.
            let among = random.usize(1..=cluster.nodes.len());
            cluster.request(random.usize(..among), 1);
        }
        assert!(cluster.windows().iter().all(|count| *count <= limit), "seed {seed}");
        assert!(
            cluster.admitted.len() as u64 * 100 >= 98 * 4 * limit,
            "seed {seed}: {} of 4 × {limit}",
            cluster.admitted.len()
        );
    }
}

#[test]
fn crashes_batches_and_refunds_never_grant_a_permit_twice() {
    for seed in 0..16 {
        let mut random = Rng::with_seed(seed);
        let (window, period) = if seed % 2 == 0 { (Window::Rolling, 1) } else { (Window::Fixed, 3600) };
        let mut cluster = Cluster::new(window, random.u64(1..1500), period, 4);
        for _ in 0..2500 {
            cluster.wait(if random.u8(..) == 0 { 200_000 } else { random.u64(..600) });
            let node = random.usize(..4);
            match random.u16(..400) {
                0 => cluster.nodes[node] = Lease::default(),
                1..40 => cluster.take(node, 2).into_iter().for_each(|receipt| cluster.nodes[node].put_back(receipt)),
                40..80 => cluster.request(node, random.u64(2..12)),
                _ => cluster.request(node, 1),
            }
        }
        let windows = cluster.windows();
        assert!(!windows.is_empty() && windows.iter().all(|count| *count <= cluster.counter.limit), "seed {seed}");
    }
}

#[test]
fn one_node_can_use_what_another_leased_and_left() {
    let mut cluster = Cluster::new(Window::Fixed, 10_000, 3600, 2);
    cluster.send(0, 500, 100);
    cluster.send(1, 12_000, 100);
    assert_eq!(cluster.admitted.len(), 10_000);
}

#[test]
fn a_busy_key_seldom_visits_the_store_and_a_quiet_one_with_nothing_standing_always_does() {
    for window in [Window::Fixed, Window::Rolling] {
        let mut cluster = Cluster::new(window, 1_000_000, 1, 1);
        cluster.send(0, 10, SECOND / 4);
        assert!(cluster.visits == 10 && cluster.nodes[0].is_settled(cluster.instant()));
        cluster.send(0, 15_000, 200);
        assert!(cluster.visits < 40, "{window:?}: {}", cluster.visits);
    }
}

#[test]
fn a_lease_from_before_a_reset_does_not_lower_the_new_count() {
    let mut cluster = Cluster::new(Window::Fixed, 1000, 3600, 2);
    cluster.send(0, 50, 100);
    assert!(!cluster.nodes[0].is_settled(cluster.instant()));
    cluster.store.execute("DELETE FROM entries", []).unwrap();
    cluster.admitted.clear();
    cluster.send(1, 2000, 500);
    assert_eq!(cluster.admitted.len(), 1000);
}

#[test]
fn an_outage_is_counted_on_the_node_and_written_back() {
    let mut cluster = Cluster::new(Window::Fixed, 10, 3600, 2);
    cluster.send(0, 3, SECOND);
    cluster.is_store_up = false;
    cluster.send(0, 4, SECOND);
    cluster.is_store_up = true;
    cluster.send(1, 9, SECOND);
    assert_eq!(cluster.admitted.len(), 10);

    let mut cluster = Cluster::new(Window::Fixed, 10, 3600, 1);
    cluster.send(0, 3, SECOND);
    cluster.is_store_up = false;
    cluster.send(0, 20, SECOND);
    assert_eq!(cluster.admitted.len(), 10);
}

#[test]
fn a_quiet_key_far_from_its_limit_seldom_visits_the_store() {
    for (limit, period, divisor) in [(600, 60, 16), (100_000, 86_400, 1024)] {
        let mut cluster = Cluster::new(Window::Fixed, limit, period, 1).with_standing_blocks(divisor);
        cluster.send(0, 600, SECOND);
        assert!(cluster.admitted.len() == 600 && cluster.visits <= 35, "{limit}: {}", cluster.visits);
    }
}

#[test]
fn standing_blocks_are_recalled_so_that_one_node_can_use_all_that_is_left() {
    let mut held = 0;
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let (limit, divisor) = random.choice([(100, 16), (600, 16), (2000, 16), (5000, 1024)]).unwrap();
        let nodes = random.choice([2, 10, 100]).unwrap();
        let mut cluster = Cluster::new(Window::Fixed, limit, 3600, nodes).with_standing_blocks(divisor);
        for _ in 0..limit.min(800) / 3 {
            cluster.send(random.usize(..nodes), 1, random.u64(..SECOND / 10));
        }
        held += cluster.count() - cluster.admitted.len() as u64;
        // Well within a standing block's hold.
        cluster.send(0, 2 * limit as usize, 5 * SECOND / limit);
        assert_eq!(cluster.admitted.len() as u64, limit, "seed {seed}");
    }
    assert!(held > 1000, "{held}");
}

#[test]
fn many_quiet_nodes_that_crash_never_exceed_a_rate() {
    for seed in 0..12 {
        let mut random = Rng::with_seed(seed);
        let limit = random.u64(64..600);
        let nodes = random.choice([3, 20, 60]).unwrap();
        let mut cluster = Cluster::new(Window::Fixed, limit, 10, nodes).with_standing_blocks(16);
        while cluster.now < 60 * SECOND {
            // Calm and overload take turns, out of step with the windows.
            let is_calm = (cluster.now / (7 * SECOND)).is_multiple_of(2);
            cluster.wait(random.u64(..if is_calm { 60 } else { 5 } * SECOND / limit));
            let node = random.usize(..nodes);
            match random.u8(..100) {
                0 => cluster.nodes[node] = Lease::default(),
                1..5 => cluster.request(node, random.u64(2..12)),
                _ => cluster.request(node, 1),
            }
        }
        let windows = cluster.windows();
        assert!(windows.iter().all(|count| *count <= limit), "seed {seed}: {windows:?} of {limit}");
        assert!(windows.iter().any(|count| *count > limit * 3 / 4), "seed {seed}: {windows:?} of {limit}");
    }
}

#[test]
fn a_quotas_count_is_never_low_and_high_only_by_a_thousandth_for_each_node_and_crash() {
    for seed in 0..8 {
        let mut random = Rng::with_seed(seed);
        let limit = random.u64(5000..200_000);
        let nodes = random.usize(1..30);
        let mut cluster = Cluster::new(Window::Fixed, limit, 86_400, nodes).with_standing_blocks(1024);
        let mut crashes = 0;
        for _ in 0..600 {
            let node = random.usize(..nodes);
            cluster.send(node, 1, random.u64(SECOND / 7..SECOND / 2));
            if random.u8(..100) == 0 {
                cluster.nodes[node] = Lease::default();
                crashes += 1;
            }
            let surplus = cluster.count() - cluster.admitted.len() as u64;
            assert!(surplus <= (nodes as u64 + crashes) * (limit / 1024), "seed {seed}");
        }
        cluster.wait(61 * SECOND);
        assert!(cluster.count() - 600 <= crashes * (limit / 1024), "seed {seed}");
    }
}

#[test]
fn a_block_is_not_returned_to_a_shorter_window_that_has_replaced_its_own() {
    let mut cluster = Cluster::new(Window::Fixed, 100_000, 3600, 2).with_standing_blocks(1024);
    cluster.send(0, 2, SECOND);
    let earlier = cluster.counter.clone();
    cluster.store.execute("DELETE FROM entries", []).unwrap();
    cluster.counter = Counter { limit: 50, period: Duration::from_secs(600), ..earlier.clone() };
    cluster.send(1, 30, SECOND / 2);
    cluster.counter = earlier;
    cluster.wait(60 * SECOND);
    assert!(cluster.nodes[0].is_settled(cluster.instant()) && cluster.count() == 30);
}

#[test]
fn what_goes_back_after_the_period_has_grown_does_not_cut_the_longer_window_short() {
    for (period, standing) in [(1, Standing::Share), (60, Standing::Block { divisor: NonZeroU16::new(16).unwrap() })] {
        let mut cluster = Cluster::new(Window::Fixed, 100, period, 2);
        cluster.counter.standing = standing;
        cluster.send(0, 3, 100);
        let earlier = cluster.counter.clone();
        cluster.store.execute("DELETE FROM entries WHERE name = 'c'", []).unwrap();
        let longer = Counter { period: Duration::from_secs(3600), standing: Standing::Never, ..earlier.clone() };
        cluster.counter = longer.clone();
        cluster.send(1, 120, 100);
        cluster.counter = earlier;
        cluster.round_trip(0, 0).unwrap();
        cluster.counter = longer;
        cluster.wait(61 * SECOND);
        assert!(cluster.take(1, 1).is_err(), "{period}");
    }
}
