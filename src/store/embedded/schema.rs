//! The embedded store's file format.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, TransactionBehavior};

/// Step `n` takes a file from format `n` to format `n + 1`. A released step never changes.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE entries (name TEXT PRIMARY KEY, value TEXT NOT NULL, expires_at INTEGER) WITHOUT ROWID;
    CREATE INDEX entries_by_expiry ON entries (expires_at) WHERE expires_at IS NOT NULL;
    CREATE TABLE members (name TEXT, member TEXT, score INTEGER NOT NULL, PRIMARY KEY (name, member)) WITHOUT ROWID;
    CREATE TABLE permits (counter TEXT NOT NULL, block INTEGER NOT NULL, expires_at INTEGER NOT NULL);
    CREATE INDEX permits_by_expiry ON permits (counter, expires_at);
    CREATE INDEX permits_by_block ON permits (counter, block);
    CREATE TABLE notices (id INTEGER PRIMARY KEY AUTOINCREMENT, body TEXT NOT NULL, expires_at INTEGER NOT NULL);
"];

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error("it has format {0}, and this release of Sluice reads formats up to {newest}", newest = MIGRATIONS.len())]
    TooNew(u32),
}

pub fn open(file: &Path) -> Result<Connection, OpenError> {
    fs::create_dir_all(file.parent().unwrap_or(file))?;
    // SQLite would make the file readable by all, and gives its journal the same mode.
    OpenOptions::new().append(true).create(true).mode(0o600).open(file)?;
    let mut connection = Connection::open(file)?;
    connection.busy_timeout(Duration::from_secs(5))?;
    connection.pragma_update(None, "journal_mode", "WAL")?;
    migrate(&mut connection)?;
    Ok(connection)
}

pub fn migrate(connection: &mut Connection) -> Result<(), OpenError> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let format: u32 = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    // With nothing to write, a store on a full disk still opens.
    if format as usize == MIGRATIONS.len() {
        return Ok(());
    }
    for step in MIGRATIONS.get(format as usize..).ok_or(OpenError::TooNew(format))? {
        transaction.execute_batch(step)?;
    }
    transaction.pragma_update(None, "user_version", MIGRATIONS.len() as u32)?;
    Ok(transaction.commit()?)
}

/// The copy appears whole or not at all, and never in the place of another file.
pub fn back_up(file: &Path, copy: &Path) -> Result<(), OpenError> {
    let connection = Connection::open_with_flags(file, rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.busy_timeout(Duration::from_secs(5))?;
    let draft =
        tempfile::Builder::new().prefix(".sluice-").tempfile_in(Path::new(".").join(copy).with_file_name(""))?;
    connection.execute("VACUUM INTO ?1", [draft.path().to_string_lossy()])?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(copy).map_err(|failed| failed.error)?;
    Ok(())
}
