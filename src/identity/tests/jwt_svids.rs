//! Tests of JWT-SVIDs and their bundles.

use jsonwebtoken::Algorithm;
use serde_json::{Value, json};

use super::support::*;
use crate::clock::SECOND_MS;
use crate::identity::*;

const ID: &str = "spiffe://example.org/buyer";

fn svid(changes: Value) -> Value {
    with(
        claims(json!({"iss": null, "sub": ID, "aud": ["attp"]})),
        changes,
    )
}

fn from_file(name: &str, path: &tempfile::TempPath) -> TrustDomain {
    domain(name, BundleLocation::File(path.to_path_buf()))
}

#[tokio::test]
async fn the_same_svid_passes_twice_whatever_its_iss_and_the_use_of_its_key() {
    let mut key = TestKey::p256("k1");
    for usage in [json!("jwt-svid"), json!("sig"), Value::Null] {
        let bundle = key_file(&[with(key.jwk(), json!({"use": usage}))]);
        let verifier =
            IdentityVerifier::new(vec![], vec![from_file("example.org", &bundle)], 30, clock())
                .unwrap();
        for iss in [Value::Null, json!("https://spire.example")] {
            let token = key.sign(&svid(json!({"iss": iss})));
            for _ in 0..2 {
                let identity = verifier.verify(&token).await.unwrap();
                assert_eq!(
                    (&*identity.source, &*identity.agent_id),
                    ("spiffe:example.org", ID)
                );
            }
        }
        // The `kid` header is optional.
        key.header.kid = None;
    }
}

#[tokio::test]
async fn no_source_can_vouch_for_another_trust_domain() {
    let (ours, theirs) = (TestKey::p256("k1"), TestKey::p256("k1"));
    let (our_file, their_file) = (key_file(&[ours.jwk()]), key_file(&[theirs.jwk()]));
    let domains = vec![
        from_file("example.org", &our_file),
        from_file("partner.example", &their_file),
    ];
    let oidc = issuer(KeyLocation::File(their_file.to_path_buf()));
    let verifier = IdentityVerifier::new(vec![oidc], domains, 30, clock()).unwrap();
    verifier
        .verify(&theirs.sign(&svid(json!({"sub": "spiffe://partner.example/a"}))))
        .await
        .unwrap();
    for iss in [Value::Null, json!(ISSUER)] {
        let token = theirs.sign(&svid(json!({"iss": iss})));
        assert_refused(verifier.verify(&token).await, "keys of spiffe:example.org");
    }
}

#[tokio::test]
async fn each_bad_svid_is_refused_with_its_cause() {
    let (mut key, edwards, wit) = (
        TestKey::p256("k1"),
        TestKey::new("k2", Algorithm::EdDSA),
        TestKey::p256("k3"),
    );
    let bundle = key_file(&[
        key.jwk(),
        edwards.jwk(),
        with(wit.jwk(), json!({"use": "wit-svid"})),
    ]);
    let verifier =
        IdentityVerifier::new(vec![], vec![from_file("example.org", &bundle)], 30, clock())
            .unwrap();
    for (changes, cause) in [
        (
            json!({"sub": "spiffe://other.example/a"}),
            "trust domain 'other.example'",
        ),
        (json!({"sub": "spiffe://EXAMPLE.org/buyer"}), "lower case"),
        (json!({"sub": "spiffe://example.org"}), "no path"),
        (
            json!({"sub": "spiffe://example.org/a/../b"}),
            "not a workload's SPIFFE ID",
        ),
        (
            json!({"sub": "spiffe://example.org/a%20b"}),
            "not a workload's SPIFFE ID",
        ),
        (
            json!({"aud": ["other"]}),
            "fetch the JWT-SVID for that audience",
        ),
        (json!({"exp": NOW - 1}), "expired"),
    ] {
        assert_refused(verifier.verify(&key.sign(&svid(changes))).await, cause);
    }
    assert_refused(
        verifier.verify(&edwards.sign(&svid(json!({})))).await,
        "EdDSA",
    );
    assert_refused(
        verifier.verify(&wit.sign(&svid(json!({})))).await,
        "does not publish",
    );
    key.header.typ = Some("wit+jwt".into());
    assert_refused(
        verifier.verify(&key.sign(&svid(json!({})))).await,
        "type 'wit+jwt'",
    );
}

#[tokio::test]
async fn the_refresh_hint_is_followed_and_an_emptied_bundle_ends_every_svid() {
    let (key, server, clock) = (TestKey::p256("k1"), KeyServer::start(None).await, clock());
    server.set(
        "/keys",
        200,
        json!({"keys": [key.jwk()], "spiffe_refresh_hint": 20}),
    );
    let domains = vec![domain(
        "example.org",
        BundleLocation::Url(server.keys_url()),
    )];
    let verifier = IdentityVerifier::new(vec![], domains, 30, clock.clone()).unwrap();
    let token = key.sign(&svid(json!({})));
    verifier.verify(&token).await.unwrap();
    server.set("/keys", 200, json!({"keys": []}));
    clock.advance_ms(20 * SECOND_MS);
    refresh_due_keys(&verifier).await;
    assert_refused(verifier.verify(&token).await, "does not publish");
}
