//! Our documents, as libraries that others wrote judge them.

use std::io::Write;
use std::process::{Command, Stdio};

use super::*;

/// An authority with the agent `new`, and the agent `a` whose passport has every kind of member.
async fn authority() -> (Attp, String) {
    let more = format!(
        "specializations = {{browsing = ['NAVIGATE']}}
        [[atep.tiers]]\nname = 'acme:GOLD'\nlevel = 4\nrequires.sessions = 7
        [[atep.platforms]]\nname = 'there'\nurl = 'https://there.example'\nsecret = '{PARTNER_SECRET}'"
    );
    let attp = Setup::new(Store::Embedded)
        .tables(LOW_THRESHOLDS)
        .tables(&more)
        .start()
        .await;
    let (token, _) = (attp.keyed_agent("a").await, attp.token("new", 0).await);
    let session = attp.work_session(&token).await;
    for n in 0..52 {
        let visit = json!({"type": "NAVIGATE", "url": format!("https://{n}.example")});
        attp.work_event(&session, visit).await.ok();
    }
    attp.work_status(&session, "COMPLETED").await.ok();
    attp.work(&token, 10, "FAILED").await;
    attp.pass_review("a").await;
    attp.rule_on_tier("a", "demote", json!({"tier": "BASIC"}))
        .await
        .ok();
    assert_eq!(attp.pass_review("a").await["tier"], "acme:GOLD");
    attp.make_public().await;
    (attp, token)
}

/// The result of each check in tests/peers/atep.js.
fn judged(checks: &[Value]) -> Vec<Value> {
    let root = env!("CARGO_MANIFEST_DIR");
    let job = json!({"schemas": format!("{root}/../shared/data/atep/schemas"), "checks": checks});
    let mut node = Command::new("node")
        .arg(format!("{root}/tests/peers/atep.js"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let sent = node
        .stdin
        .take()
        .unwrap()
        .write_all(job.to_string().as_bytes());
    let output = node.wait_with_output().unwrap();
    assert!(
        sent.is_ok() && output.status.success(),
        "has `npm ci` run in tests/peers?"
    );
    serde_json::from_slice(&output.stdout).unwrap()
}

#[tokio::test]
#[ignore = "needs ../shared/data and Node.js"]
async fn shared_data_schemas_accept_every_form() {
    let (attp, _) = authority().await;
    let mut checks = Vec::new();
    for (form, schema) in [
        ("", "passport-full"),
        ("?partner=there", "passport-full"),
        ("/public", "passport-public"),
        ("/envelope", "passport-portability-envelope"),
        ("/envelope?view=public", "passport-portability-envelope"),
        ("/envelope?format=w3c_vc", "passport-portability-envelope"),
    ] {
        for agent in ["a", "new"] {
            checks.push(json!(["schema", attp.atep(agent, form).await, schema]));
        }
    }
    checks.push(json!([
        "schema",
        attp.atep("a", "").await,
        "passport-public"
    ]));
    let mut errors = judged(&checks);
    assert_ne!(
        errors.pop().unwrap(),
        json!([]),
        "the validator refuses nothing"
    );
    assert_eq!(errors, vec![json!([]); 12]);
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn every_signature_verifies_until_a_byte_changes() {
    let (attp, token) = authority().await;
    let provider = attp.post(As::SHOP, "/v1/vcap/negotiation", json!({"token": token}));
    let genuine = [
        json!(["envelope", attp.atep("a", "/envelope").await]),
        json!(["fragment", provider.await.ok()["atep_passport"]]),
        json!([
            "hmac",
            attp.atep("a", "?partner=there").await,
            PARTNER_SECRET
        ]),
        json!(["credential", attp.atep("a", "/credential").await]),
    ];
    let changed = genuine.clone().map(|check| {
        let text = check
            .to_string()
            .replace(r#""total_sessions":11"#, r#""total_sessions":12"#);
        serde_json::from_str(&text).unwrap()
    });
    let expected = json!([
        true,
        true,
        true,
        true,
        false,
        false,
        false,
        "Invalid signature."
    ]);
    assert_eq!(json!(judged(&[genuine, changed].concat())), expected);
}
