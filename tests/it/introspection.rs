//! `POST /oauth/introspect` and `/oauth/revoke`.

use serde_json::json;

use crate::support::*;

on_both_stores!(
    the_answer_is_live_and_never_above_the_token,
    another_issuers_token_is_judged_for_an_enrolled_agent,
    a_revoked_token_is_dead_and_its_siblings_are_not,
);

async fn the_answer_is_live_and_never_above_the_token(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    let answer = attp.introspect(&token).await;
    let live = json!({"trust_score": 50, "day_remaining": 50000});
    assert_eq!(answer["attp"], merged(claims(&token)["attp"].clone(), live));
    for claim in [
        "iss",
        "sub",
        "aud",
        "exp",
        "iat",
        "jti",
        "client_id",
        "scope",
    ] {
        assert_eq!(answer[claim], claims(&token)[claim], "{claim}");
    }
    for (role, level, limit) in [(4, 2, 10000), (1, 1, 1000)] {
        attp.token("a", role).await;
        let live = &attp.introspect(&token).await["attp"];
        assert_eq!(
            (&live["trust_level"], &live["tx_limit"]),
            (&json!(level), &json!(limit))
        );
    }
}

async fn another_issuers_token_is_judged_for_an_enrolled_agent(store: Store) {
    let attp = Attp::start(store).await;
    let theirs = |level| {
        attp.issuer
            .token_with("a", level, json!({"aud": [AUDIENCE]}))
    };
    assert!(!attp.is_active(&theirs(2)).await, "not enrolled yet");
    attp.token("a", 2).await;
    for (role, level) in [(1, 1), (4, 2)] {
        assert_eq!(
            attp.introspect(&theirs(role)).await["attp"]["trust_level"],
            level
        );
    }
    assert!(
        !attp.is_active(&attp.issuer.token("a", 2)).await,
        "not for the shop"
    );
    let revoked = attp
        .post_form(As::SHOP, "/oauth/revoke", &[("token", &theirs(2))])
        .await;
    revoked.refused(400, &["unsupported_token_type"]);

    let narrow = attp.issuer.token_with(
        "a",
        2,
        json!({"aud": AUDIENCE, "attp": {"scopes": "data_read,admin"}}),
    );
    assert_eq!(
        attp.introspect(&narrow).await["attp"]["scopes"],
        "data_read"
    );
    let payment =
        json!({"token": narrow, "actionId": "1", "action": "payment_initiate", "magnitude": 1});
    assert_eq!(
        attp.post(As::SHOP, "/v1/actions", payment).await.ok()["code"],
        "ATTP-SCOPE-DENIED"
    );

    let before = theirs(2);
    attp.operate("a", "kill").await;
    attp.operate("a", "reactivate").await;
    assert!(!attp.is_active(&before).await);
    assert!(attp.is_active(&theirs(2)).await);
}

async fn a_revoked_token_is_dead_and_its_siblings_are_not(store: Store) {
    let attp = Attp::start(store).await;
    let revoke = async |who, token: &str| {
        attp.post_form(who, "/oauth/revoke", &[("token", token)])
            .await
    };
    let [first, second] = [attp.token("a", 2).await, attp.token("a", 2).await];
    revoke(As::Client("other"), &first)
        .await
        .refused(400, &["unauthorized_client"]);
    assert!(attp.is_active(&first).await);
    for token in [&first, &first, "not a token"] {
        assert_eq!(revoke(As::SHOP, token).await.status, 200);
    }
    assert!(!attp.is_active(&first).await && attp.is_active(&second).await);
    assert_eq!(revoke(As::Nobody, &second).await.status, 200);
    assert!(!attp.is_active(&second).await);

    let for_client = attp
        .exchange_with(
            As::SHOP,
            &attp.issuer.token("a", 2),
            &[("audience", AUDIENCE)],
        )
        .await;
    revoke(As::Nobody, &for_client.access_token())
        .await
        .refused(401, &["invalid_client"]);
    assert_eq!(
        attp.audit_types("corp")
            .await
            .iter()
            .filter(|kind| *kind == "tokenRevoked")
            .count(),
        2
    );
}

#[tokio::test]
async fn anything_else_is_exactly_inactive() {
    let attp = Attp::start(Store::Embedded).await;
    let brief = attp.issuer.token_with("a", 2, json!({"exp": now() + 4}));
    let brief = attp.exchange(&brief).await.access_token();
    attp.introspect(&brief).await;
    let token = attp.token("a", 2).await;
    let parts: Vec<_> = token.split('.').collect();
    let raised = merged(claims(&token), json!({"sub": "b"}));
    let forged = [parts[0], &base64url(raised.to_string()), parts[2]].join(".");
    let cut: String = token.chars().take(token.len() - 10).collect();
    for dead in [forged, cut, "\u{1f4a5}".into(), "a".repeat(40_000)] {
        assert!(!attp.is_active(&dead).await);
    }
    let ask = async |who| {
        attp.post_form(who, "/oauth/introspect", &[("token", &token)])
            .await
    };
    assert_eq!(
        ask(As::Client("other")).await.ok(),
        json!({"active": false})
    );
    ask(As::Nobody).await.refused(401, &["invalid_client"]);

    while claims(&brief)["exp"].as_i64().unwrap() > now() {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert!(
        !attp.is_active(&brief).await,
        "expired, though its signature is remembered"
    );
}
