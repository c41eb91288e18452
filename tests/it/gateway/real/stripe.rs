//! stripe-python, which sends forms, and retries by itself under one key.

use super::*;

struct Checkout {
    attp: Attp,
    peer: Peer,
    gateway: Gateway,
    token: String,
}

impl Checkout {
    /// The service does not listen yet.
    async fn start(more_of_the_rule: &str) -> Self {
        let attp = Attp::start(Store::Embedded).await;
        let peer = Peer::start(&attp, "stripe_peer.py");
        let rule = payment_rule("POST /v1/payment_intents") + more_of_the_rule;
        Self {
            gateway: Gateway::before(&attp, peer.port, &rule),
            token: attp.token("a", 2).await,
            attp,
            peer,
        }
    }

    fn listen(&mut self, mishaps: &[&str]) {
        self.peer.ask("listen", json!({"mishaps": mishaps}));
    }

    fn ask(&mut self, command: &str, changes: Value, key: Option<&str>) -> Value {
        let params = merged(json!({"amount": 1250, "currency": "usd"}), changes);
        let payment =
            json!({"url": self.gateway.url, "token": self.token, "params": params, "key": key});
        self.peer.ask(command, payment)
    }

    /// What was paid since the last look, and all that is counted.
    async fn paid_and_counted(&mut self) -> (u64, u64) {
        let books = self.peer.ask("books", json!({}));
        let cents = |form: &Value| form["amount"].as_str().unwrap().parse::<u64>().unwrap();
        let paid = books.as_array().unwrap().iter().map(cents).sum();
        (paid, self.attp.spent(&self.token).await)
    }
}

/// The status and the execution of each try, all of which had one key.
#[track_caller]
fn tries(payment: &Value) -> Value {
    let tries = payment["tries"].as_array().unwrap();
    assert!(tries.iter().all(|it| it["key"] == tries[0]["key"]));
    tries
        .iter()
        .map(|it| json!([it["status"], it["execution"]]))
        .collect()
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_form_is_decided_on_its_fields_and_arrives_whole() {
    for rule in ["currency = '/currency'\ncounterparty = '/customer'", ""] {
        let mut checkout = Checkout::start(rule).await;
        checkout.listen(&[]);
        let more = json!({
            "customer": "cus_1",
            "metadata": {"amount": "999999", "note": "a&amount=1 é+"},
            "shipping": {"name": "Ann", "address": {"country": "US"}},
            "expand": ["customer", "review"],
        });
        let payment = checkout.ask("pay", more, None);
        assert_eq!(payment["end"], "succeeded", "{payment}");
        assert_eq!(
            checkout.peer.ask("books", json!({})),
            json!([{
                "amount": "1250", "currency": "usd", "customer": "cus_1",
                "metadata[amount]": "999999", "metadata[note]": "a&amount=1 é+",
                "shipping[name]": "Ann", "shipping[address][country]": "US",
                "expand[0]": "customer", "expand[1]": "review",
            }])
        );
        for changes in [
            json!({"amount": 10_001}),
            json!({"amount": -1}),
            json!({"amount": null}),
            json!({"amount": [1, 99_999]}),
            json!({"amount[0]": 99_999}),
            json!({"Amount": 99_999}),
            json!({"currency": "gbp"}),
        ] {
            let payment = checkout.ask("pay", changes.clone(), None);
            let status = &payment["tries"][0]["status"];
            assert!(status == 400 || status == 403, "{changes}: {payment}");
        }
        assert_eq!(checkout.paid_and_counted().await, (0, 1250));
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_retry_is_paid_when_the_service_could_not_be_reached() {
    let mut checkout = Checkout::start("").await;
    checkout.ask("begin", json!({}), None);
    checkout.listen(&[]);
    let payment = checkout.peer.ask("finish", json!({}));
    assert_eq!(tries(&payment), json!([[502, "not-run"], [200, "ran"]]));
    assert_eq!(checkout.paid_and_counted().await, (1250, 1250));
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_retry_is_paid_when_the_authority_was_away() {
    let mut checkout = Checkout::start("").await;
    checkout.listen(&[]);
    checkout.attp.crash();
    checkout.ask("begin", json!({}), None);
    checkout.attp.crash_and_restart().await;
    let payment = checkout.peer.ask("finish", json!({}));
    assert_eq!(tries(&payment), json!([[503, "not-run"], [200, "ran"]]));
    assert_eq!(checkout.paid_and_counted().await, (1250, 1250));
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_key_pays_once_after_a_decline_and_never_again() {
    let mut checkout = Checkout::start("").await;
    checkout.listen(&["decline"]);
    let mut pay = || checkout.ask("pay", json!({}), Some("order-1"));
    let (declined, paid, repeated) = (pay(), pay(), pay());
    assert_eq!(
        (&declined["end"], tries(&declined)),
        (&json!("CardError"), json!([[402, "not-run"]]))
    );
    assert_eq!(tries(&paid), json!([[200, "ran"]]));
    assert_repeat(&repeated["tries"][0], "ran", "success");
    assert_eq!(checkout.paid_and_counted().await, (1250, 1250));
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn retries_after_a_payment_that_may_have_been_made_pay_nothing() {
    let mut checkout = Checkout::start("").await;
    checkout.listen(&["pay and fail", "pay and hang up"]);
    for (status, counted) in [(503, 1250), (502, 2500)] {
        let payment = checkout.ask("pay", json!({}), None);
        assert_eq!(tries(&payment)[0], json!([status, "may-have-run"]));
        assert_repeat(&payment["tries"][1], "may-have-run", "pending");
        assert_eq!(checkout.paid_and_counted().await, (1250, counted));
    }
}

#[track_caller]
fn assert_repeat(answer: &Value, execution: &str, outcome: &str) {
    let body = &answer["body"];
    assert_eq!(
        json!([
            answer["status"],
            answer["execution"],
            body["code"],
            body["outcome"]
        ]),
        json!([409, execution, "ATTP-ACTION-REPEAT", outcome]),
        "{answer}"
    );
}
