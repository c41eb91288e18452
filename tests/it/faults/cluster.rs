//! A cluster of three primaries.

use futures_util::future::join_all;

use super::*;

async fn authority_on(cluster: &Cluster) -> Attp {
    for node in &cluster.nodes {
        add_user(node, "user attp ");
    }
    let other = cluster.nodes[1].port();
    let table = format!("[redis]\n{LOGIN}\nnodes = ['127.0.0.1:{other}']");
    Workload::authority(Setup::on(&cluster.nodes[0].url()).tables(&table)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn moving_every_slot_loses_nothing() {
    let cluster = Cluster::start();
    let attp = authority_on(&cluster).await;
    let second = attp.replica().await;
    let mut load = Workload::start(4, &[&attp, &second]).await;
    for partition in 0..64 {
        cluster.move_partition(partition, 5, |_| ());
        if partition % 8 == 0 {
            load.progress().await;
        }
    }
    load.check(&attp).await;
    let errors = cluster
        .nodes
        .iter()
        .map(|it| it.command(&["INFO", "errorstats"]));
    let errors: String = errors.collect();
    assert!(
        errors.contains("errorstat_MOVED") && !errors.contains("NOPERM"),
        "{errors}"
    );
    let (code, said) = check(&attp);
    let named = |node: &Redis| said.contains(&format!("127.0.0.1:{}", node.port()));
    assert!(code == Some(0) && cluster.nodes.iter().all(named), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_freeze_interrupted_halfway_is_finished_and_not_reported_before() {
    let cluster = Cluster::start();
    let mut attp = authority_on(&cluster).await;
    let mut tokens = Vec::new();
    for n in 0..20 {
        let name = format!("bystander-{n}");
        let subject = attp.issuer.token_with(&name, 1, json!({"org": name}));
        tokens.push(
            insist(async || attp.exchange(&subject).await)
                .await
                .access_token(),
        );
    }
    let active = async |attp: &Attp| {
        let answers = tokens.iter().map(|token| async move {
            let form = [("token", token.as_str())];
            attp.post_form(As::SHOP, "/oauth/introspect", &form)
                .await
                .json["active"]
                == true
        });
        join_all(answers).await.into_iter().filter(|it| *it).count()
    };
    let load = Workload::start(5, &[&attp]).await;
    let first = insist(async || vote(&attp, "ops-1", "/v1/freeze").await).await;
    assert_eq!(first.status, 202);

    // A node that takes no writes, and is not the one that takes the decision.
    let decides = |node: &&Redis| {
        node.command(&["KEYS", "*freeze-control*"])
            .contains("attp:")
    };
    let full = cluster.nodes.iter().find(|node| !decides(node)).unwrap();
    full.command(&["CONFIG", "SET", "maxmemory", "1"]);
    vote(&attp, "ops-2", "/v1/freeze").await.refused(503, &[]);
    assert!((1..tokens.len()).contains(&active(&attp).await));
    vote(&attp, "ops-2", "/v1/freeze").await.refused(503, &[]);
    attp.get(As::OPS, "/v1/freeze").await.refused(503, &[]);

    attp.crash();
    full.command(&["CONFIG", "SET", "maxmemory", "0"]);
    attp.crash_and_restart().await;
    eventually("the freeze is finished unasked", async || {
        active(&attp).await == 0
    })
    .await;
    for token in &tokens {
        assert!(!attp.is_active(token).await);
    }
    assert_eq!(attp.get(As::OPS, "/v1/freeze").await.ok()["frozen"], true);

    for operator in ["ops-1", "ops-2"] {
        insist(async || vote(&attp, operator, "/v1/unfreeze").await)
            .await
            .ok();
    }
    load.check(&attp).await;
    let types = attp.audit_types("system").await;
    assert_eq!(types.iter().filter(|kind| *kind == "freeze").count(), 1);
}
