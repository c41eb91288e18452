//! What is forwarded, what is counted, and what comes back.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use super::rig::*;
use crate::support::*;

#[tokio::test]
async fn an_allowed_call_arrives_unchanged_with_only_verified_headers() {
    let rig = Rig::start(&format!("upstream_authorization = 'Bearer own'\n{PAY}")).await;
    let body = r#"{ "to": "Acme",  "amount": 1250, "memo": "é" }"#;
    let mut request = rig
        .gateway
        .post("/payments?dry=no&x=%7e'", body)
        .header("x-own", "kept");
    for forged in [
        "x-attp-agent-id",
        "x-attp-trust-level",
        "x_attp_agent_id",
        "x-attp-other",
        "x-forwarded-for",
        "x-forwarded-prefix",
        "forwarded",
        "content_type",
    ] {
        request = request.header(forged, "forged");
    }
    let answer = rig
        .send(request.header("connection", "x-attp-agent-id, content-type"))
        .await;
    assert_eq!(
        (answer.status, header(&answer.headers, "x-shop")),
        (200, "thanks")
    );

    let (head, arrived) = rig.service.only_arrival();
    assert_eq!(
        (head.uri.to_string().as_str(), arrived.as_str()),
        ("/payments?dry=no&x=%7e%27", body)
    );
    assert!(
        head.headers.values().all(|value| value != "forged"),
        "{head:?}"
    );
    let id = header(&answer.headers, "x-attp-decision-id");
    for (name, value) in [
        ("x-attp-agent-id", "a"),
        ("x-attp-trust-level", "2"),
        ("x-attp-decision-id", id),
        ("authorization", "Bearer own"),
        ("x-own", "kept"),
        ("content-type", "application/json"),
        ("x-forwarded-for", "127.0.0.1"),
    ] {
        assert_eq!(header(&head.headers, name), value);
    }
    assert_eq!(
        (rig.spent().await, rig.attp.outcome_of(&answer).await),
        (1250, json!("success"))
    );
    let lines = rig.attp.audit_lines("corp").await;
    let line = lines
        .iter()
        .find(|line| line["entry"]["counterparty"] == "Acme")
        .unwrap();
    let receipts: Vec<_> = answer.headers.get_all("x-attp-receipt").iter().collect();
    assert_eq!(
        receipts,
        [&format!("{};position={}", line["hash"], line["position"])]
    );
    let log = std::fs::read_to_string(rig.attp.path(&format!("gateway-{}.log", rig.gateway.port)))
        .unwrap();
    assert!(!log.contains(&rig.token) && !log.contains(&secret_of("shop")));
}

#[tokio::test]
async fn a_refused_call_never_arrives_and_is_told_why() {
    let more = "[[rules]]\nmatch = 'GET /vip'\nmin_level = 3\n[[rules]]\nmatch = 'GET /admin'\naction = 'admin'\n[[rules]]\nmatch = 'GET /me'\n[[rules]]\nmatch = 'GET /health'\npublic = true";
    let rig = Rig::start(&format!("{PAY}{more}")).await;
    let (gateway, token) = (&rig.gateway, &rig.token);
    let anonymous = Answer::of(gateway.payment(1)).await;
    anonymous.refused(401, &["ATTP-UNAUTHENTICATED"]);
    assert_eq!(
        header(&anonymous.headers, "www-authenticate"),
        "Bearer realm=\"attp\""
    );
    gateway
        .get("nonsense", "/me")
        .await
        .refused(401, &["ATTP-IDENTITY-INVALID"]);
    let subject = rig.attp.issuer.token("a", 2);
    let elsewhere = rig
        .attp
        .exchange_with(As::Nobody, &subject, &[("audience", OTHER_AUDIENCE)])
        .await
        .access_token();
    gateway
        .get(&elsewhere, "/me")
        .await
        .refused(401, &["audience"]);
    rig.send(gateway.payment(10_001))
        .await
        .refused(403, &["ATTP-ACTION-LIMIT", "perAction", "decisionId"]);
    gateway
        .get(token, "/vip")
        .await
        .refused(403, &["ATTP-TRUST-INSUFFICIENT"]);
    gateway
        .get(token, "/admin")
        .await
        .refused(403, &["ATTP-SCOPE-DENIED"]);
    gateway
        .get(token, "/payments")
        .await
        .refused(403, &["ATTP-NO-RULE"]);
    rig.service.saw_nothing();

    gateway.get(token, "/me").await.ok();
    Answer::of(
        gateway
            .request(Method::GET, "/health")
            .header("x-attp-agent-id", "a"),
    )
    .await
    .ok();
    let named = rig
        .service
        .arrived()
        .into_iter()
        .map(|(head, _)| head.headers.contains_key("x-attp-agent-id"));
    assert_eq!(named.collect::<Vec<_>>(), [true, false]);

    rig.attp.operate("a", "kill").await;
    rig.send(gateway.payment(1))
        .await
        .refused(403, &["ATTP-KILL-SWITCH-ACTIVE"]);
    gateway
        .get(token, "/me")
        .await
        .refused(403, &["ATTP-KILL-SWITCH-ACTIVE"]);
    rig.service.saw_nothing();
}

#[tokio::test]
async fn major_units_are_exact_in_each_currency() {
    let setup = Setup::new(Store::Embedded)
        .tables("[policy.currencies]\nJPY = 0.01\nUSDC = { rate = 1.0, decimals = 6 }");
    let rig = Rig::with(setup, &format!("{PAY}unit = 'major'\ncurrency = '/in'")).await;
    let pay = async |members: &str| {
        rig.gateway
            .send(&rig.token, "/payments", format!("{{{members}}}"))
            .await
    };
    let mut spent = 0;
    for (members, cents) in [
        (r#""amount":"12.50","in":"USD""#, 1250),
        (r#""amount":0.29,"in":"usd""#, 29),
        (r#""amount":500,"in":"JPY""#, 500),
        (r#""amount":1.5,"in":"USDC""#, 150),
    ] {
        pay(members).await.ok();
        spent += cents;
        assert_eq!(rig.spent().await, spent, "{members}");
    }
    assert_eq!(rig.service.arrived().len(), 4);
    pay(r#""amount":1"#)
        .await
        .refused(400, &["currency at /in is missing"]);
    pay(r#""amount":1,"in":"GBP""#).await.refused(400, &["GBP"]);
    pay(r#""amount":0.5,"in":"JPY""#)
        .await
        .refused(400, &["whole number"]);
    rig.service.saw_nothing();
}

#[tokio::test]
async fn only_a_clear_refusal_gives_the_amount_back() {
    let rig = Rig::start(PAY).await;
    for (status, outcome, spent) in [
        ("422", "failed", 0),
        ("500", "pending", 100),
        ("408", "pending", 200),
        ("201", "success", 300),
    ] {
        let answer = rig
            .send(rig.gateway.payment(100).header("x-status", status))
            .await;
        assert_eq!(answer.status.to_string(), status);
        assert_eq!(
            (rig.attp.outcome_of(&answer).await, rig.spent().await),
            (json!(outcome), spent)
        );
    }
    let moved = rig
        .gateway
        .post("/payments", json!({"amount": 0}))
        .header("x-status", "303");
    let moved = moved.header(
        "x-location",
        format!("http://127.0.0.1:{}/paid/1", rig.service.port),
    );
    assert_eq!(
        rig.send(moved).await.status,
        403,
        "the client should follow to the gateway, which has no rule"
    );
    assert!(
        rig.service
            .arrived()
            .iter()
            .all(|(head, _)| head.uri == "/payments")
    );

    let impatient = Gateway::before(
        &rig.attp,
        rig.service.port,
        &format!("upstream_timeout_seconds = 1\n{PAY}"),
    );
    let late = rig
        .send(impatient.payment(100).header("x-status", "never"))
        .await;
    late.refused(504, &["may have been carried out"]);
    assert_eq!(
        (rig.attp.outcome_of(&late).await, rig.spent().await),
        (json!("pending"), 400)
    );

    let unconnected = Gateway::before(&rig.attp, free_port(), PAY);
    let unsent = rig.send(unconnected.payment(100)).await;
    unsent.refused(502, &["was not carried out"]);
    assert_eq!(
        (rig.attp.outcome_of(&unsent).await, rig.spent().await),
        (json!("failed"), 400)
    );
}

#[tokio::test]
async fn a_repeated_action_is_forwarded_once_whichever_gateway_it_reaches() {
    let rig = Rig::start(PAY).await;
    let second = Gateway::before(&rig.attp, rig.service.port, PAY);
    let keyed = |gateway: &Gateway, cents| {
        rig.send(gateway.payment(cents).header("idempotency-key", "order-17"))
    };
    let answers = join_all(
        [&rig.gateway, &second]
            .repeat(5)
            .into_iter()
            .map(|gateway| keyed(gateway, 100)),
    )
    .await;
    let mut statuses: Vec<_> = answers.iter().map(|answer| answer.status).collect();
    statuses.sort();
    assert_eq!(statuses, [&[200][..], &[409; 9]].concat());
    keyed(&second, 100)
        .await
        .refused(409, &["ATTP-ACTION-REPEAT", "\"outcome\":\"success\""]);
    keyed(&second, 200).await.refused(409, &["other content"]);
    rig.service.only_arrival();
    assert_eq!(rig.spent().await, 100);
}

#[tokio::test]
async fn a_held_call_goes_through_once_when_it_is_sent_again_after_approval() {
    let mut rig = Rig::start(PAY).await;
    // The probing that causes the hold also costs a level.
    rig.token = rig.attp.token("prober", 3).await;
    for cents in [100, 500, 1_000, 5_000] {
        rig.send(rig.gateway.payment(cents)).await.ok();
    }
    rig.service.arrived();
    let held = rig.send(rig.gateway.payment(10_000)).await;
    held.refused(202, &["ATTP-REVIEW-REQUIRED"]);
    let id = held.json["decisionId"].as_str().unwrap();
    assert_eq!(
        rig.send(rig.gateway.payment(10_000)).await.json["decisionId"],
        id
    );
    rig.service.saw_nothing();

    rig.attp
        .post(As::OPS, &format!("/v1/reviews/{id}/approve"), json!({}))
        .await
        .ok();
    let passed = rig.send(rig.gateway.payment(10_000)).await;
    assert_eq!(
        (passed.status, header(&passed.headers, "x-attp-decision-id")),
        (200, id),
        "{}",
        passed.text
    );
    let again = rig
        .gateway
        .payment(10_000)
        .header("idempotency-key", held.json["actionId"].as_str().unwrap());
    rig.send(again).await.refused(409, &["ATTP-ACTION-REPEAT"]);
    rig.service.only_arrival();
}

#[tokio::test]
async fn an_outage_stops_all_but_what_the_grace_covers() {
    let mut rig = Rig::start(&format!("outage_grace_seconds = 300\n{PAY}{READ}")).await;
    let strict = Gateway::before(&rig.attp, rig.service.port, READ);
    let (stranger, killed) = (rig.attp.token("b", 2).await, rig.attp.token("c", 2).await);
    for (gateway, token) in [
        (&rig.gateway, &rig.token),
        (&strict, &rig.token),
        (&rig.gateway, &killed),
    ] {
        gateway.get(token, "/data").await.ok();
    }
    rig.send(rig.gateway.payment(100)).await.ok();
    rig.attp.operate("c", "kill").await;
    rig.gateway
        .send(&killed, "/payments", json!({"amount": 1}))
        .await
        .refused(403, &["KILL"]);
    rig.service.arrived();

    rig.attp.crash();
    rig.send(rig.gateway.payment(100))
        .await
        .refused(503, &["ATTP-UNAVAILABLE"]);
    for (gateway, token) in [
        (&strict, &rig.token),
        (&rig.gateway, &stranger),
        (&rig.gateway, &killed),
    ] {
        gateway
            .get(token, "/data")
            .await
            .refused(503, &["ATTP-UNAVAILABLE"]);
    }
    rig.service.saw_nothing();
    rig.gateway.get(&rig.token, "/data").await.ok();
    rig.attp.crash_and_restart().await;
    rig.send(rig.gateway.payment(100)).await.ok();
}

#[tokio::test]
async fn both_sides_can_be_tls_and_an_unknown_upstream_is_not_trusted() {
    let setup = Setup::new(Store::Embedded)
        .file("server.pem", &bundled(&[&server_certificate()]))
        .file("ca.pem", &SERVER_CA.pem());
    let setup = setup.file("other.pem", &pki::Certified::root("other").pem());
    let rig = Rig::with(setup, "[tls]\ncert_file = 'server.pem'\nkey_file = 'server.pem'\n[[rules]]\nmatch = '*'\npublic = true").await;
    for (ca, status) in [("ca.pem", 200), ("other.pem", 502)] {
        let config = format!(
            "upstream = 'https://127.0.0.1:{}/v2'\nupstream_ca_file = '{ca}'\n{PAY}",
            rig.gateway.port
        );
        assert_eq!(
            rig.send(Gateway::start(&rig.attp, &config).payment(1))
                .await
                .status,
            status
        );
    }
    assert_eq!(rig.service.only_arrival().0.uri, "/v2/payments");
}
