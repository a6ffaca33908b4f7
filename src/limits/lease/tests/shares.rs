//! Rates of one second, of which quiet nodes hold shares.

use super::*;

fn cluster(limit: u64, nodes: usize) -> Cluster {
    let mut cluster = Cluster::new(Window::Fixed, limit, 1, nodes);
    cluster.counter.standing = Standing::Share;
    cluster
}

fn admitted_in_second_from(cluster: &Cluster, start: u64) -> u64 {
    let before = |time| cluster.admitted.partition_point(|at| *at < time) as u64;
    before(start + SECOND) - before(start)
}

/// Leaves each node with a share, as far as there are any to be had, and no window open.
fn warm_up(cluster: &mut Cluster) {
    for _ in 0..2 {
        for node in 0..cluster.nodes.len() {
            cluster.send(node, 1, SECOND / 2);
        }
    }
    cluster.wait(2 * SECOND);
    assert!(cluster.count() > 0);
    cluster.admitted.clear();
}

#[test]
fn a_quiet_key_visits_the_store_twice_a_minute() {
    for (limit, gap) in [(10, 2 * SECOND), (100, SECOND / 4), (10_000, SECOND / 50)] {
        let mut cluster = cluster(limit, 1);
        let requests = (300 * SECOND / gap) as usize;
        cluster.send(0, requests, gap);
        assert_eq!(cluster.admitted.len(), requests);
        assert!(cluster.visits <= 14, "{limit}: {}", cluster.visits);
    }
}

#[test]
fn windows_never_overlap_or_hold_more_than_the_limit_whatever_nodes_do() {
    for seed in 0..30 {
        let mut random = Rng::with_seed(seed);
        let limit = random.choice([8, 20, 100, 300]).unwrap();
        let nodes = random.choice([1, 2, 5, 30]).unwrap();
        let mut cluster = cluster(limit, nodes);
        for _ in 0..24 {
            // Long enough now and then for shares to be given again.
            cluster.wait(if random.u8(..5) == 0 { 58 * SECOND } else { random.u64(..SECOND) });
            let gap = 2 * SECOND * 10 / limit / random.choice([1, 2, 5, 10, 40, 500]).unwrap();
            for _ in 0..random.u64(..limit * 3 / 2) {
                cluster.wait(random.u64(..gap));
                let node = random.usize(..nodes);
                match random.u16(..500) {
                    0 => cluster.nodes[node] = Lease::default(),
                    1..30 => cluster.take(node, 1).into_iter().for_each(|taken| cluster.nodes[node].put_back(taken)),
                    30..50 => cluster.request(node, random.u64(2..5)),
                    _ => cluster.request(node, 1),
                }
            }
        }
        let ends: Vec<_> = cluster.window_ends.iter().copied().collect();
        assert!(ends.len() > 5 && ends.windows(2).all(|pair| pair[1] - pair[0] >= SECOND), "seed {seed}");
        assert!(ends.iter().all(|end| admitted_in_second_from(&cluster, end - SECOND) <= limit), "seed {seed}");
        assert!(cluster.admitted.iter().all(|at| admitted_in_second_from(&cluster, *at) <= 2 * limit), "seed {seed}");
    }
}

#[test]
fn a_burst_gets_the_limit_and_no_more_at_one_node_or_at_many() {
    for seed in 0..24 {
        let mut random = Rng::with_seed(seed);
        let limit = random.choice([8, 20, 100, 1000]).unwrap();
        let nodes = random.choice([1, 2, 5, 20]).unwrap();
        let among = random.choice([1, nodes]).unwrap();
        let mut cluster = cluster(limit, nodes);
        warm_up(&mut cluster);
        for _ in 0..4 * limit {
            cluster.send(random.usize(..among), 1, SECOND / 5 / limit);
        }
        assert_eq!(cluster.admitted.len() as u64, limit, "seed {seed}");
    }
}

#[test]
fn a_client_that_keeps_within_the_rate_is_never_refused() {
    for seed in 0..12 {
        let mut random = Rng::with_seed(seed);
        let limit = random.u64(8..200);
        let mut cluster = cluster(limit, 1);
        for _ in 0..1500 {
            let sent = cluster.admitted.len();
            let earliest = sent.checked_sub(limit as usize).map_or(0, |oldest| cluster.admitted[oldest] + SECOND);
            let pause = if random.u8(..50) == 0 { 2 * SECOND } else { SECOND / limit };
            cluster.send(0, 1, random.u64(..pause).max(earliest.saturating_sub(cluster.now)));
            assert_eq!(cluster.admitted.len(), sent + 1, "seed {seed}");
        }
    }
}

#[test]
fn a_client_that_moves_between_nodes_just_under_the_rate_is_never_refused() {
    for nodes in 2..6 {
        let mut cluster = cluster(96, nodes);
        warm_up(&mut cluster);
        for node in 1..nodes {
            cluster.send(node, 6, SECOND / 93);
        }
        cluster.send(0, 300, SECOND / 93);
        assert_eq!(cluster.admitted.len(), 6 * (nodes - 1) + 300);
    }
}

#[test]
fn a_crashed_nodes_share_leaves_half_of_a_limit_that_was_lowered_below_it() {
    let mut cluster = cluster(1000, 2);
    warm_up(&mut cluster);
    cluster.nodes = vec![Lease::default()];
    cluster.counter.limit = 10;
    cluster.send(0, 20, 1000);
    assert_eq!(cluster.admitted.len(), 5);
}

#[test]
fn many_nodes_that_are_each_quiet_admit_98_percent_of_an_overload() {
    let mut random = Rng::with_seed(0);
    let mut cluster = cluster(50, 60);
    warm_up(&mut cluster);
    for _ in 0..70 * 150 {
        cluster.send(random.usize(..60), 1, SECOND / 150);
    }
    assert!(cluster.admitted.len() * 100 >= 98 * 70 * 50, "{}", cluster.admitted.len());
}

#[test]
fn a_crash_wastes_a_sixteenth_for_a_minute() {
    let mut cluster = cluster(96, 2);
    warm_up(&mut cluster);
    cluster.nodes[0] = Lease::default();
    cluster.send(1, 200, 1000);
    assert_eq!(cluster.admitted.len(), 90);
    cluster.wait(60 * SECOND);
    cluster.send(1, 200, 1000);
    assert_eq!(cluster.admitted.len(), 90 + 96);
}

#[test]
fn a_reset_does_not_hide_what_shares_admit_after_it() {
    let mut cluster = cluster(100, 1);
    cluster.send(0, 3, 100);
    cluster.store.execute("DELETE FROM entries WHERE name = 'c'", []).unwrap();
    let now = cluster.instant();
    cluster.nodes[0].distrust(now);
    cluster.admitted.clear();
    cluster.send(0, 300, 100);
    assert_eq!(cluster.admitted.len(), 100);
}

#[test]
fn an_outage_counts_on_from_what_the_share_has_admitted() {
    let mut cluster = cluster(100, 1);
    warm_up(&mut cluster);
    cluster.is_store_up = false;
    cluster.send(0, 200, 1000);
    assert_eq!(cluster.admitted.len(), 100);
}
