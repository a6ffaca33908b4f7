//! The permits that a node has in hand, and what it tells the store of them when it gives them up.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::clock::Moment;
use crate::store::{Counter, LeaseReply, LeaseRequest, LeaseReturn, Sharing, Window};

/// A brief block from which nothing was taken for this long goes back.
const IDLE: Duration = Duration::from_millis(60);
/// The store counts in whole milliseconds.
pub const CLOCK_SLACK: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub struct Block {
    id: u64,
    left: u64,
    usable_until: Moment,
    last_taken: Moment,
    /// No earlier than the store forgets the block.
    lapses_by: Moment,
    kind: Kind,
}

#[derive(Debug)]
enum Kind {
    Brief,
    Standing,
    Share(Box<Share>),
    /// Of a rolling window.
    Logged(Box<Log>),
}

/// Each permit is good again one period after it was spent.
#[derive(Debug)]
struct Share {
    period: Duration,
    spent_at: VecDeque<Moment>,
}

#[derive(Debug)]
struct Log {
    size: u64,
    spent_at: Vec<Moment>,
    /// The store logged the permits at the end of the hold, and wants their true times.
    is_late: bool,
}

impl Block {
    /// The store's clock ran between `sent` and `now`, so each bound takes the safe end.
    pub fn new(counter: &Counter, request: &LeaseRequest, reply: LeaseReply, sent: Moment, now: Moment) -> Self {
        let has_spare = reply.granted > request.need;
        let is_standing = request.is_standing && has_spare && reply.used <= counter.limit / 2;
        let (kind, usable_for, lapses_in) = match counter.window {
            Window::Fixed if reply.sharing == Sharing::Granted => {
                let share = Share { period: counter.period + CLOCK_SLACK, spent_at: VecDeque::new() };
                (Kind::Share(Box::new(share)), Counter::STANDING_HOLD, Counter::STANDING_HOLD + counter.period)
            }
            Window::Fixed if is_standing => {
                (Kind::Standing, Counter::STANDING_HOLD.min(reply.resets_in), reply.resets_in)
            }
            Window::Fixed => (Kind::Brief, request.hold.min(reply.resets_in), reply.resets_in),
            Window::Rolling => {
                let log = Log { size: reply.granted, spent_at: Vec::new(), is_late: has_spare };
                (Kind::Logged(Box::new(log)), if has_spare { request.hold } else { Duration::ZERO }, reply.resets_in)
            }
        };
        Self {
            id: reply.block,
            left: reply.granted,
            usable_until: sent + usable_for,
            last_taken: now,
            lapses_by: now + lapses_in + CLOCK_SLACK,
            kind,
        }
    }

    pub fn left(&self) -> u64 {
        self.left
    }

    /// Whether the block had the permits for a request, which has then spent them.
    pub fn take(&mut self, permits: u64, arrived: Moment, now: Moment) -> bool {
        if let Kind::Share(share) = &mut self.kind {
            while share.spent_at.pop_front_if(|spent| now >= *spent + share.period).is_some() {
                self.left += 1;
            }
        }
        let has_them = self.left >= permits && arrived < self.usable_until;
        if has_them {
            self.spend(permits, now);
        }
        has_them
    }

    pub fn spend(&mut self, permits: u64, now: Moment) {
        self.left -= permits;
        self.last_taken = now;
        let times = std::iter::repeat_n(now, permits as usize);
        match &mut self.kind {
            Kind::Share(share) => share.spent_at.extend(times),
            Kind::Logged(log) => log.spent_at.extend(times),
            Kind::Brief | Kind::Standing => {}
        }
    }

    pub fn put_back(&mut self, permits: u64, spent_at: Moment) {
        match &mut self.kind {
            // Those that have come round meanwhile are back already.
            Kind::Share(share) => {
                for _ in 0..permits {
                    let place = share.spent_at.iter().rposition(|spent| *spent == spent_at);
                    self.left += u64::from(place.and_then(|place| share.spent_at.remove(place)).is_some());
                }
            }
            // Dropping the earliest times leaves the log no earlier than the truth.
            Kind::Logged(log) => {
                log.spent_at.drain(..log.spent_at.len().min(permits as usize));
                self.left += permits;
            }
            Kind::Brief | Kind::Standing => self.left += permits,
        }
    }

    pub fn stop_using(&mut self, now: Moment) {
        self.usable_until = self.usable_until.min(now);
    }

    /// Whether the node may go on keeping the block, used or not.
    pub fn is_standing(&self, now: Moment) -> bool {
        matches!(self.kind, Kind::Standing | Kind::Share(_)) && now < self.usable_until
    }

    pub fn is_stale(&self, now: Moment) -> bool {
        now >= self.usable_until || now >= self.last_taken + IDLE
    }

    /// Whether the store has nothing to learn of it.
    pub fn is_settled(&self, now: Moment) -> bool {
        match &self.kind {
            Kind::Logged(log) => self.left == 0 && !log.is_late,
            Kind::Share(_) => now > self.lapses_by,
            Kind::Brief | Kind::Standing => self.left == 0 || now > self.lapses_by,
        }
    }

    pub fn into_return(self, now: Moment) -> Option<LeaseReturn> {
        if self.is_settled(now) {
            return None;
        }
        let ago = |spent: &Moment| now - *spent;
        let block = self.id;
        Some(match self.kind {
            Kind::Logged(log) => {
                LeaseReturn::Rolling { block, size: log.size, spent_ago: log.spent_at.iter().map(ago).collect() }
            }
            Kind::Share(share) => {
                let spent_ago = share.spent_at.iter().map(ago).filter(|ago| *ago < share.period).collect();
                LeaseReturn::Share { block, spent_ago }
            }
            Kind::Brief | Kind::Standing => {
                let window_left = self.lapses_by - now;
                LeaseReturn::Fixed { unspent: self.left, block, window_left }
            }
        })
    }
}
