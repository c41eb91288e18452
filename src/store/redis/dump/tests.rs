//! Tests of backup and restore on a real Redis and a Redis Cluster.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use super::*;
use crate::store::{Commit, IndexChange, LogAppend, RecordVersion, RecordWrite};
use crate::test_redis::{Cluster, Redis};

const P: Partition = Partition(40);

fn open(redis: &Redis, folder: &Path) -> RedisStore {
    RedisStore::new(&redis.url(), folder, "kid").unwrap()
}

fn put(partition: Partition, key: &str, value: Option<u64>, ttl_ms: Option<u64>) -> Commit {
    let mut commit = Commit::new(partition, RecordVersion(crate::crypto::random()));
    commit.writes.push(RecordWrite {
        key: key.into(),
        value: value.map(|it| it.to_be_bytes().into()),
        ttl_ms,
    });
    commit
}

async fn get(store: &RedisStore, partition: Partition, key: &str) -> Option<u64> {
    let stored = store
        .read(partition, &[key.into()])
        .await
        .unwrap()
        .pop()??;
    Some(u64::from_be_bytes(stored.value.try_into().unwrap()))
}

async fn dump(store: &RedisStore, sink: DumpSink<'_>) -> Result<(), StoreError> {
    store.dump(&["freeze"], &Clock::system(), sink).await
}

async fn restore(store: &RedisStore, items: &[DumpItem]) {
    let mut items = items.iter().cloned().map(Ok);
    store.restore(&Clock::system(), &mut items).await.unwrap();
}

/// Step `n` claims a key in one partition. It then advances a record, a log and an index in
/// partition `P` from `n - 1` to `n`, in one commit.
async fn step(store: &RedisStore, n: u64) {
    let mut claim = put(
        Partition((n % 64) as u8),
        &format!("claim {n}"),
        Some(n),
        None,
    );
    claim.expected_versions.push((format!("claim {n}"), None));
    store.commit(claim).await.unwrap();
    let mut commit = put(P, "head", Some(n), None);
    for (n, present) in [(n - 1, false), (n, true)] {
        let written = put(P, &format!("only {n}"), present.then_some(n), None);
        commit.writes.extend(written.writes);
        commit.index_changes.push(IndexChange {
            index: "only".into(),
            member: n.to_string(),
            present,
        });
    }
    commit.appends.push(LogAppend {
        log: "log".into(),
        last_position: n - 1,
        last_entry_prefix: Vec::new(),
        entries: vec![n.to_be_bytes().into()],
    });
    store.commit(commit).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_dump_under_writes_is_of_one_instant() {
    let (redis, folder) = (Redis::start(), tempfile::tempdir().unwrap());
    let store = Arc::new(open(&redis, folder.path()));
    for n in 1..=600 {
        step(&store, n).await;
    }
    let state = Arc::new((AtomicU64::new(600), AtomicBool::new(false)));
    let (writer, shared) = (store.clone(), state.clone());
    let writing = tokio::spawn(async move {
        while !shared.1.load(Ordering::SeqCst) {
            step(&writer, shared.0.load(Ordering::SeqCst) + 1).await;
            shared.0.fetch_add(1, Ordering::SeqCst);
        }
    });
    let (mut items, mut waited_for) = (Vec::new(), 0);
    let mut sink = |item: &DumpItem| {
        // Pause at the first item, so that writes happen in the middle of the scan.
        while items.is_empty() && waited_for < 900 {
            std::thread::sleep(Duration::from_millis(10));
            waited_for = state.0.load(Ordering::SeqCst);
        }
        items.push(item.clone());
        Ok(())
    };
    dump(&store, &mut sink).await.unwrap();
    state.1.store(true, Ordering::SeqCst);
    writing.await.unwrap();
    assert_eq!(redis.command(&["KEYS", "*journal"]), "array([])");

    restore(&store, &items).await;
    let stale = store.read(P, &[]).await.unwrap_err();
    assert!(stale.to_string().contains("does not hold"), "{stale}");
    let copy = open(&redis, folder.path());
    let head = get(&copy, P, "head").await.unwrap();
    assert!(head >= waited_for);
    assert_eq!(
        copy.read_index(P, "only", "", 9).await,
        Ok(vec![head.to_string()])
    );
    let entries = (1..=head).map(|n| (n, n.to_be_bytes().to_vec())).collect();
    assert!(copy.read_log(P, "log", 1, usize::MAX >> 1).await == Ok(entries));
    for n in 1..=head {
        let claim = format!("claim {n}");
        assert_eq!(get(&copy, Partition((n % 64) as u8), &claim).await, Some(n));
        let only = get(&copy, P, &format!("only {n}")).await;
        assert_eq!(only.is_some(), n == head);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn lifetimes_run_on_in_the_file() {
    let (redis, folder) = (Redis::start(), tempfile::tempdir().unwrap());
    let (store, mut items) = (open(&redis, folder.path()), Vec::new());
    for (key, hours) in [("short", Some(1)), ("long", Some(3)), ("for ever", None)] {
        let commit = put(P, key, Some(1), hours.map(|it| it * 3_600_000));
        store.commit(commit).await.unwrap();
    }
    let mut sink = |item: &DumpItem| {
        items.push(Ok(item.clone()));
        Ok(())
    };
    dump(&store, &mut sink).await.unwrap();
    let later = Clock::manual(Clock::system().now().plus_ms(2 * 3_600_000));
    store.restore(&later, &mut items.into_iter()).await.unwrap();
    let seconds = |name| -> i64 {
        let reply = redis.command(&["TTL", &redis_key(P, KeyKind::Record, name)]);
        reply
            .trim_start_matches("int(")
            .trim_end_matches(')')
            .parse()
            .unwrap()
    };
    assert_eq!((seconds("short"), seconds("for ever")), (-2, -1));
    assert!((3_000..=3_600).contains(&seconds("long")));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dump_fails_when_redis_is_emptied_under_it_and_works_when_it_is_full() {
    let (redis, folder) = (Redis::start(), tempfile::tempdir().unwrap());
    let store = open(&redis, folder.path());
    step(&store, 1).await;
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    dump(&store, &mut |_| Ok(())).await.unwrap();
    let mut sink = |_: &DumpItem| {
        redis.command(&["FLUSHALL"]);
        Ok(())
    };
    assert!(dump(&store, &mut sink).await.is_err());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_interrupted_load_serves_nobody_until_it_is_repeated() {
    let (redis, folder) = (Redis::start(), tempfile::tempdir().unwrap());
    let running = open(&redis, folder.path());
    step(&running, 1).await;
    redis.command(&["SET", "another's", "key"]);
    assert_eq!(running.holds_data().await, Ok(true));
    let failure = StoreError::Unusable("cut".into());
    let mut items = [Err(failure.clone())].into_iter();
    assert_eq!(
        running.restore(&Clock::system(), &mut items).await,
        Err(failure)
    );

    let elsewhere = tempfile::tempdir().unwrap();
    let [restarted, new] = [&folder, &elsewhere].map(|it| open(&redis, it.path()));
    for store in [&running, &restarted, &new] {
        assert_eq!(store.read(P, &[]).await, Err(StoreError::half_restored()));
    }
    assert_eq!(new.reset().await, Err(StoreError::half_restored()));
    assert_eq!(new.holds_data().await, Ok(false));
    restore(&new, &[]).await;
    assert_eq!(get(&new, P, "head").await, None);
    assert_eq!(redis.command(&["EXISTS", "another's"]), "int(1)");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dump_fails_while_a_slot_moves_and_is_whole_after_it() {
    let (cluster, folder) = (Cluster::start(), tempfile::tempdir().unwrap());
    let store = open(&cluster.nodes[0], folder.path());
    for n in 1..=64 {
        step(&store, n).await;
    }
    let mut moved = false;
    let mut sink = |_: &DumpItem| {
        if !std::mem::replace(&mut moved, true) {
            cluster.move_partition(P.0, 100, |_| {});
        }
        Ok(())
    };
    let refusal = dump(&store, &mut sink).await.unwrap_err().to_string();
    assert!(refusal.contains("moving a slot"), "{refusal}");

    // The journal stream migrated with the slot. Delete it instead of waiting for it to expire.
    cluster.nodes[cluster.owner(P.0)].command(&["DEL", &journal_key(P)]);
    let mut items = 0;
    let mut count = |_: &DumpItem| {
        items += 1;
        Ok(())
    };
    dump(&store, &mut count).await.unwrap();
    assert_eq!(items, 64 + 64 + 3);
}
