//! Runs SQLite's WAL checkpoints on a background thread.
//!
//! By default SQLite checkpoints inside a commit, which stalls every request. The WAL can be reset
//! only once all of it has been copied to the database, so the background thread copies most of it
//! and the writer copies the last few pages between two transactions.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use rusqlite::Connection;

/// The WAL length at which a checkpoint starts (32 MB). A longer WAL saves I/O, because a page that
/// was rewritten many times is copied only once.
const START_AT_PAGES: i64 = 8_000;
/// Continuously overlapping readers prevent a WAL reset. From this length on, the writer waits for
/// them, for up to `WAIT_FOR_READERS`.
const FORCE_RESTART_AT_PAGES: i64 = 4 * START_AT_PAGES;
const WAIT_FOR_READERS: Duration = Duration::from_millis(50);
/// The least time between two such waits. A backup reads for far longer than `WAIT_FOR_READERS`, so
/// waiting after every checkpoint would only stall writes.
const FORCE_RESTART_EVERY: Duration = Duration::from_secs(5);
const DEFAULT_BUSY_TIMEOUT: Duration = Duration::from_secs(5);
/// The background thread stops once a pass finds no more than this many new pages.
const HANDOVER_PAGES: i64 = 200;
const MAX_PASSES: usize = 5;

pub struct WalCheckpointer {
    start: SyncSender<()>,
    nearly_done: Arc<AtomicBool>,
    last_forced_restart: Option<Instant>,
    thread: JoinHandle<()>,
}

impl WalCheckpointer {
    /// Starts the thread. `db` is a dedicated connection to the database `file`.
    pub fn start(db: Connection, file: Arc<File>) -> std::io::Result<Self> {
        // A rendezvous channel: a start signal is delivered only while the thread is idle.
        let (start, started) = mpsc::sync_channel(0);
        let nearly_done = Arc::new(AtomicBool::new(false));
        let flag = nearly_done.clone();
        let thread = Builder::new()
            .name("store-checkpoints".into())
            .spawn(move || run_checkpoints(&db, &file, &started, &flag))?;
        Ok(Self {
            start,
            nearly_done,
            last_forced_restart: None,
            thread,
        })
    }

    pub fn finish(self) {
        drop(self.start);
        let _ = self.thread.join();
    }

    /// Starts a checkpoint or completes one, as needed. The writer calls this between transactions,
    /// with its own connection. A failed checkpoint loses no data, and is retried.
    pub fn checkpoint_if_due(&mut self, db: &Connection) {
        let pages = wal_pages(db, "PRAGMA wal_checkpoint(NOOP)").unwrap_or(0);
        if !self.nearly_done.swap(false, Ordering::Relaxed) {
            if pages >= START_AT_PAGES {
                let _ = self.start.try_send(());
            }
        } else if pages >= FORCE_RESTART_AT_PAGES
            && self
                .last_forced_restart
                .is_none_or(|at| at.elapsed() >= FORCE_RESTART_EVERY)
        {
            self.last_forced_restart = Some(Instant::now());
            if let Err(cause) = force_wal_restart(db) {
                tracing::warn!(pages, cause, "the store's write-ahead log keeps growing");
            }
        } else {
            let _ = passive_checkpoint(db);
        }
    }
}

fn run_checkpoints(db: &Connection, file: &File, started: &Receiver<()>, nearly_done: &AtomicBool) {
    for () in started {
        let mut copied = 0;
        for _ in 0..MAX_PASSES {
            match passive_checkpoint(db) {
                Ok(pages) if pages - copied > HANDOVER_PAGES => copied = pages,
                _ => break,
            }
            // SQLite syncs only in the pass that reaches the end of the WAL, which the writer runs.
            // Syncing here leaves that pass little to flush.
            if let Err(error) = file.sync_data() {
                tracing::error!(%error, "cannot sync the embedded store");
            }
        }
        nearly_done.store(true, Ordering::Relaxed);
    }
}

fn force_wal_restart(db: &Connection) -> Result<(), String> {
    let restart = || {
        db.busy_timeout(WAIT_FOR_READERS)?;
        let busy = db.query_row("PRAGMA wal_checkpoint(RESTART)", [], |row| row.get(0));
        db.busy_timeout(DEFAULT_BUSY_TIMEOUT).and(busy)
    };
    match restart() {
        Ok(false) => Ok(()),
        Ok(true) => Err("a long read, such as a backup, is under way".into()),
        Err(error) => Err(error.to_string()),
    }
}

fn passive_checkpoint(db: &Connection) -> rusqlite::Result<i64> {
    wal_pages(db, "PRAGMA wal_checkpoint(PASSIVE)")
}

fn wal_pages(db: &Connection, pragma: &str) -> rusqlite::Result<i64> {
    db.prepare_cached(pragma)?.query_row([], |row| row.get(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_starts_over_while_writes_go_on() {
        let directory = tempfile::tempdir().unwrap();
        let open = || Connection::open(directory.path().join("db")).unwrap();
        let db = open();
        db.execute_batch(
            "PRAGMA page_size = 512; PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0;
             CREATE TABLE t (id INTEGER PRIMARY KEY, value)",
        )
        .unwrap();
        let file = Arc::new(File::open(directory.path().join("db")).unwrap());
        let mut checkpointer = WalCheckpointer::start(open(), file.clone()).unwrap();
        let mut lengths = (0..2_000).map(|_| {
            db.execute_batch("REPLACE INTO t VALUES (1, randomblob(100000))")
                .unwrap();
            checkpointer.checkpoint_if_due(&db);
            wal_pages(&db, "PRAGMA wal_checkpoint(NOOP)").unwrap()
        });
        assert!(lengths.any(|pages| pages >= START_AT_PAGES));
        assert!(lengths.any(|pages| (1..START_AT_PAGES / 2).contains(&pages)));
        checkpointer.finish();
    }
}
