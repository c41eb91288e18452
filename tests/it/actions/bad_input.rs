use reqwest::Method;

use super::*;

#[tokio::test]
async fn a_malformed_action_is_a_400_that_names_the_member_and_changes_nothing() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    let entries = attp.audit("corp").await.len();
    let changed = |change| merged(payment(&token, "x", 100), change).to_string();
    let twice = changed(json!({})).replacen('{', r#"{"magnitude":1,"#, 1);
    for (body, named) in [
        (changed(json!({"magnitude": -1})), "magnitude"),
        (changed(json!({"magnitude": 10.5})), "magnitude"),
        (changed(json!({"magnitude": "100"})), "magnitude"),
        (changed(json!({"magnitude": 1_u64 << 53})), "magnitude"),
        (changed(json!({"magnitude": 1e30})), "magnitude"),
        (changed(json!({"magnitude": null})), "magnitude is required"),
        (twice, "duplicate member `magnitude`"),
        (changed(json!({"currency": "XYZ"})), "currency"),
        (changed(json!({"currency": ""})), "currency"),
        (changed(json!({"amount": 1})), "amount"),
        (changed(json!({"actionId": null})), "actionId"),
        (changed(json!({"actionId": ""})), "actionId"),
        (changed(json!({"actionId": "x".repeat(256)})), "actionId"),
        (changed(json!({"action": "data_*"})), "action"),
        (
            changed(json!({"counterparty": "\u{e9}".repeat(1_025)})),
            "counterparty",
        ),
        (changed(json!({"counterparty": 7})), "counterparty"),
        (changed(json!({"minLevel": 5})), "minLevel"),
        (changed(json!({"token": null})), "token"),
        (changed(json!({"request": {}})), "exactly one"),
        (
            json!({"request": {}, "magnitude": 1}).to_string(),
            "magnitude",
        ),
        (json!({"request": {"nonce": "n"}}).to_string(), "agentId"),
        ("[]".into(), "object"),
    ] {
        let request = attp
            .request(As::SHOP, Method::POST, "/v1/actions")
            .body(body);
        Answer::of(request)
            .await
            .refused(400, &["ATTP-INVALID-REQUEST", named]);
    }
    assert_eq!(attp.audit("corp").await.len(), entries);

    let at_the_limits =
        json!({"magnitude": (1_u64 << 53) - 1, "counterparty": "\u{e9}".repeat(1_024)});
    let answer = attp
        .act(merged(payment(&token, "x", 0), at_the_limits))
        .await;
    assert_eq!(gist(&answer), "deny ATTP-ACTION-LIMIT perAction");
}
