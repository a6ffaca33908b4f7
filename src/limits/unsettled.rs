//! The meters that hold permits, or that owe the store some.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Meter;
use crate::base::clock::Moment;

/// Requests wait for a shard while it is looked through, so each is a small part of the whole.
pub const SHARDS: usize = 64;

pub struct Unsettled {
    /// Few, and looked at often.
    brief: Mutex<Vec<Arc<Meter>>>,
    /// One for each limit of each quiet key, by the counter's id.
    standing: [Shard; SHARDS],
}

type Shard = Mutex<Vec<(u64, Arc<Meter>)>>;

/// Which of those lists a meter is on.
#[derive(Debug, Default)]
pub struct Listed {
    is_brief: bool,
    is_standing: bool,
}

impl Unsettled {
    pub fn new() -> Self {
        Self { brief: Mutex::default(), standing: std::array::from_fn(|_| Mutex::default()) }
    }

    /// Puts a meter on the list that its lease now calls for.
    pub fn watch(&self, meter: &Arc<Meter>, now: Moment) {
        let (is_new, is_standing) = meter.with_lease(|lease, listed| {
            let is_standing = lease.is_standing(now);
            let is_listed = if is_standing { &mut listed.is_standing } else { &mut listed.is_brief };
            (!lease.is_settled(now) && !std::mem::replace(is_listed, true), is_standing)
        });
        match (is_new, is_standing) {
            (true, true) => self.shard(meter.counter_id()).lock().push((meter.counter_id(), meter.clone())),
            (true, false) => self.brief.lock().push(meter.clone()),
            (false, _) => {}
        }
    }

    /// Those whose permits are not standing ones. The others leave the list.
    pub fn brief(&self, now: Moment) -> Vec<Arc<Meter>> {
        let mut brief = self.brief.lock();
        brief.retain(|meter| {
            meter.with_lease(|lease, listed| {
                listed.is_brief = !lease.is_settled(now) && !lease.is_standing(now);
                listed.is_brief
            })
        });
        brief.clone()
    }

    /// Those of one counter, whose standing blocks are due from now on.
    pub fn recall(&self, counter_id: u64, now: Moment) -> Vec<Arc<Meter>> {
        let mut meters: Vec<_> = {
            let shard = self.shard(counter_id).lock();
            shard.iter().filter(|(id, _)| *id == counter_id).map(|(_, meter)| meter.clone()).collect()
        };
        for meter in &meters {
            meter.with_lease(|lease, _| lease.recall(now));
            self.watch(meter, now);
        }
        meters.extend(self.brief.lock().iter().filter(|meter| meter.counter_id() == counter_id).cloned());
        meters
    }

    pub fn recall_all(&self, now: Moment) {
        (0..SHARDS).for_each(|shard| self.review(shard, true, now));
    }

    /// Moves the meters whose standing block has had its time to the brief ones.
    pub fn review(&self, shard: usize, recalls: bool, now: Moment) {
        let has_ended = |(_, meter): &mut (u64, Arc<Meter>)| {
            meter.with_lease(|lease, listed| {
                if recalls {
                    lease.recall(now);
                }
                listed.is_standing = lease.is_standing(now);
                !listed.is_standing
            })
        };
        let ended: Vec<_> = self.standing[shard % SHARDS].lock().extract_if(.., has_ended).collect();
        for (_, meter) in ended {
            self.watch(&meter, now);
        }
    }

    fn shard(&self, counter_id: u64) -> &Shard {
        &self.standing[counter_id as usize % SHARDS]
    }
}
