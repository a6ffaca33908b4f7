//! The terms on which a store hands out a counter's permits. `redis/*.lua` and `embedded/` carry them out.

use std::num::NonZeroU16;
use std::time::Duration;

use crate::base::clock::CENTURY;

/// A brief block is at most this fraction of what is left, so blocks shrink to one permit near the limit.
const BRIEF_DIVISOR: u64 = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Counter {
    pub name: Box<str>,
    pub window: Window,
    pub limit: u64,
    pub period: Duration,
    pub standing: Standing,
}

/// What a node may keep of a counter for long, so that a quiet key does without the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Never,
    /// Permits of one window: at most this fraction of what is left.
    Block {
        divisor: NonZeroU16,
    },
    /// So many permits in any span of one period, which the store keeps out of every window meanwhile.
    Share,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Window {
    /// Opens with its first request and lasts one period. An integer that expires.
    Fixed,
    /// Any span of one period. A log with the time of each request.
    Rolling,
}

/// One round trip to a counter: settle what is outstanding, then take permits.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LeaseRequest {
    /// The counter's limit, or less while it is being smoothed.
    pub limit: u64,
    /// Fewer than this are of no use.
    pub need: u64,
    /// Requests are waiting for this many, so they are granted as far as the limit goes.
    pub due: u64,
    /// At least `due`.
    pub want: u64,
    /// How long the node may keep permits beyond `need`.
    pub hold: Duration,
    /// The node means to keep them for long, and so gets fewer.
    pub is_standing: bool,
    /// The size of a share that the node would rather have than permits. Zero for none.
    pub share: u64,
    /// Requests admitted while the store was away.
    pub owed: u64,
    pub returning: Option<LeaseReturn>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum LeaseReturn {
    /// Ignored unless `block` is of the window that is open now, which has at most `window_left` to run.
    Fixed { unspent: u64, window_left: Duration, block: u64 },
    /// A block's entries are logged at the end of its hold. This moves the spent ones to when they were spent.
    Rolling { block: u64, size: u64, spent_ago: Vec<Duration> },
    /// What a share has admitted within the last period, which the window now has to count.
    Share { block: u64, spent_ago: Vec<Duration> },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LeaseReply {
    /// Nothing, from `need` to `want`, or a share's size.
    pub granted: u64,
    /// The count, with these permits and with all shares.
    pub used: u64,
    /// Until the window ends or, in a rolling one, until there is room for `need`.
    pub resets_in: Duration,
    /// Names the block in a [`LeaseReturn`].
    pub block: u64,
    pub sharing: Sharing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Nothing to tell: the permits are the window's own.
    Unchanged,
    Granted,
    /// The count came near the limit so long ago, and nodes still hold shares.
    Closed {
        ago: Duration,
    },
}

impl Counter {
    /// How long a node may keep what is standing. Shorter than the life of the marker in `fixed_window.lua`.
    pub const STANDING_HOLD: Duration = Duration::from_secs(60);

    /// The count past which all that is standing must go back.
    pub fn recall_mark(&self) -> u64 {
        self.limit - self.limit / 4
    }

    pub fn renews(&self) -> bool {
        self.period < CENTURY
    }
}

impl LeaseReturn {
    /// The same, to be sent after a `delay`. `None` once its window has ended.
    pub fn after(&self, delay: Duration) -> Option<Self> {
        let mut later = self.clone();
        match &mut later {
            Self::Fixed { window_left, .. } => *window_left = window_left.checked_sub(delay)?,
            Self::Rolling { spent_ago, .. } | Self::Share { spent_ago, .. } => {
                spent_ago.iter_mut().for_each(|ago| *ago += delay)
            }
        }
        Some(later)
    }
}

impl LeaseRequest {
    /// The largest block of a rolling window, where each permit is an entry of the log.
    pub const MAX_ROLLING_BLOCK: u64 = 1000;

    pub(super) fn divisor(&self, counter: &Counter) -> u64 {
        match counter.standing {
            Standing::Block { divisor } if self.is_standing => divisor.get().into(),
            _ => BRIEF_DIVISOR,
        }
    }

    pub(super) fn grant(&self, counter: &Counter, used: u64) -> u64 {
        let left = self.limit.saturating_sub(used);
        if left < self.need {
            0
        } else {
            self.want.min(left / self.divisor(counter)).max(self.due.min(left)).max(self.need)
        }
    }
}
