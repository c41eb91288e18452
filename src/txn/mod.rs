//! Typed reads and transactions on the store.
//!
//! A *scope*, usually a principal, picks the partition and the queue. Requests that wait in one
//! queue are decided in order and committed once, so one principal can carry full load and
//! version conflicts arise only between replicas.

mod batch;
pub mod chain;
mod counted_store;
pub mod outbox;
mod record;
mod retry;
mod shared_reads;
pub mod tally;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::oneshot;
use tracing::Span;

use crate::clock::{Clock, Time};
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::store::{Commit, CommitOutcome, Partition, RecordVersion, RecordWrite, Store};
use batch::Batch;
pub use batch::Txn;
use counted_store::CountedStore;
use outbox::Subscription;
use record::AnyRecord;
pub use record::{Key, Record, Snapshot};
use retry::{Job, Jobs};
use shared_reads::PendingReads;

const MAX_BATCH: usize = 128;
const MAX_QUEUE: usize = 8_192;
const MAX_UNWRITABLE: usize = 100_000;

type Queues = HashMap<String, VecDeque<Box<dyn Job>>>;

pub struct Transactions {
    store: CountedStore,
    clock: Clock,
    replica: u64,
    /// A scope is present exactly while a task is draining its queue.
    queues: Mutex<Queues>,
    readers: PendingReads,
    /// The scopes whose last commit failed.
    unwritable: Mutex<HashSet<String>>,
    subscriptions: OnceLock<Arc<[Subscription]>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Priority {
    Last,
    First,
}

struct QueuedTransaction<T, F> {
    place: Priority,
    keys: Vec<String>,
    decide: F,
    /// Of the request, since `decide` runs in the queue's task.
    span: Span,
    result: Option<Result<T, Error>>,
    reply: oneshot::Sender<Result<T, Error>>,
}

impl Transactions {
    pub fn new(store: Arc<dyn Store>, clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            store: CountedStore::new(store),
            clock,
            replica: u64::from_le_bytes(crypto::random()),
            queues: Mutex::default(),
            readers: PendingReads::default(),
            unwritable: Mutex::default(),
            subscriptions: OnceLock::new(),
        })
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Counts the reads and commits that the store has failed.
    pub fn store_failures(&self) -> Counter {
        self.store.failures.clone()
    }

    /// Runs `decide` on the scope's records and answers once its effects are durable.
    ///
    /// `decide` may run several times, so it must have no effect outside its [`Txn`]. An `Err`
    /// discards what it wrote: a refusal that is to be recorded is an `Ok`. Naming its `keys`
    /// here saves a round trip for each.
    pub async fn transact<T, F>(
        self: &Arc<Self>,
        partition_key: &str,
        keys: Vec<String>,
        decide: F,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: FnMut(&mut Txn<'_>) -> Result<T, Error> + Send + 'static,
    {
        self.queue(partition_key, Priority::Last, keys, decide)
            .await
    }

    /// As [`transact`](Self::transact), but ahead of all that waits, and with room kept for it: a
    /// kill must not be held up or turned away by the load that it is meant to stop.
    pub async fn transact_first<T, F>(
        self: &Arc<Self>,
        partition_key: &str,
        keys: Vec<String>,
        decide: F,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: FnMut(&mut Txn<'_>) -> Result<T, Error> + Send + 'static,
    {
        self.queue(partition_key, Priority::First, keys, decide)
            .await
    }

    /// A store that answers reads but takes no writes cannot take a kill either. So once a commit
    /// has failed, an answer that only reads must not vouch for the scope until one succeeds.
    /// With no scope, this asks about the store as a whole.
    pub async fn check_writable(
        self: &Arc<Self>,
        partition_key: Option<&str>,
    ) -> Result<(), Error> {
        let in_doubt = {
            let unwritable = self
                .unwritable
                .lock()
                .unwrap_or_else(PoisonError::into_inner);
            match partition_key {
                _ if unwritable.is_empty() => false,
                Some(partition_key) if unwritable.len() < MAX_UNWRITABLE => {
                    unwritable.contains(partition_key)
                }
                _ => true,
            }
        };
        if !in_doubt {
            return Ok(());
        }
        let partition_key = partition_key.unwrap_or(crate::audit::SYSTEM_CHAIN);
        Box::pin(self.transact(partition_key, Vec::new(), |txn| txn.probe())).await
    }

    async fn queue<T, F>(
        self: &Arc<Self>,
        partition_key: &str,
        place: Priority,
        keys: Vec<String>,
        decide: F,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: FnMut(&mut Txn<'_>) -> Result<T, Error> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        let result = None;
        self.enqueue(
            partition_key,
            Box::new(QueuedTransaction {
                place,
                keys,
                decide,
                span: Span::current(),
                result,
                reply,
            }),
        )?;
        answer
            .await
            .map_err(|_| Error::internal("a queued request was dropped"))?
    }

    /// Runs `decide` as [`Self::transact`] would, and throws its effects away.
    pub async fn dry_run<T>(
        &self,
        partition_key: &str,
        mut keys: Vec<String>,
        decide: impl Fn(&mut Txn<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (mut batch, mut result) = (Batch::new(partition_key, self.clock.now()), None);
        loop {
            let read = self.read(partition_key, keys).await?;
            batch.load(read.names, read.records);
            keys = batch.run(|txn| {
                result = Some(decide(txn));
                false
            });
            if let Some(result) = result.take().filter(|_| keys.is_empty()) {
                return result;
            }
        }
    }

    /// Reads several records at one instant, without queueing.
    pub async fn read(
        &self,
        partition_key: &str,
        mut names: Vec<String>,
    ) -> Result<Snapshot, Error> {
        names.sort_unstable();
        names.dedup();
        self.read_in_order(partition_key, names).await
    }

    async fn read_in_order(
        &self,
        partition_key: &str,
        names: Vec<String>,
    ) -> Result<Snapshot, Error> {
        let records = self
            .store
            .read(Partition::for_key(partition_key), &names)
            .await?;
        Ok(Snapshot { names, records })
    }

    pub async fn get<T: Record>(
        &self,
        partition_key: &str,
        key: &Key<T>,
    ) -> Result<Option<T>, Error> {
        self.read(partition_key, vec![key.name().to_owned()])
            .await?
            .get(key)
    }

    /// Writes a record only if there is none under its key. False when there was.
    pub async fn create<T: Record>(
        &self,
        partition_key: &str,
        key: Key<T>,
        record: T,
        keep_ms: Option<i64>,
    ) -> Result<bool, Error> {
        let mut commit = Commit::new(
            Partition::for_key(partition_key),
            RecordVersion(crypto::random()),
        );
        commit.expected_versions.push((key.name().to_owned(), None));
        commit.writes.push(RecordWrite {
            key: key.into_name(),
            value: Some(record.encode()?),
            ttl_ms: keep_ms.map(|ms| ms.max(1).cast_unsigned()),
        });
        Ok(self.store.commit(commit).await? == CommitOutcome::Committed)
    }

    /// Claims `key` for `record`, and returns the record that holds it: this one, or an earlier one.
    pub async fn get_or_create<T: Record>(
        &self,
        partition_key: &str,
        key: Key<T>,
        record: T,
    ) -> Result<T, Error> {
        self.create(partition_key, key.clone(), record, None)
            .await?;
        let stored = self.get(partition_key, &key).await?;
        stored.ok_or_else(|| Error::internal(format!("the record {:?} has vanished", key.name())))
    }

    pub async fn log(
        &self,
        partition_key: &str,
        log: &str,
        from: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        self.store
            .log(Partition::for_key(partition_key), log, from, limit)
            .await
    }

    /// The first members, not less than `from`, of an index in the scope's partition, or with no
    /// scope in all partitions together.
    pub async fn index(
        &self,
        partition_key: Option<&str>,
        index: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        let only = partition_key.map(Partition::for_key);
        let partitions = Partition::all().filter(|partition| only.is_none_or(|p| p == *partition));
        let pages = partitions.map(|partition| self.store.index(partition, index, from, limit));
        Ok(first_members(try_join_all(pages).await?, limit))
    }

    /// As [`index`](Self::index) over all partitions, but reading one after another. Upkeep uses
    /// this, because 64 reads at once would delay requests.
    pub async fn index_sequentially(
        &self,
        index: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        let mut members = Vec::new();
        for partition in Partition::all() {
            let page = self.store.index(partition, index, from, limit).await?;
            members = first_members([members, page], limit);
            // The embedded store answers without ever yielding.
            tokio::task::yield_now().await;
        }
        Ok(members)
    }

    /// One scope in each partition, for what must be written to all of them.
    pub fn key_of_each_partition() -> impl Iterator<Item = String> {
        Partition::all().filter_map(|partition| {
            let mut names = (0_u32..).map(|n| format!("\npartition {n}"));
            names.find(|name| Partition::for_key(name) == partition)
        })
    }

    fn enqueue(self: &Arc<Self>, partition_key: &str, job: Box<dyn Job>) -> Result<(), Error> {
        let room = MAX_QUEUE * if job.is_urgent() { 2 } else { 1 };
        let mut queues = self.queues();
        match queues.get_mut(partition_key) {
            Some(queue) if queue.len() >= room => {
                return Err(Error::new(
                    ErrorKind::Unavailable,
                    "too many requests are waiting for this principal; try again shortly",
                ));
            }
            Some(queue) if job.is_urgent() => {
                queue.insert(queue.partition_point(|it| it.is_urgent()), job);
            }
            Some(queue) => queue.push_back(job),
            None => {
                queues.insert(partition_key.to_owned(), VecDeque::from([job]));
                tokio::spawn(self.clone().drain(partition_key.to_owned()));
            }
        }
        Ok(())
    }

    async fn drain(self: Arc<Self>, partition_key: String) {
        while let Some(mut jobs) = self.next_batch(&partition_key) {
            jobs.retain(|job| !job.is_abandoned());
            if jobs.is_empty() {
                continue;
            }
            // A panic must not leave the queue without a task for ever.
            let work = AssertUnwindSafe(self.settle(&partition_key, &mut jobs));
            let settled = work.catch_unwind().await;
            let settled = settled.unwrap_or_else(|_| Err(Error::internal("a decision panicked")));
            if let Err(error) = &settled {
                self.turn_away(&partition_key, error);
            }
            for job in jobs {
                job.answer(settled.clone());
            }
        }
    }

    /// After a failure, all that wait behind it would each wait out a timeout of their own. So they
    /// get its `error`. If the store did answer, a kill stays: it may be written where spend is not.
    fn turn_away(&self, partition_key: &str, error: &Error) {
        let mut queues = self.queues();
        let Some(queue) = queues.get_mut(partition_key) else {
            return;
        };
        let (urgent, others): (VecDeque<_>, _) = queue
            .drain(..)
            .partition(|job| job.is_urgent() && !error.store_unreachable);
        *queue = urgent;
        drop(queues);
        for job in others {
            job.answer(Err(error.clone()));
        }
    }

    fn note_commit(&self, partition_key: &str, failed: bool) {
        let mut unwritable = self
            .unwritable
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if !failed {
            unwritable.remove(partition_key);
        } else if unwritable.len() < MAX_UNWRITABLE {
            unwritable.insert(partition_key.to_owned());
        }
    }

    /// If nothing waits, the queue is gone, and its task must end.
    fn next_batch(&self, partition_key: &str) -> Option<Jobs> {
        let mut queues = self.queues();
        let Some(queue) = queues
            .get_mut(partition_key)
            .filter(|queue| !queue.is_empty())
        else {
            queues.remove(partition_key);
            return None;
        };
        Some(queue.drain(..queue.len().min(MAX_BATCH)).collect())
    }

    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Send, F: FnMut(&mut Txn<'_>) -> Result<T, Error> + Send> Job for QueuedTransaction<T, F> {
    fn keys(&self) -> &[String] {
        &self.keys
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn is_urgent(&self) -> bool {
        self.place == Priority::First
    }

    fn run(&mut self, txn: &mut Txn<'_>) -> bool {
        let _entered = self.span.enter();
        self.result.insert((self.decide)(txn)).is_ok()
    }

    fn answer(self: Box<Self>, committed: Result<(), Error>) {
        let never_ran = || Err(Error::internal("a queued request never ran"));
        let Self { reply, result, .. } = *self;
        let _ = reply.send(committed.and_then(|()| result.unwrap_or_else(never_ran)));
    }
}

/// Merges pages of an index from several partitions.
fn first_members(pages: impl IntoIterator<Item = Vec<String>>, limit: usize) -> Vec<String> {
    let mut members: Vec<_> = pages.into_iter().flatten().collect();
    members.sort();
    members.truncate(limit);
    members
}
