//! A reply that does not wait for its outcome to be recorded.

use serde_json::json;

use super::rig::*;
use crate::support::*;

#[tokio::test]
async fn an_early_reply_names_the_receipt_and_a_shutdown_loses_no_outcome() {
    let mut rig = Rig::start(&format!("wait_for_outcome = false\n{PAY}")).await;
    let refused = rig.gateway.payment(700).header("x-status", "422");
    let refused = rig.send(refused).await;
    assert!(!refused.headers.contains_key("x-attp-receipt"));
    assert_eq!(rig.spent().await, 0);

    let paid = rig.send(rig.gateway.payment(500)).await;
    rig.gateway.daemon.shut_down();
    assert_eq!(rig.attp.outcome_of(&paid).await, "success");
    let id = header(&paid.headers, "x-attp-decision-id");
    let reported = rig.attp.report(&json!({"decisionId": id}), "success").await;
    let receipt = &reported.ok()["receipt"];
    assert_eq!(
        header(&paid.headers, "x-attp-receipt"),
        format!("{};position={}", receipt["hash"], receipt["position"])
    );
}

#[tokio::test]
async fn the_place_and_the_receipt_come_only_when_wanted() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    let ask = async |id, cents| {
        let body = crate::actions::payment(&token, id, cents);
        let answer = attp.post(As::SHOP, "/v1/actions?place=true", body).await;
        answer.ok()
    };
    let (allowed, denied) = (ask("small", 5).await, ask("large", DAY).await);
    let plain = attp.pay(&token, "plain", 5).await;
    assert!(denied.get("place").is_none() && plain.get("place").is_none());

    let id = crate::actions::id_of(&allowed);
    let path = format!("/v1/actions/{id}/outcome?receipt=false");
    let bare = attp.post(As::SHOP, &path, json!({"status": "success"}));
    assert_eq!(
        bare.await.ok(),
        json!({"decisionId": id, "status": "success"})
    );
    let receipt = &attp.report(&allowed, "success").await.ok()["receipt"];
    assert_eq!(
        allowed["place"],
        json!({"position": receipt["position"], "hash": receipt["hash"]})
    );
}
