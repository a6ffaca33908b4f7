//! One node's part of one counter. Pure arithmetic: the caller brings the time and talks to the store.
//!
//! The store counts a block of permits before the node spends any, so nodes together never exceed the limit, and a
//! crash can only waste permits. A block is spent only inside the window that it was counted in, and what is left
//! goes back.
//!
//! A busy key's block is brief: it is sized to last one hold at the node's pace. A quiet key's is standing: small,
//! kept for a minute, and given only while half of the limit is left. Whichever node takes the count past three
//! quarters recalls all standing blocks, so that none keeps a permit from a node that needs it.
//!
//! Where windows are too short for that, a quiet key gets a share in the same way: a few permits of every window.

mod block;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::demand::Demand;
use crate::base::clock::Moment;
use crate::store::{Counter, LeaseReply, LeaseRequest, LeaseReturn, Sharing, Standing, Window};
use block::{Block, CLOCK_SLACK};

const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// A smaller block saves too few visits to be worth an inexact count.
const LEAST_STANDING: u64 = 4;
const MOST_STANDING: u64 = 128;
/// What is standing is at most this many times the requests seen.
const STANDING_GROWTH: u64 = 8;
/// A share is at most this fraction of the limit, or else one permit.
const SHARE_DIVISOR: u64 = 16;
/// How long other nodes may take to answer a recall. The embedded store's notices take the longest.
const RECALL_PATIENCE: Duration = Duration::from_millis(250);
/// How long a refusal is repeated without asking whether another node has returned permits.
const LONGEST_EXHAUSTION: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Lease {
    block: Option<Block>,
    /// Counts blocks, so that a receipt is honoured only by the block that it came from.
    serial: u64,
    /// By the hold of a brief block, and by that of a standing one.
    demand: Option<[Demand; 2]>,
    exhaustion: Option<Box<Exhaustion>>,
    /// The counter as the store last showed it, less what has been admitted on the node's own authority.
    known: Option<LastCount>,
    recall: Option<Box<Recall>>,
    owed: u64,
    /// What is left of a block, which the store has certainly not taken back, and when that was worked out.
    unreturned: Option<Box<(LeaseReturn, Moment)>>,
}

#[derive(Debug, Clone, Copy)]
struct Exhaustion {
    permits: u64,
    until: Moment,
    retry_at: Moment,
}

/// This node's latest recall of the others' standing blocks.
#[derive(Debug)]
struct Recall {
    answered_by: Moment,
    window_ends_at: Moment,
}

#[derive(Debug, Clone, Copy)]
struct LastCount {
    remaining: u64,
    resets_at: Moment,
}

#[derive(Debug, Clone, Copy)]
pub struct Receipt {
    /// `None` for permits that the node granted on its own.
    serial: Option<u64>,
    permits: u64,
    spent_at: Moment,
}

/// Permits, or how long to wait for them.
pub type Taken = Result<Receipt, Duration>;

fn hold(counter: &Counter) -> Duration {
    counter.period.min(LONGEST_HOLD)
}

impl Lease {
    pub fn note_demand(&mut self, counter: &Counter, permits: u64, now: Moment) {
        let [brief, standing] = self.demand.get_or_insert([Demand::new(now); 2]);
        brief.note(hold(counter), permits, now);
        standing.note(Counter::STANDING_HOLD, permits, now);
    }

    /// `None` when only the store can tell.
    pub fn take(&mut self, permits: u64, now: Moment) -> Option<Taken> {
        self.take_after_waiting(permits, now, now)
    }

    /// A request that waited for a block may use it however late the block came, as may the one that fetched it.
    pub fn take_after_waiting(&mut self, permits: u64, arrived: Moment, now: Moment) -> Option<Taken> {
        if self.block.as_mut().is_some_and(|block| block.take(permits, arrived, now)) {
            return Some(Ok(Receipt { serial: Some(self.serial), permits, spent_at: now }));
        }
        let exhaustion = self
            .exhaustion
            .as_ref()
            .filter(|exhaustion| permits >= exhaustion.permits && arrived < exhaustion.until)?;
        Some(Err(exhaustion.retry_at - now))
    }

    /// Gives up the current block, and says what to ask of the store. Follow with `answered` or `unanswered`.
    pub fn request(&mut self, counter: &Counter, need: u64, hears_recalls: bool, now: Moment) -> LeaseRequest {
        if self.known.is_some_and(|known| now >= known.resets_at) {
            self.owed = 0;
        }
        let brief = self.brief_size(counter, now);
        let size = self.standing_size(counter, now).filter(|size| hears_recalls && *size >= brief);
        let (standing, share) = match counter.standing {
            Standing::Share => (None, size.filter(|_| need > 0 && self.owed == 0)),
            _ => (size, None),
        };
        let want = if need == 0 { 0 } else { standing.unwrap_or(brief).max(need) };
        let returning = match self.unreturned.as_deref() {
            Some((earlier, at)) => earlier.after(now - *at),
            None => self.block.take().and_then(|block| block.into_return(now)),
        };
        let is_standing = standing.is_some();
        LeaseRequest {
            limit: counter.limit,
            need,
            due: need,
            want,
            hold: hold(counter),
            is_standing,
            share: share.unwrap_or(0),
            owed: self.owed,
            returning,
        }
    }

    pub fn answered(
        &mut self,
        counter: &Counter,
        request: &LeaseRequest,
        reply: LeaseReply,
        sent: Moment,
        now: Moment,
    ) -> Taken {
        let resets_at = now + reply.resets_in;
        self.owed -= request.owed.min(self.owed);
        self.unreturned = None;
        self.known = Some(LastCount { remaining: request.limit.saturating_sub(reply.used), resets_at });
        self.exhaustion = None;
        if reply.granted < request.need {
            // A rolling log frees permits one by one. Waiting a little lets several be fetched at once.
            let least = if counter.window == Window::Rolling { counter.period / 500 } else { Duration::ZERO };
            let until = now + reply.resets_in.max(least).min(LONGEST_EXHAUSTION);
            let exhaustion = Exhaustion { permits: request.need, until, retry_at: resets_at };
            self.exhaustion = (!self.awaits_returns(now)).then(|| Box::new(exhaustion));
            return Err(reply.resets_in);
        }
        let block = self.block.insert(Block::new(counter, request, reply, sent, now));
        block.spend(request.need, now);
        self.serial += 1;
        Ok(Receipt { serial: Some(self.serial), permits: request.need, spent_at: now })
    }

    /// With the store away, counts against what was last known, and remembers the debt.
    pub fn unanswered(&mut self, counter: &Counter, request: &LeaseRequest, now: Moment) -> Taken {
        let is_credited = self.unreturned.take().is_some();
        let (unspent, uncounted) = match &request.returning {
            Some(LeaseReturn::Share { spent_ago, .. }) => {
                (0, spent_ago.iter().filter(|ago| **ago < counter.period).count() as u64)
            }
            _ if is_credited => (0, 0),
            Some(LeaseReturn::Fixed { unspent, .. }) => (*unspent, 0),
            Some(LeaseReturn::Rolling { size, spent_ago, .. }) => (size - spent_ago.len() as u64, 0),
            None => (0, 0),
        };
        let known = match self.known.filter(|known| now < known.resets_at) {
            Some(known) => LastCount { remaining: known.remaining + unspent, ..known },
            None => LastCount { remaining: request.limit.saturating_sub(uncounted), resets_at: now + counter.period },
        };
        let known = self.known.insert(known);
        known.remaining = known.remaining.checked_sub(request.need).ok_or(known.resets_at - now)?;
        self.owed += request.need;
        Ok(Receipt { serial: None, permits: request.need, spent_at: now })
    }

    /// After [`Self::unanswered`], for a request that certainly did nothing: its block is returned with the next.
    pub fn keep_return(&mut self, request: LeaseRequest, sent: Moment) {
        self.unreturned = request.returning.map(|returning| Box::new((returning, sent)));
    }

    /// With a store that can be read and not written, follows what the counter says.
    pub fn observe(&mut self, limit: u64, count: LeaseReply, now: Moment) {
        let remaining = limit.saturating_sub(count.used).saturating_sub(self.owed);
        // A window that the store could not open runs on this node alone.
        let own_end = self.known.map(|known| known.resets_at).filter(|end| now < *end);
        let resets_at = own_end.unwrap_or(now + count.resets_in).min(now + count.resets_in);
        self.known = Some(LastCount { remaining, resets_at });
    }

    /// For a request that was given up on, and that the store carried out after all. Returns what the store has counted too much.
    pub fn answered_late(
        &mut self,
        counter: &Counter,
        request: &LeaseRequest,
        reply: LeaseReply,
    ) -> Option<LeaseReturn> {
        if counter.window == Window::Rolling {
            self.owed = self.owed.saturating_sub(request.owed);
            return Some(LeaseReturn::Rolling { block: reply.block, size: reply.granted, spent_ago: Vec::new() });
        }
        if reply.sharing == Sharing::Granted {
            return Some(LeaseReturn::Share { block: reply.block, spent_ago: Vec::new() });
        }
        let counted = request.owed + reply.granted;
        let unspent = counted.saturating_sub(self.owed);
        self.owed = self.owed.saturating_sub(counted);
        (unspent > 0).then_some(LeaseReturn::Fixed {
            unspent,
            window_left: reply.resets_in + CLOCK_SLACK,
            block: reply.block,
        })
    }

    /// Undoes a take, for a request that another limit refused.
    pub fn put_back(&mut self, receipt: Receipt) {
        match (receipt.serial, &mut self.block, &mut self.known) {
            (Some(serial), Some(block), _) if serial == self.serial => {
                block.put_back(receipt.permits, receipt.spent_at)
            }
            (None, _, Some(known)) => {
                known.remaining += receipt.permits;
                self.owed = self.owed.saturating_sub(receipt.permits);
            }
            _ => {}
        }
    }

    /// Stops trusting what was learnt of the counter, which may just have been reset.
    pub fn distrust(&mut self, now: Moment) {
        self.exhaustion = None;
        if let Some(block) = &mut self.block {
            block.stop_using(now);
        }
    }

    /// Whether all that is standing must go back, since the count is near the limit. Ask before [`Self::answered`].
    ///
    /// Mostly one visit takes it there. But the limit may have been lowered, or a Tyk node may have counted.
    pub fn calls_for_recall(
        &mut self,
        counter: &Counter,
        request: &LeaseRequest,
        reply: LeaseReply,
        now: Moment,
    ) -> bool {
        let is_first_in_window = self.recall.as_ref().is_none_or(|recall| now >= recall.window_ends_at);
        let (is_due, patience) = match (counter.standing, reply.sharing) {
            (Standing::Block { divisor }, _) => {
                let mark = counter.recall_mark();
                let before = reply.used.saturating_sub(reply.granted + request.owed);
                let is_surprise = reply.granted < request.need || (!self.has_met_store() && reply.used > mark);
                let is_due = (is_first_in_window && is_surprise) || (before..reply.used).contains(&mark);
                let is_worth_a_wait = counter.limit / u64::from(divisor.get()) >= LEAST_STANDING;
                (is_due, if is_worth_a_wait { RECALL_PATIENCE } else { Duration::ZERO })
            }
            // A share that is still out after that is a crashed node's, and not worth a wait.
            (Standing::Share, Sharing::Closed { ago }) => {
                (is_first_in_window && request.need > 0, RECALL_PATIENCE.saturating_sub(ago))
            }
            (Standing::Share | Standing::Never, _) => return false,
        };
        if is_due {
            self.recall = Some(Box::new(Recall { answered_by: now + patience, window_ends_at: now + reply.resets_in }));
        }
        is_due
    }

    /// Whether a refusal may yet be undone by the blocks that are on their way back.
    pub fn awaits_returns(&self, now: Moment) -> bool {
        self.recall.as_ref().is_some_and(|recall| now < recall.answered_by)
    }

    /// Makes a standing block or a share due to go back.
    pub fn recall(&mut self, now: Moment) {
        if self.is_standing(now) {
            self.distrust(now);
        }
    }

    pub fn is_settled(&self, now: Moment) -> bool {
        self.owed == 0 && self.unreturned.is_none() && self.block.as_ref().is_none_or(|block| block.is_settled(now))
    }

    /// Whether all that is unsettled is a block that the node may go on keeping.
    pub fn is_standing(&self, now: Moment) -> bool {
        self.owed == 0 && self.block.as_ref().is_some_and(|block| block.is_standing(now))
    }

    pub fn is_due(&self, now: Moment) -> bool {
        let is_stale = self.block.as_ref().is_none_or(|block| block.is_stale(now));
        !self.is_settled(now) && !self.is_standing(now) && is_stale
    }

    pub fn has_met_store(&self) -> bool {
        self.known.is_some()
    }

    /// Whether the store is all but sure to grant a request.
    pub fn is_far_from_limit(&self, counter: &Counter, now: Moment) -> bool {
        self.has_met_store() && self.remaining(counter, now) > counter.limit.div_ceil(2)
    }

    /// The permits left in the window as far as this node knows, and when it ends.
    pub fn remaining_until(&self) -> Option<(u64, Moment)> {
        let leased = self.block.as_ref().map_or(0, Block::left);
        self.known.map(|known| (known.remaining + leased, known.resets_at))
    }

    fn remaining(&self, counter: &Counter, now: Moment) -> u64 {
        self.remaining_until().filter(|(_, resets_at)| now < *resets_at).map_or(counter.limit, |(left, _)| left)
    }

    fn brief_size(&self, counter: &Counter, now: Moment) -> u64 {
        let Some([demand, _]) = self.demand else { return 0 };
        let forecast = |horizon| demand.forecast(hold(counter), horizon, now);
        match (counter.window, self.known) {
            (Window::Fixed, Some(known)) if now < known.resets_at => forecast(hold(counter).min(known.resets_at - now)),
            (Window::Fixed, _) => forecast(hold(counter)),
            (Window::Rolling, _) => forecast(hold(counter)).min(LeaseRequest::MAX_ROLLING_BLOCK),
        }
    }

    /// `None` also for a key's first request, since many a key has no second.
    fn standing_size(&self, counter: &Counter, now: Moment) -> Option<u64> {
        let [in_second, in_minute] = self.demand?.map(Demand::seen);
        if in_minute < 2 || !self.is_far_from_limit(counter, now) {
            return None;
        }
        let (most, seen) = match counter.standing {
            Standing::Never => return None,
            Standing::Block { divisor } => {
                let most = self.remaining(counter, now) / u64::from(divisor.get());
                (Some(most).filter(|most| *most >= LEAST_STANDING)?, in_minute)
            }
            Standing::Share => ((counter.limit / SHARE_DIVISOR).max(1), in_second),
        };
        Some(most.min(seen * STANDING_GROWTH).min(MOST_STANDING))
    }
}
