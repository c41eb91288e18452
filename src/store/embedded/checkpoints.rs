//! Copies SQLite's write-ahead log into the database, on a thread of its own.
//!
//! Left to itself, SQLite does that inside a commit, which every request then waits for. The log
//! can start over only when all of it has been copied, so the writer copies the last few pages
//! between two transactions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{Builder, JoinHandle};

use rusqlite::Connection;

/// 32 MB. The longer the log, the more rewrites of one page are copied once.
const START_AT_PAGES: i64 = 8_000;
const FEW_PAGES: i64 = 200;
const MAX_PASSES: usize = 5;

pub struct Checkpoints {
    start: SyncSender<()>,
    nearly_done: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Checkpoints {
    /// `db` is a connection for it alone.
    pub fn start(db: Connection) -> std::io::Result<Self> {
        // With no room in it, a start is passed on only while the thread is idle.
        let (start, started) = mpsc::sync_channel(0);
        let nearly_done = Arc::new(AtomicBool::new(false));
        let flag = nearly_done.clone();
        let thread = Builder::new()
            .name("store-checkpoints".into())
            .spawn(move || run(&db, &started, &flag))?;
        Ok(Self {
            start,
            nearly_done,
            thread,
        })
    }

    pub fn finish(self) {
        drop(self.start);
        let _ = self.thread.join();
    }

    /// For the writer to call between transactions, with its connection. A checkpoint that fails
    /// loses nothing, and is started again.
    pub fn keep_up(&self, db: &Connection) {
        if self.nearly_done.swap(false, Ordering::Relaxed) {
            let _ = copy(db);
        } else if log_pages(db, "PRAGMA wal_checkpoint(NOOP)").is_ok_and(|n| n >= START_AT_PAGES) {
            let _ = self.start.try_send(());
        }
    }
}

fn run(db: &Connection, started: &Receiver<()>, nearly_done: &AtomicBool) {
    for () in started {
        let mut copied = 0;
        for _ in 0..MAX_PASSES {
            match copy(db) {
                Ok(pages) if pages - copied > FEW_PAGES => copied = pages,
                _ => break,
            }
        }
        nearly_done.store(true, Ordering::Relaxed);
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
        let checkpoints = Checkpoints::start(open()).unwrap();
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
