//! Backup and restore for the embedded store.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags, Row, params};

use super::{DATABASE_FILE, EmbeddedStore, index_change_sql, initialize_database, lock_directory};
use crate::files;
use crate::store::{
    DumpItem, DumpItemKind, DumpSink, DumpSource, FORMAT_VERSION, Partition, StoreError,
};

const STAGING_FILE: &str = "restoring.sqlite";

/// A restore into a data directory. It holds the directory's lock, so no attp process can open the
/// store until it is dropped.
pub struct EmbeddedRestore {
    directory: PathBuf,
    _lock: File,
}

impl EmbeddedStore {
    /// Dumps one consistent snapshot. It does not take the directory's lock or block the writer.
    pub fn dump(directory: &Path, sink: DumpSink<'_>) -> Result<(), StoreError> {
        let mut db = open_existing(directory)?;
        let snapshot = db.transaction()?;
        let format: u32 = snapshot.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format != FORMAT_VERSION {
            return Err(StoreError::unknown_format(&format.to_string()));
        }
        type ReadKind = fn(&Row<'_>) -> rusqlite::Result<DumpItemKind>;
        let tables: [(&str, ReadKind); 3] = [
            (
                "SELECT part, key, value, version, expires_ms FROM records",
                |row| {
                    Ok(DumpItemKind::Record {
                        version: row.get(3)?,
                        expires_ms: row.get(4)?,
                    })
                },
            ),
            (
                "SELECT part, log, entry, position FROM logs ORDER BY part, log, position",
                |row| {
                    let position = row.get::<_, i64>(3)?.cast_unsigned();
                    Ok(DumpItemKind::Entry { position })
                },
            ),
            ("SELECT part, name, x'', member FROM indexes", |row| {
                Ok(DumpItemKind::Member {
                    member: row.get(3)?,
                    present: true,
                })
            }),
        ];
        for (select, read_kind) in tables {
            let mut select = snapshot.prepare(select)?;
            let mut rows = select.query([])?;
            while let Some(row) = rows.next()? {
                sink(&DumpItem {
                    partition: Partition(row.get(0)?),
                    name: row.get(1)?,
                    bytes: row.get(2)?,
                    fact: read_kind(row)?,
                })?;
            }
        }
        Ok(())
    }
}

impl EmbeddedRestore {
    pub fn begin(directory: &Path) -> Result<Self, StoreError> {
        Ok(Self {
            _lock: lock_directory(directory)?,
            directory: directory.into(),
        })
    }

    /// Whether a restore would destroy data. An unreadable file counts as holding data.
    pub fn holds_data(&self) -> bool {
        let any_rows_sql = "SELECT EXISTS (SELECT 1 FROM records) OR EXISTS (SELECT 1 FROM logs)";
        let has_rows = |db: Connection| db.query_row(any_rows_sql, [], |row| row.get(0)).ok();
        self.directory.join(DATABASE_FILE).exists()
            && open_existing(&self.directory)
                .ok()
                .and_then(has_rows)
                .unwrap_or(true)
    }

    /// Builds a new database beside the old one, then renames it into place.
    pub fn restore(&self, items: DumpSource<'_>) -> Result<(), StoreError> {
        let failed = |error| {
            let folder = self.directory.display();
            StoreError::Unusable(format!("cannot replace the store in {folder}: {error}"))
        };
        let (staged, path) = (
            self.directory.join(STAGING_FILE),
            self.directory.join(DATABASE_FILE),
        );
        let discard = || remove_database_files(&staged, &["", "-wal", "-shm", "-journal"]);
        discard().map_err(failed)?;
        build_database(&staged, items).inspect_err(|_| drop(discard()))?;
        // Checkpoint the old database, if it still opens, because its WAL is about to be deleted.
        if let Ok(old) = open_existing(&self.directory) {
            let _ = old.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        }
        let swap = || {
            File::options().write(true).open(&staged)?.sync_all()?;
            remove_database_files(&path, &["-wal", "-shm"])?;
            files::sync_dir(&self.directory)?;
            fs::rename(&staged, &path)?;
            files::sync_dir(&self.directory)
        };
        swap().map_err(failed)
    }
}

fn open_existing(directory: &Path) -> Result<Connection, StoreError> {
    let path = directory.join(DATABASE_FILE);
    Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)
        .map_err(|error| StoreError::Unusable(format!("cannot open {}: {error}", path.display())))
}

fn remove_database_files(database: &Path, suffixes: &[&str]) -> std::io::Result<()> {
    for suffix in suffixes {
        let mut path = database.as_os_str().to_owned();
        path.push(suffix);
        files::remove_if_exists(Path::new(&path))?;
    }
    Ok(())
}

fn build_database(path: &Path, items: DumpSource<'_>) -> Result<(), StoreError> {
    let mut db = Connection::open(path)?;
    initialize_database(&db)?;
    // A WAL would double the disk space needed, and the file is discarded on failure anyway.
    db.pragma_update(None, "journal_mode", "OFF")?;
    let transaction = db.transaction()?;
    for item in items {
        insert_item(&transaction, &item?)?;
    }
    transaction.commit()?;
    db.close().map_err(|(_, error)| error.into())
}

fn insert_item(db: &Connection, item: &DumpItem) -> rusqlite::Result<usize> {
    let (part, name, bytes) = (item.partition.0, &item.name, &item.bytes);
    let run = |sql, values: &[&dyn rusqlite::ToSql]| db.prepare_cached(sql)?.execute(values);
    match &item.fact {
        DumpItemKind::Record {
            version,
            expires_ms,
        } => run(
            "INSERT OR REPLACE INTO records VALUES (?1, ?2, ?3, ?4, ?5)",
            params![part, name, version, expires_ms, bytes],
        ),
        DumpItemKind::NoRecord => run(
            "DELETE FROM records WHERE part = ?1 AND key = ?2",
            params![part, name],
        ),
        DumpItemKind::Entry { position } => run(
            "INSERT OR IGNORE INTO logs VALUES (?1, ?2, ?3, ?4)",
            params![part, name, position.cast_signed(), bytes],
        ),
        DumpItemKind::Member { member, present } => {
            run(index_change_sql(*present), params![part, name, member])
        }
    }
}
