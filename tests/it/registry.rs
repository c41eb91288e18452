//! Principals, registered agents, their keys and passports.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores!(
    a_registered_agent_gets_a_passport_and_tokens,
    revocation_ends_the_passport_until_it_is_renewed,
    api_keys_rotate_and_a_principal_cannot_lift_an_operators_stop,
    agents_are_listed_in_pages,
);

async fn a_registered_agent_gets_a_passport_and_tokens(store: Store) {
    let attp = Attp::start(store).await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let (by_pem, by_jwk) = (OwnKey::p256(), OwnKey::ed25519());
    for (more, key) in [
        (json!({"publicKey": by_pem.public_pem()}), Some(by_pem)),
        (json!({"publicKey": by_jwk.jwk()}), Some(by_jwk)),
        (json!({}), None),
        (json!({"keyType": "Ed25519"}), None),
    ] {
        let body = merged(json!({"principalId": "acme", "scope": ["data_read"]}), more);
        let registered = attp
            .post(As::Bearer(&api_key), "/v1/agents", body)
            .await
            .ok();
        assert_eq!(registered["privateKey"].is_null(), key.is_some());
        let key = key.unwrap_or_else(|| OwnKey::from_pem(&registered["privateKey"]));
        let (id, passport) = (
            registered["agentId"].as_str().unwrap(),
            &registered["passport"],
        );
        assert!(attp.has_signed(passport).await);
        let named = [
            "agentId",
            "principalId",
            "scope",
            "trustLevel",
            "issuer",
            "protocolVersion",
        ]
        .map(|name| &passport[name]);
        assert_eq!(
            json!(named),
            json!([id, "acme", ["data_read"], 0, attp.url, "1.0"])
        );
        let time = |name: &str| {
            passport[name]
                .as_str()
                .unwrap()
                .parse::<jiff::Timestamp>()
                .unwrap()
                .as_second()
        };
        assert_eq!(time("expiresAt") - time("issuedAt"), 90 * 86_400);

        let assertion = key.assertion(&attp, id, json!({}));
        let token = attp.assert(&assertion).await.access_token();
        let live = attp.introspect(&token).await;
        assert_eq!(
            json!([live["sub"], live["scope"], live["attp"]["trust_level"]]),
            json!([id, "data_read", 0])
        );
        attp.assert(&assertion)
            .await
            .refused(401, &["invalid_client", "ATTP-NONCE-REPLAY"]);

        let view = attp
            .get(As::Bearer(&api_key), &format!("/v1/agents/{id}"))
            .await;
        assert_eq!(
            (&view.json["keys"][0]["jwk"], &view.json["passport"]),
            (&key.jwk(), passport)
        );
        assert_eq!(view.json["promotion"]["successes"], 5);
    }
}

async fn revocation_ends_the_passport_until_it_is_renewed(store: Store) {
    let attp = Attp::start(store).await;
    let key = attp.register("corp", "a", 2).await;
    let token = attp.sign_in("a", &key).await.access_token();
    attp.operate("a", "revoke").await;
    assert!(!attp.is_active(&token).await);
    attp.post(As::OPS, "/v1/agents/a/renew", json!({}))
        .await
        .refused(409, &["reactivate"]);
    attp.operate("a", "reactivate").await;
    attp.sign_in("a", &key)
        .await
        .refused(401, &["passport was revoked"]);
    attp.operate("a", "renew").await;
    attp.sign_in("a", &key).await.ok();

    let second = OwnKey::from_pem(&attp.operate("a", "keys").await["privateKey"]);
    for key in [&key, &second] {
        assert_eq!(
            claims(&attp.sign_in("a", key).await.access_token())["attp"]["trust_level"],
            2
        );
    }
    let (third, leaked) = (
        OwnKey::ed25519(),
        attp.sign_in("a", &second).await.access_token(),
    );
    attp.post(
        As::OPS,
        "/v1/agents/a/keys",
        json!({"publicKey": third.public_pem(), "revokeOld": true}),
    )
    .await
    .ok();
    attp.sign_in("a", &second)
        .await
        .refused(401, &["not signed by a key of the agent"]);
    assert!(!attp.is_active(&leaked).await);
    assert!(
        attp.is_active(&attp.sign_in("a", &third).await.access_token())
            .await
    );
    assert!(attp.audit_types("corp").await.contains(&"revoke".into()));
}

async fn api_keys_rotate_and_a_principal_cannot_lift_an_operators_stop(store: Store) {
    let attp = Attp::start(store).await;
    attp.token("a", 1).await;
    let old = attp
        .principal(json!({"id": "corp", "jurisdiction": "gb", "dailyLimit": 700}))
        .await;
    attp.post(As::OPS, "/v1/principals", json!({"id": "corp"}))
        .await
        .refused(409, &["exists"]);
    let rotated = attp
        .post(As::Bearer(&old), "/v1/principals/corp/keys", json!({}))
        .await
        .ok();
    let owner = As::Bearer(rotated["apiKey"].as_str().unwrap());
    attp.get(As::Bearer(&old), "/v1/agents")
        .await
        .refused(401, &[]);

    let post = async |path: &str, body: Value| attp.post(owner, path, body).await;
    post("/v1/principals/corp", json!({"dailyLimit": null}))
        .await
        .refused(403, &["operator"]);
    let changed = post("/v1/principals/corp", json!({"public": true}))
        .await
        .ok();
    assert_eq!(
        json!([
            changed["public"],
            changed["dailyLimit"],
            changed["jurisdiction"]
        ]),
        json!([true, 700, "GB"])
    );
    post("/v1/agents/a/keys", json!({}))
        .await
        .refused(403, &["oidc:corp"]);

    for thing in ["/v1/agents/a", "/v1/principals/corp"] {
        let (kill, reactivate) = (format!("{thing}/kill"), format!("{thing}/reactivate"));
        post(&kill, json!({})).await.ok();
        post(&reactivate, json!({})).await.ok();
        post(&kill, json!({})).await.ok();
        attp.post(As::OPS, &kill, json!({})).await.ok();
        post(&kill, json!({})).await.ok();
        post(&reactivate, json!({}))
            .await
            .refused(403, &["only an operator"]);
    }
}

async fn agents_are_listed_in_pages(store: Store) {
    let attp = Attp::start(store).await;
    let red = attp.principal(json!({"id": "red"})).await;
    attp.principal(json!({"id": "blue"})).await;
    for (principal, agent) in [
        ("red", "a1"),
        ("blue", "a2"),
        ("red", "b1"),
        ("corp", "b2"),
        ("red", "c"),
    ] {
        attp.register(principal, agent, 0).await;
    }
    let list = async |who, query: &str| {
        let page = attp.get(who, &format!("/v1/agents?{query}")).await.ok();
        let ids: Vec<_> = page["agents"]
            .as_array()
            .unwrap()
            .iter()
            .map(|agent| &agent["agentId"])
            .collect();
        json!([ids, page["next"]])
    };
    assert_eq!(
        list(As::OPS, "limit=3").await,
        json!([["a1", "a2", "b1"], "b1"])
    );
    assert_eq!(
        list(As::OPS, "limit=2&after=b1").await,
        json!([["b2", "c"], null])
    );
    assert_eq!(list(As::OPS, "prefix=b").await, json!([["b1", "b2"], null]));
    assert_eq!(
        list(As::OPS, "principalId=blue").await,
        json!([["a2"], null])
    );
    assert_eq!(
        list(As::Bearer(&red), "").await,
        json!([["a1", "b1", "c"], null])
    );
    attp.get(As::Bearer(&red), "/v1/agents?principalId=blue")
        .await
        .refused(404, &[]);
    attp.get(As::OPS, "/v1/agents?limit=0")
        .await
        .refused(400, &["limit"]);
    assert_eq!(
        attp.get(As::OPS, "/v1/principals").await.ok()["principals"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
}

#[tokio::test]
async fn no_private_key_or_api_key_is_stored_or_logged() {
    let attp = Attp::start(Store::Embedded).await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let key = attp.register("acme", "a", 1).await;
    let pem = key.private_pem();
    let files = std::fs::read_dir(attp.path("attp-data")).unwrap();
    let stored: Vec<u8> = files
        .flat_map(|file| std::fs::read(file.unwrap().path()).unwrap())
        .collect();
    let kept = String::from_utf8_lossy(&stored).into_owned() + &attp.log();
    assert!(kept.contains("principalCreated"));
    for secret in [
        api_key.split('.').nth(1).unwrap(),
        pem.lines().nth(1).unwrap(),
    ] {
        assert!(!kept.contains(secret));
    }
}

#[tokio::test]
async fn a_bad_registration_names_the_member_and_changes_nothing() {
    let attp = Attp::start(Store::Embedded).await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let taken = attp.register("acme", "registered", 0).await;
    attp.token("enrolled", 1).await;
    let before = attp.audit("acme").await;
    let rsa = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256)
        .unwrap()
        .public_key_pem();
    for (more, status, cause) in [
        (json!({"level": 1}), 403, "level"),
        (json!({"principalId": "corp"}), 404, "corp"),
        (json!({"agentId": "registered"}), 409, "agentId"),
        (json!({"agentId": "enrolled"}), 409, "agentId"),
        (json!({"agentId": "spiffe://example.org/a"}), 400, "agentId"),
        (json!({"agentId": "line\nbreak"}), 400, "agentId"),
        (json!({"publicKey": taken.jwk()}), 409, "another agent's"),
        (
            json!({"publicKey": taken.jwk(), "agentId": null}),
            409,
            "another agent's",
        ),
        (
            json!({"publicKey": taken.private_pem()}),
            400,
            "private key",
        ),
        (json!({"publicKey": rsa}), 400, "P-256 or Ed25519"),
        (json!({"publicKey": "hello"}), 400, "publicKey"),
        (
            json!({"jwksUri": format!("{}/keys", attp.url)}),
            403,
            "agent_key_set_urls",
        ),
        (json!({"scope": ["two words"]}), 400, "scope"),
        (json!({"jurisdiction": "Britain"}), 400, "jurisdiction"),
        (json!({"jurisdiction": "EN"}), 400, "ISO 3166"),
        (json!({"scopes": []}), 400, "scopes"),
    ] {
        let body = merged(json!({"agentId": "new"}), more);
        attp.post(As::Bearer(&api_key), "/v1/agents", body)
            .await
            .refused(status, &[cause]);
    }
    assert_eq!(attp.audit("acme").await, before);
    attp.exchange(&attp.issuer.token("registered", 4))
        .await
        .refused(400, &["another source"]);
    attp.post(As::OPS, "/v1/principals", json!({"id": "system"}))
        .await
        .refused(400, &["system"]);
}

#[tokio::test]
async fn no_way_of_acting_escapes_the_count() {
    let setup =
        Setup::new(Store::Embedded).corp("principal_claim = '/org'\nprincipal_daily_limit = 1000");
    let attp = setup
        .tables("[policy.currencies]\nJPY = 0.0067")
        .start()
        .await;
    attp.exchange(
        &attp
            .issuer
            .token_with("enrolled", 2, json!({"org": "team"})),
    )
    .await
    .ok();
    let key = attp.register("team", "a", 2).await;
    let token = attp.sign_in("a", &key).await.access_token();
    assert_eq!(attp.pay(&token, "over", 1001).await["limit"], "principal");

    let refunded = attp.pay(&token, "retried", 1000).await;
    attp.report(&refunded, "failed").await.ok();
    let again = attp.pay(&token, "retried", 1000).await;
    assert_eq!(
        json!([again["decision"], again["repeat"], again["decisionId"]]),
        json!(["deny", true, refunded["decisionId"]])
    );
    let huge = merged(
        crate::actions::payment(&token, "yen", (1 << 53) + 1),
        json!({"currency": "JPY"}),
    );
    attp.post(As::SHOP, "/v1/actions", huge)
        .await
        .refused(400, &["magnitude"]);

    let timestamp = jiff::Timestamp::from_second(now()).unwrap().to_string();
    let early = json!({"actionId": "1", "agentId": "a", "action": "data_read", "nonce": unique(), "timestamp": timestamp});
    attp.operate("a", "kill").await;
    attp.operate("a", "reactivate").await;
    assert_eq!(
        attp.act(json!({"request": key.sign_json(early)})).await["code"],
        "ATTP-KILL-SWITCH-ACTIVE"
    );
}

#[tokio::test]
async fn a_bad_assertion_names_its_cause() {
    let attp = Attp::start(Store::Embedded).await;
    let key = attp.register("corp", "a", 1).await;
    attp.token("enrolled", 1).await;
    for (agent, changes, cause) in [
        ("a", json!({"aud": "https://elsewhere.example"}), "aud"),
        (
            "a",
            json!({"aud": [attp.url, "https://elsewhere.example"]}),
            "only aud",
        ),
        ("a", json!({"iss": "b"}), "iss and sub"),
        ("a", json!({"jti": null}), "jti"),
        ("a", json!({"exp": now() - 100}), "expired"),
        ("a", json!({"exp": now() + 9_000}), "within an hour"),
        ("enrolled", json!({}), "no registered key"),
        ("unknown", json!({}), "not enrolled"),
    ] {
        attp.assert(&key.assertion(&attp, agent, changes))
            .await
            .refused(401, &["invalid_client", cause]);
    }
    attp.assert(&key.assertion(
        &attp,
        "a",
        json!({"aud": format!("{}/oauth/token", attp.url)}),
    ))
    .await
    .ok();
    let early = key.assertion(&attp, "a", json!({"iat": now()}));
    attp.operate("a", "kill").await;
    attp.sign_in("a", &key)
        .await
        .refused(400, &["ATTP-KILL-SWITCH-ACTIVE"]);
    attp.operate("a", "reactivate").await;
    attp.assert(&early).await.refused(400, &["last stopped"]);
}

#[tokio::test]
async fn an_agent_may_publish_its_own_key_set() {
    let key = OwnKey::p256();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = format!("http://{}", listener.local_addr().unwrap());
    let keys = axum::routing::get(axum::Json(json!({"keys": [key.jwk()]})));
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/agents/a", keys)).into_future());

    let attp = Setup::new(Store::Embedded)
        .top(&format!("agent_key_set_urls = ['{site}/agents/']"))
        .start()
        .await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let register = async |path: &str| {
        attp.post(
            As::Bearer(&api_key),
            "/v1/agents",
            json!({"agentId": "a", "jwksUri": format!("{site}{path}")}),
        )
        .await
    };
    for outside in ["/other", "/agents/../other", "/agents/..%2fother"] {
        register(outside).await.refused(403, &["jwksUri"]);
    }
    assert_eq!(
        register("/agents/a").await.ok()["passport"]["jwksUri"],
        format!("{site}/agents/a")
    );
    assert_eq!(
        claims(&attp.sign_in("a", &key).await.access_token())["sub"],
        "a"
    );
    attp.sign_in("a", &OwnKey::p256())
        .await
        .refused(401, &["not signed"]);
}

#[tokio::test]
async fn a_grant_shows_at_once_and_approval_is_taken_only_at_l3() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 3).await;
    let grant = async |level: u8| {
        attp.post(As::OPS, "/v1/agents/a/grant", json!({"level": level}))
            .await
    };
    grant(1).await.ok();
    assert_eq!(attp.introspect(&token).await["attp"]["trust_level"], 1);
    assert_eq!(
        claims(&attp.token("a", 3).await)["attp"]["trust_level"],
        1,
        "the role does not grant twice"
    );
    attp.post(As::OPS, "/v1/agents/a/approve", json!({}))
        .await
        .refused(409, &["only at L3"]);
    grant(5).await.refused(400, &["level"]);
    grant(3).await.ok();
    assert_eq!(
        attp.operate("a", "approve").await["promotion"]["approval"],
        false
    );
    assert_eq!(
        grant(4).await.ok()["trust"]["level"],
        3,
        "the role is still the ceiling"
    );
}
