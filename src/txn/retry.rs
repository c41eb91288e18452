//! Loading, running and committing one batch of transactions, with optimistic retry when another
//! replica commits first.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Transactions;
use super::batch::{Batch, Txn};
use super::chain::ChainHead;
use super::record::{Key, Snapshot};
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::store::{Commit, CommitOutcome, Partition};

/// A batch fails only after both this time and `GIVE_UP_AFTER_CONFLICTS` conflicts, so that a slow
/// machine still gets enough attempts.
const GIVE_UP_AFTER: Duration = Duration::from_millis(1_500);
const GIVE_UP_AFTER_CONFLICTS: u32 = 20;
const CLAIM_TURN_AFTER_CONFLICTS: u32 = 2;
/// How long a [`CommitTurn`] lasts if its replica does not commit.
const TURN_MS: i64 = 250;

pub type TransactionJobs = Vec<Box<dyn TransactionJob>>;

/// A queued transaction, with its result type erased. It may run several times, and the caller gets
/// the result of the last run.
pub trait TransactionJob: Send {
    /// The keys to load before the first run.
    fn keys(&self) -> &[String];

    /// Whether the caller has stopped waiting for the result.
    fn is_abandoned(&self) -> bool;

    /// An urgent job goes ahead of the others, and stays queued when the store refuses an earlier
    /// batch.
    fn is_urgent(&self) -> bool;

    /// Runs the transaction, and returns whether its effects should be committed.
    fn run(&mut self, txn: &mut Txn<'_>) -> bool;

    /// Sends the caller the last run's result, or the error if the commit failed.
    fn complete(self: Box<Self>, committed: Result<(), Error>);
}

/// An advisory lock, taken by a replica whose commits keep conflicting. Other replicas wait until
/// it has committed. With backoff alone, a busy replica could starve a kill that was sent to a
/// quiet one. The lock is only for fairness: correctness comes from the version checks.
#[derive(Serialize, Deserialize)]
struct CommitTurn {
    replica: u64,
}

impl CommitTurn {
    fn key(partition_key: &str) -> Key<Self> {
        Key::new("turn", partition_key)
    }
}

impl Transactions {
    /// Runs and commits `jobs`. After a version conflict, starts again from a fresh read.
    pub async fn commit_with_retry(
        &self,
        partition_key: &str,
        jobs: &mut [Box<dyn TransactionJob>],
    ) -> Result<(), Error> {
        let (started, mut conflicts) = (Instant::now(), 0);
        loop {
            let snapshot = self.read_for_jobs(partition_key, jobs).await?;
            let turn = snapshot
                .get(&CommitTurn::key(partition_key))?
                .map(|turn| turn.replica);
            let within_deadline = started.elapsed() < GIVE_UP_AFTER;
            if turn.is_some_and(|replica| replica != self.replica) && within_deadline {
                tokio::time::sleep(Duration::from_millis(1)).await;
                continue;
            }
            if self
                .try_batch(partition_key, snapshot, turn.is_some(), jobs)
                .await?
                == CommitOutcome::Committed
            {
                return Ok(());
            }
            conflicts += 1;
            if conflicts >= GIVE_UP_AFTER_CONFLICTS && !within_deadline {
                return Err(Error::new(
                    ErrorKind::Unavailable,
                    "replicas are contending for this principal; try again shortly",
                ));
            }
            if conflicts >= CLAIM_TURN_AFTER_CONFLICTS {
                let [jitter] = crypto::random();
                if turn.is_some() {
                    tokio::time::sleep(Duration::from_micros(u64::from(jitter) * 10)).await;
                } else {
                    self.claim_turn(partition_key).await?;
                }
            }
        }
    }

    /// Runs `jobs` on `snapshot` and commits once. With `end_turn`, also deletes the
    /// [`CommitTurn`].
    async fn try_batch(
        &self,
        partition_key: &str,
        snapshot: Snapshot,
        end_turn: bool,
        jobs: &mut [Box<dyn TransactionJob>],
    ) -> Result<CommitOutcome, Error> {
        let mut batch = Batch::new(partition_key, self.clock.now());
        batch.subscriptions = self.subscriptions.get().cloned();
        batch.load(snapshot.names, snapshot.records);
        if end_turn {
            batch.run(|txn| {
                txn.delete(CommitTurn::key(partition_key));
                true
            });
        }
        let one_snapshot = self.run_jobs(partition_key, &mut batch, jobs).await?;
        // A read-only batch needs no commit if its reads were consistent and are known to be durable.
        if one_snapshot && !batch.has_effects() && !self.store.awaits_replicas() {
            return Ok(CommitOutcome::Committed);
        }
        let commit = batch.into_commit(Partition::for_key(partition_key))?;
        self.commit(partition_key, commit).await
    }

    /// Reads the keys that `jobs` declared, plus the chain's head and the turn, each once.
    fn read_for_jobs<'a>(
        &'a self,
        partition_key: &'a str,
        jobs: &[Box<dyn TransactionJob>],
    ) -> impl Future<Output = Result<Snapshot, Error>> + use<'a> {
        let (head, turn) = (
            ChainHead::key(partition_key),
            CommitTurn::key(partition_key),
        );
        let declared = jobs.iter().flat_map(|job| job.keys()).map(String::as_str);
        let mut names: Vec<_> = declared.chain([head.name(), turn.name()]).collect();
        names.sort_unstable();
        names.dedup();
        self.read_sorted(
            partition_key,
            names.into_iter().map(str::to_owned).collect(),
        )
    }

    /// Runs every job, loading missing records and running it again as needed. Returns true if no
    /// further read was needed, so that all records came from one snapshot.
    async fn run_jobs(
        &self,
        partition_key: &str,
        batch: &mut Batch,
        jobs: &mut [Box<dyn TransactionJob>],
    ) -> Result<bool, Error> {
        let mut waiting: Vec<_> = jobs.iter_mut().collect();
        let mut one_snapshot = true;
        loop {
            let mut missing = Vec::new();
            waiting.retain_mut(|job| {
                let unloaded = batch.run(|txn| job.run(txn));
                let again = !unloaded.is_empty();
                missing.extend(unloaded);
                again
            });
            if waiting.is_empty() {
                return Ok(one_snapshot);
            }
            let more = self.read(partition_key, missing).await?;
            batch.load(more.names, more.records);
            one_snapshot = false;
        }
    }

    async fn commit(&self, partition_key: &str, commit: Commit) -> Result<CommitOutcome, Error> {
        // Only a commit with a log append proves that the store is writable: one without may
        // succeed where a kill would fail.
        let proves_writable = !commit.appends.is_empty();
        let outcome = self.store.commit(commit).await;
        if outcome.is_err() || (proves_writable && outcome == Ok(CommitOutcome::Committed)) {
            self.record_commit_result(partition_key, outcome.is_err());
        }
        outcome
    }

    async fn claim_turn(&self, partition_key: &str) -> Result<(), Error> {
        let (key, replica) = (CommitTurn::key(partition_key), self.replica);
        self.create(partition_key, key, CommitTurn { replica }, Some(TURN_MS))
            .await
            .map(drop)
    }
}
