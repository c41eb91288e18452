//! The AuthZEN routes.

use serde_json::{Value, json};

use crate::support::*;

fn paying(cents: Value) -> Value {
    json!({"name": "payment_initiate", "properties": {"magnitude": cents, "method": "POST"}})
}

fn evaluation(agent: &str, cents: u64) -> Value {
    json!({"subject": {"type": "agent", "id": agent}, "action": paying(cents.into()), "resource": {"type": "shop", "id": "1"}, "context": {}})
}

#[tokio::test]
async fn an_evaluation_tells_the_decision_and_changes_nothing() {
    let attp = Attp::start(Store::Embedded).await;
    let (token, other) = (attp.token("a", 2).await, attp.token("b", 2).await);
    let ask = async |body: Value| attp.post(As::SHOP, "/access/v1/evaluation", body).await;
    let before = (
        attp.introspect(&token).await,
        attp.audit_types("corp").await,
    );
    for _ in 0..7 {
        assert_eq!(ask(evaluation("a", 10_000)).await.ok()["decision"], true);
        let denied = ask(evaluation("a", 10_001)).await.ok();
        assert_eq!(
            (&denied["decision"], &denied["context"]["limit"]),
            (&json!(false), &json!("perAction"))
        );
    }
    assert_eq!(
        (
            attp.introspect(&token).await,
            attp.audit_types("corp").await
        ),
        before
    );

    let with_token = |token: &str| {
        merged(
            evaluation("a", 1),
            json!({"subject": {"type": "agent", "id": "a", "properties": {"token": token}}}),
        )
    };
    assert_eq!(ask(with_token(&token)).await.ok()["decision"], true);
    for body in [with_token(&other), evaluation("nobody", 1)] {
        assert_eq!(
            ask(body).await.ok()["context"]["code"],
            "ATTP-IDENTITY-INVALID"
        );
    }
    ask(merged(evaluation("a", 1), json!({"resource": null})))
        .await
        .refused(400, &["resource"]);
    ask(merged(
        evaluation("a", 1),
        json!({"action": {"name": "payment_initiate"}}),
    ))
    .await
    .refused(400, &["magnitude"]);
    attp.post(As::Nobody, "/access/v1/evaluation", evaluation("a", 1))
        .await
        .refused(401, &[]);

    attp.operate("a", "kill").await;
    let request = attp
        .request(As::SHOP, reqwest::Method::POST, "/access/v1/evaluation")
        .header("X-Request-ID", "r".repeat(300));
    let answer = Answer::of(request.json(&evaluation("a", 1))).await;
    assert_eq!(answer.headers["x-request-id"], "r".repeat(300));
    assert_eq!(answer.json["context"]["code"], "ATTP-KILL-SWITCH-ACTIVE");
}

#[tokio::test]
async fn a_batch_takes_defaults_and_stops_where_it_is_told_to() {
    let attp = Attp::start(Store::Embedded).await;
    attp.token("a", 2).await;
    let url = attp
        .get(As::Nobody, "/.well-known/authzen-configuration")
        .await
        .ok()["access_evaluations_endpoint"]
        .take();
    let path = url.as_str().unwrap().strip_prefix(&attp.url).unwrap();
    let items = [json!(1), json!(10_001), json!("x"), json!(2)]
        .map(|cents| json!({"action": paying(cents)}));
    for (semantic, expected) in [
        ("execute_all", &[true, false, false, true][..]),
        ("deny_on_first_deny", &[true, false]),
        ("permit_on_first_permit", &[true]),
    ] {
        let body = merged(
            evaluation("a", 1),
            json!({"evaluations": items, "options": {"evaluations_semantic": semantic}}),
        );
        let answer = attp.post(As::SHOP, path, body).await.ok();
        let decisions: Vec<_> = answer["evaluations"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["decision"] == true)
            .collect();
        assert_eq!(decisions, expected);
    }
    attp.post(As::SHOP, path, json!({"evaluations": vec![json!({}); 101]}))
        .await
        .refused(400, &["limit of 100"]);
}
