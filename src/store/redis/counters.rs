//! A lease as a call of one of the scripts beside this file.

use std::sync::LazyLock;
use std::time::Duration;

use fred::prelude::*;
use fred::types::scripts::Script;

use super::node::LONGEST_WAIT;
use super::{Redis, integer, milliseconds};
use crate::store::{Counter, LeaseReply, LeaseRequest, LeaseReturn, Result, Sharing, Standing, Window};

static FIXED_WINDOW: LazyLock<Script> = LazyLock::new(|| Script::from_lua(include_str!("fixed_window.lua")));
static ROLLING_WINDOW: LazyLock<Script> = LazyLock::new(|| Script::from_lua(include_str!("rolling_window.lua")));
static SHARED_WINDOW: LazyLock<Script> = LazyLock::new(|| {
    Script::from_lua(concat!(
        "local function fixed_window(KEYS, ARGV)\n",
        include_str!("fixed_window.lua"),
        "end\n",
        include_str!("shares.lua"),
    ))
});

pub async fn lease(redis: &Redis, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
    if counter.window == Window::Rolling {
        return rolling(redis, counter, request).await;
    }
    let ledger = (counter.standing == Standing::Share).then(|| beside(redis, "sluice-shares", counter)).flatten();
    match ledger {
        Some(ledger) => shared(redis, counter, &ledger, request).await,
        None => fixed(redis, counter, request).await,
    }
}

async fn fixed(redis: &Redis, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
    let marker = (!counter.renews()).then(|| beside(redis, "sluice-lease", counter)).flatten();
    let mut names = vec![&*counter.name];
    names.extend(marker.as_deref());
    let arguments = fixed_arguments(counter, request);
    let (granted, used, resets_in, block) = redis.run(&FIXED_WINDOW, &names, &arguments, LONGEST_WAIT).await?;
    Ok(LeaseReply { granted, used, resets_in: Duration::from_millis(resets_in), block, sharing: Sharing::Unchanged })
}

async fn shared(redis: &Redis, counter: &Counter, ledger: &str, request: &LeaseRequest) -> Result<LeaseReply> {
    let (returned, spent_ago) = match &request.returning {
        Some(LeaseReturn::Share { block, spent_ago }) => (*block, spent_ago.as_slice()),
        _ => (0, [].as_slice()),
    };
    let mut arguments = fixed_arguments(counter, request);
    arguments.extend([request.share, counter.recall_mark()].map(integer));
    arguments.extend([integer(milliseconds(Counter::STANDING_HOLD)), integer(returned)]);
    arguments.extend(spent_ago.iter().map(|ago| integer(ago.as_millis())));
    let (granted, used, resets_in, block, is_share, closed_ago): (_, _, _, _, bool, i64) =
        redis.run(&SHARED_WINDOW, &[&counter.name, ledger], &arguments, LONGEST_WAIT).await?;
    let sharing = match u64::try_from(closed_ago) {
        _ if is_share => Sharing::Granted,
        Ok(ago) => Sharing::Closed { ago: Duration::from_millis(ago) },
        Err(_) => Sharing::Unchanged,
    };
    Ok(LeaseReply { granted, used, resets_in: Duration::from_millis(resets_in), block, sharing })
}

async fn rolling(redis: &Redis, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
    let mut arguments = terms(counter, request);
    arguments.extend([counter.period, request.hold].map(|span| integer(span.as_micros())));
    match &request.returning {
        Some(LeaseReturn::Rolling { block, size, spent_ago }) => {
            arguments.extend([*block, *size].map(integer));
            arguments.extend(spent_ago.iter().map(|ago| integer(ago.as_micros())));
        }
        _ => arguments.extend([0, 0].map(integer)),
    }
    let (granted, used, resets_in, block) =
        redis.run(&ROLLING_WINDOW, &[&counter.name], &arguments, LONGEST_WAIT).await?;
    Ok(LeaseReply { granted, used, resets_in: Duration::from_micros(resets_in), block, sharing: Sharing::Unchanged })
}

/// The arguments that every script begins with.
fn terms(counter: &Counter, request: &LeaseRequest) -> Vec<Value> {
    [request.limit, request.need, request.due, request.want, request.divisor(counter), request.owed]
        .map(integer)
        .to_vec()
}

fn fixed_arguments(counter: &Counter, request: &LeaseRequest) -> Vec<Value> {
    let mut arguments = terms(counter, request);
    arguments.push(integer(milliseconds(counter.period)));
    arguments.extend(match &request.returning {
        Some(LeaseReturn::Fixed { unspent, window_left, block }) => {
            [integer(*unspent), integer(window_left.as_millis()), integer(*block)]
        }
        _ => [0, 0, 0].map(integer),
    });
    arguments
}

/// A name in the counter's own slot. `None` for a counter whose braces keep any other out of it.
fn beside(redis: &Redis, prefix: &str, counter: &Counter) -> Option<String> {
    let slot = |name: &str| fred::util::redis_keyslot(name.as_bytes());
    let name = &counter.name;
    let candidates = [format!("{prefix}.{{{name}}}"), format!("{prefix}.{name}")];
    candidates.into_iter().find(|candidate| !redis.link.is_cluster() || slot(candidate) == slot(name))
}
