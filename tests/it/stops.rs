//! Kill switches and the freeze.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::*;

const STOPPED: &str = "ATTP-KILL-SWITCH-ACTIVE";

on_both_stores!(
    a_kill_holds_after_a_crash_and_old_tokens_stay_dead,
    a_principals_kill_stops_all_its_agents_and_no_others,
    a_freeze_takes_two_operators_and_reaches_every_principal,
);

async fn a_kill_holds_after_a_crash_and_old_tokens_stay_dead(store: Store) {
    let mut attp = Attp::start(store).await;
    let agent = "team/buyer \u{e9}?";
    let subject = attp.issuer.token(agent, 2);
    let (token, bystander) = (
        attp.exchange(&subject).await.access_token(),
        attp.token("b", 2).await,
    );
    let path = format!("/v1/agents/{}/kill", encoded(agent));
    let killed = attp
        .post(As::OPS, &path, json!({"reason": "confidential"}))
        .await
        .ok();
    assert_eq!(
        killed["stop"]["by"],
        json!({"role": "operator", "id": "ops-1"})
    );
    assert!(!attp.is_active(&token).await);

    attp.crash_and_restart().await;
    assert!(!attp.is_active(&token).await && attp.is_active(&bystander).await);
    let refusal = attp.exchange(&attp.issuer.token(agent, 2)).await;
    refusal.refused(400, &["invalid_request", STOPPED, "killed"]);
    assert!(!refusal.text.contains("confidential"));

    assert_eq!(attp.operate(agent, "reactivate").await["stopped"], false);
    assert!(!attp.is_active(&token).await);
    attp.exchange(&subject)
        .await
        .refused(400, &[STOPPED, "get a new one"]);
    assert_eq!(
        attp.introspect(&attp.token(agent, 2).await).await["attp"]["trust_level"],
        2
    );
    attp.post(As::OPS, "/v1/agents/nobody/kill", json!({}))
        .await
        .refused(404, &["ATTP-NOT-FOUND"]);
}

async fn a_principals_kill_stops_all_its_agents_and_no_others(store: Store) {
    let attp = Setup::new(store)
        .corp("principal_claim = '/org'")
        .start()
        .await;
    let exchange = async |agent, org| {
        attp.exchange(&attp.issuer.token_with(agent, 1, json!({"org": org})))
            .await
    };
    let (inside, outside) = (
        exchange("a", "red").await.access_token(),
        exchange("b", "blue").await.access_token(),
    );
    attp.post(As::OPS, "/v1/principals/red/kill", json!({}))
        .await
        .ok();
    assert!(!attp.is_active(&inside).await && attp.is_active(&outside).await);
    exchange("new", "red")
        .await
        .refused(400, &[STOPPED, "principal"]);

    attp.operate("a", "kill").await;
    attp.post(As::OPS, "/v1/principals/red/reactivate", json!({}))
        .await
        .ok();
    exchange("new", "red").await.ok();
    exchange("a", "red").await.refused(400, &[STOPPED]);

    attp.post(As::OPS, "/v1/principals/corp/kill", json!({}))
        .await
        .ok();
    exchange("first", "corp").await.refused(400, &[STOPPED]);
    attp.post(As::OPS, "/v1/principals/typo/kill", json!({}))
        .await
        .refused(404, &["typo"]);
}

async fn a_freeze_takes_two_operators_and_reaches_every_principal(store: Store) {
    let mut attp = Setup::new(store)
        .corp("principal_claim = '/sub'")
        .start()
        .await;
    let agents: Vec<_> = (0..40).map(|n| format!("agent-{n}")).collect();
    let tokens = join_all(agents.iter().map(|agent| attp.token(agent, 1))).await;
    let vote = async |attp: &Attp, operator, path| {
        attp.post(As::Operator(operator), path, json!({}))
            .await
            .status
    };
    let active =
        async |attp: &Attp| join_all(tokens.iter().map(|token| attp.is_active(token))).await;

    assert_eq!(
        [
            vote(&attp, "ops-1", "/v1/freeze").await,
            vote(&attp, "ops-1", "/v1/freeze").await
        ],
        [202, 202]
    );
    assert_eq!(active(&attp).await, [true; 40]);
    assert_eq!(vote(&attp, "ops-2", "/v1/freeze").await, 200);
    attp.crash_and_restart().await;
    assert_eq!(active(&attp).await, [false; 40]);

    assert_eq!(vote(&attp, "ops-2", "/v1/unfreeze").await, 202);
    attp.exchange(&attp.issuer.token("new", 1))
        .await
        .refused(400, &[STOPPED, "frozen"]);
    assert_eq!(vote(&attp, "ops-1", "/v1/unfreeze").await, 200);
    assert_eq!(active(&attp).await, [false; 40]);
    assert!(attp.is_active(&attp.token("agent-0", 1).await).await);
    assert_eq!(
        attp.audit_types("system").await,
        [
            "freezeRequested",
            "freezeRequested",
            "freeze",
            "unfreezeRequested",
            "unfreeze"
        ]
    );
}

#[tokio::test]
async fn a_kill_ends_tokens_from_a_fast_clock_and_from_an_earlier_stop() {
    let attp = Attp::start(Store::Embedded).await;
    let ahead = attp
        .issuer
        .token_with("fast", 2, json!({"iat": now() + 25}));
    attp.exchange(&ahead).await.ok();
    attp.token("a", 2).await;
    attp.operate("a", "revoke").await;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let meanwhile = attp.issuer.token("a", 2);
    assert_eq!(attp.operate("a", "kill").await["stop"]["kind"], "revoke");
    attp.operate("fast", "kill").await;
    for (agent, subject) in [("a", meanwhile), ("fast", ahead)] {
        attp.operate(agent, "reactivate").await;
        attp.exchange(&subject).await.refused(400, &[STOPPED]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn two_replicas_act_as_one() {
    let first = Attp::start(Store::Redis).await;
    let replicas = [&first, &first.replica().await];
    let issue =
        (0..200).map(async |n| replicas[n % 2].token(&format!("agent-{}", n / 20), 2).await);
    let tokens = join_all(issue).await;
    let types = first.audit_types("corp").await;
    let count = |wanted: &str| types.iter().filter(|kind| *kind == wanted).count();
    assert_eq!(
        (count("enrol"), count("grant"), count("token")),
        (10, 10, 200)
    );

    assert!(replicas[1].is_active(&tokens[0]).await);
    replicas[0].operate("agent-0", "kill").await;
    assert!(!replicas[1].is_active(&tokens[0]).await);
    replicas[1]
        .exchange(&first.issuer.token("agent-0", 2))
        .await
        .refused(400, &[STOPPED]);

    assert_eq!(
        replicas[0]
            .post(As::OPS, "/v1/freeze", json!({}))
            .await
            .status,
        202
    );
    assert_eq!(
        replicas[1]
            .post(As::Operator("ops-2"), "/v1/freeze", json!({}))
            .await
            .status,
        200
    );
    assert!(!replicas[0].is_active(&tokens[199]).await);
}
