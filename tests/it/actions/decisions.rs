use super::*;

on_both_stores!(
    limits_hold_to_the_cent_and_across_a_crash,
    a_repeat_gives_the_first_answer_and_costs_nothing,
    a_stop_denies_even_a_repeat_and_old_tokens_stay_dead,
    probing_ends_in_a_quarantine_that_a_person_lifts,
);

async fn limits_hold_to_the_cent_and_across_a_crash(store: Store) {
    let mut attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    let first = attp.pay(&token, "first", 10_000).await;
    assert_eq!(
        merged(first, json!({"decisionId": null, "reason": null})),
        json!({"agentId": "a", "decision": "allow", "trustLevel": 2, "dayRemaining": 40_000, "complianceResult": "NOT_SCREENED"})
    );
    let large = attp.pay(&token, "large", 10_001).await;
    assert_eq!(gist(&large), "deny ATTP-ACTION-LIMIT perAction");
    assert_eq!(
        large["reason"],
        "100.01 USD is above the 100.00 USD that L2 allows for one action"
    );
    assert_eq!(attp.state_of(&large).await["status"], "denied");

    attp.crash_and_restart().await;
    for n in 0..4 {
        assert_eq!(
            gist(&attp.pay(&token, &format!("more-{n}"), 10_000).await),
            "allow"
        );
    }
    assert_eq!(
        gist(&attp.pay(&token, "cent", 1).await),
        "deny ATTP-ACTION-LIMIT daily"
    );
    assert_eq!(gist(&attp.pay(&token, "free", 0).await), "allow");
    assert_eq!(attp.live(&token, "day_remaining").await, 0);
    assert_eq!(attp.live(&token, "trust_score").await, 46);
}

async fn a_repeat_gives_the_first_answer_and_costs_nothing(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    for (id, cents) in [("allowed", 5_000), ("denied", 20_000)] {
        let mut first = attp.pay(&token, id, cents).await;
        first["repeat"] = json!(true);
        let fresh = attp.token("a", 2).await;
        let spelt_out = merged(payment(&fresh, id, cents), json!({"currency": "USD"}));
        assert_eq!(attp.act(spelt_out).await, first);
        for change in [json!({"magnitude": 1}), json!({"counterparty": "Other"})] {
            let changed = merged(payment(&token, id, cents), change);
            attp.post(As::SHOP, "/v1/actions", changed)
                .await
                .refused(409, &["actionId"]);
        }
    }
    assert_eq!(attp.live(&token, "day_remaining").await, 45_000);
    assert_eq!(attp.live(&token, "trust_score").await, 48);

    let other_agent = attp.pay(&attp.token("b", 2).await, "allowed", 5_000).await;
    let subject = attp.issuer.token("a", 2);
    let for_other = attp
        .exchange_with(As::Nobody, &subject, &[("audience", OTHER_AUDIENCE)])
        .await;
    let body = payment(&for_other.access_token(), "allowed", 5_000);
    let other_client = attp
        .post(As::Client("other"), "/v1/actions", body)
        .await
        .ok();
    assert!(other_agent["repeat"].is_null() && other_client["repeat"].is_null());
    assert_eq!(other_client["dayRemaining"], 40_000);
}

async fn a_stop_denies_even_a_repeat_and_old_tokens_stay_dead(store: Store) {
    const STOPPED: &str = "deny ATTP-KILL-SWITCH-ACTIVE";
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    let first = attp.pay(&token, "one", 1_000).await;
    attp.operate("a", "kill").await;
    for id in ["one", "two"] {
        assert_eq!(gist(&attp.pay(&token, id, 1_000).await), STOPPED);
    }
    attp.operate("a", "reactivate").await;
    assert_eq!(gist(&attp.pay(&token, "two", 1_000).await), STOPPED);

    let token = attp.token("a", 2).await;
    assert_eq!(id_of(&attp.pay(&token, "one", 1_000).await), id_of(&first));
    assert_eq!(attp.pay(&token, "two", 1_000).await["dayRemaining"], 48_000);
    attp.post(As::OPS, "/v1/principals/corp/kill", json!({}))
        .await
        .ok();
    assert_eq!(gist(&attp.pay(&token, "three", 1_000).await), STOPPED);
}

async fn probing_ends_in_a_quarantine_that_a_person_lifts(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 1).await;
    assert_eq!(
        gist(&attp.probe(&token).await),
        "deny ATTP-ACTION-LIMIT perAction"
    );
    assert_eq!(attp.live(&token, "trust_level").await, 0);
    assert_eq!(claims(&attp.token("a", 1).await)["attp"]["trust_level"], 0);
    attp.pay(&token, "higher", 50_000).await;
    assert!(!attp.is_active(&token).await);
    attp.exchange(&attp.issuer.token("a", 1))
        .await
        .refused(400, &["quarantined"]);
    assert!(
        attp.audit_types("corp")
            .await
            .contains(&"quarantine".into())
    );
    attp.operate("a", "reactivate").await;
    assert!(attp.is_active(&attp.token("a", 1).await).await);
}

#[tokio::test]
async fn level_and_scope_are_the_lesser_of_the_tokens_and_the_live_ones() {
    let attp = Attp::start(Store::Embedded).await;
    let (low, high) = (attp.token("a", 1).await, attp.token("a", 3).await);
    assert_eq!(
        gist(&attp.pay(&low, "1", 1_001).await),
        "deny ATTP-ACTION-LIMIT perAction"
    );
    assert_eq!(attp.live(&high, "trust_score").await, 70);
    assert_eq!(attp.pay(&high, "2", 20_000).await["trustLevel"], 3);
    let demanding = merged(payment(&high, "3", 1), json!({"minLevel": 4}));
    assert_eq!(
        gist(&attp.act(demanding).await),
        "deny ATTP-TRUST-INSUFFICIENT"
    );

    let more = [("audience", AUDIENCE), ("scope", "data_read")];
    let narrow = attp
        .exchange_with(As::Nobody, &attp.issuer.token("a", 0), &more)
        .await
        .access_token();
    assert_eq!(
        gist(&attp.pay(&high, "4", 1).await),
        "deny ATTP-TRUST-INSUFFICIENT"
    );
    for (token, action, answer) in [
        (&narrow, "data_read", "allow"),
        (&narrow, "data_write", "deny ATTP-SCOPE-DENIED"),
        (&high, "admin", "deny ATTP-SCOPE-DENIED"),
    ] {
        let body = json!({"token": token, "actionId": action, "action": action});
        assert_eq!(gist(&attp.act(body).await), answer);
    }
}

#[tokio::test]
async fn a_credential_that_proves_nothing_is_denied_and_writes_nothing() {
    let attp = Attp::start(Store::Embedded).await;
    let (token, revoked) = (attp.token("a", 2).await, attp.token("a", 2).await);
    attp.post_form(As::SHOP, "/oauth/revoke", &[("token", &revoked)])
        .await
        .ok();
    let stranger = attp
        .issuer
        .token_with("stranger", 2, json!({"aud": AUDIENCE}));
    let entries = attp.audit("corp").await.len();
    for (who, token, cause) in [
        (As::SHOP, "nonsense", ""),
        (As::SHOP, token.split_at(token.len() - 4).0, ""),
        (As::SHOP, &revoked, "revoked"),
        (As::SHOP, &stranger, "not enrolled"),
        (As::SHOP, &attp.issuer.token("a", 2), "audiences"),
        (As::Client("other"), &token, "audiences"),
    ] {
        let answer = attp
            .post(who, "/v1/actions", payment(token, "x", 1))
            .await
            .ok();
        assert_eq!(
            (gist(&answer).as_str(), &answer["trustLevel"]),
            ("deny ATTP-IDENTITY-INVALID", &json!(0))
        );
        assert!(
            answer["reason"].as_str().unwrap().contains(cause),
            "{answer}"
        );
    }
    assert_eq!(attp.audit("corp").await.len(), entries);
    assert!(!attp.log().contains(&token));
    let counted = r#"attp_decisions_total{code="ATTP-IDENTITY-INVALID"} 6"#;
    assert!(
        attp.get(As::Nobody, "/metrics")
            .await
            .text
            .contains(counted)
    );
}

#[tokio::test]
async fn an_issuers_own_token_acts_for_an_enrolled_agent() {
    let attp = Attp::start(Store::Embedded).await;
    attp.token("a", 2).await;
    let foreign = attp.issuer.token_with("a", 2, json!({"aud": AUDIENCE}));
    assert_eq!(
        attp.pay(&foreign, "1", 10_000).await["dayRemaining"],
        40_000
    );
    attp.operate("a", "kill").await;
    attp.operate("a", "reactivate").await;
    assert_eq!(
        gist(&attp.pay(&foreign, "2", 1).await),
        "deny ATTP-KILL-SWITCH-ACTIVE"
    );
}

#[tokio::test]
async fn other_currencies_count_at_their_rate_against_a_principals_own_limit() {
    let setup = Setup::new(Store::Embedded).corp("principal_daily_limit = 2000");
    let attp = setup
        .tables("[policy.currencies]\nEUR = 1.1\nJPY = 0.0067")
        .start()
        .await;
    let (a, b) = (attp.token("a", 2).await, attp.token("b", 1).await);
    let priced =
        |id, amount, currency| merged(payment(&a, id, amount), json!({"currency": currency}));
    assert_eq!(
        attp.act(priced("1", 1_000, "EUR")).await["dayRemaining"],
        48_900
    );
    assert_eq!(
        attp.act(priced("2", 1, "JPY")).await["dayRemaining"],
        48_899
    );
    assert_eq!(
        gist(&attp.pay(&b, "3", 900).await),
        "deny ATTP-ACTION-LIMIT principal"
    );
    assert_eq!(gist(&attp.pay(&b, "4", 899).await), "allow");
}

#[tokio::test]
async fn the_payment_trust_preset_adds_its_own_codes() {
    let attp = Setup::new(Store::Embedded)
        .tables("[policy]\npreset = 'payment-trust'")
        .start()
        .await;
    let answer = attp.pay(&attp.token("a", 1).await, "1", 1_001).await;
    assert_eq!(gist(&answer), "deny ATTP-ACTION-LIMIT perAction");
    assert_eq!(answer["paymentTrustCode"], "MCPS-SPEND-TX-LIMIT");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn nothing_is_allowed_while_the_store_is_down() {
    let attp = Attp::start(Store::Redis).await;
    let token = attp.token("a", 2).await;
    attp.redis().crash();
    attp.post(As::SHOP, "/v1/actions", payment(&token, "1", 1))
        .await
        .refused(503, &["ATTP-UNAVAILABLE"]);
}
