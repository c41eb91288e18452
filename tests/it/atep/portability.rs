//! From one running authority to another (sections 6 and 9).

use reqwest::Method;

use super::*;

on_both_stores!(a_passport_crosses_to_a_second_authority);

async fn import(attp: &Attp, agent: &str, text: String) -> Answer {
    let path = format!("/agents/{agent}/passport/imports");
    Answer::of(attp.request(As::OPS, Method::POST, &path).body(text)).await
}

async fn a_passport_crosses_to_a_second_authority(store: Store) {
    let partner = format!(
        "[[atep.platforms]]\nname = 'here'\nurl = 'https://here.example'\nsecret = '{PARTNER_SECRET}'"
    );
    let there = Setup::new(store)
        .tables(LOW_THRESHOLDS)
        .tables(&partner)
        .start()
        .await;
    let token = there.keyed_agent("old").await;
    there.work(&token, 9, "COMPLETED").await;
    let earlier = there.atep("old", "/envelope").await.to_string();
    there.work(&token, 1, "FAILED").await;
    there.pass_review("old").await;
    let envelope = there.atep("old", "/envelope").await.to_string();

    let keys = there
        .get(As::Nobody, "/.well-known/atep-keys.json")
        .await
        .text;
    let platform = format!(
        "[[atep.platforms]]\nname = 'there'\nurl = '{}/'\npublic_key_file = 'there.json'
        secret = '{PARTNER_SECRET}'\n[gates.tiers.actions]\ndata_read = 'VERIFIED'",
        there.url
    );
    let setup = Setup::new(store).file("there.json", &format!("\u{feff}{keys}\r\n"));
    let here = setup.tables(LOW_THRESHOLDS).tables(&platform).start().await;
    let (token, _) = (here.token("new", 2).await, here.token("twin", 2).await);

    let changed = envelope.replace(r#""failed_sessions":1"#, r#""failed_sessions":0"#);
    import(&here, "new", changed)
        .await
        .refused(400, &["forged"]);
    let unsigned = there.atep("old", "").await.to_string();
    import(&here, "new", unsigned)
        .await
        .refused(400, &["no signature"]);
    let own = here.atep("twin", "/envelope").await.to_string();
    import(&here, "new", own)
        .await
        .refused(400, &["issuer is unknown"]);
    assert_eq!(
        here.atep("new", "/aggregate").await["sources"][1],
        Value::Null
    );

    let owner = here.principal(json!({"id": "acme"})).await;
    here.register("acme", "stranger", 0).await;
    let by_owner = async |agent: &str, document: Value| {
        here.post(
            As::Bearer(&owner),
            &format!("/agents/{agent}/passport/imports"),
            document,
        )
        .await
    };
    for form in ["/envelope", "/envelope?view=public"] {
        by_owner("stranger", there.atep("old", form).await)
            .await
            .refused(403, &["current key"]);
    }
    there.keyed_agent("moving").await;
    let key = &there.get(As::OPS, "/v1/agents/moving").await.ok()["keys"][0]["jwk"];
    here.post(
        As::Bearer(&owner),
        "/v1/agents",
        json!({"agentId": "moved", "publicKey": key}),
    )
    .await
    .ok();
    by_owner("moved", there.atep("moving", "/envelope").await)
        .await
        .ok();
    // The passport follows its key once an operator has released that.
    let replace = json!({"revokeOld": true});
    here.post(As::OPS, "/v1/agents/moved/keys", replace)
        .await
        .ok();
    let with_key = json!({"publicKey": key});
    here.post(As::OPS, "/v1/agent-keys/release", with_key.clone())
        .await
        .ok();
    here.post(As::OPS, "/v1/agents/stranger/keys", with_key)
        .await
        .ok();
    by_owner("stranger", there.atep("moving", "/envelope").await)
        .await
        .ok();
    here.rule_on_tier("moved", "demote", json!({"tier": "UNVERIFIED"}))
        .await
        .ok();

    import(&here, "new", envelope.clone()).await.ok();
    import(&here, "new", envelope.clone()).await.ok();
    for form in [
        "/envelope?view=public",
        "/envelope?format=w3c_vc",
        "?partner=here",
    ] {
        import(&here, "new", there.atep("old", form).await.to_string())
            .await
            .ok();
    }
    import(&here, "new", earlier).await.refused(409, &["newer"]);
    import(&here, "twin", envelope)
        .await
        .refused(409, &["another agent"]);

    here.work(&token, 4, "COMPLETED").await;
    assert_eq!(
        here.atep("new", "/aggregate").await["probation_sessions_left"],
        1
    );
    assert_eq!(here.attempt(&token, json!({})).await["decision"], "deny");
    here.work(&token, 1, "FAILED").await;
    assert_eq!(here.attempt(&token, json!({})).await["decision"], "allow");

    let aggregate = here.atep("new", "/aggregate").await;
    let expected = json!({"total_sessions": 15, "success_rate": 0.8666, "platforms_active": 2});
    assert_eq!(aggregate["aggregate_statistics"], expected);
    assert_eq!(aggregate["sources"][1]["trust_tier"]["current"], "TRUSTED");
    assert_eq!(aggregate["honoured_tier"], "VERIFIED");
    let own = here.atep("new", "").await;
    assert_eq!(counts(&own), [5, 4, 1]);
    assert_eq!(own["trust_tier"]["current"], "BASIC");

    here.rule_on_tier("new", "demote", json!({"tier": "BASIC"}))
        .await
        .ok();
    assert_eq!(here.attempt(&token, json!({})).await["decision"], "deny");
}
