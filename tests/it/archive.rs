//! `attp audit archive`.

use std::fs;
use std::process::Output;

use serde_json::json;

use crate::backup::{fails, succeeds};
use crate::console::Browser;
use crate::support::*;

on_both_stores!(an_archived_chain_reads_as_before_and_never_comes_short);

fn audit_command(attp: &Attp, words: &[&str]) -> Output {
    fs::write(attp.path("token"), secret_of("ops-1")).unwrap();
    let remote = ["--token-file", "token", "--url", &attp.url];
    attp.command(&[&["audit"], words, &remote].concat())
}

async fn an_archived_chain_reads_as_before_and_never_comes_short(store: Store) {
    let mut attp = Setup::new(store).top("archive_dir = 'old'").start().await;
    if matches!(store, Store::Redis) {
        fails(audit_command(&attp, &["archive"]), 1, "existing");
        std::fs::create_dir(attp.path("old")).unwrap();
    }
    let paid = attp.pay(&attp.token("a", 2).await, "1", 1_234).await;
    let receipt = attp.report(&paid, "success").await.ok()["receipt"].take();
    attp.principal(json!({"id": "../Zoë/"})).await;
    attp.crash_and_restart().await;
    let stored_lines = async |attp: &Attp, chain| {
        let mut lines = attp.audit_lines(chain).await;
        lines.pop();
        lines
    };
    for chain in ["corp", "../Zoë/"] {
        let sealed = async || stored_lines(&attp, chain).await.pop().unwrap()["entry"].is_null();
        eventually("a checkpoint", sealed).await;
    }
    let before = stored_lines(&attp, "corp").await;

    succeeds(audit_command(&attp, &["archive"]), "archived: 0");
    let everything = ["archive", "--older-than-days", "0"];
    let said = succeeds(audit_command(&attp, &everything), "___Zo__-");
    succeeds(audit_command(&attp, &everything), "archived: 0");
    let name = said.lines().find(|it| it.starts_with("corp-")).unwrap();
    let path = attp.path(&format!("old/{name}"));

    let reader = match store {
        Store::Redis => attp.replica().await,
        Store::Embedded => {
            attp.crash_and_restart().await;
            attp
        }
    };
    assert_eq!(stored_lines(&reader, "corp").await, before);
    let again = reader.report(&paid, "success").await.ok()["receipt"].take();
    assert_eq!(again["envelope"], receipt["envelope"]);
    let mut browser = Browser::of_operator(&reader).await;
    for page in ["/console/audit?chain=corp", "/console/agents/a"] {
        browser.shows(page, &["Acme Ltd"]).await;
    }
    reader.token("a", 2).await;
    let keys = reader.get(As::Nobody, "/.well-known/jwks.json").await;
    fs::write(reader.path("jwks.json"), keys.text).unwrap();
    let export = ["export", "--chain", "corp", "-o", "corp.jsonl"];
    succeeds(audit_command(&reader, &export), "");
    for file in ["corp.jsonl", path.to_str().unwrap()] {
        let verify = ["audit", "verify", file, "--jwks", "jwks.json"];
        succeeds(reader.command(&verify), "intact");
    }

    fs::remove_file(reader.path("corp.jsonl")).unwrap();
    let good = fs::read_to_string(&path).unwrap();
    fs::write(&path, good.replace("1234", "4321")).unwrap();
    assert_eq!(audit_command(&reader, &export).status.code(), Some(1));
    assert!(reader.log().contains("was damaged or changed"));
    fs::remove_file(&path).unwrap();
    fails(audit_command(&reader, &export), 1, name);
    fails(audit_command(&reader, &everything), 1, name);
    assert!(!reader.path("corp.jsonl").exists());
    reader.token("a", 2).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_must_be_given_a_folder() {
    let attp = Attp::start(Store::Redis).await;
    fails(audit_command(&attp, &["archive"]), 1, "archive_dir");
}
