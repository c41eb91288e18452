//! Copies SQLite's write-ahead log into the database, on a thread of its own.
//!
//! Left to itself, SQLite does that inside a commit, which every request then waits for. The log
//! can start over only when all of it has been copied, so the writer copies the last few pages
//! between two transactions.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use rusqlite::Connection;

/// 32 MB. The longer the log, the more rewrites of one page are copied once.
const START_AT_PAGES: i64 = 8_000;
/// Readers that always overlap never let the log start over. From here on, the writer waits for them.
const INSIST_AT_PAGES: i64 = 4 * START_AT_PAGES;
const WAIT_FOR_READERS: Duration = Duration::from_millis(50);
/// A backup reads for much longer than that.
const INSIST_EVERY: Duration = Duration::from_secs(5);
const USUAL_BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const FEW_PAGES: i64 = 200;
const MAX_PASSES: usize = 5;

pub struct Checkpoints {
    start: SyncSender<()>,
    nearly_done: Arc<AtomicBool>,
    insisted: Option<Instant>,
    thread: JoinHandle<()>,
}

impl Checkpoints {
    /// `db` is a connection for it alone, to `file`.
    pub fn start(db: Connection, file: Arc<File>) -> std::io::Result<Self> {
        // With no room in it, a start is passed on only while the thread is idle.
        let (start, started) = mpsc::sync_channel(0);
        let nearly_done = Arc::new(AtomicBool::new(false));
        let flag = nearly_done.clone();
        let thread = Builder::new()
            .name("store-checkpoints".into())
            .spawn(move || run(&db, &file, &started, &flag))?;
        Ok(Self {
            start,
            nearly_done,
            insisted: None,
            thread,
        })
    }

    pub fn finish(self) {
        drop(self.start);
        let _ = self.thread.join();
    }

    /// For the writer to call between transactions, with its connection. A checkpoint that fails
    /// loses nothing, and is started again.
    pub fn keep_up(&mut self, db: &Connection) {
        let pages = log_pages(db, "PRAGMA wal_checkpoint(NOOP)").unwrap_or(0);
        if !self.nearly_done.swap(false, Ordering::Relaxed) {
            if pages >= START_AT_PAGES {
                let _ = self.start.try_send(());
            }
        } else if pages >= INSIST_AT_PAGES
            && self.insisted.is_none_or(|at| at.elapsed() >= INSIST_EVERY)
        {
            self.insisted = Some(Instant::now());
            if let Err(cause) = insist(db) {
                tracing::warn!(pages, cause, "the store's write-ahead log keeps growing");
            }
        } else {
            let _ = copy(db);
        }
    }
}

fn run(db: &Connection, file: &File, started: &Receiver<()>, nearly_done: &AtomicBool) {
    for () in started {
        let mut copied = 0;
        for _ in 0..MAX_PASSES {
            match copy(db) {
                Ok(pages) if pages - copied > FEW_PAGES => copied = pages,
                _ => break,
            }
            // SQLite syncs only in the pass that reaches the end of the log, which is the writer's.
            if let Err(error) = file.sync_data() {
                tracing::error!(%error, "cannot sync the embedded store");
            }
        }
        nearly_done.store(true, Ordering::Relaxed);
    }
}

fn insist(db: &Connection) -> Result<(), String> {
    let restart = || {
        db.busy_timeout(WAIT_FOR_READERS)?;
        let busy = db.query_row("PRAGMA wal_checkpoint(RESTART)", [], |row| row.get(0));
        db.busy_timeout(USUAL_BUSY_TIMEOUT).and(busy)
    };
    match restart() {
        Ok(false) => Ok(()),
        Ok(true) => Err("a long read, such as a backup, is under way".into()),
        Err(error) => Err(error.to_string()),
    }
}

fn copy(db: &Connection) -> rusqlite::Result<i64> {
    log_pages(db, "PRAGMA wal_checkpoint(PASSIVE)")
}

fn log_pages(db: &Connection, pragma: &str) -> rusqlite::Result<i64> {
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
        let mut checkpoints = Checkpoints::start(open(), file.clone()).unwrap();
        let mut lengths = (0..2_000).map(|_| {
            db.execute_batch("REPLACE INTO t VALUES (1, randomblob(100000))")
                .unwrap();
            checkpoints.keep_up(&db);
            log_pages(&db, "PRAGMA wal_checkpoint(NOOP)").unwrap()
        });
        assert!(lengths.any(|pages| pages >= START_AT_PAGES));
        assert!(lengths.any(|pages| (1..START_AT_PAGES / 2).contains(&pages)));
        checkpoints.finish();
    }
}
