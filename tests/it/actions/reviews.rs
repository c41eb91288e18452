use super::*;

const HELD: &str = "review ATTP-REVIEW-REQUIRED";

on_both_stores!(
    an_approved_action_spends_once_when_it_is_sent_again,
    the_queue_is_paged_oldest_first
);

impl Attp {
    pub async fn rule(&self, decided: &Value, verb: &str) -> Answer {
        self.post(
            As::OPS,
            &format!("/v1/reviews/{}/{verb}", id_of(decided)),
            json!({"reason": "checked"}),
        )
        .await
    }

    async fn queue(&self, query: &str) -> Vec<Value> {
        self.get(As::OPS, &format!("/v1/reviews?{query}"))
            .await
            .ok()["reviews"]
            .as_array()
            .unwrap()
            .clone()
    }
}

async fn an_approved_action_spends_once_when_it_is_sent_again(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 3).await;
    let held = attp.probe(&token).await;
    assert_eq!(gist(&held), HELD);
    let again = attp.pay(&token, "probe-4", 10_000).await;
    assert_eq!(
        (gist(&again).as_str(), &again["repeat"]),
        (HELD, &json!(true))
    );
    attp.report(&held, "success").await.refused(409, &[]);
    let queue = attp.queue("").await;
    assert_eq!((queue.len(), id_of(&queue[0])), (1, id_of(&held)));
    assert_eq!(queue[0]["envelope"]["magnitude"], 10_000);
    assert_eq!(queue[0]["anomaly"]["kinds"], json!(["probing"]));

    for _ in 0..2 {
        assert_eq!(
            attp.rule(&held, "approve").await.ok()["ruling"]["by"]["id"],
            "ops-1"
        );
    }
    assert_eq!(attp.state_of(&held).await["status"], "approved");
    assert_eq!(
        (
            attp.queue("").await.len(),
            attp.live(&token, "day_remaining").await
        ),
        (0, 43_400)
    );

    let sent =
        futures_util::future::join_all([(); 8].map(|()| attp.pay(&token, "probe-4", 10_000))).await;
    assert!(
        sent.iter()
            .all(|answer| gist(answer) == "allow" && id_of(answer) == id_of(&held))
    );
    assert_eq!(
        sent.iter()
            .filter(|answer| answer["repeat"].is_null())
            .count(),
        1
    );
    assert_eq!(attp.live(&token, "day_remaining").await, 33_400);
    assert_eq!(attp.live(&token, "trust_score").await, 55);
    attp.rule(&held, "reject").await.refused(409, &["pending"]);
    assert_eq!(
        attp.report(&held, "success").await.ok()["receipt"]["envelope"]["decision"],
        "allow"
    );
}

async fn the_queue_is_paged_oldest_first(store: Store) {
    let attp = Setup::new(store)
        .corp("principal_claim = '/sub'")
        .start()
        .await;
    let mut held = Vec::new();
    for agent in ["c", "a", "b"] {
        held.push(attp.probe(&attp.token(agent, 3).await).await);
    }
    let first = attp.get(As::OPS, "/v1/reviews?limit=2").await.ok();
    let rest = attp
        .queue(&format!("after={}", first["next"].as_str().unwrap()))
        .await;
    let listed = first["reviews"].as_array().unwrap().iter().chain(&rest);
    assert!(listed.map(id_of).eq(held.iter().map(id_of)));
    assert!(
        attp.queue("principal=a")
            .await
            .iter()
            .map(id_of)
            .eq([id_of(&held[1])])
    );
    attp.get(As::OPS, "/v1/reviews?limit=0")
        .await
        .refused(400, &["limit"]);
}

#[tokio::test]
async fn an_approval_lifts_only_the_hold_and_outlasts_a_denial_for_another_cause() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    let held = attp.probe(&token).await;
    attp.rule(&held, "approve").await.ok();
    attp.operate("a", "kill").await;
    assert_eq!(
        gist(&attp.pay(&token, "probe-4", 10_000).await),
        "deny ATTP-KILL-SWITCH-ACTIVE"
    );
    attp.operate("a", "reactivate").await;
    // Probing has cost it L2.
    let answer = attp.pay(&attp.token("a", 2).await, "probe-4", 10_000).await;
    assert_eq!(gist(&answer), "deny ATTP-ACTION-LIMIT perAction");
    assert_eq!(attp.state_of(&answer).await["status"], "denied");

    assert_eq!(attp.state_of(&held).await["status"], "approved");
    let grant = attp.post(As::OPS, "/v1/agents/a/grant", json!({"level": 2}));
    grant.await.ok();
    let paid = attp.pay(&attp.token("a", 2).await, "probe-4", 10_000).await;
    assert_eq!(
        (gist(&paid).as_str(), id_of(&paid)),
        ("allow", id_of(&held))
    );
}

#[tokio::test]
async fn a_rejection_is_final_and_a_dismissal_returns_the_points_once() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 4).await;
    let held = attp.probe(&token).await;
    assert_eq!(attp.rule(&held, "reject").await.ok()["status"], "rejected");
    attp.rule(&held, "approve")
        .await
        .refused(409, &["rejected"]);
    assert_eq!(
        gist(&attp.pay(&token, "probe-4", 10_000).await),
        "deny ATTP-REVIEW-REQUIRED"
    );

    assert_eq!(
        (
            attp.queue("queue=anomalies").await.len(),
            attp.live(&token, "trust_score").await
        ),
        (1, 75)
    );
    for _ in 0..2 {
        assert_eq!(
            attp.rule(&held, "dismiss").await.ok()["dismissal"]["reason"],
            "checked"
        );
        assert_eq!(
            (
                attp.queue("queue=anomalies").await.len(),
                attp.live(&token, "trust_score").await
            ),
            (0, 90)
        );
    }
    let plain = attp.pay(&token, "plain", 100).await;
    attp.rule(&plain, "dismiss")
        .await
        .refused(409, &["no anomaly"]);
    attp.rule(&plain, "approve")
        .await
        .refused(409, &["not held"]);
    attp.rule(&json!({"decisionId": "00-Y29ycA"}), "approve")
        .await
        .refused(404, &[]);
}

#[tokio::test]
async fn a_hold_that_nobody_rules_on_expires_and_is_audited() {
    let mut attp = Setup::new(Store::Embedded)
        .tables("[policy]\nreview_seconds = 1")
        .start()
        .await;
    let held = attp.probe(&attp.token("a", 3).await).await;
    tokio::time::sleep(std::time::Duration::from_millis(1_100)).await;
    let state = attp.state_of(&held).await;
    assert_eq!(
        (&state["status"], &state["decision"]),
        (&json!("expired"), &json!("deny"))
    );
    attp.rule(&held, "approve").await.refused(409, &["expired"]);
    assert_eq!(attp.queue("").await.len(), 0);

    // Upkeep runs at every start.
    attp.crash_and_restart().await;
    for _ in 0..600 {
        if attp
            .audit("corp")
            .await
            .iter()
            .any(|entry| entry["status"] == "expired")
        {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    panic!("the expiry was never audited");
}
