//! Typed reads and transactions on the store.
//!
//! # How a transaction works
//!
//! 1. A service calls [`Transactions::transact`] with a *partition key* (usually a principal id),
//!    the record keys that it expects to read, and a closure. The partition key selects the store
//!    partition and an in-process queue.
//! 2. One task drains each queue. It takes the waiting transactions as a batch, and loads their
//!    records with one read.
//! 3. Each closure runs in turn against a [`Txn`], and sees the writes of those before it. Its own
//!    writes are buffered, and dropped if it returns `Err`. If it reads a record that was not
//!    loaded, the record is loaded and the closure runs again.
//! 4. The batch's records, audit entries and index changes are committed atomically, provided that
//!    no record it read has changed. If another replica changed one, the whole batch runs again
//!    from a fresh read.
//! 5. Each caller gets its closure's result only after the commit.
//!
//! A closure can therefore run several times, and must have no side effects outside its `Txn`.
//! Batching lets a single principal carry the full load, and the queue means that its transactions
//! conflict only between replicas.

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
use outbox::EventSubscription;
use record::AnyRecord;
pub use record::{Key, Record, Snapshot};
use retry::{TransactionJob, TransactionJobs};
use shared_reads::PendingReads;

/// The most transactions in one commit, and the most readers in one shared read.
const MAX_BATCH: usize = 128;
/// The most transactions that may wait for one partition key. Urgent ones may double that.
const MAX_QUEUE: usize = 8_192;
/// The most partition keys tracked as unwritable. At this limit, all keys are treated as such.
const MAX_UNWRITABLE: usize = 100_000;

type Queues = HashMap<String, VecDeque<Box<dyn TransactionJob>>>;

/// The services' access to the store: transactions, and reads outside a transaction.
pub struct Transactions {
    store: CountedStore,
    clock: Clock,
    /// A random id for this process.
    replica: u64,
    /// A partition key has an entry exactly while a task is draining its queue.
    queues: Mutex<Queues>,
    readers: PendingReads,
    /// The partition keys for which a commit has failed, with no successful log append since.
    unwritable: Mutex<HashSet<String>>,
    subscriptions: OnceLock<Arc<[EventSubscription]>>,
}

#[derive(Clone, Copy, PartialEq)]
enum QueuePriority {
    Normal,
    Urgent,
}

struct QueuedTransaction<T, F> {
    priority: QueuePriority,
    keys: Vec<String>,
    decide: F,
    /// The request's tracing span. `decide` runs in the queue's task, which would not have it.
    span: Span,
    /// The result of the latest run of `decide`.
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

    /// The metric that counts failed store reads and commits.
    pub fn store_failures(&self) -> Counter {
        self.store.failures.clone()
    }

    /// Runs `decide` on the records of `partition_key`, and returns its result once its effects are
    /// durable.
    ///
    /// `decide` may run several times, so it must have no side effects outside its [`Txn`]. An
    /// `Err` discards its writes, so return a refusal that must be recorded as an `Ok`. Each key
    /// listed in `keys` is loaded in advance, which saves a round trip.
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
        self.submit(partition_key, QueuePriority::Normal, keys, decide)
            .await
    }

    /// Like [`transact`](Self::transact), but goes ahead of all normal transactions in the queue
    /// and has reserved capacity. A kill must not be delayed or refused because of the load that it
    /// is meant to stop.
    pub async fn transact_urgent<T, F>(
        self: &Arc<Self>,
        partition_key: &str,
        keys: Vec<String>,
        decide: F,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: FnMut(&mut Txn<'_>) -> Result<T, Error> + Send + 'static,
    {
        self.submit(partition_key, QueuePriority::Urgent, keys, decide)
            .await
    }

    /// Fails if a commit for `partition_key` has failed and the store still refuses writes. With
    /// `None`, a failed commit for any key triggers the check.
    ///
    /// A store that serves reads but refuses writes cannot record a kill. So after a failed commit,
    /// a read-only request must not report an agent as running until a write succeeds.
    pub async fn check_writable(
        self: &Arc<Self>,
        partition_key: Option<&str>,
    ) -> Result<(), Error> {
        let needs_probe = {
            let unwritable = self.unwritable();
            match partition_key {
                _ if unwritable.is_empty() => false,
                Some(partition_key) if unwritable.len() < MAX_UNWRITABLE => {
                    unwritable.contains(partition_key)
                }
                _ => true,
            }
        };
        if !needs_probe {
            return Ok(());
        }
        let partition_key = partition_key.unwrap_or(crate::audit::SYSTEM_CHAIN);
        Box::pin(self.transact(partition_key, Vec::new(), |txn| txn.probe_write())).await
    }

    /// Runs `decide` as [`Self::transact`] would, but without queueing, and discards its effects.
    pub async fn dry_run<T>(
        &self,
        partition_key: &str,
        mut keys: Vec<String>,
        decide: impl Fn(&mut Txn<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (mut batch, mut result) = (Batch::new(partition_key, self.clock.now()), None);
        loop {
            let snapshot = self.read(partition_key, keys).await?;
            batch.load(snapshot.names, snapshot.records);
            keys = batch.run(|txn| {
                result = Some(decide(txn));
                false
            });
            if let Some(result) = result.take().filter(|_| keys.is_empty()) {
                return result;
            }
        }
    }

    /// Reads several records from one consistent snapshot, without queueing.
    pub async fn read(
        &self,
        partition_key: &str,
        mut names: Vec<String>,
    ) -> Result<Snapshot, Error> {
        names.sort_unstable();
        names.dedup();
        self.read_sorted(partition_key, names).await
    }

    /// Reads one record, without queueing.
    pub async fn get<T: Record>(
        &self,
        partition_key: &str,
        key: &Key<T>,
    ) -> Result<Option<T>, Error> {
        self.read(partition_key, vec![key.name().to_owned()])
            .await?
            .get(key)
    }

    /// Writes a record only if its key is absent, and returns whether it did.
    pub async fn create<T: Record>(
        &self,
        partition_key: &str,
        key: Key<T>,
        record: T,
        ttl_ms: Option<i64>,
    ) -> Result<bool, Error> {
        let mut commit = Commit::new(
            Partition::for_key(partition_key),
            RecordVersion(crypto::random()),
        );
        commit.expected_versions.push((key.name().to_owned(), None));
        commit.writes.push(RecordWrite {
            key: key.into_name(),
            value: Some(record.encode()?),
            ttl_ms: ttl_ms.map(|ms| ms.max(1).cast_unsigned()),
        });
        Ok(self.store.commit(commit).await? == CommitOutcome::Committed)
    }

    /// Writes `record` if `key` is absent, and returns the stored record: this one or an earlier
    /// one.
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

    /// Reads up to `limit` log entries with their positions, starting at position `from`.
    pub async fn read_log(
        &self,
        partition_key: &str,
        log: &str,
        from: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        self.store
            .read_log(Partition::for_key(partition_key), log, from, limit)
            .await
    }

    /// Reads up to `limit` index members in order, starting at `from` (inclusive). With no
    /// `partition_key`, merges the index of all partitions.
    pub async fn read_index(
        &self,
        partition_key: Option<&str>,
        index: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        let only = partition_key.map(Partition::for_key);
        let partitions = Partition::all().filter(|partition| only.is_none_or(|p| p == *partition));
        let pages =
            partitions.map(|partition| self.store.read_index(partition, index, from, limit));
        Ok(first_members(try_join_all(pages).await?, limit))
    }

    /// Like [`read_index`](Self::read_index) over all partitions, but reads one partition at a
    /// time. Background upkeep uses this, because 64 concurrent reads would delay requests.
    pub async fn read_index_sequentially(
        &self,
        index: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        let mut members = Vec::new();
        for partition in Partition::all() {
            let page = self.store.read_index(partition, index, from, limit).await?;
            members = first_members([members, page], limit);
            // The embedded store's reads never yield, so let other tasks run.
            tokio::task::yield_now().await;
        }
        Ok(members)
    }

    /// One partition key for each partition, for records that must be written to all of them.
    pub fn key_of_each_partition() -> impl Iterator<Item = String> {
        Partition::all().filter_map(|partition| {
            let mut names = (0_u32..).map(|n| format!("\npartition {n}"));
            names.find(|name| Partition::for_key(name) == partition)
        })
    }

    async fn submit<T, F>(
        self: &Arc<Self>,
        partition_key: &str,
        priority: QueuePriority,
        keys: Vec<String>,
        decide: F,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: FnMut(&mut Txn<'_>) -> Result<T, Error> + Send + 'static,
    {
        let (reply, receiver) = oneshot::channel();
        let result = None;
        self.enqueue(
            partition_key,
            Box::new(QueuedTransaction {
                priority,
                keys,
                decide,
                span: Span::current(),
                result,
                reply,
            }),
        )?;
        receiver
            .await
            .map_err(|_| Error::internal("a queued request was dropped"))?
    }

    /// `names` must be sorted, because [`Snapshot::get`] uses binary search.
    async fn read_sorted(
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

    /// Adds `job` to its queue, and starts a task to drain the queue if it has none.
    fn enqueue(
        self: &Arc<Self>,
        partition_key: &str,
        job: Box<dyn TransactionJob>,
    ) -> Result<(), Error> {
        let capacity = MAX_QUEUE * if job.is_urgent() { 2 } else { 1 };
        let mut queues = self.queues();
        match queues.get_mut(partition_key) {
            Some(queue) if queue.len() >= capacity => {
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
                tokio::spawn(self.clone().drain_queue(partition_key.to_owned()));
            }
        }
        Ok(())
    }

    async fn drain_queue(self: Arc<Self>, partition_key: String) {
        while let Some(mut jobs) = self.next_batch(&partition_key) {
            jobs.retain(|job| !job.is_abandoned());
            if jobs.is_empty() {
                continue;
            }
            // Catch panics, or the queue would be left with no task to drain it.
            let work = AssertUnwindSafe(self.commit_with_retry(&partition_key, &mut jobs));
            let committed = work.catch_unwind().await;
            let committed =
                committed.unwrap_or_else(|_| Err(Error::internal("a decision panicked")));
            if let Err(error) = &committed {
                self.fail_queued_jobs(&partition_key, error);
            }
            for job in jobs {
                job.complete(committed.clone());
            }
        }
    }

    /// Fails the queued jobs with the `error` of a failed batch, so that they do not each wait for
    /// their own timeout. If the store was reachable, urgent jobs stay queued, because it may
    /// accept a kill although it refused the batch.
    fn fail_queued_jobs(&self, partition_key: &str, error: &Error) {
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
            job.complete(Err(error.clone()));
        }
    }

    fn record_commit_result(&self, partition_key: &str, failed: bool) {
        let mut unwritable = self.unwritable();
        if !failed {
            unwritable.remove(partition_key);
        } else if unwritable.len() < MAX_UNWRITABLE {
            unwritable.insert(partition_key.to_owned());
        }
    }

    /// Takes the next batch. If the queue is empty, removes it and returns `None`, and the draining
    /// task must then end.
    fn next_batch(&self, partition_key: &str) -> Option<TransactionJobs> {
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

    fn unwritable(&self) -> MutexGuard<'_, HashSet<String>> {
        self.unwritable
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Send, F: FnMut(&mut Txn<'_>) -> Result<T, Error> + Send> TransactionJob
    for QueuedTransaction<T, F>
{
    fn keys(&self) -> &[String] {
        &self.keys
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn is_urgent(&self) -> bool {
        self.priority == QueuePriority::Urgent
    }

    fn run(&mut self, txn: &mut Txn<'_>) -> bool {
        let _entered = self.span.enter();
        self.result.insert((self.decide)(txn)).is_ok()
    }

    fn complete(self: Box<Self>, committed: Result<(), Error>) {
        let never_ran = || Err(Error::internal("a queued request never ran"));
        let Self { reply, result, .. } = *self;
        let _ = reply.send(committed.and_then(|()| result.unwrap_or_else(never_ran)));
    }
}

/// Merges index pages from several partitions, and keeps the first `limit` members.
fn first_members(pages: impl IntoIterator<Item = Vec<String>>, limit: usize) -> Vec<String> {
    let mut members: Vec<_> = pages.into_iter().flatten().collect();
    members.sort();
    members.truncate(limit);
    members
}
