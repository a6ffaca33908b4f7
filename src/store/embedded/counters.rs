//! Fixed and rolling windows in SQLite. Each function runs inside one transaction.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Result, params};

use super::{micros, read_entry, shares, write_entry};
use crate::store::{Counter, LeaseReply, LeaseRequest, LeaseReturn, Sharing, Standing, Window};

pub fn lease(connection: &Connection, counter: &Counter, request: &LeaseRequest, now: i64) -> Result<LeaseReply> {
    match counter.window {
        Window::Fixed if counter.standing == Standing::Share => shares::lease(connection, counter, request, now),
        Window::Fixed => fixed(connection, counter, request, now),
        Window::Rolling => rolling(connection, counter, request, now),
    }
}

pub(super) fn fixed(
    connection: &Connection,
    counter: &Counter,
    request: &LeaseRequest,
    now: i64,
) -> Result<LeaseReply> {
    // A block is named by its window's end, so that it is never returned to a later window.
    let ends_at = |time_left| (now + micros(time_left)).unsigned_abs();
    let window = read_entry(connection, &counter.name, now)?;
    let time_left = window.as_ref().and_then(|window| window.lifetime);
    let mut used = window.and_then(|window| window.value.parse::<u64>().ok()).unwrap_or(0).saturating_add(request.owed);
    if let (Some(LeaseReturn::Fixed { unspent, block, .. }), Some(time_left)) = (&request.returning, time_left)
        && *block == ends_at(time_left)
    {
        used = used.saturating_sub(*unspent);
    }
    let granted = request.grant(counter, used);
    let resets_in = time_left.map_or(counter.period, |left| left.min(counter.period));
    // A shorter period cuts the window short. One that only returns permits may be a minute out of date.
    let lifetime = time_left.filter(|_| request.need == 0).unwrap_or(resets_in);
    if time_left.is_some() || used + granted > 0 {
        write_entry(connection, &counter.name, &(used + granted).to_string(), Some(lifetime), now)?;
    }
    Ok(LeaseReply { granted, used: used + granted, resets_in, block: ends_at(lifetime), sharing: Sharing::Unchanged })
}

fn rolling(connection: &Connection, counter: &Counter, request: &LeaseRequest, now: i64) -> Result<LeaseReply> {
    let name = &counter.name;
    let mut insert = connection.prepare_cached("INSERT INTO permits VALUES (?1, ?2, ?3)")?;
    let mut log =
        |block: i64, stamp: i64| insert.execute(params![name, block, stamp + micros(counter.period)]).map(drop);

    if let Some(LeaseReturn::Rolling { block, spent_ago, .. }) = &request.returning {
        connection
            .prepare_cached("DELETE FROM permits WHERE counter = ?1 AND block = ?2")?
            .execute(params![name, *block as i64])?;
        spent_ago.iter().try_for_each(|ago| log(0, now - micros(*ago)))?;
    }
    (0..request.owed.min(request.limit)).try_for_each(|_| log(0, now))?;
    connection
        .prepare_cached("DELETE FROM permits WHERE counter = ?1 AND expires_at <= ?2")?
        .execute(params![name, now])?;

    let sql = "SELECT count(*), (SELECT max(?2, coalesce(max(block), 0) + 1) FROM permits WHERE counter = ?1)
               FROM permits WHERE counter = ?1";
    let (used, block): (i64, i64) =
        connection.prepare_cached(sql)?.query_row(params![name, now], |row| Ok((row.get(0)?, row.get(1)?)))?;
    let granted = request.grant(counter, used.unsigned_abs());
    let stamp = if granted > request.need { now + micros(request.hold) } else { now };
    (0..granted).try_for_each(|_| log(block, stamp))?;

    let mut resets_in = counter.period;
    if granted < request.need {
        let sql = "SELECT expires_at - ?2 FROM permits WHERE counter = ?1 ORDER BY expires_at LIMIT 1 OFFSET ?3";
        let must_go = used + request.need as i64 - request.limit as i64;
        let wait =
            connection.prepare_cached(sql)?.query_row(params![name, now, must_go - 1], |row| row.get(0)).optional()?;
        resets_in = wait.map_or(resets_in, |wait: i64| Duration::from_micros(wait.unsigned_abs()).min(resets_in));
    }
    let used = used.unsigned_abs() + granted;
    Ok(LeaseReply { granted, used, resets_in, block: block.unsigned_abs(), sharing: Sharing::Unchanged })
}
