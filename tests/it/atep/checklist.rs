//! One test for each line of section 11.2, in its order.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use base64::Engine;
use reqwest::Method;

use super::*;

on_both_stores!(
    statistics_come_from_an_append_only_log,
    all_four_tiers_are_reached_by_their_rules,
    the_passport_is_recomputed_after_each_session,
    the_public_passport_is_served_once_the_principal_is_public,
    nobody_can_inflate_the_counts,
    only_an_operator_lowers_a_tier_and_that_is_logged,
    passports_are_signed_with_the_published_key,
);

async fn statistics_come_from_an_append_only_log(store: Store) {
    let mut attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    for (status, cost) in [("COMPLETED", 30), ("COMPLETED", 45), ("FAILED", 900)] {
        let session = attp.work_session(&token).await;
        let visit = json!({"type": "NAVIGATE", "url": "https://docs.example/a"});
        attp.work_event(&session, visit).await.ok();
        let end = json!({"status": status, "costCents": cost});
        (attp.post(As::SHOP, &format!("{session}/status"), end).await).ok();
    }
    let (earlier, id) = (
        attp.atep("a", "/log").await,
        attp.atep("a", "").await["passport_id"].take(),
    );
    attp.crash_and_restart().await;
    attp.work_session(&token).await;

    let log = attp.atep("a", "/log").await;
    let lines = log["entries"].as_array().unwrap();
    assert_eq!(lines[..9], earlier["entries"].as_array().unwrap()[..]);
    assert_eq!(
        attp.atep("a", "/log?from=10").await["entries"],
        json!(lines[9..])
    );
    let logged = [
        ("type", "opened"),
        ("status", "COMPLETED"),
        ("status", "FAILED"),
    ]
    .map(|(member, value)| lines.iter().filter(|line| line[member] == value).count() as u64);
    let passport = attp.atep("a", "").await;
    assert_eq!([counts(&passport), logged], [[4, 2, 1]; 2]);
    let expected = json!({
        "total_sessions": 4, "successful_sessions": 2, "failed_sessions": 1, "success_rate": 0.5,
        "total_cost_cents": 75, "average_cost_cents": 38,
        "first_session_at": lines[0]["at"], "last_session_at": lines[9]["at"],
    });
    assert_eq!(passport["statistics"], expected);
    assert_eq!(
        passport["capabilities"]["domains_worked"],
        json!(["docs.example"])
    );
    assert_eq!(passport["passport_id"], id);
}

async fn all_four_tiers_are_reached_by_their_rules(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 1).await;
    for (more, tier) in [(9, "UNVERIFIED"), (1, "BASIC"), (40, "BASIC")] {
        attp.work(&token, more, "COMPLETED").await;
        assert_eq!(attp.tier("a").await, tier);
    }
    for (key, tier) in [(OwnKey::p256(), "BASIC"), (OwnKey::ed25519(), "VERIFIED")] {
        let body = json!({"publicKey": key.jwk()});
        attp.post(As::OPS, "/v1/agents/a/keys", body).await.ok();
        let passport = attp.atep("a", "").await;
        assert_eq!(passport["trust_tier"]["current"], tier);
        let pem = (tier == "VERIFIED").then(|| key.public_pem());
        assert_eq!(passport["identity"]["public_key"], json!(pem));
    }
    attp.work(&token, 150, "COMPLETED").await;
    let rejected = attp
        .rule_on_tier("a", "review", json!({"approved": false}))
        .await;
    assert_eq!(rejected.ok()["tier"], "VERIFIED");
    let approved = attp.pass_review("a").await;
    assert_eq!(approved["tier"], "TRUSTED");
    assert!(badge_types(&approved, "badges").contains(&"trusted_review".into()));

    let entries = attp.audit("corp").await;
    let promotions = entries.iter().filter(|entry| entry["type"] == "tier");
    let promotions: Vec<_> = promotions.map(|entry| &entry["to"]).collect();
    assert_eq!(promotions, ["BASIC", "VERIFIED", "TRUSTED"]);
    let level = attp.get(As::OPS, "/v1/agents/a").await.ok()["trust"]["level"].take();
    assert_eq!(level, 1, "a tier never raises a level");
}

async fn the_passport_is_recomputed_after_each_session(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    for n in 1..=10 {
        let status = if n % 2 == 0 { "FAILED" } else { "COMPLETED" };
        attp.work(&token, 1, status).await;
        let passport = attp.atep("a", "").await;
        assert_eq!(counts(&passport), [n, n - n / 2, n / 2]);
        assert_eq!(badge_types(&passport, "badges").len(), usize::from(n == 10));
        assert_eq!(passport["trust_tier"]["current"] == "BASIC", n == 10);
    }
}

async fn the_public_passport_is_served_once_the_principal_is_public(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.keyed_agent("agent-7").await;
    attp.work(&token, 1, "COMPLETED").await;
    let ask = async |id: &str| {
        attp.get(As::Nobody, &format!("/agents/{id}/passport/public"))
            .await
    };
    let (private, unknown) = (ask("agent-7").await, ask("nobody").await);
    assert_eq!((private.status, private.text), (404, unknown.text));
    attp.make_public().await;
    let public = ask("agent-7").await;
    for secret in ["agent-7", "corp", "PUBLIC KEY", "cost", "evidence"] {
        assert!(!public.text.contains(secret), "{}", public.text);
    }
    assert_eq!(counts(&public.ok()), [1, 1, 0]);
}

async fn nobody_can_inflate_the_counts(store: Store) {
    let attp = Attp::start(store).await;
    let (token, owner) = (
        attp.token("a", 2).await,
        attp.principal(json!({"id": "corp"})).await,
    );
    for who in [As::Bearer(&token), As::Bearer(&owner), As::OPS] {
        let opened = attp.post(who, "/v1/sessions", json!({"token": token}));
        opened.await.refused(401, &[]);
    }
    let itself = json!({"token": attp.token("shop", 2).await});
    let opened = attp.post(As::SHOP, "/v1/sessions", itself).await;
    opened.refused(403, &["its own work"]);

    let (failed, raced) = (
        attp.work_session(&token).await,
        attp.work_session(&token).await,
    );
    attp.work_status(&failed, "FAILED").await.ok();
    attp.work_status(&failed, "COMPLETED")
        .await
        .refused(409, &["FAILED"]);
    let answers = join_all((0..8).map(|_| attp.work_status(&raced, "COMPLETED"))).await;
    assert_eq!(answers.iter().filter(|it| it.status == 200).count(), 1);
    for method in [Method::PUT, Method::POST, Method::DELETE] {
        for (who, path) in [(As::SHOP, failed.as_str()), (As::OPS, "/agents/a/passport")] {
            let answer = Answer::of(attp.request(who, method.clone(), path)).await;
            assert!([404, 405].contains(&answer.status), "{}", answer.text);
        }
    }
    let upward = attp
        .rule_on_tier("a", "demote", json!({"tier": "TRUSTED"}))
        .await;
    upward.refused(409, &["must be below"]);
    assert_eq!(attp.pass_review("a").await["tier"], "UNVERIFIED");
    assert_eq!(counts(&attp.atep("a", "").await), [2, 1, 1]);
}

async fn only_an_operator_lowers_a_tier_and_that_is_logged(store: Store) {
    let attp = Setup::new(store).tables(LOW_THRESHOLDS).start().await;
    let token = attp.keyed_agent("a").await;
    attp.work(&token, 6, "COMPLETED").await;
    attp.pass_review("a").await;
    attp.work(&token, 20, "FAILED").await;
    attp.operate("a", "keys").await;
    assert_eq!(attp.tier("a").await, "TRUSTED");

    let unknown = attp
        .rule_on_tier("a", "demote", json!({"tier": "basic"}))
        .await;
    unknown.refused(400, &["the tiers are"]);
    let demotion = json!({"tier": "UNVERIFIED", "reason": "staged work"});
    attp.rule_on_tier("a", "demote", demotion).await.ok();
    let entry = attp.audit("corp").await.pop().unwrap();
    let logged = ["type", "from", "to", "reason"].map(|member| &entry[member]);
    assert_eq!(
        logged,
        ["tierDemoted", "TRUSTED", "UNVERIFIED", "staged work"]
    );
    assert_eq!(entry["by"]["id"], "ops-1");
    attp.work(&token, 1, "COMPLETED").await;
    let passport = attp.atep("a", "").await;
    assert_eq!(passport["trust_tier"]["current"], "UNVERIFIED");
    assert_eq!(
        badge_types(&passport, "historical_badges"),
        ["trusted_review"]
    );
    let reinstated = attp.rule_on_tier("a", "reinstate", json!({})).await.ok();
    assert_eq!(reinstated["tier"], "BASIC", "its key is now P-256");
}

async fn passports_are_signed_with_the_published_key(store: Store) {
    let mut attp = Attp::start(store).await;
    attp.token("a", 2).await;
    let keys = attp
        .get(As::Nobody, "/.well-known/atep-keys.json")
        .await
        .ok();
    attp.crash_and_restart().await;
    let mut envelope = attp.atep("a", "/envelope").await;
    let signature = envelope.as_object_mut().unwrap().remove("signature");
    let [key, signature] = [&keys["keys"][0]["x"], &signature.unwrap()["value"]].map(|text| {
        let decoded =
            base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(text.as_str().unwrap());
        decoded.unwrap()
    });
    let body = serde_json_canonicalizer::to_vec(&envelope).unwrap();
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA512, &body);
    let key = UnparsedPublicKey::new(&ED25519, key);
    key.verify(digest.as_ref(), &signature).unwrap();

    let hmac = attp.get(As::OPS, "/agents/a/passport?partner=anyone").await;
    hmac.refused(400, &["has a secret"]);
    attp.operate("a", "kill").await;
    for form in ["envelope", "credential"] {
        let signed = attp
            .get(As::OPS, &format!("/agents/a/passport/{form}"))
            .await;
        signed.refused(403, &["ATTP-KILL-SWITCH-ACTIVE"]);
    }
    assert_eq!(attp.tier("a").await, "UNVERIFIED");
}
