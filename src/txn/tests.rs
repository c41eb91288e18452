//! Tests of batching, retry, priority and shared reads, on the embedded store.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::chain::entry_log;
use super::record::Key;
use super::{MAX_QUEUE, Transactions};
use crate::clock::Clock;
use crate::error::{Error, ErrorKind};
use crate::store::{
    Commit, CommitOutcome, EmbeddedStore, Partition, Store, StoreError, StoreFuture, StoredRecord,
};

/// Two `Transactions` on one store, which conflict just as two replicas do.
fn two_replicas() -> (tempfile::TempDir, [Arc<Transactions>; 2]) {
    let directory = tempfile::tempdir().unwrap();
    let store = Arc::new(EmbeddedStore::open(directory.path(), Clock::system()).unwrap());
    (
        directory,
        [(); 2].map(|()| Transactions::new(store.clone(), Clock::system())),
    )
}

fn counter() -> Key<u32> {
    Key::new("counter", "p")
}

/// Increments the counter and audits that. It declares no keys, so that loading on demand is tested
/// too.
async fn increment(transactions: &Arc<Transactions>, refuse: bool) -> Result<u32, Error> {
    let counted = transactions.transact("p", Vec::new(), move |txn| {
        let next = txn.get_cloned(&counter())?.unwrap_or(0) + 1;
        txn.put(counter(), next);
        txn.audit(
            None,
            &crate::audit::AuditEntryType::Token.with(serde_json::json!({})),
        )?;
        if refuse {
            Err(Error::invalid("no"))
        } else {
            Ok(next)
        }
    });
    counted.await
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_count_as_one_and_a_refusal_leaves_no_trace() {
    let (_directory, replicas) = two_replicas();
    let requests = (0..600).map(|n| increment(&replicas[n % 2], n % 3 == 0));
    let mut counts: Vec<u32> = join_all(requests).await.into_iter().flatten().collect();
    counts.sort_unstable();
    assert_eq!(counts, (1..=400).collect::<Vec<_>>());
    let entries = replicas[0]
        .read_log("p", &entry_log("p"), 1, 1000)
        .await
        .unwrap();
    assert_eq!(entries.len(), 400);
}

/// A store with slow commits. Of every five, one fails and one reports a conflict.
struct UnreliableStore {
    store: EmbeddedStore,
    commits_started: AtomicUsize,
}

impl Store for UnreliableStore {
    fn read<'a>(
        &'a self,
        at: Partition,
        keys: &'a [String],
    ) -> StoreFuture<'a, Vec<Option<StoredRecord>>> {
        self.store.read(at, keys)
    }

    fn commit(&self, commit: Commit) -> StoreFuture<'_, CommitOutcome> {
        Box::pin(async move {
            let number = self.commits_started.fetch_add(1, SeqCst);
            tokio::time::sleep(Duration::from_millis(10)).await;
            match number % 5 {
                1 => Ok(CommitOutcome::Conflict),
                4 => Err(StoreError::Unreplicated("a fault".into())),
                _ => self.store.commit(commit).await,
            }
        })
    }

    fn read_log<'a>(
        &'a self,
        at: Partition,
        log: &'a str,
        from: u64,
        limit: usize,
    ) -> StoreFuture<'a, Vec<(u64, Vec<u8>)>> {
        self.store.read_log(at, log, from, limit)
    }

    fn read_index<'a>(
        &'a self,
        at: Partition,
        index: &'a str,
        from: &'a str,
        limit: usize,
    ) -> StoreFuture<'a, Vec<String>> {
        self.store.read_index(at, index, from, limit)
    }
}

fn unreliable(
    commits_so_far: usize,
) -> (tempfile::TempDir, Arc<UnreliableStore>, Arc<Transactions>) {
    let directory = tempfile::tempdir().unwrap();
    let store = Arc::new(UnreliableStore {
        store: EmbeddedStore::open(directory.path(), Clock::system()).unwrap(),
        commits_started: commits_so_far.into(),
    });
    (
        directory,
        store.clone(),
        Transactions::new(store, Clock::system()),
    )
}

#[tokio::test]
async fn urgent_requests_keep_their_order_and_outlast_the_failure_of_others() {
    for others in [1, 10] {
        let (_directory, store, transactions) = unreliable(4);
        let urgent = (0..3).map(|_| {
            transactions.transact_urgent("p", Vec::new(), |txn| {
                let next = txn.get_cloned(&counter())?.unwrap_or(0) + 1;
                txn.put(counter(), next);
                Ok(next)
            })
        });
        let (failed, urgent) = tokio::join!(
            join_all((0..others).map(|_| increment(&transactions, false))),
            async {
                while store.commits_started.load(SeqCst) == 4 {
                    tokio::task::yield_now().await;
                }
                join_all(urgent).await
            }
        );
        assert!(failed.iter().all(Result::is_err));
        assert_eq!(urgent, [Ok(1), Ok(2), Ok(3)]);
    }
}

#[tokio::test]
async fn a_failed_commit_leaves_no_effect() {
    let (_directory, _, transactions) = unreliable(0);
    let callers = (0..40).map(async |caller| {
        let mut results = Vec::new();
        for round in 0..15 {
            results.push(increment(&transactions, false).await);
            tokio::time::sleep(Duration::from_millis((caller * round) % 17)).await;
        }
        results
    });
    let results = join_all(callers).await.concat();
    let mut counts: Vec<u32> = results.iter().flatten().copied().collect();
    counts.sort_unstable();
    let stored = transactions.get("p", &counter()).await.unwrap().unwrap();
    assert_eq!(counts, (1..=stored).collect::<Vec<_>>());
    let entries = transactions.read_log("p", &entry_log("p"), 1, 1000).await;
    assert_eq!(entries.unwrap().len(), counts.len());
    let mut refusals = results.iter().filter_map(|result| result.as_ref().err());
    assert!(counts.len() < 600 && refusals.all(|error| error.kind == ErrorKind::Unavailable));
}

#[tokio::test]
async fn an_urgent_request_passes_a_full_queue() {
    let (_directory, [transactions, _]) = two_replicas();
    let mut waiting: Vec<_> = (0..=MAX_QUEUE)
        .map(|_| Box::pin(increment(&transactions, false)))
        .collect();
    let polled = waiting
        .iter_mut()
        .filter_map(|request| request.now_or_never());
    assert_eq!(
        polled
            .map(|refused| refused.unwrap_err().kind)
            .collect::<Vec<_>>(),
        [ErrorKind::Unavailable]
    );
    let seen = transactions.transact_urgent("p", vec![counter().into_name()], |txn| {
        txn.get_cloned(&counter())
    });
    assert_eq!(seen.await, Ok(None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shared_read_sees_every_commit_before_it() {
    let (_directory, [transactions, _]) = two_replicas();
    let rounds = (0..300).map(async |_| {
        let counted = increment(&transactions, false).await.unwrap();
        let read = transactions
            .read_shared("p", vec![counter().into_name()])
            .await;
        assert!(read.unwrap().get(&counter()).unwrap() >= Some(counted));
    });
    join_all(rounds).await;
}

#[tokio::test]
async fn a_panic_fails_its_batch_and_not_the_next() {
    let (_directory, [transactions, _]) = two_replicas();
    let panicked = transactions
        .transact::<(), _>("p", Vec::new(), |_| panic!("a fault"))
        .await;
    assert_eq!(panicked.unwrap_err().kind, ErrorKind::Internal);
    assert_eq!(increment(&transactions, false).await, Ok(1));
}

#[tokio::test]
async fn sequential_and_concurrent_index_reads_agree() {
    let (_directory, [transactions, _]) = two_replicas();
    for n in 0..100 {
        let partition_key = format!("p{n}");
        let indexed = transactions.transact(&partition_key, Vec::new(), move |txn| {
            txn.set_index_member("i", &format!("{n:02}"), true);
            Ok(())
        });
        indexed.await.unwrap();
    }
    let wanted = ["41", "42", "43"];
    assert_eq!(
        transactions.read_index(None, "i", "41", 3).await.unwrap(),
        wanted
    );
    assert_eq!(
        transactions
            .read_index_sequentially("i", "41", 3)
            .await
            .unwrap(),
        wanted
    );
}

#[test]
fn every_partition_has_a_partition_key() {
    let partitions = Transactions::key_of_each_partition()
        .map(|partition_key| Partition::for_key(&partition_key));
    assert!(partitions.eq(Partition::all()));
}
