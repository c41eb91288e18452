//! `GET /v1/audit`.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::*;

on_both_stores!(
    every_step_is_in_the_chain,
    a_long_chain_is_whole_and_sealed_after_a_crash
);

async fn every_step_is_in_the_chain(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    let reason = "line\nbreak \"\u{1f4a5}\u{2028}";
    attp.post(As::OPS, "/v1/agents/a/kill", json!({"reason": reason}))
        .await
        .ok();
    attp.operate("a", "reactivate").await;

    let entries = attp.audit("corp").await;
    let of = |kind: &str| {
        entries
            .iter()
            .position(|entry| entry["type"] == kind)
            .unwrap()
    };
    assert!(
        ["enrol", "grant", "token", "kill", "reactivate"]
            .map(of)
            .is_sorted()
    );
    assert!(
        entries
            .iter()
            .all(|entry| entry["agentId"] == "a" && entry["timestamp"].is_string())
    );
    assert_eq!(entries[of("token")]["jti"], claims(&token)["jti"]);
    assert_eq!(entries[of("kill")]["reason"], reason);
    attp.get(As::OPS, "/v1/audit?chain=typo")
        .await
        .refused(404, &["typo"]);
}

async fn a_long_chain_is_whole_and_sealed_after_a_crash(store: Store) {
    let mut attp = Attp::start(store).await;
    for round in 0..6 {
        let subject = attp.issuer.token(&format!("agent-{round}"), 1);
        join_all((0..100).map(async |_| attp.exchange(&subject).await.ok())).await;
    }
    attp.crash_and_restart().await;
    let types = attp.audit_types("corp").await;
    assert_eq!(types.iter().filter(|kind| *kind == "token").count(), 600);

    let tail = format!("/v1/audit?chain=corp&from={}", types.len());
    for _ in 0..600 {
        // The last entry, the stored checkpoint that follows it, and the fresh one.
        if attp.get(As::OPS, &tail).await.text.lines().count() == 3 {
            attp.token("a", 1).await;
            assert!(attp.audit("corp").await.len() > types.len());
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    panic!("no checkpoint was stored within a minute");
}
