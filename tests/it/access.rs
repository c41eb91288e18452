//! Every route, against every kind of caller.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

/// What each caller gets: `.` is let in, `u` 401, `f` 403, and `n` 404, for what is someone else's.
/// The callers are, in order: nobody, a wrong token, the client that made the decision `{id}`,
/// another client, the principal of the agent `{id}`, another principal, and an operator.
/// The rows run in order, so those that delete the agent or replace a key come last.
#[rustfmt::skip]
const WHO_MAY: &[(&str, &str)] = &[
    ("GET /.well-known/attp-trust", "......."),
    ("GET /.well-known/jwks.json", "......."),
    ("GET /.well-known/oauth-authorization-server", "......."),
    ("GET /.well-known/openid-configuration", "......."),
    ("GET /healthz", "......."),
    ("GET /readyz", "......."),
    ("GET /metrics", "......."),
    ("POST /oauth/token", "......."),
    ("POST /oauth/revoke", "......."),
    ("POST /oauth/introspect", "uu..uuu"),
    ("POST /v1/mapper/claims", "uuffuuu"),

    ("GET /v1/trust/{id}", ".u....."),
    ("POST /v1/trust/batch", ".u....."),
    ("GET /api/public/trust/{id}", ".u....."),
    ("POST /api/public/trust/batch", ".u....."),
    ("POST /v1/challenges", "uu..uuu"),
    ("POST /v1/challenges/verify", "uu..uuu"),

    ("GET /.well-known/authzen-configuration", "......."),
    ("POST /access/v1/evaluation", "uu..uuu"),
    ("POST /access/v1/evaluations", "uu..uuu"),
    ("GET /v1/client", "uu..uuu"),
    ("POST /v1/credentials/verify", "uu..uuu"),
    ("POST /v1/credentials/recheck", "uu..uuu"),
    ("POST /v1/actions", "uu..uuu"),
    ("GET /v1/actions/{id}", "uu.nuuu"),
    ("POST /v1/actions/{id}/outcome", "uu.nuuu"),
    ("POST /v1/attempts/{id}/cancel", "uu..uuu"),
    ("GET /v1/reviews", "uuuu..."),
    ("GET /v1/reviews/{id}", "uuuu.n."),
    ("POST /v1/reviews/{id}/approve", "uuuuff."),
    ("POST /v1/reviews/{id}/reject", "uuuuff."),
    ("POST /v1/reviews/{id}/dismiss", "uuuuff."),
    ("POST /v1/reviews/{id}/clear", "uuuuff."),
    ("GET /v1/clearances", "uuuu.n."),
    ("POST /v1/clearances/withdraw", "uuuuff."),

    ("POST /v1/sessions", "uu..uuu"),
    ("POST /v1/sessions/{id}/events", "uu.nuuu"),
    ("POST /v1/sessions/{id}/status", "uu.nuuu"),
    ("POST /v1/vcap/negotiation", "uu..uuu"),
    ("POST /v1/vcap/escrows", "uu..uuu"),
    ("POST /v1/vcap/settlements", "uu..uuu"),
    ("GET /agents/{id}/passport/public", "nunnnnn"),
    ("GET /agents/{id}/passport", "uuuu.n."),
    ("GET /agents/{id}/passport/envelope", "uuuu.n."),
    ("GET /agents/{id}/passport/credential", "uuuu.n."),
    ("GET /agents/{id}/passport/aggregate", "uuuu.n."),
    ("GET /agents/{id}/passport/log", "uuuu.n."),
    ("POST /agents/{id}/passport/imports", "uuuu.n."),
    ("GET /v1/agents/{id}/tier", "uuuu.n."),
    ("POST /v1/agents/{id}/tier/review", "uuuuff."),
    ("POST /v1/agents/{id}/tier/demote", "uuuuff."),
    ("POST /v1/agents/{id}/tier/reinstate", "uuuuff."),
    ("GET /.well-known/atep-keys.json", "......."),
    ("GET /.well-known/did.json", "......."),
    ("GET /did.json", "......."),

    ("GET /v1/audit", "uuuu.n."),
    ("POST /v1/audit/archive", "uuuuff."),
    ("GET /v1/agents", "uuuu.n."),
    ("POST /v1/agents", "uuuu.n."),
    ("GET /v1/agents/{id}", "uuuu.n."),
    ("POST /v1/agents/{id}/keys", "uuuu.n."),
    ("POST /v1/agents/{id}/renew", "uuuu.n."),
    ("POST /v1/agents/{id}/attest", "uuuu.n."),
    ("POST /v1/agents/{id}/approve", "uuuu.n."),
    ("POST /v1/agents/{id}/grant", "uuuuff."),
    ("POST /v1/agents/{id}/reactivate", "uuuu.n."),
    ("POST /v1/agents/{id}/kill", "uuuu.n."),
    ("POST /v1/agents/{id}/revoke", "uuuu.n."),
    // The owner has deleted it before the operator asks.
    ("DELETE /v1/agents/{id}", "uuuu.nn"),
    ("POST /v1/agents/{id}/release", "uuuuff."),
    ("POST /v1/agent-keys/release", "uuuuff."),

    ("GET /v1/principals", "uuuuff."),
    ("POST /v1/principals", "uuuuff."),
    ("GET /v1/principals/{id}", "uuuu.n."),
    ("POST /v1/principals/{id}", "uuuu.n."),
    ("POST /v1/principals/{id}/reactivate", "uuuu.n."),
    ("POST /v1/principals/{id}/kill", "uuuu.n."),
    ("GET /v1/freeze", "uuuuff."),
    ("POST /v1/freeze", "uuuuff."),
    ("POST /v1/unfreeze", "uuuuff."),
    ("GET /v1/keys", "uuuuff."),
    ("POST /v1/keys/rotate", "uuuuff."),
    ("POST /v1/keys/{id}/revoke", "uuuuffn"),
    // Last, because it ends the owner's key.
    ("POST /v1/principals/{id}/keys", "uuuu.n."),
];

#[tokio::test]
async fn every_route_lets_in_only_its_callers_and_only_to_their_own() {
    let attp = Attp::start(Store::Embedded).await;
    let owner = attp.principal(json!({"id": "acme"})).await;
    let rival = attp.principal(json!({"id": "rival"})).await;
    let key = attp.register("acme", "a", 3).await;
    let token = attp.sign_in("a", &key).await.access_token();
    let mut held = Value::Null;
    for cents in [100, 200, 400, 800, 1600] {
        let probe = json!({"token": token, "actionId": unique(), "action": "payment_initiate", "magnitude": cents});
        held = attp.post(As::SHOP, "/v1/actions", probe).await.ok();
    }
    assert_eq!(held["decision"], "review");
    let session = attp
        .post(As::SHOP, "/v1/sessions", json!({"token": token}))
        .await
        .ok();

    let callers = [
        As::Nobody,
        As::Bearer("wrong"),
        As::SHOP,
        As::Client("other"),
        As::Bearer(&owner),
        As::Bearer(&rival),
        As::OPS,
    ];
    for (route, expected) in WHO_MAY {
        let (method, template) = route.split_once(' ').unwrap();
        let id = match template.split('/').nth(2) {
            Some("actions" | "reviews") => held["decisionId"].as_str().unwrap(),
            Some("sessions") => session["sessionId"].as_str().unwrap(),
            Some("principals") => "acme",
            _ => "a",
        };
        let (query, body) = match *route {
            "GET /v1/audit" => ("?chain=acme", json!({})),
            "GET /v1/clearances" => ("?principal=acme", json!({})),
            "GET /v1/agents" => ("?principalId=acme", json!({})),
            "POST /v1/agents" => ("", json!({"principalId": "acme"})),
            "POST /v1/agents/{id}/attest" => ("", json!({"codeDigest": "sha256:aa"})),
            "POST /v1/actions/{id}/outcome" => ("", json!({"status": "success"})),
            "POST /v1/sessions/{id}/events" => ("", json!({"type": "CLICK"})),
            "POST /v1/sessions/{id}/status" => ("", json!({"status": "FAILED"})),
            "POST /v1/mapper/claims" => ("", json!({"subject": "s", "roles": []})),
            _ => ("", json!({})),
        };
        let mut got = String::new();
        for who in callers {
            let request = attp.request(
                who,
                method.parse().unwrap(),
                &(template.replace("{id}", id) + query),
            );
            let request = match method {
                "GET" => request,
                _ if template.starts_with("/oauth") => request.form(&[("token", "x")]),
                _ => request.json(&body),
            };
            got.push(match Answer::of(request).await.status {
                401 => 'u',
                403 => 'f',
                404 => 'n',
                500.. => '!',
                _ => '.',
            });
        }
        assert_eq!(got, *expected, "{route}");
    }

    let openapi = attp.get(As::Nobody, "/openapi.json").await.ok();
    for (path, methods) in openapi["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let route = format!("{} {path}", method.to_uppercase());
            assert!(
                WHO_MAY.iter().any(|(listed, _)| *listed == route),
                "{route} is not in the table"
            );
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
