//! The embedded backend: one SQLite file, which the old and the new process share during an upgrade.

pub mod counters;
mod leases;
pub mod schema;
mod shares;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use leases::Leases;
use rusqlite::{Connection, OptionalExtension, Transaction, TransactionBehavior, params};
use tokio::sync::{Mutex, broadcast};

use super::notice::Codec;
use super::{Backend, Counter, Health, LeaseReply, LeaseRequest, Notice, Result, ScoreChange, Stored, Unavailable};
use crate::base::clock;
use crate::base::document::Invalid;

const NOTICE_POLL_INTERVAL: Duration = Duration::from_millis(200);
const PURGE_INTERVAL: Duration = Duration::from_secs(60);

pub struct Embedded {
    connection: Arc<Mutex<Connection>>,
    /// `None` when the store is open only to be read.
    leases: Option<Leases>,
    codec: Codec,
}

/// What a write must survive.
#[derive(Clone, Copy)]
enum Survives {
    PowerLoss,
    /// For counters, which cannot wait for the disk on every request.
    Crash,
}

impl From<rusqlite::Error> for Unavailable {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DiskFull, ReadOnly, SystemIoFailure};
        let is_refusal = matches!(error.sqlite_error_code(), Some(DiskFull | ReadOnly | SystemIoFailure));
        Self { is_refusal, ..Self::unsent(error) }
    }
}

/// The store keeps times as microseconds since 1970.
fn micros(span: Duration) -> i64 {
    span.as_micros() as i64
}

fn read_entry(connection: &Connection, name: &str, now: i64) -> rusqlite::Result<Option<Stored>> {
    let sql = "SELECT value, expires_at - ?2 FROM entries WHERE name = ?1 AND (expires_at IS NULL OR expires_at > ?2)";
    let stored = |row: &rusqlite::Row<'_>| {
        let left: Option<i64> = row.get(1)?;
        Ok(Stored { value: row.get(0)?, lifetime: left.map(|left| Duration::from_micros(left.unsigned_abs())) })
    };
    connection.prepare_cached(sql)?.query_row(params![name, now], stored).optional()
}

fn write_entry(
    connection: &Connection,
    name: &str,
    value: &str,
    lifetime: Option<Duration>,
    now: i64,
) -> rusqlite::Result<()> {
    let expires_at = lifetime.map(|lifetime| now + micros(lifetime));
    connection
        .prepare_cached("REPLACE INTO entries VALUES (?1, ?2, ?3)")?
        .execute(params![name, value, expires_at])
        .map(drop)
}

/// Blocks. `work` is given the time.
fn transact<T>(
    connection: &mut Connection,
    survives: Survives,
    work: impl FnOnce(&Transaction<'_>, i64) -> rusqlite::Result<T>,
) -> rusqlite::Result<T> {
    connection.execute_batch(match survives {
        Survives::PowerLoss => "PRAGMA synchronous = FULL",
        Survives::Crash => "PRAGMA synchronous = NORMAL",
    })?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    // The time is read only now, since waiting for the other process's lock may have taken a while.
    let result = work(&transaction, micros(clock::since_epoch()))?;
    transaction.commit().map(|()| result)
}

impl Embedded {
    pub(super) fn start(file: &Path, notices: broadcast::Sender<Notice>) -> std::result::Result<Arc<Self>, Invalid> {
        let unusable = |error| Invalid::new("state_path", format_args!("cannot use {}: {error}", file.display()));
        let connection = schema::open(file).map_err(unusable)?;
        let last_notice = connection.query_row("SELECT coalesce(max(id), 0) FROM notices", [], |row| row.get(0));
        let last_notice = last_notice.map_err(|error| unusable(error.into()))?;
        let connection = Arc::new(Mutex::new(connection));
        let leases = Leases::start(connection.clone()).map_err(|error| unusable(error.into()))?;
        let store = Arc::new(Self { connection, leases: Some(leases), codec: Codec::unkeyed() });
        tokio::spawn(store.clone().relay_notices(last_notice, notices));
        tokio::spawn(store.clone().purge_expired());
        Ok(store)
    }

    pub(super) fn open_to_read(file: &Path) -> std::result::Result<Self, Invalid> {
        let connection = Connection::open_with_flags(file, rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY);
        let connection = connection.map_err(|error| format!("cannot read {}: {error}", file.display()))?;
        Ok(Self { connection: Arc::new(Mutex::new(connection)), leases: None, codec: Codec::unkeyed() })
    }

    /// Runs `work` on a thread that may block, and gives it the time.
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection, i64) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut connection = self.connection.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || work(&mut connection, micros(clock::since_epoch()))).await;
        Ok(done.map_err(Unavailable::new)??)
    }

    async fn write<T: Send + 'static>(
        &self,
        survives: Survives,
        work: impl FnOnce(&Transaction<'_>, i64) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.with(move |connection, _| transact(connection, survives, work)).await
    }

    async fn relay_notices(self: Arc<Self>, mut last: i64, notices: broadcast::Sender<Notice>) {
        loop {
            tokio::time::sleep(NOTICE_POLL_INTERVAL).await;
            let newer = self.with(move |connection, _| {
                let mut query = connection.prepare_cached("SELECT id, body FROM notices WHERE id > ?1 ORDER BY id")?;
                query
                    .query_map([last], |row| Ok((row.get(0)?, row.get(1)?)))?
                    .collect::<rusqlite::Result<Vec<(i64, String)>>>()
            });
            for (id, body) in newer.await.unwrap_or_default() {
                last = id;
                if let Some(notice) = self.codec.decode(body.as_bytes()) {
                    let _ = notices.send(notice);
                }
            }
        }
    }

    async fn purge_expired(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PURGE_INTERVAL).await;
            let purged = self.write(Survives::Crash, |transaction, now| {
                let purge = |table| transaction.execute(&format!("DELETE FROM {table} WHERE expires_at <= ?1"), [now]);
                ["entries", "permits", "notices"].into_iter().try_for_each(|table| purge(table).map(drop))
            });
            if let Err(error) = purged.await {
                tracing::warn!(%error, "could not purge expired entries");
            }
        }
    }
}

#[async_trait]
impl Backend for Embedded {
    async fn get(&self, name: &str) -> Result<Option<Stored>> {
        let name = name.to_owned();
        self.with(move |connection, now| read_entry(connection, &name, now)).await
    }

    async fn set(&self, name: &str, value: &str, lifetime: Option<Duration>) -> Result<()> {
        let name = name.to_owned();
        let value = value.to_owned();
        self.write(Survives::PowerLoss, move |transaction, now| write_entry(transaction, &name, &value, lifetime, now))
            .await
    }

    async fn swap(&self, name: &str, expected: Option<&str>, new: Option<&Stored>) -> Result<bool> {
        let name = name.to_owned();
        let expected = expected.map(str::to_owned);
        let new = new.cloned();
        self.write(Survives::PowerLoss, move |transaction, now| {
            if read_entry(transaction, &name, now)?.map(|stored| stored.value) != expected {
                return Ok(false);
            }
            match new {
                Some(new) => write_entry(transaction, &name, &new.value, new.lifetime, now)?,
                None => drop(transaction.execute("DELETE FROM entries WHERE name = ?1", [&name])?),
            }
            Ok(true)
        })
        .await
    }

    async fn delete(&self, name: &str) -> Result<bool> {
        let name = name.to_owned();
        self.write(Survives::PowerLoss, move |transaction, now| {
            let existed = read_entry(transaction, &name, now)?.is_some();
            transaction.execute("DELETE FROM entries WHERE name = ?1", [&name])?;
            Ok(existed)
        })
        .await
    }

    async fn names(&self, prefix: &str) -> Result<Vec<String>> {
        let first = prefix.to_owned();
        let beyond = format!("{prefix}{}", char::MAX);
        self.with(move |connection, now| {
            let sql =
                "SELECT name FROM entries WHERE name >= ?1 AND name < ?2 AND (expires_at IS NULL OR expires_at > ?3)";
            connection.prepare_cached(sql)?.query_map(params![first, beyond, now], |row| row.get(0))?.collect()
        })
        .await
    }

    async fn change_scores(&self, set: &str, change: ScoreChange) -> Result<()> {
        let set = set.to_owned();
        let apply = move |transaction: &Transaction<'_>, _| match change {
            ScoreChange::Add(member, score) => {
                transaction.execute("REPLACE INTO members VALUES (?1, ?2, ?3)", params![set, member, score])
            }
            ScoreChange::Remove(member) => {
                transaction.execute("DELETE FROM members WHERE name = ?1 AND member = ?2", [set, member])
            }
            ScoreChange::RemoveUpTo(score) => {
                transaction.execute("DELETE FROM members WHERE name = ?1 AND score <= ?2", params![set, score])
            }
        };
        self.write(Survives::PowerLoss, apply).await.map(drop)
    }

    async fn members_above(&self, set: &str, above: i64) -> Result<Vec<(String, i64)>> {
        let set = set.to_owned();
        let sql = "SELECT member, score FROM members WHERE name = ?1 AND score > ?2 ORDER BY score, member";
        self.with(move |connection, _| {
            connection.prepare_cached(sql)?.query_map(params![set, above], |row| row.try_into())?.collect()
        })
        .await
    }

    async fn append(&self, _: &str, _: Vec<bytes::Bytes>, _: Duration) -> Result<()> {
        Err(Unavailable::new("no other program reads the embedded store"))
    }

    async fn lease(&self, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
        let leases = self.leases.as_ref().ok_or_else(|| Unavailable::unsent("it is open only to be read"))?;
        leases.lease(counter, request).await
    }

    async fn publish(&self, notice: &Notice) -> Result<()> {
        let body = self.codec.encode(notice);
        self.write(Survives::Crash, move |transaction, now| {
            let expires_at = now + micros(PURGE_INTERVAL);
            transaction
                .execute("INSERT INTO notices (body, expires_at) VALUES (?1, ?2)", params![body, expires_at])
                .map(drop)
        })
        .await
    }

    async fn count_rolling(&self, counter: &Counter) -> Result<u64> {
        let name = counter.name.clone();
        let sql = "SELECT count(*) FROM permits WHERE counter = ?1 AND expires_at > ?2";
        let count: i64 =
            self.with(move |connection, now| connection.query_row(sql, params![name, now], |row| row.get(0))).await?;
        Ok(count.unsigned_abs())
    }

    /// Longer than SQLite waits for another process's lock.
    fn patience(&self) -> Duration {
        Duration::from_secs(10)
    }

    async fn close(&self) -> Result<()> {
        let checkpoint = |connection: &mut Connection, _| {
            connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))
        };
        let is_blocked: bool = self.with(checkpoint).await?;
        if is_blocked { Err(Unavailable::new("another process is using the file")) } else { Ok(()) }
    }

    fn health(&self) -> Health {
        Health::Up
    }
}
