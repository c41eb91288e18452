//! Requests that a registered agent signs itself.

use super::concurrency::{count, race, replicas};
use super::*;

const INVALID: &str = "deny ATTP-IDENTITY-INVALID";
const REPLAY: &str = "deny ATTP-NONCE-REPLAY";

on_both_stores!(a_nonce_works_once_however_it_races);

/// Registers the agent `signer`, at L2, for a new principal whose API key it returns.
async fn register(attp: &Attp, key: &OwnKey) -> String {
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let agent = json!({
        "principalId": "acme", "agentId": "signer", "publicKey": key.public_pem(),
        "scope": ["payment_*"], "level": 2,
    });
    attp.post(As::OPS, "/v1/agents", agent).await.ok();
    api_key
}

fn signed(key: &OwnKey, nonce: &str, changes: Value) -> Value {
    let timestamp = jiff::Timestamp::from_second(now()).unwrap().to_string();
    let usual = json!({
        "agentId": "signer", "actionId": nonce, "action": "payment_initiate", "magnitude": 1_000,
        "counterparty": "Zo\u{eb}", "nonce": nonce, "timestamp": timestamp,
    });
    json!({"request": key.sign_json(merged(usual, changes))})
}

async fn a_nonce_works_once_however_it_races(store: Store) {
    let (all, key) = (replicas(store).await, OwnKey::p256());
    register(&all[0], &key).await;
    let body = signed(&key, "once", json!({}));
    let answers = race(&all, std::iter::repeat_n(body.clone(), 20)).await;
    assert_eq!((count(&answers, "allow"), count(&answers, REPLAY)), (1, 19));
    assert!(
        answers
            .iter()
            .all(|answer| id_of(answer) == id_of(&answers[0]))
    );

    let elsewhere = all[0]
        .post(As::Client("other"), "/v1/actions", body)
        .await
        .ok();
    assert_eq!(gist(&elsewhere), REPLAY);
    assert_ne!(id_of(&elsewhere), id_of(&answers[0]));

    let repeat = signed(&key, "again", json!({"actionId": "once"}));
    let answer = all[0].act(repeat.clone()).await;
    assert_eq!(
        (&answer["repeat"], &answer["dayRemaining"]),
        (&json!(true), &json!(49_000))
    );
    assert_eq!(gist(&all[0].act(repeat).await), REPLAY);
}

#[tokio::test]
async fn a_forged_or_stale_request_is_denied_and_costs_nothing() {
    let (attp, key) = (Attp::start(Store::Embedded).await, OwnKey::ed25519());
    register(&attp, &key).await;
    attp.token("keyless", 2).await;
    let entries = attp.audit("acme").await.len();
    let mut altered = signed(&key, "n", json!({}));
    altered["request"]["magnitude"] = 999.into();
    let at = |seconds: i64| signed(&key, "n", json!({"timestamp": (now() + seconds) * 1_000}));
    for (body, answer) in [
        (altered, INVALID),
        (signed(&OwnKey::p256(), "n", json!({})), INVALID),
        (signed(&key, "n", json!({"agentId": "keyless"})), INVALID),
        (signed(&key, "n", json!({"agentId": "nobody"})), INVALID),
        (at(-400), "deny ATTP-TIMESTAMP-EXPIRED"),
        (at(400), "deny ATTP-TIMESTAMP-EXPIRED"),
    ] {
        assert_eq!(gist(&attp.act(body).await), answer);
    }
    for (change, named) in [
        (json!({"timestamp": "noon"}), "timestamp"),
        (json!({"amount": 1}), "amount"),
    ] {
        attp.post(As::SHOP, "/v1/actions", signed(&key, "n", change))
            .await
            .refused(400, &[named]);
    }
    assert_eq!(attp.audit("acme").await.len(), entries);
    assert_eq!(gist(&attp.act(at(-200)).await), "allow");
}

#[tokio::test]
async fn a_kill_stops_a_signer_and_a_revocation_ends_its_key() {
    let (attp, key) = (Attp::start(Store::Embedded).await, OwnKey::p256());
    register(&attp, &key).await;
    attp.operate("signer", "kill").await;
    let during = signed(&key, "during", json!({}));
    assert_eq!(
        gist(&attp.act(during.clone()).await),
        "deny ATTP-KILL-SWITCH-ACTIVE"
    );
    attp.operate("signer", "reactivate").await;
    assert_eq!(gist(&attp.act(during).await), REPLAY);
    assert_eq!(
        gist(&attp.act(signed(&key, "after", json!({}))).await),
        "allow"
    );
    attp.operate("signer", "revoke").await;
    assert_eq!(
        gist(&attp.act(signed(&key, "revoked", json!({}))).await),
        INVALID
    );
}

#[tokio::test]
async fn a_principal_lists_only_its_own_reviews() {
    let (attp, key) = (Attp::start(Store::Embedded).await, OwnKey::p256());
    let api_key = register(&attp, &key).await;
    let principal = As::Bearer(&api_key);
    attp.probe(&attp.token("a", 3).await).await;
    let mut own = Value::Null;
    for cents in PROBING_RUN {
        own = attp
            .act(signed(
                &key,
                &cents.to_string(),
                json!({"magnitude": cents}),
            ))
            .await;
    }
    let listed = attp.get(principal, "/v1/reviews").await.ok();
    assert!(
        listed["reviews"]
            .as_array()
            .unwrap()
            .iter()
            .map(id_of)
            .eq([id_of(&own)])
    );
    attp.get(principal, "/v1/reviews?principal=corp")
        .await
        .refused(404, &[]);
}
