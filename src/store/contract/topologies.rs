//! Tests of the Redis store with replicas, Sentinels and a Cluster, including failovers.

use tempfile::TempDir;

use super::*;

fn open(url: &str, options: RedisOptions) -> (RedisStore, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let store = RedisStore::open(url, options, directory.path(), "kid");
    (store.unwrap(), directory)
}

fn stop_commit(key: &str) -> Commit {
    Commit {
        await_replica: true,
        ..put(key, b"stopped")
    }
}

fn address(redis: &Redis) -> RedisAddress {
    RedisAddress::parse(&format!("127.0.0.1:{}", redis.port())).unwrap()
}

/// Retries a commit until it is confirmed, as a caller would.
async fn commit_until_confirmed(store: &RedisStore, commit: Commit) {
    for _ in 0..100 {
        if store.commit(commit.clone()).await == Ok(CommitOutcome::Committed) {
            return;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(store.commit(commit).await, Ok(CommitOutcome::Committed));
}

/// Waits until the store reports `Unusable` with a message that contains `words`.
async fn wait_until_unusable(store: &RedisStore, words: &str) {
    let mut last = None;
    for _ in 0..300 {
        last = store.check_primaries().await.err();
        if matches!(&last, Some(StoreError::Unusable(cause)) if cause.contains(words)) {
            return;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("{words:?} is not in {last:?}");
}

/// Injects each fault on `node` only, and checks that the store reports it.
async fn assert_bad_primary_is_refused(url: &str, options: RedisOptions, node: &Redis) {
    let (store, directory) = open(url, options.clone());
    commit_until_confirmed(&store, put("k", b"1")).await;
    assert_eq!(store.check_primaries().await.unwrap().warnings, [""; 0]);
    let restarted = |kid| RedisStore::open(url, options.clone(), directory.path(), kid).unwrap();
    wait_until_unusable(&restarted("other"), "signing_key_file").await;

    node.command(&["CONFIG", "SET", "appendonly", "no"]);
    let warnings = store.check_primaries().await.unwrap().warnings;
    let wanted = format!("{} has no append-only file", address(node));
    assert!(
        warnings.len() == 1 && warnings[0].contains(&wanted),
        "{warnings:?}"
    );

    node.command(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lru"]);
    wait_until_unusable(&store, "noeviction").await;
    wait_until_unusable(&restarted("kid"), "noeviction").await;
    node.command(&["CONFIG", "SET", "maxmemory-policy", "noeviction"]);

    node.command(&["FLUSHALL"]);
    wait_until_unusable(&store, "it is empty").await;
    let restarted = restarted("kid");
    wait_until_unusable(&restarted, "it is empty").await;
    restarted.reset().await.unwrap();
    restarted.check_primaries().await.unwrap();
}

fn start_sentinel_for(primary: &Redis) -> Redis {
    Redis::start_sentinel(&format!(
        "sentinel monitor attp 127.0.0.1 {} 2",
        primary.port()
    ))
}

fn sentinel_options() -> RedisOptions {
    RedisOptions {
        sentinel_primary: Some("attp".into()),
        ..RedisOptions::default()
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn every_primary_of_a_cluster_must_be_fit() {
    let cluster = Cluster::start();
    let (first, other) = (cluster.owner(0), (cluster.owner(0) + 1) % 3);
    let url = cluster.nodes[first].url();
    assert_bad_primary_is_refused(&url, RedisOptions::default(), &cluster.nodes[other]).await;

    // Even a new attp replica can tell this from a first start, because other nodes hold an
    // identity.
    cluster.nodes[first].command(&["FLUSHALL"]);
    wait_until_unusable(&open(&url, RedisOptions::default()).0, "it is empty").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn the_primary_that_a_sentinel_names_must_be_fit() {
    let primary = Redis::start();
    let sentinel = start_sentinel_for(&primary);
    assert_bad_primary_is_refused(&sentinel.url(), sentinel_options(), &primary).await;

    let plain = RedisOptions::default;
    let misnamed = RedisOptions {
        sentinel_primary: Some("typo".into()),
        ..plain()
    };
    let unrelated = Redis::start();
    let no_cluster = RedisOptions {
        nodes: vec![address(&unrelated)],
        ..plain()
    };
    for (server, options, words) in [
        (&sentinel, plain(), "redis.sentinel_primary"),
        (&sentinel, misnamed, "no primary named \"typo\""),
        (
            &primary,
            sentinel_options(),
            "does not answer as a Sentinel",
        ),
        (&primary, no_cluster, "is not in a cluster"),
    ] {
        wait_until_unusable(&open(&server.url(), options).0, words).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_deposed_primary_confirms_no_stop_and_is_left() {
    let old = Redis::start();
    let (new, stale) = (old.start_replica(), start_sentinel_for(&old));
    let current = start_sentinel_for(&old);
    let options = RedisOptions {
        nodes: vec![address(&current)],
        ..sentinel_options()
    };
    let (store, _directory) = open(&stale.url(), options.clone());
    let (reader, _directory) = open(&stale.url(), options);
    commit_until_confirmed(&store, stop_commit("first")).await;
    get(&reader, "first").await.unwrap();

    // Announce a failover to one Sentinel with a hello message, as another Sentinel would. The old
    // primary is not told.
    new.command(&["REPLICAOF", "NO", "ONE"]);
    old.wait_for(&["INFO", "replication"], "connected_slaves:0");
    let (id, port) = ("a".repeat(40), crate::test_redis::free_port());
    let hello = format!("127.0.0.1,{port},{id},7,attp,127.0.0.1,{},7", new.port());
    current.command(&["PUBLISH", "__sentinel__:hello", &hello]);

    commit_until_confirmed(&store, stop_commit("second")).await;
    assert!(new.query::<bool>(&["EXISTS", "attp:{7}:r:second"]));
    new.command(&["SET", "attp:{7}:r:only-here", "12345678"]);
    for _ in 0..300 {
        if matches!(
            reader.read(P, &["only-here".into()]).await.as_deref(),
            Ok([Some(_)])
        ) {
            return;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("the reader stayed with the deposed primary");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_stop_that_finds_its_receipt_waits_too() {
    let primary = Redis::start();
    let replica = primary.start_replica();
    let (store, _directory) = open(&primary.url(), RedisOptions::default());
    commit_until_confirmed(&store, stop_commit("first")).await;
    replica.signal("STOP");
    let mut commit = stop_commit("k");
    commit.expected_versions.push(("k".into(), None));
    for _ in 0..2 {
        let waited = store.commit(commit.clone()).await;
        assert!(
            matches!(waited, Err(StoreError::Unreplicated(_))),
            "{waited:?}"
        );
        primary.command(&["CLIENT", "KILL", "TYPE", "normal"]);
    }
    replica.signal("CONT");
    commit_until_confirmed(&store, commit).await;
    assert!(replica.query::<bool>(&["EXISTS", "attp:{7}:r:k"]));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_slot_in_mid_move_is_waited_for_and_followed() {
    let cluster = Cluster::start();
    let (store, _directory) = open(&cluster.nodes[0].url(), RedisOptions::default());
    let mut first = stop_commit("k");
    first.appends.push(append(0, "", &["entry"]));
    commit_until_confirmed(&store, first).await;

    let (runtime, mut batches) = (tokio::runtime::Handle::current(), 0);
    let during_move = async |keys_left: bool, batches: u32| {
        // A single-key read works on whichever node holds the key at this point.
        assert_eq!(store.read_log(P, "log", 1, 9).await.unwrap().len(), 1);
        if batches == 1 {
            let refusal = store.commit(put("k", b"2")).await.unwrap_err();
            assert!(matches!(refusal, StoreError::Unavailable(_)), "{refusal}");
        }
        if !keys_left {
            assert_eq!(get(&store, "k").await.unwrap().value, b"stopped");
        }
    };
    tokio::task::block_in_place(|| {
        cluster.move_partition(P.0, 1, |keys_left| {
            batches += 1;
            runtime.block_on(during_move(keys_left, batches));
        });
    });
    assert!(batches > 3);
    assert_eq!(
        store.commit(put("k", b"3")).await,
        Ok(CommitOutcome::Committed)
    );
    let holder = &cluster.nodes[cluster.owner(P.0)];
    assert!(
        holder
            .query::<Vec<u8>>(&["GET", "attp:{7}:r:k"])
            .ends_with(b"3")
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_stop_outlives_the_cluster_node_in_the_url() {
    let mut cluster = Cluster::start();
    let owner = cluster.owner(P.0);
    let replica = cluster.start_replica(owner);
    let (store, _directory) = open(&cluster.nodes[owner].url(), RedisOptions::default());
    commit_until_confirmed(&store, stop_commit("k")).await;
    cluster.nodes[owner].crash();
    assert!(matches!(
        store.read(P, &[]).await,
        Err(StoreError::Unavailable(_))
    ));
    replica.command(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    commit_until_confirmed(&store, put("other", b"")).await;
    assert_eq!(get(&store, "k").await.unwrap().value, b"stopped");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_lagging_replica_that_takes_over_is_refused_by_all() {
    let mut primary = Redis::start();
    let (lagging, sentinel) = (primary.start_replica(), start_sentinel_for(&primary));
    let (acknowledger, _directory) = open(&sentinel.url(), sentinel_options());
    let (unaware, _directory) = open(&sentinel.url(), sentinel_options());
    commit_until_confirmed(&acknowledger, stop_commit("first")).await;
    lagging.command(&["REPLICAOF", "NO", "ONE"]);
    primary.wait_for(&["INFO", "replication"], "connected_slaves:0");
    commit_until_confirmed(&acknowledger, stop_commit("lost")).await;
    primary.crash();
    sentinel.command(&["SENTINEL", "REMOVE", "attp"]);
    let port = lagging.port().to_string();
    sentinel.command(&["SENTINEL", "MONITOR", "attp", "127.0.0.1", &port, "2"]);

    // A request to any partition is enough.
    let _ = acknowledger.read(Partition(8), &[]).await;
    wait_until_unusable(&unaware, "lost a stop").await;
    assert!(
        unaware
            .commit(stop_commit("makes up the count"))
            .await
            .is_err()
    );
    wait_until_unusable(&acknowledger, "lost a stop").await;

    unaware.reset().await.unwrap();
    assert_eq!(get(&acknowledger, "lost").await, None);
}
