//! The default store: one SQLite file, owned by one process.

mod checkpoints;
mod dump;
mod writer;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rusqlite::{Connection, OptionalExtension, params};

use super::{
    Commit, CommitOutcome, FORMAT_VERSION, Partition, RecordVersion, Store, StoreError,
    StoreFuture, StoredRecord,
};
use crate::clock::Clock;
use checkpoints::WalCheckpointer;
pub use dump::EmbeddedRestore;
use writer::WriterThread;

const DATABASE_FILE: &str = "store.sqlite";
const LOCK_FILE: &str = "store.lock";
/// `records` and `logs` are not `WITHOUT ROWID`, because that would put their large values in the
/// B-tree's interior pages. A file with `WITHOUT ROWID` tables has the same format, but is slower.
const SCHEMA: &str = "
    CREATE TABLE records (
        part INTEGER, key TEXT, version BLOB NOT NULL, expires_ms INTEGER, value BLOB NOT NULL,
        PRIMARY KEY (part, key));
    CREATE INDEX records_by_expiry ON records (expires_ms) WHERE expires_ms IS NOT NULL;
    CREATE TABLE logs (
        part INTEGER, log TEXT, position INTEGER, entry BLOB NOT NULL,
        PRIMARY KEY (part, log, position));
    CREATE TABLE indexes (
        part INTEGER, name TEXT, member TEXT,
        PRIMARY KEY (part, name, member)) WITHOUT ROWID;";

pub struct EmbeddedStore {
    path: PathBuf,
    clock: Clock,
    idle_readers: Mutex<Vec<Connection>>,
    writer: WriterThread,
    /// The handle that the checkpoint thread syncs. Closing any handle to the database file drops
    /// SQLite's locks on it, so this field is declared after the connections and outlives them.
    _file: Arc<File>,
    /// Declared last, so that the lock is released only after the writer has finished.
    _lock: File,
}

impl EmbeddedStore {
    pub fn open(directory: &Path, clock: Clock) -> Result<Self, StoreError> {
        let path = directory.join(DATABASE_FILE);
        let lock = lock_directory(directory)?;
        let unusable = |error: rusqlite::Error| {
            StoreError::Unusable(format!("cannot open {}: {error}", path.display()))
        };
        let connection = Connection::open(&path).map_err(unusable)?;
        let format = initialize_database(&connection).map_err(unusable)?;
        if format != FORMAT_VERSION {
            return Err(StoreError::unknown_format(&format.to_string()));
        }
        let failed =
            |error| StoreError::Unusable(format!("cannot use {}: {error}", path.display()));
        let file = Arc::new(File::options().write(true).open(&path).map_err(failed)?);
        let checkpoint_connection = Connection::open(&path).map_err(unusable)?;
        let checkpointer =
            WalCheckpointer::start(checkpoint_connection, file.clone()).map_err(failed)?;
        Ok(Self {
            writer: WriterThread::start(connection, checkpointer, clock.clone())?,
            _file: file,
            path,
            clock,
            idle_readers: Mutex::default(),
            _lock: lock,
        })
    }

    pub fn exists_in(directory: &Path) -> bool {
        directory.join(DATABASE_FILE).exists()
    }

    /// True while another process has the store in `directory` open.
    pub fn is_in_use(directory: &Path) -> bool {
        File::open(directory.join(LOCK_FILE))
            .is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
    }

    /// Runs a read on a pooled connection, on the caller's thread. In WAL mode a reader never waits
    /// for the writer, and a read takes less time than handing it to another thread would.
    fn with_reader<T>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        let idle = || {
            self.idle_readers
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        let reused = idle().pop();
        let connection = match reused {
            Some(connection) => connection,
            None => {
                let connection = Connection::open(&self.path)?;
                connection.pragma_update(None, "query_only", true)?;
                connection
            }
        };
        // On an error the connection is dropped, which also rolls back any open transaction.
        let found = query(&connection)?;
        idle().push(connection);
        Ok(found)
    }
}

impl Store for EmbeddedStore {
    fn read<'a>(
        &'a self,
        partition: Partition,
        keys: &'a [String],
    ) -> StoreFuture<'a, Vec<Option<StoredRecord>>> {
        Box::pin(async move {
            let now_ms = self.clock.now().ms();
            self.with_reader(|db| {
                db.prepare_cached("BEGIN")?.execute([])?;
                let mut select = db.prepare_cached(
                    "SELECT version, value FROM records
                     WHERE part = ?1 AND key = ?2 AND (expires_ms IS NULL OR expires_ms > ?3)",
                )?;
                let records = keys.iter().map(|key| {
                    let found = select.query_row(params![partition.0, key, now_ms], |row| {
                        let (version, value) = (RecordVersion(row.get(0)?), row.get(1)?);
                        Ok(StoredRecord { version, value })
                    });
                    found.optional()
                });
                let records = records.collect::<Result<_, _>>()?;
                db.prepare_cached("COMMIT")?.execute([])?;
                Ok(records)
            })
        })
    }

    fn commit(&self, commit: Commit) -> StoreFuture<'_, CommitOutcome> {
        Box::pin(self.writer.commit(commit))
    }

    fn read_log<'a>(
        &'a self,
        partition: Partition,
        log: &'a str,
        from: u64,
        limit: usize,
    ) -> StoreFuture<'a, Vec<(u64, Vec<u8>)>> {
        Box::pin(async move {
            let from = i64::try_from(from).unwrap_or(i64::MAX);
            self.with_reader(|db| {
                db.prepare_cached(
                    "SELECT position, entry FROM logs
                     WHERE part = ?1 AND log = ?2 AND position >= ?3 ORDER BY position LIMIT ?4",
                )?
                .query_map(params![partition.0, log, from, limit as i64], |row| {
                    Ok((row.get::<_, i64>(0)?.cast_unsigned(), row.get(1)?))
                })?
                .collect()
            })
        })
    }

    fn read_index<'a>(
        &'a self,
        partition: Partition,
        index: &'a str,
        from: &'a str,
        limit: usize,
    ) -> StoreFuture<'a, Vec<String>> {
        Box::pin(async move {
            self.with_reader(|db| {
                db.prepare_cached(
                    "SELECT member FROM indexes
                     WHERE part = ?1 AND name = ?2 AND member >= ?3 ORDER BY member LIMIT ?4",
                )?
                .query_map(params![partition.0, index, from, limit as i64], |row| {
                    row.get(0)
                })?
                .collect()
            })
        })
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unavailable(format!("the embedded store failed: {error}"))
    }
}

fn lock_directory(directory: &Path) -> Result<File, StoreError> {
    let path = directory.join(LOCK_FILE);
    let failed = |error| StoreError::Unusable(format!("cannot lock {}: {error}", path.display()));
    let file = File::create(&path).map_err(failed)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::Error(error)) => Err(failed(error)),
        Err(TryLockError::WouldBlock) => Err(StoreError::Unusable(format!(
            "another attp process is using the embedded store in {}; stop it, or give replicas \
             a shared Redis",
            directory.display()
        ))),
    }
}

/// The statement that adds an index member or removes it. Parameters: partition, index, member.
fn index_change_sql(present: bool) -> &'static str {
    if present {
        "INSERT OR IGNORE INTO indexes VALUES (?1, ?2, ?3)"
    } else {
        "DELETE FROM indexes WHERE part = ?1 AND name = ?2 AND member = ?3"
    }
}

/// Sets the durability pragmas, creates the tables if the file is new, and returns the file's
/// format version.
fn initialize_database(db: &Connection) -> rusqlite::Result<u32> {
    db.pragma_update(None, "journal_mode", "WAL")?;
    db.pragma_update(None, "synchronous", "FULL")?;
    let format = || db.pragma_query_value(None, "user_version", |row| row.get(0));
    if format()? == 0 {
        db.execute_batch(&format!(
            "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
        ))?;
    }
    format()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open_error(directory: &Path) -> String {
        let opened = EmbeddedStore::open(directory, Clock::system());
        opened.err().unwrap().to_string()
    }

    #[test]
    fn a_second_opening_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let first = EmbeddedStore::open(directory.path(), Clock::system()).unwrap();
        assert!(EmbeddedStore::is_in_use(directory.path()));
        assert!(open_error(directory.path()).contains("another attp process"));
        drop(first);
    }

    #[test]
    fn a_later_format_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let db = Connection::open(directory.path().join("store.sqlite")).unwrap();
        db.pragma_update(None, "user_version", 99).unwrap();
        assert!(open_error(directory.path()).contains("format 99"));
    }
}
