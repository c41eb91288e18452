//! Code attestation, by an attestor's statement or by a trust domain's word.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn attestation_counts_only_while_a_statement_matches_the_declared_code() {
    let builder = OwnKey::ed25519();
    let setup = Setup::new(Store::Embedded).file("ci.pem", &builder.public_pem());
    let attp = setup
        .tables("[[attestors]]\nid = 'ci'\npublic_key_file = 'ci.pem'")
        .start()
        .await;
    attp.register("corp", "a", 0).await;
    let statement = |key: &OwnKey, more| {
        key.sign_json(merged(
            json!({"attestor": "ci", "codeDigest": "sha256:aa"}),
            more,
        ))
    };
    let attest = async |digest: &str, statement: Value| {
        attp.post(
            As::OPS,
            "/v1/agents/a/attest",
            json!({"codeDigest": digest, "statement": statement}),
        )
        .await
    };
    for (given, cause) in [
        (statement(&OwnKey::ed25519(), json!({})), "signature"),
        (
            statement(&builder, json!({"attestor": "other"})),
            "attestors",
        ),
        (
            statement(&builder, json!({"codeDigest": "sha256:bb"})),
            "another codeDigest",
        ),
        (
            statement(&builder, json!({"agentId": "b"})),
            "another agent",
        ),
        (
            statement(&builder, json!({"expiresAt": "2020-01-01T00:00:00Z"})),
            "expired",
        ),
    ] {
        attest("sha256:aa", given).await.refused(400, &[cause]);
    }
    let attested = attest("sha256:aa", statement(&builder, json!({})))
        .await
        .ok();
    assert_eq!(
        json!([
            attested["dimensions"]["codeAttestation"],
            attested["trust"]["score"]
        ]),
        json!([100.0, 40])
    );
    assert_eq!(
        attest("sha256:bb", Value::Null).await.ok()["dimensions"]["codeAttestation"],
        0.0
    );
}

#[tokio::test]
async fn a_trust_domain_may_vouch_for_its_workloads_code() {
    let spire = Issuer::new("");
    let table = "[[spiffe]]\ntrust_domain = 'example.org'\nbundle_file = 'bundle.json'\nvouches_for_code = true";
    let setup = Setup::new(Store::Embedded).file("bundle.json", &spire.key_set().to_string());
    let mut attp = setup.tables(table).start().await;
    let id = "spiffe://example.org/a";
    let svid = spire.sign(&json!({"sub": id, "aud": attp.url, "exp": now() + 600}));
    for expected in [100.0, 0.0] {
        attp.exchange(&svid).await.ok();
        let view = attp
            .get(As::OPS, &format!("/v1/agents/{}", encoded(id)))
            .await
            .ok();
        assert_eq!(view["dimensions"]["codeAttestation"], expected);
        let config = std::fs::read_to_string(attp.path("attp.toml")).unwrap();
        std::fs::write(
            attp.path("attp.toml"),
            config.replace("code = true", "code = false"),
        )
        .unwrap();
        attp.crash_and_restart().await;
    }
}
