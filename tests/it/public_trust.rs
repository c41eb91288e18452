//! What anyone may ask, and what pseudonyms hide.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

on_both_stores!(the_answer_discloses_only_what_the_principal_allows);

async fn the_answer_discloses_only_what_the_principal_allows(store: Store) {
    let attp = Attp::start(store).await;
    attp.principal(json!({"id": "acme", "jurisdiction": "GB"}))
        .await;
    attp.register("acme", "a", 3).await;
    let ask = async |path: &str| attp.get(As::Nobody, path).await.ok();
    let answer = ask("/v1/trust/a").await;
    assert_eq!(answer["meta"]["protocolVersion"], "1.0");
    assert_eq!(
        merged(answer, json!({"meta": null})),
        json!({"agentId": "a", "status": "ACTIVE", "recommendation": "ALLOW", "identity": {"verified": true},
               "trust": {"score": 70, "level": 3, "label": "L3 -- Elevated"}, "limits": {"perAction": 100000, "daily": 500000}})
    );
    let older = ask("/api/public/trust/a").await;
    assert_eq!(
        json!([older["spendLimits"], older["history"]]),
        json!([{"perTransaction": 100000, "daily": 500000}, null])
    );

    attp.post(As::OPS, "/v1/principals/acme", json!({"public": true}))
        .await
        .ok();
    let open = ask("/v1/trust/a?signed=true").await;
    assert_eq!(
        open["identity"],
        json!({"verified": true, "principalId": "acme", "jurisdiction": "GB"})
    );
    assert!(open["history"].is_null() && attp.has_signed(&open).await);
    assert_eq!(
        ask("/api/public/trust/a").await["history"],
        json!({"transactionCount": 0, "successRate": 0.0, "operationalDays": 0})
    );

    attp.token("low", 1).await;
    attp.token("none", 0).await;
    attp.operate("a", "kill").await;
    for path in ["/v1/trust/batch", "/api/public/trust/batch"] {
        let batch = attp
            .post(
                As::Nobody,
                path,
                json!({"agentIds": ["low", "unknown", "a", "none"]}),
            )
            .await
            .ok();
        let rows = batch["results"].as_array().unwrap().iter();
        let rows: Value = rows
            .map(|row| json!([row["agentId"], row["recommendation"], row["status"]]))
            .collect();
        assert_eq!(
            rows,
            json!([
                ["low", "ALLOW_WITH_LIMITS", "ACTIVE"],
                ["unknown", "DENY", null],
                ["a", "DENY", "REVOKED"],
                ["none", "DENY", "ACTIVE"]
            ])
        );
        attp.post(As::Nobody, path, json!({"agentIds": vec!["a"; 100]}))
            .await
            .ok();
        attp.post(As::Nobody, path, json!({"agentIds": vec!["a"; 101]}))
            .await
            .refused(400, &["limit of 100"]);
    }
    attp.get(As::Nobody, "/v1/trust/unknown")
        .await
        .refused(404, &["ATTP-NOT-FOUND"]);
}

async fn answered(replicas: &[&Attp], who: As<'_>, forwarded_for: &str, requests: usize) -> usize {
    let mut count = 0;
    for chunk in (0..requests).collect::<Vec<_>>().chunks(50) {
        let ask = |n: &usize| {
            let request = replicas[n % replicas.len()].request(who, Method::GET, "/v1/trust/a");
            Answer::of(request.header("x-forwarded-for", forwarded_for))
        };
        for answer in join_all(chunk.iter().map(ask)).await {
            assert!(
                answer.status == 200
                    || answer.status == 429 && answer.headers.contains_key("retry-after"),
                "{answer:?}"
            );
            count += usize::from(answer.status == 200);
        }
    }
    count
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_share_the_rate_limits() {
    let first = Attp::start(Store::Redis).await;
    let replicas = [&first, &first.replica().await];
    first.token("a", 1).await;
    assert_eq!(answered(&replicas, As::Nobody, "192.0.2.1", 130).await, 120);
    assert_eq!(
        answered(&replicas, As::Nobody, "192.0.2.2", 1).await,
        0,
        "the header is from no trusted proxy"
    );
    assert_eq!(answered(&replicas, As::SHOP, "", 610).await, 600);
    assert_eq!(answered(&replicas, As::OPS, "", 1).await, 1);
}

#[tokio::test]
async fn behind_a_trusted_proxy_each_caller_has_its_own_allowance() {
    let setup = Setup::new(Store::Embedded).top("trusted_proxies = ['127.0.0.1']");
    let attp = setup
        .tables("[policy]\nanonymous_queries_per_minute = 3")
        .start()
        .await;
    attp.token("a", 1).await;
    for (forwarded_for, allowed) in [
        ("192.0.2.1", 3),
        ("198.51.100.7, 192.0.2.1", 0),
        ("2001:db8::1", 3),
        ("2001:db8::2", 0),
        ("2001:db8:0:1::1", 3),
    ] {
        assert_eq!(
            answered(&[&attp], As::Nobody, forwarded_for, 5).await,
            allowed,
            "{forwarded_for}"
        );
    }
}

#[tokio::test]
async fn each_pseudonymous_client_sees_an_id_of_its_own() {
    let client = |id: &str| {
        format!(
            "[[clients]]\nid = '{id}'\nsecret = '{}'\naudiences = ['{id}']\npseudonymous = true",
            secret_of(id)
        )
    };
    let setup =
        Setup::new(Store::Embedded).top("pseudonym_secret = '0123456789abcdef0123456789abcdef'");
    let attp = setup
        .tables(&client("red"))
        .tables(&client("blue"))
        .start()
        .await;
    let subject = attp
        .issuer
        .token_with("buyer-7", 2, json!({"azp": "buyer-7-client"}));
    let token_for = async |audience| {
        attp.exchange_with(As::Nobody, &subject, &[("audience", audience)])
            .await
            .access_token()
    };
    let (red, blue) = (token_for("red").await, token_for("blue").await);
    let alias = claims(&red)["sub"].as_str().unwrap().to_owned();
    assert_eq!(claims(&token_for("red").await)["sub"], alias);
    assert_ne!(claims(&blue)["sub"], alias);
    let mixed = attp
        .exchange_with(
            As::Nobody,
            &subject,
            &[("audience", "red"), ("audience", AUDIENCE)],
        )
        .await;
    mixed.refused(400, &["invalid_target"]);

    let at_red = As::Client("red");
    let introspect = async || {
        attp.post_form(at_red, "/oauth/introspect", &[("token", &red)])
            .await
            .ok()
    };
    let payment =
        json!({"token": red, "actionId": "1", "action": "payment_initiate", "magnitude": 500});
    let decision = attp.post(at_red, "/v1/actions", payment).await.ok();
    let path = format!("/v1/actions/{}", decision["decisionId"].as_str().unwrap());
    let receipt = attp
        .post(
            at_red,
            &format!("{path}/outcome"),
            json!({"status": "success"}),
        )
        .await
        .ok();
    let public = attp
        .get(As::Nobody, &format!("/v1/trust/{alias}"))
        .await
        .ok();
    let seen = json!([
        claims(&red),
        introspect().await,
        decision,
        receipt,
        attp.get(at_red, &path).await.ok(),
        public
    ]);
    assert!(!seen.to_string().contains("buyer-7"), "{seen}");
    assert_eq!(
        json!([seen[1]["sub"], seen[3]["receipt"]["envelope"]["agentId"]]),
        json!([alias, alias])
    );
    assert_eq!(
        attp.get(As::OPS, "/v1/agents/buyer-7").await.ok()["daySpent"],
        500
    );

    attp.exchange(&attp.issuer.token(&alias, 4))
        .await
        .refused(400, &["pseudonym"]);
    assert_eq!(attp.operate(&alias, "kill").await["id"], "buyer-7");
    assert_eq!(introspect().await, json!({"active": false}));
}
