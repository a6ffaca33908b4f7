//! One node's share of one counter. Pure arithmetic: the caller brings the time and talks to the store.
//!
//! The store counts a block of permits before the node spends any, so nodes together never exceed the limit, and a
//! crash can only waste permits. A block is sized to last one hold at the node's recent pace. It is spent only
//! inside the window that it was counted in, and what is left goes back.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use crate::store::{Counter, LeaseReply, LeaseRequest, LeaseReturn, Window};

const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// A block from which nothing was taken for this long goes back.
const IDLE: Duration = Duration::from_millis(60);
/// With fewer requests than this in a hold, a key is quiet, and is counted one by one.
const BUSY: u64 = 8;
/// Caps a block at this many times the requests seen, so that a short burst is not taken for a fast pace.
const MOST_GROWTH: u64 = 128;
/// How long a refusal is repeated without asking whether another node has returned permits.
const LONGEST_EXHAUSTION: Duration = Duration::from_millis(50);

/// The store counts in whole milliseconds.
const CLOCK_SLACK: Duration = Duration::from_millis(2);

#[derive(Debug, Default)]
pub struct Lease {
    block: Option<Block>,
    /// Counts blocks, so that a receipt is honoured only by the block that it came from.
    serial: u64,
    demand: Option<Demand>,
    exhaustion: Option<Exhaustion>,
    /// The counter as the store last showed it, less what has been admitted on the node's own authority.
    known: Option<LastCount>,
    owed: u64,
    /// What is left of a block, which the store has certainly not taken back, and when that was worked out.
    unreturned: Option<Box<(LeaseReturn, Instant)>>,
}

#[derive(Debug)]
struct Block {
    id: u64,
    size: u64,
    left: u64,
    usable_until: Instant,
    last_taken: Instant,
    /// No earlier than the true end of the block's window.
    window_ends_by: Instant,
    /// When each permit was spent, in a rolling window.
    spent_at: Vec<Instant>,
    /// The store logged the permits at the end of the hold, and wants their true times.
    is_logged_late: bool,
}

#[derive(Debug)]
struct Demand {
    since: Instant,
    requests: u64,
    in_last_hold: u64,
}

#[derive(Debug, Clone, Copy)]
struct Exhaustion {
    permits: u64,
    until: Instant,
    retry_at: Instant,
}

#[derive(Debug, Clone, Copy)]
struct LastCount {
    remaining: u64,
    resets_at: Instant,
}

#[derive(Debug, Clone, Copy)]
pub struct Receipt {
    /// `None` for permits that the node granted on its own.
    serial: Option<u64>,
    permits: u64,
}

/// Permits, or how long to wait for them.
pub type Taken = Result<Receipt, Duration>;

fn hold(counter: &Counter) -> Duration {
    counter.period.min(LONGEST_HOLD)
}

impl Lease {
    pub fn note_demand(&mut self, counter: &Counter, permits: u64, now: Instant) {
        let demand = self.demand.get_or_insert(Demand { since: now, requests: 0, in_last_hold: 0 });
        let elapsed = now.saturating_duration_since(demand.since);
        if elapsed >= hold(counter) {
            let in_last_hold = if elapsed < 2 * hold(counter) { demand.requests } else { 0 };
            *demand = Demand { since: now, requests: 0, in_last_hold };
        }
        demand.requests += permits;
    }

    /// `None` when only the store can tell.
    pub fn take(&mut self, counter: &Counter, permits: u64, now: Instant) -> Option<Taken> {
        self.take_after_waiting(counter, permits, now, now)
    }

    /// A request that waited for a block may use it however late the block came, as may the one that fetched it.
    pub fn take_after_waiting(
        &mut self,
        counter: &Counter,
        permits: u64,
        arrived: Instant,
        now: Instant,
    ) -> Option<Taken> {
        if let Some(block) = self.block.as_mut().filter(|block| block.left >= permits && arrived < block.usable_until) {
            block.spend(counter, permits, now);
            return Some(Ok(Receipt { serial: Some(self.serial), permits }));
        }
        let exhaustion =
            self.exhaustion.filter(|exhaustion| permits >= exhaustion.permits && arrived < exhaustion.until)?;
        Some(Err(exhaustion.retry_at.saturating_duration_since(now)))
    }

    /// Gives up the current block, and says what to ask of the store. Follow with `answered` or `unanswered`.
    pub fn request(&mut self, counter: &Counter, need: u64, now: Instant) -> LeaseRequest {
        if self.known.is_some_and(|known| now >= known.resets_at) {
            self.owed = 0;
        }
        let want = if need == 0 { 0 } else { self.block_size(counter, now).max(need) };
        let returning = match self.unreturned.as_deref() {
            Some((earlier, at)) => earlier.after(now.saturating_duration_since(*at)),
            None => self.block.take().and_then(|block| block.into_return(counter, now)),
        };
        LeaseRequest { limit: counter.limit, need, due: need, want, hold: hold(counter), owed: self.owed, returning }
    }

    pub fn answered(
        &mut self,
        counter: &Counter,
        request: &LeaseRequest,
        reply: LeaseReply,
        sent: Instant,
        now: Instant,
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
            self.exhaustion = Some(Exhaustion { permits: request.need, until, retry_at: resets_at });
            return Err(reply.resets_in);
        }
        // The store's clock ran between `sent` and `now`, so each bound takes the safe end.
        let has_spare = reply.granted > request.need;
        let usable_for = match counter.window {
            Window::Fixed => request.hold.min(reply.resets_in),
            Window::Rolling if has_spare => request.hold,
            Window::Rolling => Duration::ZERO,
        };
        let block = self.block.insert(Block {
            id: reply.block,
            size: reply.granted,
            left: reply.granted,
            usable_until: sent + usable_for,
            last_taken: now,
            window_ends_by: resets_at + CLOCK_SLACK,
            spent_at: Vec::new(),
            is_logged_late: counter.window == Window::Rolling && has_spare,
        });
        block.spend(counter, request.need, now);
        self.serial += 1;
        Ok(Receipt { serial: Some(self.serial), permits: request.need })
    }

    /// With the store away, counts against what was last known, and remembers the debt.
    pub fn unanswered(&mut self, counter: &Counter, request: &LeaseRequest, now: Instant) -> Taken {
        let is_credited = self.unreturned.take().is_some();
        let unspent = match &request.returning {
            _ if is_credited => 0,
            Some(LeaseReturn::Fixed { unspent, .. }) => *unspent,
            Some(LeaseReturn::Rolling { size, spent_ago, .. }) => size - spent_ago.len() as u64,
            None => 0,
        };
        let known = match self.known.filter(|known| now < known.resets_at) {
            Some(known) => LastCount { remaining: known.remaining + unspent, ..known },
            None => LastCount { remaining: request.limit, resets_at: now + counter.period },
        };
        let known = self.known.insert(known);
        known.remaining = known.remaining.checked_sub(request.need).ok_or(known.resets_at - now)?;
        self.owed += request.need;
        Ok(Receipt { serial: None, permits: request.need })
    }

    /// After [`Self::unanswered`], for a request that certainly did nothing: its block is returned with the next.
    pub fn keep_return(&mut self, request: LeaseRequest, sent: Instant) {
        self.unreturned = request.returning.map(|returning| Box::new((returning, sent)));
    }

    /// With a store that can be read and not written, follows what the counter says.
    pub fn observe(&mut self, limit: u64, count: LeaseReply, now: Instant) {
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
                block.left += receipt.permits;
                // Dropping the earliest times leaves the log no earlier than the truth.
                block.spent_at.drain(..block.spent_at.len().min(receipt.permits as usize));
            }
            (None, _, Some(known)) => {
                known.remaining += receipt.permits;
                self.owed = self.owed.saturating_sub(receipt.permits);
            }
            _ => {}
        }
    }

    /// Stops trusting what was learnt of the counter, which may just have been reset.
    pub fn distrust(&mut self, now: Instant) {
        self.exhaustion = None;
        if let Some(block) = &mut self.block {
            block.usable_until = now;
        }
    }

    pub fn is_settled(&self) -> bool {
        self.owed == 0
            && self.unreturned.is_none()
            && self.block.as_ref().is_none_or(|block| block.left == 0 && !block.is_logged_late)
    }

    pub fn is_due(&self, now: Instant) -> bool {
        let is_stale = |block: &Block| now >= block.usable_until || now >= block.last_taken + IDLE;
        !self.is_settled() && self.block.as_ref().is_none_or(is_stale)
    }

    /// The permits left in the window as far as this node knows, and when it ends.
    pub fn remaining_until(&self) -> Option<(u64, Instant)> {
        let leased = self.block.as_ref().map_or(0, |block| block.left);
        self.known.map(|known| (known.remaining + leased, known.resets_at))
    }

    fn block_size(&self, counter: &Counter, now: Instant) -> u64 {
        let Some(demand) = self.demand.as_ref().filter(|demand| demand.requests.max(demand.in_last_hold) >= BUSY)
        else {
            return 0;
        };
        let observed = now.saturating_duration_since(demand.since).max(Duration::from_micros(1));
        let recent = if demand.requests >= BUSY { demand.requests as f64 / observed.as_secs_f64() } else { 0.0 };
        let per_second = recent.max(demand.in_last_hold as f64 / hold(counter).as_secs_f64());
        let (horizon, most) = match (counter.window, self.known) {
            (Window::Fixed, Some(known)) if now < known.resets_at => {
                (hold(counter).min(known.resets_at - now), u64::MAX)
            }
            (Window::Fixed, _) => (hold(counter), u64::MAX),
            (Window::Rolling, _) => (hold(counter), LeaseRequest::MAX_ROLLING_BLOCK),
        };
        let seen = demand.requests.max(demand.in_last_hold);
        ((per_second * horizon.as_secs_f64()) as u64).min(seen.saturating_mul(MOST_GROWTH)).min(most)
    }
}

impl Block {
    fn spend(&mut self, counter: &Counter, permits: u64, now: Instant) {
        self.left -= permits;
        self.last_taken = now;
        if counter.window == Window::Rolling {
            self.spent_at.extend(std::iter::repeat_n(now, permits as usize));
        }
    }

    fn into_return(self, counter: &Counter, now: Instant) -> Option<LeaseReturn> {
        match counter.window {
            _ if self.left == 0 && !self.is_logged_late => None,
            Window::Fixed => Some(LeaseReturn::Fixed {
                unspent: self.left,
                block: self.id,
                window_left: self.window_ends_by.checked_duration_since(now)?,
            }),
            Window::Rolling => {
                let spent_ago = self.spent_at.iter().map(|spent| now.saturating_duration_since(*spent)).collect();
                Some(LeaseReturn::Rolling { block: self.id, size: self.size, spent_ago })
            }
        }
    }
}
