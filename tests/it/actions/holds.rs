//! What a hold, an approval and a rejection mean for the same action and for like ones.

use std::sync::{Arc, Mutex};

use axum::Json;

use super::*;

const HELD: &str = "review ATTP-REVIEW-REQUIRED";
const DENIED: &str = "deny ATTP-REVIEW-REQUIRED";

on_both_stores!(a_hold_and_a_rejection_bind_like_actions_at_every_client);

/// An outside gate that asks for a review of every action.
pub struct Reviewer {
    port: u16,
    /// The reason that it gives, and its last input.
    state: Arc<Mutex<(&'static str, Value)>>,
}

impl Reviewer {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, state) = (
            listener.local_addr().unwrap().port(),
            Arc::new(Mutex::new(("large", Value::Null))),
        );
        let shared = state.clone();
        let decide = async move |Json(mut asked): Json<Value>| {
            let mut state = shared.lock().unwrap();
            state.1 = asked["input"].take();
            Json(json!({"result": {"allow": true, "review": true, "reason": state.0}}))
        };
        tokio::spawn(async { axum::serve(listener, axum::Router::new().fallback(decide)).await });
        Self { port, state }
    }

    pub fn gate(&self) -> String {
        let url = format!("http://127.0.0.1:{}/", self.port);
        format!(
            "[[gates.outside]]\nname = 'opa'\nprotocol = 'opa'\ntimeout_ms = 10000\nurl = '{url}'"
        )
    }

    pub fn last_input(&self) -> Value {
        self.state.lock().unwrap().1.clone()
    }
}

async fn reviewed() -> (Attp, Reviewer, String) {
    let reviewer = Reviewer::start().await;
    let attp = Setup::new(Store::Embedded)
        .tables(&reviewer.gate())
        .start()
        .await;
    let token = attp.token("a", 3).await;
    (attp, reviewer, token)
}

async fn a_hold_and_a_rejection_bind_like_actions_at_every_client(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 3).await;
    let first = attp.probe(&token).await;
    let second = attp.pay(&token, "second", 10_000).await;
    assert_eq!(
        (gist(&first).as_str(), gist(&second).as_str()),
        (HELD, HELD)
    );

    attp.rule(&first, "approve").await.ok();
    assert_eq!(gist(&attp.pay(&token, "third", 10_000).await), HELD);
    attp.rule(&second, "reject").await.ok();
    assert_eq!(gist(&attp.pay(&token, "third", 10_000).await), DENIED);
    assert_eq!(gist(&attp.pay(&token, "probe-4", 10_000).await), "allow");

    let subject = attp.issuer.token("a", 3);
    let elsewhere = attp.exchange_with(As::Nobody, &subject, &[("audience", OTHER_AUDIENCE)]);
    let body = payment(&elsewhere.await.access_token(), "fourth", 10_000);
    let body = merged(
        body,
        json!({"counterparty": "acme  LTD", "details": "other"}),
    );
    let denied = attp
        .post(As::Client("other"), "/v1/actions", body)
        .await
        .ok();
    assert_eq!(gist(&denied), DENIED);
    assert_eq!(
        attp.state_of(&attp.pay(&token, "fifth", 10_000).await)
            .await["status"],
        "denied"
    );
    assert_eq!(gist(&attp.pay(&token, "less", 9_000).await), "allow");
    assert_eq!(
        gist(&attp.pay(&attp.token("b", 3).await, "b", 10_000).await),
        "allow"
    );
}

#[tokio::test]
async fn an_approved_anomaly_pays_once_unless_it_is_dismissed() {
    let attp = Attp::start(Store::Embedded).await;
    for (agent, rulings, again) in [
        ("a", &["approve"][..], HELD),
        ("b", &["approve", "dismiss"], "allow"),
    ] {
        let token = attp.token(agent, 3).await;
        let held = attp.probe(&token).await;
        for ruling in rulings {
            attp.rule(&held, ruling).await.ok();
        }
        assert_eq!(gist(&attp.pay(&token, "probe-4", 10_000).await), "allow");
        assert_eq!(gist(&attp.pay(&token, "again", 10_000).await), again);
    }
}

#[tokio::test]
async fn details_are_part_of_an_action_and_the_chain_gets_only_their_hash() {
    let (attp, _reviewer, token) = reviewed().await;
    let with = |details| merged(payment(&token, "p", 5), json!({"details": details}));
    let details = json!({"iban": 9_007_199_254_740_993_u64, "a": ["é"]});
    let held = attp.act(with(details.clone())).await;
    let review = attp.rule(&held, "approve").await.ok();
    assert_eq!(review["details"], details);
    let canonical = serde_json_canonicalizer::to_vec(&details).unwrap();
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &canonical);
    assert_eq!(review["envelope"]["detailsHash"], hex::encode(hash));

    for other in [
        json!({"iban": 9_007_199_254_740_992_u64, "a": ["é"]}),
        Value::Null,
    ] {
        attp.post(As::SHOP, "/v1/actions", with(other))
            .await
            .refused(409, &["other content"]);
    }
    for (bad, cause) in [
        (json!("x".repeat(8_191)), "8 KiB"),
        (json!([1e20]), "as a string"),
    ] {
        attp.post(As::SHOP, "/v1/actions", with(bad))
            .await
            .refused(400, &["details", cause]);
    }
    assert_eq!(gist(&attp.act(with(details)).await), "allow");
    let largest = merged(with(json!("x".repeat(8_190))), json!({"actionId": "q"}));
    assert_eq!(gist(&attp.act(largest).await), HELD);
}

#[tokio::test]
async fn an_approval_lifts_only_the_reasons_that_the_approver_saw() {
    let (attp, reviewer, token) = reviewed().await;
    let held = attp.pay(&token, "p", 5).await;
    attp.rule(&held, "approve").await.ok();
    reviewer.state.lock().unwrap().0 = "new payee";
    let again = attp.pay(&token, "p", 5).await;
    assert_eq!((gist(&again).as_str(), id_of(&again)), (HELD, id_of(&held)));
    let review = attp.rule(&held, "approve").await.ok();
    assert_eq!(
        review["evidence"]["compliance"]["gates"][0]["detail"],
        "new payee"
    );
    assert_eq!(gist(&attp.pay(&token, "p", 5).await), "allow");
}

#[tokio::test]
async fn an_agent_has_at_most_a_hundred_open_holds() {
    let (attp, _reviewer, token) = reviewed().await;
    let mut last = Value::Null;
    for n in 0..100 {
        last = attp.pay(&token, &n.to_string(), 500 - n).await;
        assert_eq!(gist(&last), HELD);
    }
    let full = attp.pay(&token, "one more", 5).await;
    assert_eq!(gist(&full), DENIED);
    assert!(full["reason"].as_str().unwrap().contains("100"));
    attp.rule(&last, "reject").await.ok();
    assert_eq!(gist(&attp.pay(&token, "has room", 5).await), HELD);
}

#[tokio::test]
async fn the_id_of_a_failed_try_does_not_bring_its_approval_back() {
    let (attp, _reviewer, token) = reviewed().await;
    let send = async |id: &str, generated: bool| {
        let attempt = json!({"id": unique(), "generatedActionId": generated});
        attp.act(merged(payment(&token, id, 5), json!({"attempt": attempt})))
            .await
    };
    attp.rule(&send("n1", true).await, "approve").await.ok();
    attp.report(&send("n2", true).await, "failed").await.ok();
    let paid = send("n3", true).await;
    assert_eq!(gist(&paid), "allow");
    for id in ["n1", "n2", "n3"] {
        assert_eq!(
            send(id, false).await["attempt"]["earlier"]["decisionId"],
            paid["decisionId"]
        );
    }
    assert_eq!(attp.live(&token, "day_remaining").await, 499_995);
}

#[tokio::test]
async fn an_approval_that_a_failed_try_left_unused_can_be_withdrawn() {
    let (attp, _reviewer, token) = reviewed().await;
    let attempt = |id| merged(payment(&token, "p", 5), json!({"attempt": {"id": id}}));
    let held = attp.act(attempt("1")).await;
    attp.rule(&held, "approve").await.ok();
    attp.report(&attp.act(attempt("2")).await, "failed")
        .await
        .ok();
    let retried = attp.act(attempt("3")).await;
    assert!(gist(&retried) == "allow" && id_of(&retried) != id_of(&held));
    attp.rule(&held, "reject").await.refused(409, &["failed"]);
    attp.report(&retried, "failed").await.ok();
    attp.rule(&retried, "reject").await.ok();
    assert_eq!(gist(&attp.act(attempt("4")).await), DENIED);
}
