//! A client that retries with one key is never paid twice, and is paid if its first try did not run.

use std::time::Duration;

use reqwest::{Method, RequestBuilder};
use serde_json::json;

use super::rig::*;
use crate::support::*;

const MCP: &str = "protocol = 'mcp'\n[[rules]]\nmatch = 'pay'\naction = 'payment_initiate'\nmagnitude = '/amount'";

fn keyed(gateway: &Gateway) -> RequestBuilder {
    gateway.payment(100).header("idempotency-key", "order-17")
}

#[track_caller]
fn says(answer: &Answer, status: u16, execution: &str, invites_retry: bool) {
    let said = (
        answer.status,
        header(&answer.headers, "x-attp-execution"),
        answer.headers.contains_key("retry-after"),
    );
    assert_eq!(said, (status, execution, invites_retry), "{}", answer.text);
}

#[tokio::test]
async fn a_key_is_free_again_after_a_try_that_certainly_did_not_run() {
    let rig = Rig::start(PAY).await;
    let unconnected = Gateway::before(&rig.attp, free_port(), PAY);
    says(&rig.send(keyed(&unconnected)).await, 502, "not-run", true);
    for status in ["402", "307", "308", "429"] {
        let answer = rig
            .send(keyed(&rig.gateway).header("x-status", status))
            .await;
        says(&answer, status.parse().unwrap(), "not-run", false);
        assert_eq!((rig.service.arrived().len(), rig.spent().await), (1, 0));
    }
    says(&rig.send(keyed(&rig.gateway)).await, 200, "ran", false);
    let again = rig.send(keyed(&rig.gateway)).await;
    says(&again, 409, "ran", false);
    again.refused(409, &["ATTP-ACTION-REPEAT", "was carried out"]);
    assert!(!again.text.contains("new"), "{}", again.text);
    assert_eq!((rig.service.arrived().len(), rig.spent().await), (1, 100));
}

#[tokio::test]
async fn nobody_is_invited_to_retry_what_may_have_run() {
    let rig = Rig::start(PAY).await;
    let busy = |request: RequestBuilder| {
        request
            .header("x-status", "503")
            .header("x-header", "retry-after: 1")
    };
    says(
        &rig.send(busy(rig.gateway.payment(1))).await,
        503,
        "may-have-run",
        false,
    );
    says(
        &rig.send(busy(keyed(&rig.gateway))).await,
        503,
        "may-have-run",
        false,
    );
    let moved = rig.gateway.payment(1).header("x-header", "retry-after: 1");
    says(
        &rig.send(moved.header("x-status", "302")).await,
        302,
        "may-have-run",
        false,
    );
    rig.service.arrived();

    let again = rig.send(keyed(&rig.gateway)).await;
    says(&again, 409, "may-have-run", false);
    again.refused(
        409,
        &["may have been carried out", "\"outcome\":\"pending\""],
    );
    let changed = rig
        .gateway
        .post("/payments", json!({"amount": 100, "to": "Acme", "try": 2}));
    let changed = rig
        .send(changed.header("idempotency-key", "order-17"))
        .await;
    changed.refused(409, &["other content, which may have been carried out"]);
    says(&changed, 409, "may-have-run", false);
    assert_eq!(changed.json["decisionId"], again.json["decisionId"]);
    assert!(!changed.text.contains("new"));

    rig.attp.operate("a", "kill").await;
    says(
        &rig.send(keyed(&rig.gateway)).await,
        409,
        "may-have-run",
        false,
    );
    rig.service.saw_nothing();
}

#[tokio::test]
async fn a_payment_gets_the_services_reply_though_the_authority_restarts_meanwhile() {
    let mut rig = Rig::start(PAY).await;
    let tools = Gateway::before(&rig.attp, rig.service.port, MCP);
    let params = json!({"name": "pay", "arguments": {"amount": 7}});
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
    let mut answers = Vec::new();
    for (request, status) in [
        (rig.gateway.payment(100), "200"),
        (rig.gateway.payment(20), "402"),
        (
            tools
                .post("/mcp", call)
                .header("x-reply", r#"{"id":1,"result":{}}"#),
            "200",
        ),
    ] {
        let request = request.header("x-delay", "4000").header("x-status", status);
        answers.push((
            tokio::spawn(Answer::of(request.bearer_auth(&rig.token))),
            status,
        ));
        rig.service.next_arrival().await;
    }
    rig.attp.crash();
    for (answer, status) in answers {
        let answer = answer.await.unwrap();
        assert_eq!(answer.status.to_string(), status, "{}", answer.text);
        assert!(!answer.text.contains("ATTP-"), "{}", answer.text);
    }
    rig.attp.crash_and_restart().await;
    let outcomes = async || {
        let types = rig.attp.audit_types("corp").await;
        types.iter().filter(|it| *it == "outcome").count() == 3
    };
    eventually("the outcomes are reported", outcomes).await;
    assert_eq!(rig.spent().await, 107);
}

#[tokio::test]
async fn a_reply_that_came_in_time_is_delivered_though_the_outage_outlasts_the_timeout() {
    let mut rig = Rig::start(&format!("upstream_timeout_seconds = 2\n{PAY}")).await;
    let request = rig
        .gateway
        .payment(100)
        .header("x-delay", "1500")
        .header("x-reply", "[7]");
    let answer = tokio::spawn(Answer::of(request.bearer_auth(&rig.token)));
    rig.service.next_arrival().await;
    rig.attp.crash();
    assert_eq!(answer.await.unwrap().ok(), json!([7]));
}

/// The authority is paused, so it decides each payment only after the gateway has given up.
#[tokio::test]
async fn a_decision_that_comes_too_late_is_cancelled_and_its_retry_is_paid_once() {
    let rig = Rig::start(PAY).await;
    let upstream = format!("upstream = 'http://127.0.0.1:{}'\n{PAY}", rig.service.port);
    let impatient = Gateway::waiting(&rig.attp, 1, &upstream);
    rig.attp.signal("STOP");
    let (with_key, without) = tokio::join!(
        rig.send(keyed(&impatient)),
        rig.send(impatient.payment(900))
    );
    says(&with_key, 503, "not-run", true);
    says(&without, 503, "not-run", true);
    rig.attp.signal("CONT");

    says(&rig.send(keyed(&rig.gateway)).await, 200, "ran", false);
    eventually("only the retry is counted", async || {
        rig.spent().await == 100
    })
    .await;
    rig.service.only_arrival();
}

#[tokio::test]
async fn a_429_names_the_true_wait_and_its_key_works_after_it() {
    let setup = Setup::new(Store::Embedded).tables("[policy.l2]\ncalls_per_minute = 2");
    let mut rig = Rig::with(setup, PAY).await;
    for _ in 0..2 {
        rig.send(rig.gateway.payment(1)).await.ok();
    }
    let limited = rig.send(keyed(&rig.gateway)).await;
    says(&limited, 429, "not-run", true);
    let wait: u64 = header(&limited.headers, "retry-after").parse().unwrap();
    assert!((40..=61).contains(&wait), "{wait}");
    assert_eq!(limited.json["retryAfterSeconds"], wait);
    let again = rig.send(keyed(&rig.gateway)).await;
    assert_eq!(again.json["decisionId"], limited.json["decisionId"]);

    // L3 has room in its rate, which spares the test the minute.
    rig.token = rig.attp.token("a", 3).await;
    says(&rig.send(keyed(&rig.gateway)).await, 200, "ran", false);
    assert_eq!(rig.service.arrived().len(), 3);
}

#[tokio::test]
async fn the_reply_settles_a_payment_whose_caller_has_hung_up() {
    let rig = Rig::start(PAY).await;
    let tools = Gateway::before(
        &rig.attp,
        rig.service.port,
        &format!("{MCP}\nrefund_on_error = true"),
    );
    let params = json!({"name": "pay", "arguments": {"amount": 7}});
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
    for request in [
        keyed(&rig.gateway).header("x-status", "402"),
        tools
            .post("/mcp", call)
            .header("x-reply", r#"{"id":1,"result":{"isError":true}}"#),
    ] {
        let sent = tokio::spawn(
            request
                .header("x-delay", "1500")
                .bearer_auth(&rig.token)
                .send(),
        );
        rig.service.next_arrival().await;
        sent.abort();
        eventually("the amount comes back", async || rig.spent().await == 0).await;
    }
    says(&rig.send(keyed(&rig.gateway)).await, 200, "ran", false);
}

#[tokio::test]
async fn a_client_that_follows_redirects_with_its_key_pays_once_and_reads_the_result() {
    let rules = format!("{PAY}{}{READ}", PAY.replace("/payments", "/v2/payments"));
    let rig = Rig::start(&rules).await;
    let moved = rig
        .send(keyed(&rig.gateway).header("x-status", "307"))
        .await;
    assert_eq!(moved.status, 307);
    let followed = rig
        .gateway
        .post("/v2/payments", json!({"amount": 100, "to": "Acme"}));
    let followed = followed.header("idempotency-key", "order-17");
    says(
        &rig.send(followed.header("x-status", "303")).await,
        303,
        "may-have-run",
        false,
    );
    let result = rig.gateway.request(Method::GET, "/data/17");
    rig.send(result.header("idempotency-key", "order-17"))
        .await
        .ok();
    assert_eq!(rig.spent().await, 100);
}

#[tokio::test]
async fn two_agents_keys_cannot_meet_at_a_service_that_sees_one_credential() {
    let rig = Rig::start(&format!("upstream_authorization = 'Bearer own'\n{PAY}")).await;
    let (other, longest) = (rig.attp.token("b", 2).await, "k".repeat(255));
    let seen = async |token: &str, gateway: &Gateway| {
        let request = gateway
            .payment(1)
            .header("idempotency-key", &longest)
            .header("idempotency_key", "x");
        Answer::of(request.header("x-status", "402").bearer_auth(token)).await;
        let headers = rig.service.only_arrival().0.headers;
        assert!(!headers.contains_key("idempotency_key"));
        header(&headers, "idempotency-key").to_owned()
    };
    let first = seen(&rig.token, &rig.gateway).await;
    assert_eq!(
        first.split('-').map(str::len).collect::<Vec<_>>(),
        [8, 4, 4, 4, 12]
    );
    assert_eq!(seen(&rig.token, &rig.gateway).await, first);
    assert_ne!(seen(&other, &rig.gateway).await, first);
    let plain = Gateway::before(&rig.attp, rig.service.port, PAY);
    assert_eq!(seen(&other, &plain).await, longest);
}

#[tokio::test]
async fn a_signed_retry_waits_for_the_first_try_and_takes_over_if_that_is_refused() {
    let rig = Rig::start(PAY).await;
    rig.attp.principal(json!({"id": "acme"})).await;
    let key = rig.attp.register("acme", "s", 2).await;
    let signer = attp::guard::RequestSigner::new("s", &key.private_pem()).unwrap();
    let signed = || {
        let body = r#"{"amount":5}"#;
        let request = rig
            .gateway
            .post("/payments", body)
            .header("idempotency-key", "k");
        request.headers(signer.sign("POST", "/payments", body.as_bytes()).unwrap())
    };
    let first = Answer::of(signed().header("x-status", "402").header("x-delay", "700"));
    let retry = async {
        rig.service.next_arrival().await;
        Answer::of(signed().timeout(Duration::from_secs(30))).await
    };
    let (first, retry) = tokio::join!(first, retry);
    assert_eq!((first.status, retry.status), (402, 200), "{}", retry.text);
}
