//! Waiting for Redis's replicas, and a failover to one.

use super::*;
use crate::actions::payment;

const UNCONFIRMED: [&str; 2] = ["replicas", "send it again"];

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_sentinel_failover_loses_nothing_when_commits_wait() {
    let mut primary = Redis::start();
    let replicas = [primary.start_replica(), primary.start_replica()];
    // Patient until the crash, so that a busy machine starts no failover of its own.
    let config = format!(
        "sentinel monitor attp 127.0.0.1 {} 2\nsentinel down-after-milliseconds attp 60000\n\
         sentinel failover-timeout attp 4000\n",
        primary.port()
    );
    let sentinels = [(); 3].map(|()| Redis::start_sentinel(&config));
    let set_patience = |ms| {
        for sentinel in &sentinels {
            sentinel.command(&["SENTINEL", "SET", "attp", "down-after-milliseconds", ms]);
        }
    };
    for server in replicas.iter().chain([&primary]) {
        add_user(server, "user attp ");
    }
    for sentinel in &sentinels {
        add_user(sentinel, "user attp-watcher ");
        sentinel.wait_for(&["INFO", "sentinel"], "slaves=2,sentinels=3");
    }
    let table = format!(
        "[redis]\n{LOGIN}\nwait_for_replicas = 1\nsentinel_primary = 'attp'
        sentinel_username = 'attp-watcher'\nsentinel_password = 'PASSWORD'
        nodes = ['127.0.0.1:{}', '127.0.0.1:{}']",
        sentinels[1].port(),
        sentinels[2].port()
    );
    let attp = Workload::authority(Setup::on(&sentinels[0].url()).tables(&table)).await;
    let second = attp.replica().await;
    let mut load = Workload::start(6, &[&attp, &second]).await;
    load.progress().await;

    // The primary's last writes reach no replica.
    replicas.iter().for_each(|replica| replica.signal("STOP"));
    primary.command(&["CLIENT", "KILL", "TYPE", "replica"]);
    load.refusal().await;
    primary.crash();
    replicas.iter().for_each(|replica| replica.signal("CONT"));
    set_patience("1000");
    let promoted = |replica: &Redis| replica.command(&["ROLE"]).contains("master");
    eventually("a failover", async || replicas.iter().any(promoted)).await;
    set_patience("60000");
    load.progress().await;
    load.check(&attp).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_stop_holds_at_once_but_is_acknowledged_only_when_a_replica_has_it() {
    let primary = Redis::start();
    let mut replica = primary.start_replica();
    let attp = Setup::on(&primary.url()).start().await;
    let (killed, revoked) = (attp.token("a", 2).await, attp.token("b", 2).await);
    let bystander = attp.token("c", 2).await;
    let revoke = async || {
        attp.post_form(As::Nobody, "/oauth/revoke", &[("token", &revoked)])
            .await
    };
    insist(async || vote(&attp, "ops-1", "/v1/freeze").await)
        .await
        .ok();

    replica.signal("STOP");
    // The second of each finds its work done, on the primary alone.
    for _ in 0..2 {
        kill(&attp, "a").await.refused(503, &UNCONFIRMED);
        revoke().await.refused(503, &UNCONFIRMED);
    }
    assert!(!attp.is_active(&killed).await && !attp.is_active(&revoked).await);
    assert_eq!(attp.pay(&bystander, "1", 100).await["decision"], "allow");
    vote(&attp, "ops-2", "/v1/freeze")
        .await
        .refused(503, &UNCONFIRMED);
    eventually("the freeze holds", async || {
        !attp.is_active(&bystander).await
    })
    .await;
    attp.get(As::OPS, "/v1/freeze")
        .await
        .refused(503, &UNCONFIRMED);

    replica.signal("CONT");
    insist(async || kill(&attp, "a").await).await.ok();
    insist(revoke).await.ok();
    let frozen = insist(async || vote(&attp, "ops-2", "/v1/freeze").await).await;
    assert_eq!(frozen.ok()["frozen"], true);

    replica.crash();
    primary.wait_for(&["INFO", "replication"], "connected_slaves:0");
    kill(&attp, "c").await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_action_and_its_repeat_are_allowed_only_when_a_replica_has_it() {
    let primary = Redis::start();
    let mut replica = primary.start_replica();
    let setup = Setup::on(&primary.url()).tables("[redis]\nwait_for_replicas = 1");
    let attp = setup.start().await;
    let subject = attp.issuer.token("a", 2);
    let token = insist(async || attp.exchange(&subject).await)
        .await
        .access_token();
    let pay = async |id| {
        attp.post(As::SHOP, "/v1/actions", payment(&token, id, 1_000))
            .await
    };

    replica.signal("STOP");
    for _ in 0..2 {
        pay("1").await.refused(503, &UNCONFIRMED);
    }
    replica.signal("CONT");
    let repeated = insist(async || pay("1").await).await.ok();
    assert!(
        repeated["decision"] == "allow" && repeated["repeat"] == true,
        "{repeated}"
    );
    assert_eq!(repeated["dayRemaining"], 49_000);

    // Once the replica is known to be gone, nothing is spent in vain.
    replica.crash();
    primary.wait_for(&["INFO", "replication"], "connected_slaves:0");
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    pay("2").await.refused(503, &UNCONFIRMED);
    let (code, said) = check(&attp);
    assert!(
        code == Some(1) && said.contains("0 of the 1 replicas"),
        "{said}"
    );
    replica.restart();
    assert_eq!(
        insist(async || pay("3").await).await.ok()["dayRemaining"],
        48_000
    );
}
