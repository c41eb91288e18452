//! examples/verify.py, which follows docs/audit.md and shares no code with the authority.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[tokio::test]
#[ignore = "needs python3-venv and PyPI"]
async fn python_verifies_a_passport_a_receipt_and_a_chain_and_sees_each_change() {
    let mut attp = Attp::start(Store::Embedded).await;
    let agent = json!({"principalId": "corp", "agentId": "b", "scope": ["data_read"]});
    let passport = attp.post(As::OPS, "/v1/agents", agent).await.ok();
    let passport = passport["passport"].to_string();
    let token = attp.token("a", 2).await;
    let early = attp.get(As::OPS, "/v1/audit?chain=corp").await.text;
    // Text beyond ASCII and a penalty's points are where two canonical forms would differ.
    let counterparty = json!({"counterparty": "Zo\u{eb} \"\u{2028}\u{1f4b6}"});
    let payment = merged(crate::actions::payment(&token, "1", 1234), counterparty);
    let paid = attp.act(payment).await;
    let receipt = attp.report(&paid, "success").await.text;
    attp.pay(&token, "2", 20_000).await;
    let chain = attp.get(As::OPS, "/v1/audit?chain=corp").await.text;
    let keys = attp.get(As::Nobody, "/.well-known/jwks.json").await.text;
    attp.crash();

    let peers = Command::new(format!("{ROOT}/scripts/fetch-peers"))
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(peers.status.success());
    let python = format!("{}/python", String::from_utf8(peers.stdout).unwrap().trim());
    let good = [
        ("jwks", &keys),
        ("passport", &passport),
        ("receipt", &receipt),
        ("chain", &chain),
    ];
    let verify = |changed: &str, text: &str| {
        let mut command = Command::new(&python);
        command.arg(format!("{ROOT}/examples/verify.py"));
        for (name, good) in good {
            let text = if name == changed { text } else { good };
            std::fs::write(attp.path(name), text).unwrap();
            command.arg(format!("--{name}")).arg(attp.path(name));
        }
        command.output().unwrap()
    };

    let passed = verify("", "");
    let said = String::from_utf8_lossy(&passed.stdout);
    assert!(passed.status.success(), "{passed:?}");
    assert_eq!(said.matches("good ").count(), 3, "{said}");

    let raised = passport.replace("\"trustLevel\":0", "\"trustLevel\":4");
    let lowered = receipt.replace("\"magnitude\":1234", "\"magnitude\":12");
    let rewritten = chain.replace("\"type\":\"enrol\"", "\"type\":\"other\"");
    let unsealed = chain.lines().filter(|line| line.contains("\"entry\":"));
    let unsealed = unsealed.collect::<Vec<_>>().join("\n");
    for (name, text, cause) in [
        ("passport", raised.as_str(), "the signature is wrong"),
        ("receipt", &lowered, "the signature is wrong"),
        ("chain", &rewritten, "line 1: the hash at position 1"),
        ("chain", &unsealed, "it was cut off"),
        ("chain", &early, "it does not hold the receipt's entry"),
    ] {
        let failed = verify(name, text);
        let said = String::from_utf8_lossy(&failed.stderr);
        assert_eq!(failed.status.code(), Some(1), "{name}: {failed:?}");
        assert!(said.contains(&format!("{name}: ")), "{said}");
        assert!(said.contains(cause), "{said}");
    }
}
