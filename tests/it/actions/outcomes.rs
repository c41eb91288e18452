use super::*;

on_both_stores!(
    a_success_gets_a_receipt_that_matches_the_chain,
    an_outcome_moves_only_as_the_contract_says
);

async fn a_success_gets_a_receipt_that_matches_the_chain(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 4).await;
    let payee = "Zo\u{eb} \"\u{1f600}\" \\ \u{0}\u{1f}\u{7f}\u{2028}\n</b>";
    let decided = attp
        .act(merged(
            payment(&token, "order-17", 5_000),
            json!({"counterparty": payee}),
        ))
        .await;
    let reported = attp.report(&decided, "success").await.ok();
    let (receipt, envelope) = (&reported["receipt"], &reported["receipt"]["envelope"]);
    assert!(attp.has_signed(receipt).await && attp.has_signed(envelope).await);
    assert_eq!(
        (&receipt["chain"], &receipt["compliance"]),
        (&json!("corp"), &json!("NOT_SCREENED"))
    );
    assert_eq!(
        (&envelope["actionId"], &envelope["counterparty"]),
        (&json!("order-17"), &json!(payee))
    );

    let entries = attp.audit("corp").await;
    let position = receipt["position"].as_u64().unwrap();
    let lines = attp.audit_lines("corp").await;
    let hash_at = |position: u64| {
        &lines
            .iter()
            .find(|line| line["position"] == position)
            .unwrap()["hash"]
    };
    assert_eq!(&entries[position as usize - 1], envelope);
    assert_eq!(
        (hash_at(position), hash_at(position - 1)),
        (&receipt["hash"], &envelope["previousHash"])
    );

    let evidence = &entries[position as usize];
    assert_eq!(
        (&evidence["callerAddress"], &evidence["dimensions"]["floor"]),
        (&json!("127.0.0.1"), &json!(90))
    );
    assert!(!reported.to_string().contains("dimensions"));
}

async fn an_outcome_moves_only_as_the_contract_says(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    let mut paid = Vec::new();
    for id in ["good", "disputed", "failed"] {
        paid.push(attp.pay(&token, id, 1_000).await);
    }
    assert_eq!(attp.state_of(&paid[0]).await["status"], "pending");
    for (action, status, answer, score, remaining) in [
        (0, "disputed", 409, 50, 47_000),
        (0, "success", 200, 50, 47_000),
        (0, "success", 200, 50, 47_000),
        (1, "success", 200, 51, 47_000),
        (1, "failed", 409, 51, 47_000),
        (1, "disputed", 200, 50, 47_000),
        (1, "reversed", 409, 50, 47_000),
        (1, "success", 409, 50, 47_000),
        (2, "failed", 200, 50, 48_000),
        (2, "failed", 200, 50, 48_000),
        (2, "success", 409, 50, 48_000),
        (2, "done", 400, 50, 48_000),
    ] {
        let reported = attp.report(&paid[action], status).await;
        assert_eq!(
            reported.status, answer,
            "{action} {status}: {}",
            reported.text
        );
        assert_eq!(
            reported.json["receipt"].is_object(),
            (status, answer) == ("success", 200)
        );
        let live = (
            attp.live(&token, "trust_score").await,
            attp.live(&token, "day_remaining").await,
        );
        assert_eq!(live, (score, remaining), "{action} {status}");
    }
    assert_eq!(attp.state_of(&paid[1]).await["status"], "disputed");
    let denied = attp.pay(&token, "denied", 20_000).await;
    attp.report(&denied, "failed")
        .await
        .refused(409, &["not allowed"]);

    let path = format!("/v1/actions/{}", id_of(&paid[0]));
    attp.get(As::Client("other"), &path).await.refused(404, &[]);
    attp.post(
        As::Client("other"),
        &format!("{path}/outcome"),
        json!({"status": "reversed"}),
    )
    .await
    .refused(404, &[]);
    attp.get(As::SHOP, "/v1/actions/nothing")
        .await
        .refused(404, &[]);
}

#[tokio::test]
async fn good_outcomes_earn_a_level_and_self_dealing_does_not() {
    let policy = "[policy]\ncooling_hours = 0\nl1.promotion_hours = 0";
    let setup = Setup::new(Store::Embedded).corp("roles = 'cap'\nprincipal_claim = '/team'");
    let attp = setup.tables(policy).start().await;
    let token = async |agent, team: &str| {
        attp.exchange(&attp.issuer.token_with(agent, 2, json!({"team": team})))
            .await
            .access_token()
    };
    token("sibling", "blue").await;
    // These two principals share a partition of the store.
    token("neighbour", "team-93").await;
    let actor = token("a", "blue").await;
    for (payee, level) in [("sibling", 0), ("neighbour", 1)] {
        for n in 0..5 {
            let body = json!({"token": actor, "actionId": format!("{payee}{n}"), "action": "data_send", "counterparty": payee});
            let receipt =
                attp.report(&attp.act(body).await, "success").await.ok()["receipt"].take();
            assert_eq!(
                receipt["envelope"]["anomalies"] == json!(["self-dealing"]),
                payee == "sibling"
            );
        }
        assert_eq!(
            claims(&token("a", "blue").await)["attp"]["trust_level"],
            level
        );
    }
    assert_eq!(
        gist(&attp.pay(&token("a", "blue").await, "earned", 1_000).await),
        "allow"
    );
}
