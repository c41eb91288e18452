//! Who may write a session, what is kept of it, and an operator's own badges and tiers.

use super::*;

#[tokio::test]
async fn a_session_belongs_to_its_client_and_keeps_only_hosts() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    let stranger = attp.post(As::Client("other"), "/v1/sessions", json!({"token": token}));
    stranger.await.refused(400, &["audiences"]);
    let session = attp.work_session(&token).await;
    for (event, cause) in [
        (json!({"type": ""}), "type: must be"),
        (json!({"type": "<b>"}), "type: must be"),
        (
            json!({"type": "NAVIGATE", "url": "/s3cret"}),
            "url: not an absolute",
        ),
        (json!({"type": "CLICK", "at": 1}), "unknown field"),
    ] {
        attp.work_event(&session, event)
            .await
            .refused(400, &[cause]);
    }
    let path = format!("{session}/status");
    for (change, cause) in [
        (json!({"status": "DONE"}), "COMPLETED"),
        (json!({"status": "RUNNING", "costCents": 1}), "costCents"),
        (json!({"status": "FAILED", "costCents": -1}), "costCents"),
        (
            json!({"status": "FAILED", "costCents": 1_u64 << 53}),
            "2^53",
        ),
    ] {
        (attp.post(As::SHOP, &path, change).await).refused(400, &[cause]);
    }
    attp.work_status(&session, "RUNNING").await.ok();
    attp.work_status(&session, "IDLE")
        .await
        .refused(409, &["forward"]);
    attp.work_status("/v1/sessions/%00x", "FAILED")
        .await
        .refused(404, &[]);

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!(
        "http://me:s3cret@{}/s3cret?s3cret",
        listener.local_addr().unwrap()
    );
    attp.work_event(&session, json!({"type": "NAVIGATE", "url": url}))
        .await
        .ok();
    let click = json!({"type": "CLICK", "url": "https://s3cret.example"});
    attp.work_event(&session, click).await.ok();

    attp.operate("a", "kill").await;
    let stopped = attp.post(As::SHOP, "/v1/sessions", json!({"token": token}));
    stopped.await.refused(403, &["ATTP-KILL-SWITCH-ACTIVE"]);
    attp.work_status(&session, "FAILED").await.ok();
    (attp.work_event(&session, json!({"type": "CLICK"})).await).refused(409, &["over"]);

    let passport = attp.atep("a", "").await;
    let expected = json!({"domains_worked": ["127.0.0.1"], "task_types": ["CLICK", "NAVIGATE"], "specializations": []});
    assert_eq!(passport["capabilities"], expected);
    assert_eq!(counts(&passport), [1, 0, 1]);
    let kept = json!([
        attp.atep("a", "/log").await,
        attp.audit("corp").await,
        attp.log()
    ]);
    assert!(!kept.to_string().contains("s3cret"));
    assert!(listener.accept().is_err());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_lose_no_session() {
    let first = Attp::start(Store::Redis).await;
    let (second, token) = (first.replica().await, first.token("a", 2).await);
    tokio::join!(
        first.work(&token, 30, "COMPLETED"),
        second.work(&token, 20, "FAILED")
    );
    assert_eq!(counts(&second.atep("a", "").await), [50, 30, 20]);
    let log = first.atep("a", "/log").await;
    assert_eq!(log["entries"].as_array().unwrap().len(), 100);
}

#[tokio::test]
async fn custom_badges_and_tiers_are_earned_and_leave_the_passport_standard() {
    let custom = "specializations = {web_scraping = ['EXTRACT'], testing = ['EXTRACT', 'ASSERT']}
        [[atep.badges]]\nname = 'acme:scraper'\nlabel = 'Scraper'\ndays = 30
        requires = {event = 'EXTRACT', event_sessions = 2}
        [[atep.tiers]]\nname = 'acme:GOLD'\nlevel = 4\nrequires = {sessions = 8, success_percent = 80}
        [gates.tiers.actions]\ndata_read = 'acme:GOLD'";
    let setup = Setup::new(Store::Embedded).tables(LOW_THRESHOLDS);
    let attp = setup.tables(custom).start().await;
    let token = attp.keyed_agent("a").await;
    for earned in [false, true] {
        let session = attp.work_session(&token).await;
        attp.work_event(&session, json!({"type": "EXTRACT"}))
            .await
            .ok();
        attp.work_status(&session, "COMPLETED").await.ok();
        let badges = badge_types(&attp.atep("a", "").await, "badges");
        assert_eq!(badges.contains(&"acme:scraper".into()), earned);
    }
    attp.work(&token, 5, "COMPLETED").await;
    assert_eq!(attp.pass_review("a").await["tier"], "TRUSTED");
    assert_eq!(attp.attempt(&token, json!({})).await["decision"], "deny");
    attp.work(&token, 1, "COMPLETED").await;
    assert_eq!(attp.attempt(&token, json!({})).await["decision"], "allow");

    let summary = attp.get(As::OPS, "/v1/agents/a/tier").await.ok();
    assert_eq!(summary["tier"], "acme:GOLD");
    let passport = attp.atep("a", "").await;
    assert_eq!(passport["trust_tier"]["current"], "TRUSTED");
    assert!(badge_types(&passport, "badges").contains(&"acme:GOLD".into()));
    assert_eq!(
        passport["capabilities"]["specializations"],
        json!(["web_scraping"])
    );
}
