use futures_util::future::join_all;
use reqwest::Method;

use super::*;

on_both_stores!(past_capacity_only_stops_and_probes_get_through_even_in_a_flood_of_false_ones);

/// The crowd renews its places, and a request may slip in as it does.
async fn until_shed(request: impl AsyncFn() -> Answer) -> Answer {
    for _ in 0..100 {
        let answer = request().await;
        if answer.status == 503 {
            return answer;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    panic!("it was never shed");
}

async fn past_capacity_only_stops_and_probes_get_through_even_in_a_flood_of_false_ones(
    store: Store,
) {
    let attp = with_limits(store, "max_requests = 4").await;
    let (token, owner) = (
        attp.token("a", 2).await,
        attp.principal(json!({"id": "acme"})).await,
    );
    attp.register("acme", "b", 2).await;
    let crowd = attp.saturate().await;

    let action = until_shed(async || attp.post(As::SHOP, "/v1/actions", reading(&token)).await);
    assert_shed(&action.await, "in flight");
    let exchange = until_shed(async || attp.exchange(&attp.issuer.token("a", 2)).await);
    assert_shed(&exchange.await, "temporarily_unavailable");
    let listing = until_shed(async || attp.get(As::OPS, "/v1/agents").await);
    assert_shed(&listing.await, "requestId");

    // More than any share of the reserve, and each would hold its place for 10 s.
    let false_key = format!("authorization: Bearer attp_{}.x\r\n", base64url("acme"));
    let floods = ["", "authorization: Bearer x\r\n", &false_key]
        .map(|headers| Crowd::sending(&attp.url, 90, &post_head("/v1/agents/b/kill", headers, 9)));
    let refused = r#"attp_requests_total{route="/v1/agents/{id}/kill",status="401"}"#;
    attp.until_metric(refused, |it| it > 300.0).await;
    for (who, agent) in [(As::Bearer(&owner), "b"), (As::OPS, "a")] {
        // On a busy machine the store may time out. But a kill is never shed.
        eventually("the agent is killed", async || {
            let path = format!("/v1/agents/{agent}/kill");
            let answer = attp.post(who, &path, json!({})).await;
            let slow_store = answer.json["code"] == "ATTP-UNAVAILABLE";
            !slow_store && answer.ok()["stopped"] == true
        })
        .await;
    }
    drop(floods);

    for path in ["/healthz", "/readyz"] {
        attp.get(As::Nobody, path).await.ok();
    }
    attp.post(As::OPS, "/v1/principals/acme/kill", json!({}))
        .await
        .ok();
    attp.post(As::Bearer(&owner), "/v1/freeze", json!({}))
        .await
        .refused(403, &["only an operator"]);
    for (operator, status) in [("ops-1", 202), ("ops-2", 200)] {
        let vote = attp.post(As::Operator(operator), "/v1/freeze", json!({}));
        assert_eq!(vote.await.status, status);
    }

    drop(crowd);
    attp.until_metric("attp_requests_in_flight", |it| it == 0.0)
        .await;
    assert!(!attp.is_active(&token).await);
    let shed = attp.metric(r#"attp_requests_shed_total{limit="max_requests"}"#);
    assert!(shed.await >= Some(3.0));
}

#[tokio::test]
async fn a_kill_gets_past_ten_times_as_many_connections_as_are_allowed() {
    let mut attp = with_limits(Store::Embedded, "max_connections = 16").await;
    let token = attp.token("a", 2).await;
    let unpooled = tls_client(None).pool_max_idle_per_host(0);
    attp.http = unpooled.build().unwrap();
    let crowd = Crowd::sending(&attp.url, 160, "GET /healthz HT");
    let evicted = r#"attp_connections_closed_total{reason="evicted"}"#;
    attp.until_metric(evicted, |it| it > 0.0).await;

    let action = until_shed(async || attp.post(As::SHOP, "/v1/actions", reading(&token)).await);
    let action = action.await;
    assert_shed(&action, "connections");
    assert_eq!(action.headers["connection"], "close");
    assert_eq!(attp.operate("a", "kill").await["stopped"], true);
    assert!(attp.metric("attp_connections").await.unwrap() <= 16.0 + 64.0);

    drop(crowd);
    attp.until_metric("attp_connections", |it| it == 1.0).await;
    assert!(!attp.is_active(&token).await);
}

#[tokio::test]
async fn large_bodies_past_their_budget_are_shed_and_small_ones_are_not() {
    let attp = with_limits(Store::Embedded, "max_buffered_bytes = 1000000").await;
    let token = attp.token("a", 2).await;
    let padded = async |bytes| {
        let body = reading(&token).to_string() + &" ".repeat(bytes);
        let request = attp.request(As::SHOP, Method::POST, "/v1/actions");
        Answer::of(request.body(body)).await
    };
    padded(1_040_000).await.ok();

    let unfinished = post_head("/v1/trust/batch", "", 1 << 20) + &" ".repeat(900_000);
    let crowd = Crowd::sending(&attp.url, 1, &unfinished);
    attp.until_metric("attp_buffered_bytes", |it| it > 880_000.0)
        .await;
    assert_shed(&until_shed(async || padded(500_000).await).await, "bodies");
    padded(10_000).await.ok();

    drop(crowd);
    attp.until_metric("attp_buffered_bytes", |it| it == 0.0)
        .await;
    padded(500_000).await.ok();
}

#[tokio::test]
async fn sixty_four_busy_connections_are_never_shed() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 4).await;
    let client = async |_| {
        for _ in 0..8 {
            assert!(attp.is_active(&token).await);
            attp.post(As::SHOP, "/v1/actions", reading(&token))
                .await
                .ok();
        }
    };
    join_all((0..64).map(client)).await;
}
