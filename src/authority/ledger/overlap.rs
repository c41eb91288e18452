//! Under load, a principal's next batch is decided while the last one commits.
//!
//! The next batch sees the last one's writes, and is sent only once that has landed. It expects the
//! version of every record that it saw, so this is exactly as safe as taking turns: if the last
//! commit lost to another replica, both batches are decided again.

use std::sync::Arc;

use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

use super::lane::{Jobs, Turn, names_for};
use super::txn::Batch;
use super::{Ledger, MAX_BATCH, Snapshot};
use crate::authority::Error;
use crate::store::{Commit, Outcome, Partition};

/// With fewer waiting, there is seldom a next batch.
pub const WORTH_IT_FROM: usize = 4;

/// A commit on its way, which answers its own requests unless it meets a conflict.
type Flight = JoinHandle<Result<(), Setback>>;

enum Setback {
    Conflict(Jobs),
    Failure(Error),
}

impl Ledger {
    /// Works through `jobs`, and those that `arrive` meanwhile, until none waits or another replica
    /// is in the way. What is left in `jobs` has not been committed or answered.
    pub(super) async fn overlap(
        self: &Arc<Self>,
        scope: &str,
        arrive: &Notify,
        jobs: &mut Jobs,
    ) -> Result<(), Error> {
        let names = names_for(scope, jobs);
        let mut read = Some(self.read(scope, names).await?);
        let (mut batch, mut flight) = (self.new_batch(scope), None);
        loop {
            let (landing, landed) = oneshot::channel::<()>();
            let last = async {
                let _landing = landing;
                land(flight).await
            };
            let next = async {
                let filled = self.fill(&mut batch, (read, jobs), (arrive, landed));
                Ok(filled.await)
            };
            let our_turn = match tokio::try_join!(biased; last, next) {
                Ok(((), filled)) => filled?,
                Err(Setback::Failure(error)) => {
                    self.turn_away(scope, std::mem::take(jobs), &error);
                    return Ok(());
                }
                Err(Setback::Conflict(earlier)) => {
                    jobs.splice(..0, earlier);
                    return Ok(());
                }
            };
            if !our_turn || jobs.is_empty() {
                return Ok(());
            }
            // Before the commit, behind which Redis would keep this read waiting.
            let decided = jobs.len();
            read = self.take_more(scope, jobs, MAX_BATCH).await?;
            let written = batch.written();
            let commit = batch.into_commit(Partition::of(scope))?;
            batch = self.new_batch(scope).after(written, commit.version);
            let flying =
                self.clone()
                    .fly(scope.to_owned(), commit, jobs.drain(..decided).collect());
            flight = Some(tokio::spawn(flying));
            // So that it is sent before this thread is busy deciding.
            tokio::task::yield_now().await;
        }
    }

    /// Decides `jobs`, for which `read` was made, and adds those that arrive until the last commit
    /// has `landed`. False if a replica has claimed a turn.
    async fn fill(
        &self,
        batch: &mut Batch,
        (mut read, jobs): (Option<Snapshot>, &mut Jobs),
        (arrive, mut landed): (&Notify, oneshot::Receiver<()>),
    ) -> Result<bool, Error> {
        let (scope, mut decided) = (batch.scope().to_owned(), 0);
        loop {
            if let Some(read) = read {
                if read.get(&Turn::key(&scope))?.is_some() {
                    return Ok(false);
                }
                batch.advance_to(self.clock.now());
                batch.load(read.names, read.records);
                let fresh = jobs.get_mut(decided..).unwrap_or_default();
                if fresh.len() >= WORTH_IT_FROM {
                    wake_another_worker();
                }
                self.decide(&scope, batch, fresh).await?;
                decided = jobs.len();
            }
            tokio::select! {
                biased;
                _ = &mut landed => return Ok(true),
                () = arrive.notified(), if decided < MAX_BATCH => {}
            }
            // Others that are ready to arrive get here first.
            tokio::task::yield_now().await;
            read = self.take_more(&scope, jobs, MAX_BATCH - decided).await?;
        }
    }

    /// Adds up to `most` from the queue to `jobs`, and reads what those need.
    async fn take_more(
        &self,
        scope: &str,
        jobs: &mut Jobs,
        most: usize,
    ) -> Result<Option<Snapshot>, Error> {
        let more = self.take(scope, most);
        if more.is_empty() {
            return Ok(None);
        }
        let names = names_for(scope, &more);
        jobs.extend(more);
        self.read(scope, names).await.map(Some)
    }

    /// A batch with no effects commits too, since only that shows its records to be of one instant.
    async fn fly(
        self: Arc<Self>,
        scope: String,
        commit: Commit,
        jobs: Jobs,
    ) -> Result<(), Setback> {
        let committed = match self.commit(&scope, commit).await {
            Ok(Outcome::Conflict) => return Err(Setback::Conflict(jobs)),
            landed => landed.map(drop),
        };
        for job in jobs {
            job.answer(committed.clone());
        }
        committed.map_err(Setback::Failure)
    }
}

/// Of Tokio's idle workers only one watches the sockets, and it may be this one, which is about to
/// be busy for milliseconds. A second spawn pushes the first task where others can steal it, which
/// wakes one of them to take over.
fn wake_another_worker() {
    tokio::spawn(async {});
    tokio::spawn(async {});
}

async fn land(flight: Option<Flight>) -> Result<(), Setback> {
    let Some(flight) = flight else { return Ok(()) };
    let landed = flight.await;
    landed.unwrap_or_else(|error| Err(Setback::Failure(Error::internal(error))))
}
