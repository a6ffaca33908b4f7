//! Shares of a fixed window in SQLite, on the terms that `redis/shares.lua` sets out. Times are in microseconds.

use std::time::Duration;

use rusqlite::{Connection, Result};
use serde::{Deserialize, Serialize};

use super::counters::fixed;
use super::{micros, read_entry, write_entry};
use crate::store::{Counter, LeaseReply, LeaseRequest, LeaseReturn, Sharing};

#[derive(Default, Serialize, Deserialize)]
struct Ledger {
    /// No share is given before this.
    closed_until: i64,
    /// The end of the last window that is over.
    ended: i64,
    /// The end of the latest window, which may still be open.
    ends: i64,
    shares: Vec<Share>,
}

#[derive(Serialize, Deserialize)]
struct Share {
    /// Also its name.
    lapses: i64,
    size: u64,
}

#[derive(Clone, Copy)]
struct OpenWindow {
    count: u64,
    ends: i64,
}

pub fn lease(connection: &Connection, counter: &Counter, request: &LeaseRequest, now: i64) -> Result<LeaseReply> {
    let name = format!("sluice-shares.{}", counter.name);
    let stored = read_entry(connection, &name, now)?;
    let mut ledger: Ledger = stored.and_then(|stored| serde_json::from_str(&stored.value).ok()).unwrap_or_default();
    let had_shares = !ledger.shares.is_empty();
    ledger.shares.retain(|share| now < share.lapses);

    let mut window = open_window(connection, counter, now)?;
    if window.is_none() {
        ledger.ended = ledger.ends.min(now);
        ledger.ends = ledger.ended;
    }
    if let Some(LeaseReturn::Share { block, spent_ago }) = &request.returning
        && ledger.remove(*block)
        && let Some(charged) = ledger.charge(window, counter, spent_ago, now)
    {
        let lifetime = Duration::from_micros((charged.ends - now).unsigned_abs());
        write_entry(connection, &counter.name, &charged.count.to_string(), Some(lifetime), now)?;
        window = Some(charged);
    }

    let half = request.limit / 2;
    let held = ledger.shares.iter().map(|share| share.size).sum::<u64>().min(half);
    let count = window.map_or(0, |window| window.count);
    let gets_share =
        request.share >= request.due.max(1) && now >= ledger.closed_until && count + held + request.share <= half;
    let mut direct = LeaseRequest { limit: request.limit - held, ..request.clone() };
    if gets_share {
        direct = LeaseRequest { need: 0, due: 0, want: 0, ..direct };
    }
    let mut reply = fixed(connection, counter, &direct, now)?;
    reply.used += held;

    let life = Counter::STANDING_HOLD + counter.period;
    if gets_share {
        let block = ledger.add(request.share, now + micros(life));
        let used = reply.used + request.share;
        reply = LeaseReply { granted: request.share, used, block, sharing: Sharing::Granted, ..reply };
    } else if held > 0 {
        let is_near_limit = reply.used > counter.recall_mark() || reply.granted < request.need;
        reply.sharing = ledger.close_if(is_near_limit, now);
    }

    if had_shares || gets_share || now < ledger.closed_until {
        ledger.ends = open_window(connection, counter, now)?.map_or(ledger.ends, |window| window.ends);
        let text = serde_json::to_string(&ledger).unwrap_or_default();
        write_entry(connection, &name, &text, Some(life), now)?;
    }
    Ok(reply)
}

fn open_window(connection: &Connection, counter: &Counter, now: i64) -> Result<Option<OpenWindow>> {
    let window = read_entry(connection, &counter.name, now)?;
    Ok(window.map(|window| OpenWindow {
        count: window.value.parse().unwrap_or(0),
        ends: now + micros(window.lifetime.unwrap_or(counter.period)),
    }))
}

impl Ledger {
    fn add(&mut self, size: u64, lapses: i64) -> u64 {
        let lapses = self.shares.iter().fold(lapses, |lapses, share| lapses.max(share.lapses + 1));
        self.shares.push(Share { lapses, size });
        lapses.unsigned_abs()
    }

    fn remove(&mut self, block: u64) -> bool {
        let place = self.shares.iter().position(|share| share.lapses.unsigned_abs() == block);
        place.map(|place| self.shares.remove(place)).is_some()
    }

    /// The window with what a share has admitted since the one before, or `None` if that is nothing.
    fn charge(
        &mut self,
        window: Option<OpenWindow>,
        counter: &Counter,
        spent_ago: &[Duration],
        now: i64,
    ) -> Option<OpenWindow> {
        let period = micros(counter.period);
        let since = self.ended.max(now - period + 1);
        let spent_at = spent_ago.iter().map(|ago| now - micros(*ago)).filter(|at| *at >= since);
        let first = spent_at.clone().min()?;
        let window = window.unwrap_or(OpenWindow { count: 0, ends: first + period });
        let early = spent_at.clone().filter(|at| *at < window.ends - period).count() as u64;
        if early > 0 {
            self.shares.push(Share { lapses: first + period, size: early });
        }
        Some(OpenWindow { count: window.count + spent_at.count() as u64 - early, ..window })
    }

    fn close_if(&mut self, is_near_limit: bool, now: i64) -> Sharing {
        let hold = micros(Counter::STANDING_HOLD);
        if is_near_limit && now >= self.closed_until {
            self.closed_until = now + hold;
        }
        if now >= self.closed_until {
            return Sharing::Unchanged;
        }
        Sharing::Closed { ago: Duration::from_micros((now + hold - self.closed_until).max(0).unsigned_abs()) }
    }
}
