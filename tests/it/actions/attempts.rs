//! Requests that name their attempt, and the wait that a denial names.

use super::*;

on_both_stores!(a_cancelled_attempt_costs_nothing_whichever_request_arrives_first);

fn attempt(token: &str, id: &str, cents: u64) -> Value {
    merged(
        payment(token, "order", cents),
        json!({"attempt": {"id": id}}),
    )
}

async fn cancel(attp: &Attp, client: &str, id: &str) -> Value {
    let (path, body) = (
        format!("/v1/attempts/{id}/cancel"),
        json!({"agentId": "a", "actionId": "order"}),
    );
    attp.post(As::Client(client), &path, body).await.ok()["released"].take()
}

async fn a_cancelled_attempt_costs_nothing_whichever_request_arrives_first(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    let dimensions = async || {
        attp.get(As::OPS, "/v1/agents/a").await.ok()["dimensions"]["executionSuccess"]
            .as_f64()
            .unwrap()
    };
    attp.report(&attp.pay(&token, "earlier", 1).await, "success")
        .await
        .ok();
    let before = dimensions().await;

    assert_eq!(cancel(&attp, "shop", "early").await, false);
    let first = attp.act(attempt(&token, "first", 100)).await;
    let twice = attp.act(attempt(&token, "first", 100)).await;
    assert_eq!(
        (id_of(&twice), &twice["repeat"]),
        (id_of(&first), &Value::Null)
    );
    let rival = attp.act(attempt(&token, "second", 100)).await;
    assert_eq!(
        (&rival["repeat"], &rival["attempt"]["earlier"]["status"]),
        (&json!(true), &json!("pending"))
    );
    assert_eq!(cancel(&attp, "shop", "second").await, false);
    assert_eq!(cancel(&attp, "other", "first").await, false);
    assert_eq!(attp.live(&token, "day_remaining").await, 49_899);

    assert_eq!(cancel(&attp, "shop", "first").await, true);
    assert_eq!(
        (attp.live(&token, "day_remaining").await, dimensions().await),
        (49_999, before)
    );
    assert_eq!(
        gist(&attp.pay(&token, "order", 100).await),
        "deny ATTP-NONCE-REPLAY"
    );
    let third = attp.act(attempt(&token, "third", 100)).await;
    assert!(gist(&third) == "allow" && id_of(&third) != id_of(&first));
    assert_eq!(cancel(&attp, "shop", "first").await, false);
    attp.report(&third, "failed").await.ok();
    for late in ["early", "first", "second"] {
        let answer = attp.post(As::SHOP, "/v1/actions", attempt(&token, late, 100));
        answer.await.refused(409, &["cancelled"]);
    }
}

#[tokio::test]
async fn a_retried_denial_is_recorded_and_fined_once() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    let first = attp.act(attempt(&token, "0", 10_001)).await;
    let entries = attp.audit("corp").await.len();
    for n in 1..12 {
        let again = attp.act(attempt(&token, &n.to_string(), 10_001)).await;
        assert_eq!(
            (id_of(&again), &again["repeat"]),
            (id_of(&first), &json!(true))
        );
    }
    assert_eq!(
        (
            attp.audit("corp").await.len(),
            attp.live(&token, "trust_score").await
        ),
        (entries, 48)
    );
}

#[tokio::test]
async fn a_denial_names_a_wait_only_if_waiting_helps() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    for n in 0..5 {
        assert!(
            attp.pay(&token, &n.to_string(), 10_000)
                .await
                .get("retryAfterSeconds")
                .is_none()
        );
    }
    let wait = attp.pay(&token, "daily", 1).await["retryAfterSeconds"]
        .as_u64()
        .unwrap();
    assert!((86_300..=86_460).contains(&wait), "{wait}");
    let never = attp.pay(&token, "never", 10_001).await;
    assert_eq!(
        (&never["limit"], never.get("retryAfterSeconds")),
        (&json!("perAction"), None)
    );
}
