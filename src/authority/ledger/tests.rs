use futures_util::future::join_all;

use super::*;
use crate::store::EmbeddedStore;

/// Two ledgers on one store conflict just as two replicas do.
fn replicas() -> (tempfile::TempDir, [Arc<Ledger>; 2]) {
    let directory = tempfile::tempdir().unwrap();
    let store = Arc::new(EmbeddedStore::open(directory.path(), Clock::system()).unwrap());
    (
        directory,
        [(); 2].map(|()| Ledger::new(store.clone(), Clock::system())),
    )
}

fn counter() -> Key<u32> {
    Key::new("counter", "p")
}

/// Names no key in advance, so that loading on demand is covered too.
async fn count(ledger: &Arc<Ledger>, refuse: bool) -> Result<u32, Error> {
    let counted = ledger.transact("p", Vec::new(), move |txn| {
        let next = txn.cloned(&counter())?.unwrap_or(0) + 1;
        txn.put(counter(), next);
        txn.audit(None, &serde_json::json!({"type": "count"}))?;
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
    let (_directory, ledgers) = replicas();
    let requests = (0..600).map(|n| count(&ledgers[n % 2], n % 3 == 0));
    let mut counts: Vec<u32> = join_all(requests).await.into_iter().flatten().collect();
    counts.sort_unstable();
    assert_eq!(counts, (1..=400).collect::<Vec<_>>());
    let entries = ledgers[0]
        .log("p", &chain::entry_log("p"), 1, 1000)
        .await
        .unwrap();
    assert_eq!(entries.len(), 400);
}

#[tokio::test]
async fn an_urgent_request_passes_a_full_queue() {
    let (_directory, [ledger, _]) = replicas();
    let mut waiting: Vec<_> = (0..=MAX_QUEUE)
        .map(|_| Box::pin(count(&ledger, false)))
        .collect();
    let polled = waiting
        .iter_mut()
        .filter_map(|request| request.now_or_never());
    assert_eq!(
        polled
            .map(|refused| refused.unwrap_err().kind)
            .collect::<Vec<_>>(),
        [Kind::Unavailable]
    );
    let seen = ledger.transact_first("p", vec![counter().into_name()], |txn| {
        txn.cloned(&counter())
    });
    assert_eq!(seen.await, Ok(None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shared_read_sees_every_commit_before_it() {
    let (_directory, [ledger, _]) = replicas();
    let rounds = (0..300).map(async |_| {
        let counted = count(&ledger, false).await.unwrap();
        let read = ledger.read_shared("p", vec![counter().into_name()]).await;
        assert!(read.unwrap().get(&counter()).unwrap() >= Some(counted));
    });
    join_all(rounds).await;
}

#[tokio::test]
async fn a_panic_fails_its_batch_and_not_the_next() {
    let (_directory, [ledger, _]) = replicas();
    let panicked = ledger
        .transact::<(), _>("p", Vec::new(), |_| panic!("a fault"))
        .await;
    assert_eq!(panicked.unwrap_err().kind, Kind::Internal);
    assert_eq!(count(&ledger, false).await, Ok(1));
}

#[test]
fn every_partition_has_a_scope() {
    let partitions = Ledger::scope_of_each_partition().map(|scope| Partition::of(&scope));
    assert!(partitions.eq(Partition::all()));
}
