//! Challenge and response.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores!(
    a_challenge_proves_the_key_once,
    three_wrong_answers_suspend_the_agent_at_that_client_only
);

async fn challenge(attp: &Attp, client: As<'_>, agent: &str) -> String {
    let issued = attp
        .post(client, "/v1/challenges", json!({"agentId": agent}))
        .await
        .ok();
    issued["challenge"].as_str().unwrap().to_owned()
}

async fn answer(attp: &Attp, client: As<'_>, agent: &str, challenge: &str, key: &OwnKey) -> Value {
    let response =
        json!({"agentId": agent, "challenge": challenge, "signature": key.sign(challenge)});
    attp.post(client, "/v1/challenges/verify", response)
        .await
        .ok()
}

async fn prove(attp: &Attp, client: As<'_>, key: &OwnKey) -> Value {
    answer(attp, client, "a", &challenge(attp, client, "a").await, key).await
}

async fn trust(attp: &Attp) -> Value {
    attp.get(As::OPS, "/v1/agents/a").await.ok()["trust"].clone()
}

async fn a_challenge_proves_the_key_once(store: Store) {
    let attp = Attp::start(store).await;
    let (key, other) = (
        attp.register("corp", "a", 2).await,
        attp.register("corp", "b", 2).await,
    );
    let text = challenge(&attp, As::SHOP, "a").await;
    assert_eq!(hex::decode(&text).unwrap().len(), 32);
    assert_eq!(
        answer(&attp, As::SHOP, "b", &text, &other).await["code"],
        "AGENT_MISMATCH"
    );
    assert_eq!(
        answer(&attp, As::Client("other"), "a", &text, &key).await["code"],
        "CHALLENGE_EXPIRED"
    );

    let answers =
        futures_util::future::join_all((0..8).map(|_| answer(&attp, As::SHOP, "a", &text, &key)))
            .await;
    let (good, replayed): (Vec<_>, Vec<_>) = answers
        .into_iter()
        .partition(|answer| answer["verified"] == true);
    let standard = json!({"score": 50, "level": 2, "label": "L2 -- Standard"});
    assert_eq!(
        good,
        [json!({"verified": true, "trust": standard, "recommendation": "ALLOW"})]
    );
    assert!(
        replayed
            .iter()
            .all(|answer| answer["code"] == "CHALLENGE_REPLAYED")
    );
    assert_eq!(trust(&attp).await, standard);

    attp.operate("a", "kill").await;
    assert_eq!(prove(&attp, As::SHOP, &key).await["recommendation"], "DENY");
    attp.token("keyless", 1).await;
    attp.post(As::SHOP, "/v1/challenges", json!({"agentId": "keyless"}))
        .await
        .refused(409, &["registered key"]);
}

async fn three_wrong_answers_suspend_the_agent_at_that_client_only(store: Store) {
    let attp = Attp::start(store).await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let (key, stranger) = (attp.register("acme", "a", 2).await, OwnKey::p256());
    let token = attp.sign_in("a", &key).await.access_token();
    for attempt in [&stranger, &stranger, &key, &stranger, &stranger] {
        prove(&attp, As::SHOP, attempt).await;
    }
    assert!(
        attp.is_active(&token).await,
        "a right answer ended the first run"
    );
    assert_eq!(
        prove(&attp, As::SHOP, &stranger).await["code"],
        "IMPERSONATION"
    );
    assert_eq!(
        trust(&attp).await,
        json!({"score": 40, "level": 2, "label": "L2 -- Standard"})
    );

    assert_eq!(
        prove(&attp, As::SHOP, &key).await["code"],
        "ATTP-KILL-SWITCH-ACTIVE"
    );
    assert!(!attp.is_active(&token).await);
    let read = json!({"token": token, "actionId": "1", "action": "data_read"});
    assert_eq!(
        attp.post(As::SHOP, "/v1/actions", read).await.ok()["code"],
        "ATTP-KILL-SWITCH-ACTIVE"
    );
    let check = attp
        .post(As::SHOP, "/v1/credentials/recheck", json!({"agentId": "a"}))
        .await
        .ok();
    assert_eq!(check["code"], "ATTP-KILL-SWITCH-ACTIVE");
    assert_eq!(
        prove(&attp, As::Client("other"), &key).await["verified"],
        true
    );

    attp.post(As::Bearer(&api_key), "/v1/agents/a/reactivate", json!({}))
        .await
        .ok();
    assert_eq!(prove(&attp, As::SHOP, &key).await["verified"], true);
    let types = attp.audit_types("acme").await;
    assert!(
        ["challenge", "penalty", "suspend", "reactivate"]
            .iter()
            .all(|kind| types.contains(&kind.to_string()))
    );
}

#[tokio::test]
async fn the_strict_form_charges_every_failure_and_stops_the_agent_everywhere() {
    let policy = "[policy]\nstrict_challenges = true\npreset = 'payment-trust'";
    let attp = Setup::new(Store::Embedded).tables(policy).start().await;
    let key = attp.register("corp", "a", 3).await;
    for _ in 0..3 {
        assert_eq!(
            prove(&attp, As::SHOP, &OwnKey::p256()).await["paymentTrustCode"],
            "IMPERSONATION_DETECTED"
        );
    }
    assert_eq!(trust(&attp).await["score"], 40);
    attp.sign_in("a", &key)
        .await
        .refused(400, &["ATTP-KILL-SWITCH-ACTIVE"]);
}
