//! One principal's queue: its waiting requests are loaded, decided and committed as a batch.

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

/// Both must be spent before a batch gives up, so that a slow machine still gets its tries.
const GIVE_UP_AFTER: Duration = Duration::from_millis(1_500);
const GIVE_UP_AFTER_CONFLICTS: u32 = 20;
const CLAIM_TURN_AFTER_CONFLICTS: u32 = 2;
const TURN_MS: i64 = 250;

pub type Jobs = Vec<Box<dyn Job>>;

/// A request in the queue. It may run several times; only its last run is answered.
pub trait Job: Send {
    fn keys(&self) -> &[String];

    fn is_abandoned(&self) -> bool;

    /// It goes ahead of the others, and gets a try of its own when the store refuses theirs.
    fn is_urgent(&self) -> bool;

    /// True when its effects are to be committed.
    fn run(&mut self, txn: &mut Txn<'_>) -> bool;

    fn answer(self: Box<Self>, committed: Result<(), Error>);
}

/// Left by a replica that keeps losing to another, which then stands back until the loser has
/// committed. Backoff alone would let a busy replica starve a kill sent to a quiet one. This is
/// only courtesy: versions, not turns, keep commits correct.
#[derive(Serialize, Deserialize)]
struct Turn {
    replica: u64,
}

impl Turn {
    fn key(partition_key: &str) -> Key<Self> {
        Key::new("turn", partition_key)
    }
}

impl Transactions {
    /// Decides and commits `jobs`, again from a fresh read whenever another replica came first.
    pub async fn settle(
        &self,
        partition_key: &str,
        jobs: &mut [Box<dyn Job>],
    ) -> Result<(), Error> {
        let (started, mut conflicts) = (Instant::now(), 0);
        loop {
            let read = self.read_for_jobs(partition_key, jobs).await?;
            let turn = read
                .get(&Turn::key(partition_key))?
                .map(|turn| turn.replica);
            let patient = started.elapsed() < GIVE_UP_AFTER;
            if turn.is_some_and(|replica| replica != self.replica) && patient {
                tokio::time::sleep(Duration::from_millis(1)).await;
                continue;
            }
            if self
                .attempt(partition_key, read, turn.is_some(), jobs)
                .await?
                == CommitOutcome::Committed
            {
                return Ok(());
            }
            conflicts += 1;
            if conflicts >= GIVE_UP_AFTER_CONFLICTS && !patient {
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

    async fn attempt(
        &self,
        partition_key: &str,
        read: Snapshot,
        end_turn: bool,
        jobs: &mut [Box<dyn Job>],
    ) -> Result<CommitOutcome, Error> {
        let mut batch = Batch::new(partition_key, self.clock.now());
        batch.subscriptions = self.subscriptions.get().cloned();
        batch.load(read.names, read.records);
        if end_turn {
            batch.run(|txn| {
                txn.delete(Turn::key(partition_key));
                true
            });
        }
        let one_snapshot = self.decide(partition_key, &mut batch, jobs).await?;
        if one_snapshot && !batch.has_effects() && !self.store.awaits_replicas() {
            return Ok(CommitOutcome::Committed);
        }
        let commit = batch.into_commit(Partition::for_key(partition_key))?;
        self.commit(partition_key, commit).await
    }

    /// Reads the records that `jobs` are known to need, each once.
    fn read_for_jobs<'a>(
        &'a self,
        partition_key: &'a str,
        jobs: &[Box<dyn Job>],
    ) -> impl Future<Output = Result<Snapshot, Error>> + use<'a> {
        let (head, turn) = (ChainHead::key(partition_key), Turn::key(partition_key));
        let asked = jobs.iter().flat_map(|job| job.keys()).map(String::as_str);
        let mut names: Vec<_> = asked.chain([head.name(), turn.name()]).collect();
        names.sort_unstable();
        names.dedup();
        self.read_in_order(
            partition_key,
            names.into_iter().map(str::to_owned).collect(),
        )
    }

    /// Runs each job once it has all its records. True if none had to be read for that.
    async fn decide(
        &self,
        partition_key: &str,
        batch: &mut Batch,
        jobs: &mut [Box<dyn Job>],
    ) -> Result<bool, Error> {
        let mut waiting: Vec<_> = jobs.iter_mut().collect();
        let mut one_snapshot = true;
        loop {
            let mut lacking = Vec::new();
            waiting.retain_mut(|job| {
                let unloaded = batch.run(|txn| job.run(txn));
                let again = !unloaded.is_empty();
                lacking.extend(unloaded);
                again
            });
            if waiting.is_empty() {
                return Ok(one_snapshot);
            }
            let more = self.read(partition_key, lacking).await?;
            batch.load(more.names, more.records);
            one_snapshot = false;
        }
    }

    async fn commit(&self, partition_key: &str, commit: Commit) -> Result<CommitOutcome, Error> {
        // One that adds to no log may pass where a kill would not.
        let is_proof = !commit.appends.is_empty();
        let outcome = self.store.commit(commit).await;
        if outcome.is_err() || (is_proof && outcome == Ok(CommitOutcome::Committed)) {
            self.note_commit(partition_key, outcome.is_err());
        }
        outcome
    }

    async fn claim_turn(&self, partition_key: &str) -> Result<(), Error> {
        let (key, replica) = (Turn::key(partition_key), self.replica);
        self.create(partition_key, key, Turn { replica }, Some(TURN_MS))
            .await
            .map(drop)
    }
}
