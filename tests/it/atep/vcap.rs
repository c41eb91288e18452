//! Escrows and negotiations (section 8).

use super::*;

on_both_stores!(an_escrow_is_held_by_tier_and_counts_once);

async fn hold(attp: &Attp, token: &str, id: &str, cents: u64) -> Answer {
    let body = json!({"token": token, "escrowId": id, "amountCents": cents});
    attp.post(As::SHOP, "/v1/vcap/escrows", body).await
}

async fn settle(attp: &Attp, who: As<'_>, id: &str, status: &str) -> Answer {
    let body = json!({"escrowId": id, "status": status});
    attp.post(who, "/v1/vcap/settlements", body).await
}

async fn an_escrow_is_held_by_tier_and_counts_once(store: Store) {
    let attp = Setup::new(store).tables(LOW_THRESHOLDS).start().await;
    let token = attp.keyed_agent("a").await;
    for (tier, cents, verification) in [
        ("UNVERIFIED", 1_000, "mandatory"),
        ("BASIC", 1_000, "automated"),
        ("VERIFIED", 800, "expedited"),
        ("TRUSTED", 500, "optional"),
    ] {
        let terms = json!({
            "escrowId": tier, "tier": tier, "amountCents": 1_000, "holdPercent": cents / 10,
            "holdCents": cents, "verification": verification,
        });
        assert_eq!(hold(&attp, &token, tier, 1_000).await.ok(), terms);
        let answers = join_all((0..4).map(|_| settle(&attp, As::SHOP, tier, "RELEASED"))).await;
        let firsts = answers
            .into_iter()
            .map(Answer::ok)
            .filter(|it| it["repeat"] == false);
        assert_eq!(firsts.count(), 1);
        attp.work(&token, 1, "COMPLETED").await;
        attp.pass_review("a").await;
        assert_eq!(hold(&attp, &token, tier, 1_000).await.ok(), terms);
    }
    (settle(&attp, As::SHOP, "BASIC", "REFUNDED").await).refused(409, &["other way"]);
    hold(&attp, &token, "BASIC", 999)
        .await
        .refused(409, &["escrowId"]);
    let twin = attp.token("twin", 2).await;
    hold(&attp, &twin, "BASIC", 1_000)
        .await
        .refused(409, &["escrowId"]);

    hold(&attp, &token, "last", 1_000).await.ok();
    attp.operate("a", "kill").await;
    hold(&attp, &token, "more", 1_000)
        .await
        .refused(403, &["killed"]);
    (settle(&attp, As::Client("other"), "last", "REFUNDED").await).refused(404, &[]);
    settle(&attp, As::SHOP, "last", "REFUNDED").await.ok();
    assert_eq!(counts(&attp.atep("a", "").await), [9, 8, 1]);
}

#[tokio::test]
async fn a_pseudonymous_client_learns_no_real_id() {
    let client = format!(
        "[[clients]]\nid = 'blind'\nsecret = '{}'\naudiences = ['blind']\npseudonymous = true",
        secret_of("blind")
    );
    let setup = Setup::new(Store::Embedded).top(&format!("pseudonym_secret = '{PARTNER_SECRET}'"));
    let attp = setup.tables(&client).start().await;
    let (blind, subject) = (As::Client("blind"), attp.issuer.token("real-name", 2));
    let token = attp.exchange_with(As::Nobody, &subject, &[("audience", "blind")]);
    let token = token.await.access_token();
    let pseudonym = claims(&token)["sub"].as_str().unwrap().to_owned();
    attp.operate("real-name", "keys").await;
    attp.make_public().await;
    let passport_id = attp.atep("real-name", "").await["passport_id"].take();

    let mut seen = Vec::new();
    let mut ask = async |path: &str, body: Value| {
        let answer = attp.post(blind, path, body).await;
        seen.push(answer.text.clone());
        answer
    };
    let provider = ask("/v1/vcap/negotiation", json!({"token": token}))
        .await
        .ok();
    assert_eq!(provider["agent_id"], pseudonym);
    assert_eq!(
        provider["atep_passport"]["trust_tier"]["current"],
        "UNVERIFIED"
    );
    let session = ask("/v1/sessions", json!({"token": token})).await.ok();
    let status = format!(
        "/v1/sessions/{}/status",
        session["sessionId"].as_str().unwrap()
    );
    let escrow = json!({"token": token, "escrowId": "e", "amountCents": 5});
    ask("/v1/vcap/escrows", escrow).await.ok();
    let challenge = ask("/v1/challenges", json!({"agentId": pseudonym}))
        .await
        .ok();
    let public = format!("/agents/{}/passport/public", encoded(&pseudonym));
    attp.get(blind, &public).await.refused(404, &[]);

    attp.delete_agent("real-name").await.ok();
    let settlement = json!({"escrowId": "e", "status": "RELEASED"});
    ask("/v1/vcap/settlements", settlement)
        .await
        .refused(409, &["deleted"]);
    ask(&status, json!({"status": "FAILED"}))
        .await
        .refused(409, &["deleted"]);
    ask("/v1/sessions", json!({"token": token}))
        .await
        .refused(400, &["not enrolled"]);
    let response = merged(challenge, json!({"signature": "AA", "expiresAt": null}));
    ask("/v1/challenges/verify", response)
        .await
        .refused(404, &[]);
    for real in [
        "real-name",
        "corp",
        &base64url("corp"),
        passport_id.as_str().unwrap(),
    ] {
        assert!(!seen.concat().contains(real), "{real} in {seen:?}");
    }
}
