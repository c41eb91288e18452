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

#[tokio::test]
async fn an_export_is_verified_offline_and_a_receipt_exposes_a_rollback() {
    let mut attp = Attp::start(Store::Embedded).await;
    let save = |attp: &Attp, name: &str, text: &str| std::fs::write(attp.path(name), text).unwrap();
    save(&attp, "token", &format!("{}\r\n", secret_of("ops-1")));
    save(
        &attp,
        "jwks.json",
        &attp.get(As::Nobody, "/.well-known/jwks.json").await.text,
    );
    let export = |attp: &Attp, file: &str| {
        let arguments = [
            "audit",
            "export",
            "--chain",
            "corp",
            "--token-file",
            "token",
            "--url",
            &attp.url,
            "-o",
            file,
        ];
        assert!(attp.command(&arguments).status.success());
        std::fs::read_to_string(attp.path(file)).unwrap()
    };
    let token = attp.token("a", 2).await;
    export(&attp, "early.jsonl");
    let payment =
        json!({"token": token, "actionId": "1", "action": "payment_initiate", "magnitude": 1234});
    let decision = attp.post(As::SHOP, "/v1/actions", payment).await.ok();
    let outcome = format!(
        "/v1/actions/{}/outcome",
        decision["decisionId"].as_str().unwrap()
    );
    let receipt = attp
        .post(As::SHOP, &outcome, json!({"status": "success"}))
        .await;
    save(&attp, "receipt.json", &receipt.text);
    let whole = export(&attp, "whole.jsonl");
    attp.crash();

    save(
        &attp,
        "changed.jsonl",
        &whole.replace("\"magnitude\":1234", "\"magnitude\":12"),
    );
    let from_powershell = format!("\u{feff}{}", whole.replace('\n', "\r\n"));
    let from_powershell: Vec<u8> = from_powershell
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(attp.path("windows.jsonl"), from_powershell).unwrap();
    let changed_at = format!(
        "broken at position {}:",
        receipt.json["receipt"]["position"]
    );
    for (file, code, said) in [
        ("whole.jsonl", 0, "intact"),
        ("windows.jsonl", 0, "intact"),
        ("changed.jsonl", 1, &changed_at),
        ("early.jsonl", 1, "rolled back"),
        ("absent.jsonl", 2, "absent.jsonl"),
    ] {
        let output = attp.command(&[
            "audit",
            "verify",
            file,
            "--jwks",
            "jwks.json",
            "--receipt",
            "receipt.json",
        ]);
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            output.status.code() == Some(code) && text.contains(said),
            "{file}: {text}"
        );
    }
}
