//! The embedded store's only writer thread. It does group commit: queued commits share one
//! transaction and one fsync.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension, TransactionBehavior, params};
use tokio::sync::oneshot;

use super::checkpoints::WalCheckpointer;
use super::index_change_sql;
use crate::clock::Clock;
use crate::store::{Commit, CommitOutcome, LogAppend, RecordVersion, StoreError};

/// A slower disk is treated as unavailable, so that callers get a response within two seconds.
const COMMIT_TIMEOUT: Duration = Duration::from_millis(1_800);
const MAX_GROUP_COMMITS: usize = 256;
/// With `SWEEP_ROWS`, this removes up to 20,000 expired records a second, which is more than the
/// store can write.
const SWEEP_EVERY: Duration = Duration::from_millis(100);
const SWEEP_ROWS: i64 = 2_000;
const IDLE_SWEEP_EVERY: Duration = Duration::from_secs(5);

const TUNING: &str = "
    PRAGMA wal_autocheckpoint = 0;
    PRAGMA journal_size_limit = 67108864;";
const UPSERT: &str = "
    INSERT INTO records VALUES (?1, ?2, ?3, ?4, ?5)
    ON CONFLICT DO UPDATE SET version = ?3, expires_ms = ?4, value = ?5";
const SELECT_EXPIRED: &str = "SELECT part, key FROM records WHERE expires_ms <= ?1 LIMIT ?2";
const DELETE: &str = "DELETE FROM records WHERE part = ?1 AND key = ?2";

type CommitResult = Result<CommitOutcome, StoreError>;
type QueuedCommit = (Commit, oneshot::Sender<CommitResult>);

pub struct WriterThread {
    running: Option<(mpsc::Sender<QueuedCommit>, JoinHandle<()>)>,
}

impl WriterThread {
    pub fn start(
        db: Connection,
        mut checkpointer: WalCheckpointer,
        clock: Clock,
    ) -> Result<Self, StoreError> {
        let no_thread = |error| StoreError::Unusable(format!("cannot start a thread: {error}"));
        db.execute_batch(TUNING)?;

        let (jobs, queue) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("store-writer".into())
            .spawn(move || {
                run_writer(db, &queue, &mut checkpointer, &clock);
                checkpointer.finish();
            })
            .map_err(no_thread)?;
        Ok(Self {
            running: Some((jobs, thread)),
        })
    }

    pub async fn commit(&self, commit: Commit) -> CommitResult {
        let (reply, result) = oneshot::channel();
        if let Some((jobs, _)) = &self.running {
            // A failed send drops `reply`, which is reported below.
            let _ = jobs.send((commit, reply));
        }
        match tokio::time::timeout(COMMIT_TIMEOUT, result).await {
            Ok(Ok(reply)) => reply,
            _ => Err(StoreError::Unavailable(
                "the embedded store did not finish a write in time".into(),
            )),
        }
    }
}

impl Drop for WriterThread {
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.running.take() {
            drop(jobs);
            let _ = thread.join();
        }
    }
}

fn run_writer(
    mut db: Connection,
    queue: &mpsc::Receiver<QueuedCommit>,
    checkpointer: &mut WalCheckpointer,
    clock: &Clock,
) {
    let mut last_sweep = Instant::now();
    loop {
        let first = match queue.recv_timeout(IDLE_SWEEP_EVERY) {
            Ok(job) => Some(job),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let waiting = first
            .into_iter()
            .chain(queue.try_iter().take(MAX_GROUP_COMMITS));
        let group: Vec<QueuedCommit> = waiting.filter(|(_, reply)| !reply.is_closed()).collect();
        let sweep = last_sweep.elapsed() >= SWEEP_EVERY;
        if sweep {
            last_sweep = Instant::now();
        }
        let replies = commit_group(&mut db, &group, sweep, clock.now().ms())
            .unwrap_or_else(|error| vec![Err(error.into()); group.len()]);
        for ((_, sender), reply) in group.into_iter().zip(replies) {
            let _ = sender.send(reply);
        }
        checkpointer.checkpoint_if_due(&db);
    }
}

fn commit_group(
    db: &mut Connection,
    group: &[QueuedCommit],
    sweep: bool,
    now_ms: i64,
) -> rusqlite::Result<Vec<CommitResult>> {
    let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let mut replies = Vec::with_capacity(group.len());
    for (commit, _) in group {
        let reply = check_preconditions(&transaction, commit, now_ms)?;
        if reply == Ok(CommitOutcome::Committed) {
            apply_commit(&transaction, commit, now_ms)?;
        }
        replies.push(reply);
    }
    if sweep {
        remove_expired(&transaction, now_ms)?;
    }
    transaction.commit()?;
    Ok(replies)
}

/// Selects the keys and then deletes each, because SQLite runs `DELETE … WHERE (part, key) IN (…)`
/// as a full table scan.
fn remove_expired(db: &Connection, now_ms: i64) -> rusqlite::Result<()> {
    let expired: Vec<(u8, String)> = db
        .prepare_cached(SELECT_EXPIRED)?
        .query_map([now_ms, SWEEP_ROWS], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect::<Result<_, _>>()?;
    for (part, key) in expired {
        db.prepare_cached(DELETE)?.execute(params![part, key])?;
    }
    Ok(())
}

/// Returns `Committed` if the commit's expected versions and log tails match. It writes nothing.
fn check_preconditions(
    db: &Connection,
    commit: &Commit,
    now_ms: i64,
) -> rusqlite::Result<CommitResult> {
    let part = commit.partition.0;
    let mut version = db.prepare_cached(
        "SELECT version FROM records
         WHERE part = ?1 AND key = ?2 AND (expires_ms IS NULL OR expires_ms > ?3)",
    )?;
    for (key, expected) in &commit.expected_versions {
        let found = version.query_row(params![part, key, now_ms], |row| {
            row.get(0).map(RecordVersion)
        });
        if found.optional()? != *expected {
            return Ok(Ok(CommitOutcome::Conflict));
        }
    }
    for append in &commit.appends {
        if !log_ends_as_expected(db, part, append)? {
            return Ok(Err(StoreError::broken_log(&append.log)));
        }
    }
    Ok(Ok(CommitOutcome::Committed))
}

fn log_ends_as_expected(db: &Connection, part: u8, append: &LogAppend) -> rusqlite::Result<bool> {
    let last = db
        .prepare_cached(
            "SELECT position, entry FROM logs WHERE part = ?1 AND log = ?2
             ORDER BY position DESC LIMIT 1",
        )?
        .query_row(params![part, append.log], |row| {
            Ok((row.get::<_, i64>(0)?, row.get::<_, Vec<u8>>(1)?))
        });
    let (position, entry) = last.optional()?.unwrap_or_default();
    Ok(position.cast_unsigned() == append.last_position
        && (position == 0 || entry.starts_with(&append.last_entry_prefix)))
}

fn apply_commit(db: &Connection, commit: &Commit, now_ms: i64) -> rusqlite::Result<()> {
    let part = commit.partition.0;
    for write in &commit.writes {
        let expires_ms = write.ttl_ms.map(|ms| now_ms.saturating_add_unsigned(ms));
        match &write.value {
            Some(value) => db.prepare_cached(UPSERT)?.execute(params![
                part,
                write.key,
                commit.version.0,
                expires_ms,
                value
            ])?,
            None => db
                .prepare_cached(DELETE)?
                .execute(params![part, write.key])?,
        };
    }
    for append in &commit.appends {
        let mut insert = db.prepare_cached("INSERT INTO logs VALUES (?1, ?2, ?3, ?4)")?;
        for (position, entry) in (append.last_position.cast_signed() + 1..).zip(&append.entries) {
            insert.execute(params![part, append.log, position, entry])?;
        }
    }
    for change in &commit.index_changes {
        db.prepare_cached(index_change_sql(change.present))?
            .execute(params![part, change.index, change.member])?;
    }
    for (log, first_kept) in &commit.trims {
        db.prepare_cached("DELETE FROM logs WHERE part = ?1 AND log = ?2 AND position < ?3")?
            .execute(params![part, log, first_kept.cast_signed()])?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_visits_only_what_has_expired() {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch(super::super::SCHEMA).unwrap();
        for n in 0..1_000 {
            let insert = "INSERT INTO records VALUES (0, ?1, '', ?2, '')";
            db.execute(insert, params![n, (n % 2 == 0).then_some(n)])
                .unwrap();
        }
        remove_expired(&db, 4).unwrap();
        let left = db.query_row("SELECT count(*) FROM records", [], |row| row.get(0));
        assert_eq!(left, Ok(997));
        for sql in [SELECT_EXPIRED, DELETE] {
            let steps = db
                .prepare_cached(sql)
                .unwrap()
                .get_status(rusqlite::StatementStatus::VmStep);
            assert!((1..500).contains(&steps), "{sql}: {steps}");
        }
    }
}
