//! Copying the whole embedded store out, and replacing it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags, Row, params};

use super::{EmbeddedStore, FILE, lock, prepare};
use crate::store::{FORMAT, Fact, Item, Items, Partition, Sink, StoreError};

const STAGING_FILE: &str = "restoring.sqlite";

/// The store of a folder, which no service can open meanwhile.
pub struct Replacement {
    directory: PathBuf,
    _lock: File,
}

impl EmbeddedStore {
    /// Everything as of one instant. It takes no lock, and holds up no writer.
    pub fn dump(directory: &Path, sink: Sink<'_>) -> Result<(), StoreError> {
        let mut db = existing(directory)?;
        let snapshot = db.transaction()?;
        let format: u32 = snapshot.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format != FORMAT {
            return Err(StoreError::unknown_format(&format.to_string()));
        }
        type Read = fn(&Row<'_>) -> rusqlite::Result<Fact>;
        let tables: [(&str, Read); 3] = [
            (
                "SELECT part, key, value, version, expires_ms FROM records",
                |row| {
                    Ok(Fact::Record {
                        version: row.get(3)?,
                        expires_ms: row.get(4)?,
                    })
                },
            ),
            (
                "SELECT part, log, entry, position FROM logs ORDER BY part, log, position",
                |row| {
                    let position = row.get::<_, i64>(3)?.cast_unsigned();
                    Ok(Fact::Entry { position })
                },
            ),
            ("SELECT part, name, x'', member FROM indexes", |row| {
                Ok(Fact::Member {
                    member: row.get(3)?,
                    present: true,
                })
            }),
        ];
        for (select, fact) in tables {
            let mut select = snapshot.prepare(select)?;
            let mut rows = select.query([])?;
            while let Some(row) = rows.next()? {
                sink(&Item {
                    partition: Partition(row.get(0)?),
                    name: row.get(1)?,
                    bytes: row.get(2)?,
                    fact: fact(row)?,
                })?;
            }
        }
        Ok(())
    }
}

impl Replacement {
    pub fn begin(directory: &Path) -> Result<Self, StoreError> {
        Ok(Self {
            _lock: lock(directory)?,
            directory: directory.into(),
        })
    }

    /// A file that cannot be read may hold anything.
    pub fn holds_data(&self) -> bool {
        let any = "SELECT EXISTS (SELECT 1 FROM records) OR EXISTS (SELECT 1 FROM logs)";
        let ask = |db: Connection| db.query_row(any, [], |row| row.get(0)).ok();
        self.directory.join(FILE).exists()
            && existing(&self.directory).ok().and_then(ask).unwrap_or(true)
    }

    /// Builds a new file beside the old one, and only then puts it in its place.
    pub fn load(&self, items: Items<'_>) -> Result<(), StoreError> {
        let failed = |error| {
            let folder = self.directory.display();
            StoreError::Unusable(format!("cannot replace the store in {folder}: {error}"))
        };
        let (staged, path) = (self.directory.join(STAGING_FILE), self.directory.join(FILE));
        let discard = || remove(&staged, &["", "-wal", "-shm", "-journal"]);
        discard().map_err(failed)?;
        build(&staged, items).inspect_err(|_| drop(discard()))?;
        // Folds the old file's WAL into it, if it can still be opened.
        if let Ok(old) = existing(&self.directory) {
            let _ = old.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        }
        let swap = || {
            File::options().write(true).open(&staged)?.sync_all()?;
            remove(&path, &["-wal", "-shm"])?;
            crate::files::sync_folder(&self.directory)?;
            fs::rename(&staged, &path)?;
            crate::files::sync_folder(&self.directory)
        };
        swap().map_err(failed)
    }
}

fn existing(directory: &Path) -> Result<Connection, StoreError> {
    let path = directory.join(FILE);
    Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)
        .map_err(|error| StoreError::Unusable(format!("cannot open {}: {error}", path.display())))
}

fn remove(database: &Path, endings: &[&str]) -> std::io::Result<()> {
    for ending in endings {
        let mut path = database.as_os_str().to_owned();
        path.push(ending);
        match fs::remove_file(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

fn build(path: &Path, items: Items<'_>) -> Result<(), StoreError> {
    let mut db = Connection::open(path)?;
    prepare(&db)?;
    // A WAL would double the space needed, and a failed file is thrown away anyway.
    db.pragma_update(None, "journal_mode", "OFF")?;
    let all = db.transaction()?;
    for item in items {
        insert(&all, &item?)?;
    }
    all.commit()?;
    db.close().map_err(|(_, error)| error.into())
}

fn insert(db: &Connection, item: &Item) -> rusqlite::Result<usize> {
    let (part, name, bytes) = (item.partition.0, &item.name, &item.bytes);
    let run = |sql, values: &[&dyn rusqlite::ToSql]| db.prepare_cached(sql)?.execute(values);
    match &item.fact {
        Fact::Record {
            version,
            expires_ms,
        } => run(
            "INSERT OR REPLACE INTO records VALUES (?1, ?2, ?3, ?4, ?5)",
            params![part, name, version, expires_ms, bytes],
        ),
        Fact::NoRecord => run(
            "DELETE FROM records WHERE part = ?1 AND key = ?2",
            params![part, name],
        ),
        Fact::Entry { position } => run(
            "INSERT OR IGNORE INTO logs VALUES (?1, ?2, ?3, ?4)",
            params![part, name, position.cast_signed(), bytes],
        ),
        Fact::Member { member, present } => run(
            if *present {
                "INSERT OR IGNORE INTO indexes VALUES (?1, ?2, ?3)"
            } else {
                "DELETE FROM indexes WHERE part = ?1 AND name = ?2 AND member = ?3"
            },
            params![part, name, member],
        ),
    }
}
