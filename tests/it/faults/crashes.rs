//! `kill -9`.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn twenty_crashes_of_the_service_lose_nothing_on_the_embedded_store() {
    let mut attp = Workload::authority(Setup::new(Store::Embedded)).await;
    let mut load = Workload::start(1, &[&attp]).await;
    for _ in 0..20 {
        load.progress().await;
        attp.crash_and_restart().await;
    }
    load.check(&attp).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn twenty_crashes_of_two_replicas_lose_nothing_on_redis() {
    let first = Workload::authority(Setup::new(Store::Redis)).await;
    let mut replicas = [first.replica().await, first];
    let mut load = Workload::start(2, &replicas.each_ref()).await;
    for round in 0..20 {
        load.progress().await;
        replicas[round % 2].crash_and_restart().await;
    }
    load.check(&replicas[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn twenty_crashes_of_a_redis_that_always_syncs_lose_nothing() {
    let mut redis = Redis::start_with(&SYNC_ALWAYS);
    let attp = Workload::authority(Setup::on(&redis.url())).await;
    let second = attp.replica().await;
    let mut load = Workload::start(3, &[&attp, &second]).await;
    for _ in 0..20 {
        load.progress().await;
        redis.crash();
        redis.restart();
    }
    load.check(&attp).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_snapshot_from_before_a_kill_is_refused_until_an_operator_accepts_the_loss() {
    let mut redis = Redis::start_with(&["--appendonly", "no"]);
    let mut attp = Setup::on(&redis.url()).start().await;
    assert!(attp.log().contains("no append-only file"));
    let (code, said) = check(&attp);
    assert!(
        code == Some(0) && said.contains("warning  store: Redis at"),
        "{said}"
    );

    let token = attp.token("a", 2).await;
    redis.command(&["SAVE"]);
    kill(&attp, "a").await.ok();
    // Only its note on disk can tell the next process.
    attp.crash();
    redis.crash();
    redis.restart();
    let restarted = attp.command(&["serve"]);
    assert_eq!(restarted.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&restarted.stderr).contains("lost a stop"));
    let (code, said) = check(&attp);
    assert!(
        code == Some(1) && said.contains("attp store reset"),
        "{said}"
    );

    assert!(
        attp.command(&["store", "reset", "--accept-loss"])
            .status
            .success()
    );
    attp.crash_and_restart().await;
    assert!(attp.is_active(&token).await);

    // The same while it runs.
    redis.command(&["SAVE"]);
    kill(&attp, "a").await.ok();
    redis.crash();
    redis.restart();
    let form = [("token", token.as_str())];
    let introspected = attp.post_form(As::SHOP, "/oauth/introspect", &form).await;
    introspected.refused(503, &["operator"]);
    attp.get(As::Nobody, "/readyz")
        .await
        .refused(503, &["operator"]);
}
