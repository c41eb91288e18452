//! Every route, against every kind of caller.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn management_routes_refuse_strangers_and_clients() {
    let attp = Attp::start(Store::Embedded).await;
    attp.token("a", 2).await;
    for path in [
        "/v1/agents/a/kill",
        "/v1/principals/corp/kill",
        "/v1/freeze",
    ] {
        for who in [As::Nobody, As::SHOP, As::Operator("stranger")] {
            let answer = attp.post(who, path, json!({})).await;
            answer.refused(401, &["ATTP-UNAUTHENTICATED"]);
            assert_eq!(answer.headers["content-type"], "application/problem+json");
        }
    }
}

#[tokio::test]
async fn bad_requests_get_problem_documents() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    attp.get(As::OPS, "/v1/nothing")
        .await
        .refused(404, &["ATTP-NOT-FOUND"]);
    attp.get(As::OPS, "/v1/agents/a/kill")
        .await
        .refused(405, &["ATTP-METHOD-NOT-ALLOWED"]);
    attp.get(As::OPS, "/v1/audit?from=x")
        .await
        .refused(400, &["from"]);
    attp.post(As::OPS, "/v1/agents/%ff/kill", json!({}))
        .await
        .refused(400, &["UTF-8"]);
    let deep = format!("{{\"reason\":{}{}}}", "[".repeat(70), "]".repeat(70));
    for (body, status, cause) in [
        (r#"{"reasn":"x"}"#.to_owned(), 400, "reasn"),
        (
            r#"{"reason":"x","reason":"y"}"#.to_owned(),
            400,
            "duplicate",
        ),
        (deep, 400, "depth limit of 64"),
        (" ".repeat((1 << 20) + 1), 413, "1 MiB"),
    ] {
        Answer::of(
            attp.request(As::OPS, Method::POST, "/v1/agents/a/kill")
                .body(body),
        )
        .await
        .refused(status, &[cause]);
    }
    assert!(attp.is_active(&token).await);
    Answer::of(attp.request(As::OPS, Method::POST, "/v1/agents/a/kill"))
        .await
        .ok();
    assert!(!attp.is_active(&token).await);
}

#[tokio::test]
async fn discovery_names_routes_that_exist() {
    let attp = Attp::start(Store::Embedded).await;
    let get = async |path: &str| attp.get(As::Nobody, path).await;
    let openapi = get("/openapi.json").await.ok();
    let metadata = get("/.well-known/oauth-authorization-server").await.ok();
    assert_eq!(
        get("/.well-known/openid-configuration").await.ok(),
        metadata
    );
    for document in [metadata, get("/.well-known/attp-trust").await.ok()] {
        assert_eq!(document["issuer"], attp.url);
        let urls = document
            .as_object()
            .unwrap()
            .values()
            .filter_map(|value| value.as_str());
        for path in urls.filter_map(|url| url.strip_prefix(&attp.url)) {
            assert!(
                ["", "/openapi.json"].contains(&path) || openapi["paths"][path].is_object(),
                "{path}"
            );
        }
    }
    get("/readyz").await.ok();
    assert!(
        get("/metrics")
            .await
            .text
            .contains("attp_requests_total{route=\"/readyz\",status=\"200\"} 1")
    );
}
