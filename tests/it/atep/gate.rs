//! Capability gating by tier (section 3.4).

use super::*;

on_both_stores!(each_tier_opens_its_rows_and_lifts_no_other_bound);

async fn each_tier_opens_its_rows_and_lifts_no_other_bound(store: Store) {
    let table =
        "[gates.tiers]\nreference = true\nactions = {'data_*' = 'BASIC', data_purge = 'VERIFIED'}";
    let attp = Setup::new(store)
        .tables(LOW_THRESHOLDS)
        .tables(table)
        .start()
        .await;
    let token = attp.keyed_agent("a").await;
    let actions = [
        "NAVIGATE",
        "CLICK",
        "data_read",
        "LOGIN_FORM",
        "data_purge",
        "PURCHASE",
    ];
    for (tier, allowed) in [
        ("UNVERIFIED", 1),
        ("BASIC", 3),
        ("VERIFIED", 5),
        ("TRUSTED", 6),
    ] {
        for (n, action) in actions.into_iter().enumerate() {
            let answer = attp.attempt(&token, json!({"action": action})).await;
            let code = (n >= allowed).then_some("ATTP-GATE-DENY");
            assert_eq!(answer["code"], json!(code), "{action} at {tier}");
            assert!(n < allowed || answer["reason"].as_str().unwrap().contains(tier));
        }
        attp.work(&token, 2, "COMPLETED").await;
        attp.pass_review("a").await;
    }
    let large = json!({"action": "PURCHASE", "magnitude": 10_001});
    assert_eq!(
        attp.attempt(&token, large).await["code"],
        "ATTP-ACTION-LIMIT"
    );
    attp.operate("a", "kill").await;
    let stopped = attp.attempt(&token, json!({})).await;
    assert_eq!(stopped["code"], "ATTP-KILL-SWITCH-ACTIVE");
}

#[tokio::test]
async fn auto_approve_is_held_below_trusted_without_any_table() {
    let attp = Setup::new(Store::Embedded)
        .tables(LOW_THRESHOLDS)
        .start()
        .await;
    let token = attp.keyed_agent("a").await;
    attp.work(&token, 6, "COMPLETED").await;
    let plain = attp.attempt(&token, json!({"autoApprove": false})).await;
    assert_eq!(plain["complianceResult"], "NOT_SCREENED");

    let pay = json!({"action": "payment_initiate", "magnitude": 500, "autoApprove": true});
    let first = merged(pay.clone(), json!({"actionId": "order-1"}));
    let held = attp.attempt(&token, first.clone()).await;
    assert_eq!(held["code"], "ATTP-REVIEW-REQUIRED");
    let path = format!(
        "/v1/reviews/{}/approve",
        held["decisionId"].as_str().unwrap()
    );
    attp.post(As::OPS, &path, json!({})).await.ok();
    assert_eq!(attp.attempt(&token, first).await["decision"], "allow");

    attp.pass_review("a").await;
    assert_eq!(attp.attempt(&token, pay).await["decision"], "allow");
}

#[tokio::test]
async fn a_delegated_action_has_the_lowest_tier_of_its_chain() {
    let setup = Setup::new(Store::Embedded)
        .corp("delegates = ['*']")
        .tables(LOW_THRESHOLDS);
    let attp = setup
        .tables("[gates.tiers.actions]\ndata_read = 'BASIC'")
        .start()
        .await;
    let (boss, helper) = (attp.token("boss", 2).await, attp.token("helper", 2).await);
    attp.work(&helper, 2, "COMPLETED").await;
    let actor = attp.issuer.token("helper", 2);
    let delegated = attp.delegate(&boss, &actor).await.access_token();
    assert_eq!(
        attp.attempt(&delegated, json!({})).await["code"],
        "ATTP-GATE-DENY"
    );
    attp.work(&boss, 2, "COMPLETED").await;
    assert_eq!(
        attp.attempt(&delegated, json!({})).await["decision"],
        "allow"
    );
}
