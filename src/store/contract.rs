//! Contract tests for [`Store`]. Each runs on the embedded store, a real Redis and a Redis Cluster.

mod topologies;

use std::time::Duration;

use futures_util::future::join_all;

use super::*;
use crate::clock::Clock;
use crate::test_redis::{Cluster, Redis};

const P: Partition = Partition(7);

macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {
        mod on_embedded {
            use super::*;
            $(#[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                let directory = tempfile::tempdir().unwrap();
                super::$test(&EmbeddedStore::open(directory.path(), Clock::system()).unwrap()).await;
            })*
        }
        mod on_redis {
            use super::*;
            $(#[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs redis-server"]
            async fn $test() {
                let (redis, directory) = (Redis::start(), tempfile::tempdir().unwrap());
                super::$test(&RedisStore::new(&redis.url(), directory.path(), "kid").unwrap()).await;
            })*
        }
        /// The tests share one cluster, because a cluster takes seconds to form.
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "needs redis-server"]
        async fn on_a_cluster() {
            let cluster = Cluster::start();
            let elsewhere = &cluster.nodes[(cluster.owner(P.0) + 1) % 3];
            $(
                for node in &cluster.nodes {
                    node.command(&["FLUSHALL"]);
                }
                let directory = tempfile::tempdir().unwrap();
                $test(&RedisStore::new(&elsewhere.url(), directory.path(), "kid").unwrap()).await;
            )*
        }
    };
}

on_every_store!(
    values_are_opaque_bytes,
    a_conflict_writes_nothing,
    one_of_many_claims_a_single_use_key,
    records_expire_and_can_be_deleted,
    logs_keep_order_and_refuse_a_wrong_tail,
    a_trimmed_log_goes_on,
    indexes_page_in_byte_order,
);

fn commit() -> Commit {
    Commit::new(P, RecordVersion(crate::crypto::random()))
}

fn put(key: &str, value: &[u8]) -> Commit {
    let mut commit = commit();
    commit.writes.push(RecordWrite {
        key: key.into(),
        value: Some(value.into()),
        ttl_ms: None,
    });
    commit
}

fn append(last_position: u64, last: &str, entries: &[&str]) -> LogAppend {
    LogAppend {
        log: "log".into(),
        last_position,
        last_entry_prefix: last.into(),
        entries: entries
            .iter()
            .map(|entry| entry.as_bytes().into())
            .collect(),
    }
}

fn index_change(member: &str, present: bool) -> IndexChange {
    IndexChange {
        index: "index".into(),
        member: member.into(),
        present,
    }
}

async fn get(store: &dyn Store, key: &str) -> Option<StoredRecord> {
    store.read(P, &[key.into()]).await.unwrap().remove(0)
}

async fn values_are_opaque_bytes(store: &dyn Store) {
    for value in [&b"9007199254740993"[..], &[0, 255, 13, 10], &[]] {
        let commit = put("k{x}\u{e9} *", value);
        let version = commit.version;
        assert_eq!(store.commit(commit).await, Ok(CommitOutcome::Committed));
        let value = value.to_vec();
        assert_eq!(
            get(store, "k{x}\u{e9} *").await,
            Some(StoredRecord { version, value })
        );
    }
    let elsewhere = store.read(Partition(8), &["k{x}\u{e9} *".into()]).await;
    assert_eq!(elsewhere, Ok(vec![None]));
}

async fn a_conflict_writes_nothing(store: &dyn Store) {
    store.commit(put("switch", b"on")).await.unwrap();
    let seen = get(store, "switch").await.unwrap().version;
    store.commit(put("switch", b"off")).await.unwrap();

    let mut late = put("spend", b"10");
    late.expected_versions.push(("switch".into(), Some(seen)));
    late.appends.push(append(0, "", &["spent"]));
    late.index_changes.push(index_change("m", true));
    assert_eq!(
        store.commit(late.clone()).await,
        Ok(CommitOutcome::Conflict)
    );
    assert_eq!(get(store, "spend").await, None);
    assert_eq!(store.read_log(P, "log", 1, 10).await, Ok(vec![]));
    assert_eq!(store.read_index(P, "index", "", 10).await, Ok(vec![]));

    late.expected_versions[0].1 = Some(get(store, "switch").await.unwrap().version);
    assert_eq!(store.commit(late).await, Ok(CommitOutcome::Committed));
    assert_eq!(get(store, "spend").await.unwrap().value, b"10");
}

async fn one_of_many_claims_a_single_use_key(store: &dyn Store) {
    let claims = (0..50).map(|_| {
        let mut claim = put("nonce", b"");
        claim.expected_versions.push(("nonce".into(), None));
        store.commit(claim)
    });
    let outcomes = join_all(claims).await;
    let count = |wanted| {
        outcomes
            .iter()
            .filter(|outcome| **outcome == Ok(wanted))
            .count()
    };
    assert_eq!(
        (
            count(CommitOutcome::Committed),
            count(CommitOutcome::Conflict)
        ),
        (1, 49)
    );
}

async fn records_expire_and_can_be_deleted(store: &dyn Store) {
    for (key, ttl_ms) in [("brief", 0), ("long", u64::MAX)] {
        let mut commit = put(key, b"v");
        commit.writes[0].ttl_ms = Some(ttl_ms);
        store.commit(commit).await.unwrap();
    }
    tokio::time::sleep(Duration::from_millis(20)).await;
    assert_eq!(get(store, "brief").await, None);
    assert!(get(store, "long").await.is_some());

    let mut delete = put("long", b"");
    delete.writes[0].value = None;
    delete.expected_versions.push(("brief".into(), None));
    assert_eq!(store.commit(delete).await, Ok(CommitOutcome::Committed));
    assert_eq!(get(store, "long").await, None);
}

async fn logs_keep_order_and_refuse_a_wrong_tail(store: &dyn Store) {
    let add = |append| {
        let mut commit = commit();
        commit.appends.push(append);
        store.commit(commit)
    };
    // Identical entries appended in the same clock tick are both kept.
    add(append(0, "", &["same", "same"])).await.unwrap();
    add(append(2, "sa", &["third"])).await.unwrap();
    for wrong in [
        append(2, "sa", &["x"]),
        append(4, "", &["x"]),
        append(3, "other", &["x"]),
    ] {
        assert!(matches!(add(wrong).await, Err(StoreError::Unusable(_))));
    }
    let page = vec![(2, b"same".to_vec()), (3, b"third".to_vec())];
    assert_eq!(store.read_log(P, "log", 2, 10).await, Ok(page));
    assert_eq!(
        store.read_log(P, "log", 1, 1).await,
        Ok(vec![(1, b"same".to_vec())])
    );
}

async fn a_trimmed_log_goes_on(store: &dyn Store) {
    let [mut first, mut trim, mut next] = [(); 3].map(|()| commit());
    first.appends.push(append(0, "", &["a", "b", "c"]));
    trim.trims = vec![("log".into(), 3), ("none".into(), 0)];
    next.appends.push(append(3, "c", &["d"]));
    for commit in [first, trim, next] {
        assert_eq!(store.commit(commit).await, Ok(CommitOutcome::Committed));
    }
    let kept = vec![(3, b"c".to_vec()), (4, b"d".to_vec())];
    assert_eq!(store.read_log(P, "log", 1, 10).await, Ok(kept));
}

async fn indexes_page_in_byte_order(store: &dyn Store) {
    let mut change = commit();
    change.index_changes = ["b", "\u{e9}", "a", "B", "c", "a"]
        .map(|m| index_change(m, true))
        .into();
    change.index_changes.push(index_change("c", false));
    store.commit(change).await.unwrap();
    assert_eq!(
        store.read_index(P, "index", "", 2).await.unwrap(),
        ["B", "a"]
    );
    assert_eq!(
        store.read_index(P, "index", "a\0", 9).await.unwrap(),
        ["b", "\u{e9}"]
    );
}

/// Failure modes that are specific to Redis.
mod redis_faults {
    use super::*;

    async fn store_with_data() -> (Redis, tempfile::TempDir, RedisStore) {
        let (redis, directory) = (Redis::start(), tempfile::tempdir().unwrap());
        let store = RedisStore::new(&redis.url(), directory.path(), "kid").unwrap();
        store.commit(put("k", b"1")).await.unwrap();
        (redis, directory, store)
    }

    async fn read_error(store: &RedisStore) -> String {
        store.read(P, &[]).await.unwrap_err().to_string()
    }

    #[tokio::test]
    #[ignore = "needs redis-server"]
    async fn a_commit_sent_twice_lands_once() {
        let (_redis, _directory, store) = store_with_data().await;
        let mut commit = put("spend", b"10");
        commit.expected_versions.push(("spend".into(), None));
        commit.appends.push(append(0, "", &["spent"]));
        for _ in 0..2 {
            assert_eq!(
                store.commit(commit.clone()).await,
                Ok(CommitOutcome::Committed)
            );
        }
        assert_eq!(store.read_log(P, "log", 1, 10).await.unwrap().len(), 1);
    }

    #[tokio::test]
    #[ignore = "needs redis-server"]
    async fn noscript_and_a_restart_fail_no_request() {
        let (mut redis, _directory, store) = store_with_data().await;
        redis.command(&["SCRIPT", "FLUSH"]);
        assert_eq!(
            store.commit(put("k", b"2")).await,
            Ok(CommitOutcome::Committed)
        );
        redis.crash();
        redis.restart();
        assert_eq!(get(&store, "k").await.unwrap().value, b"2");
        assert_eq!(
            store.commit(put("k", b"3")).await,
            Ok(CommitOutcome::Committed)
        );
    }

    #[tokio::test]
    #[ignore = "needs redis-server"]
    async fn a_demoted_primary_is_dropped_and_dialled_again() {
        let (redis, _directory, store) = store_with_data().await;
        // Replicating from itself never completes the handshake, so the server keeps its data.
        redis.command(&["REPLICAOF", "127.0.0.1", &redis.port().to_string()]);
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(
            read_error(&store).await.contains("read-only replica"),
            "though no write told us"
        );
        redis.command(&["REPLICAOF", "NO", "ONE"]);
        get(&store, "k").await;
        redis.command(&["REPLICAOF", "127.0.0.1", &redis.port().to_string()]);
        assert!(
            store
                .commit(put("k", b"2"))
                .await
                .unwrap_err()
                .to_string()
                .contains("read-only replica")
        );
        redis.command(&["REPLICAOF", "NO", "ONE"]);
        assert_eq!(
            store.commit(put("k", b"2")).await,
            Ok(CommitOutcome::Committed)
        );
    }

    #[tokio::test]
    #[ignore = "needs redis-server"]
    async fn an_emptied_redis_is_refused_until_it_is_reset() {
        let (redis, directory, store) = store_with_data().await;
        redis.command(&["FLUSHALL"]);
        assert!(read_error(&store).await.contains("attp store reset"));
        assert!(store.commit(put("k", b"2")).await.is_err());
        assert!(store.read_index(P, "index", "", 1).await.is_err());

        // A new attp replica cannot detect the loss, and creates a new data set. The old attp
        // replica must still refuse it.
        let elsewhere = tempfile::tempdir().unwrap();
        get(
            &RedisStore::new(&redis.url(), elsewhere.path(), "kid").unwrap(),
            "k",
        )
        .await;
        assert!(read_error(&store).await.contains("attp store reset"));
        let restarted = RedisStore::new(&redis.url(), directory.path(), "kid").unwrap();
        assert!(read_error(&restarted).await.contains("attp store reset"));

        restarted.reset().await.unwrap();
        assert_eq!(get(&restarted, "k").await, None);
    }

    #[tokio::test]
    #[ignore = "needs redis-server"]
    async fn another_key_a_later_format_and_eviction_are_refused() {
        let (redis, directory, _store) = store_with_data().await;
        let other_key = RedisStore::new(&redis.url(), directory.path(), "other").unwrap();
        assert!(read_error(&other_key).await.contains("signing_key_file"));
        let fresh = || RedisStore::new(&redis.url(), directory.path(), "kid").unwrap();
        redis.command(&["SET", "attp:{0}:m:complete", "99:x"]);
        assert!(read_error(&fresh()).await.contains("format 99"));
        redis.command(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lru"]);
        assert!(read_error(&fresh()).await.contains("noeviction"));
    }
}
