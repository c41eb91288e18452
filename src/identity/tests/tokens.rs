//! Tests of which OIDC tokens are accepted, and of the identity read from them.

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::support::*;
use crate::clock::{Clock, SECOND_MS};
use crate::crypto::base64url;
use crate::identity::*;

fn verifier_trusting(
    keys: &[Value],
    clock: Clock,
    change: impl FnOnce(&mut OidcIssuer),
) -> IdentityVerifier {
    let file = key_file(keys);
    let mut issuer = issuer(KeyLocation::File(file.to_path_buf()));
    change(&mut issuer);
    let verifier = IdentityVerifier::new(vec![issuer], vec![], 30, clock).unwrap();
    // The file must outlive the verifier, which reads it again when no key matches a token.
    FILES.with_borrow_mut(|files| files.push(file));
    verifier
}

thread_local! {
    static FILES: std::cell::RefCell<Vec<tempfile::TempPath>> = std::cell::RefCell::default();
}

fn key_and_verifier() -> (TestKey, IdentityVerifier) {
    let key = TestKey::p256("k1");
    let verifier = verifier_trusting(&[key.jwk()], clock(), |_| {});
    (key, verifier)
}

#[tokio::test]
async fn a_keycloak_token_gives_its_agent_roles_and_client() {
    let (key, verifier) = key_and_verifier();
    let token = key.sign(&claims(json!({
        "typ": "Bearer", "azp": "buyer", "preferred_username": "service-account-buyer",
        "aud": ["attp", "account"], "realm_access": {"roles": ["offline_access", "attp-l2"]},
    })));
    let identity = verifier.verify(&format!("{token}\r\n")).await.unwrap();
    assert_eq!(
        (&*identity.source, &*identity.agent_id),
        ("oidc:corp", "agent-1")
    );
    assert_eq!(
        identity.roles.as_deref().unwrap(),
        ["offline_access", "attp-l2"]
    );
    assert_eq!(identity.client_id.as_deref(), Some("buyer"));
    assert_eq!(identity.name.as_deref(), Some("service-account-buyer"));
    assert_eq!(identity.expires_at.seconds(), NOW + 86_400);
    let bare = verifier
        .verify(&key.sign(&claims(json!({}))))
        .await
        .unwrap();
    assert_eq!(bare.roles, None);
}

#[tokio::test]
async fn a_key_without_alg_verifies_every_algorithm_of_its_type_and_one_with_alg_only_that() {
    use Algorithm::*;
    for family in [
        &[RS256, RS384, RS512, PS256, PS384, PS512][..],
        &[ES256],
        &[ES384],
        &[EdDSA],
    ] {
        let mut key = TestKey::new("k1", family[0]);
        let open = verifier_trusting(&[with(key.jwk(), json!({"alg": null}))], clock(), |_| {});
        let strict = verifier_trusting(
            &[with(key.jwk(), json!({"alg": family[0]}))],
            clock(),
            |_| {},
        );
        for algorithm in family {
            key.header.alg = *algorithm;
            let token = key.sign(&claims(json!({})));
            open.verify(&token).await.unwrap();
            assert_eq!(strict.verify(&token).await.is_ok(), *algorithm == family[0]);
        }
    }
}

#[tokio::test]
async fn unusable_keys_are_skipped_and_verify_nothing() {
    let (good, other) = (TestKey::p256("good"), TestKey::p256("other"));
    let keys = [
        with(other.jwk(), json!({"use": "enc"})),
        with(other.jwk(), json!({"alg": "RSA-OAEP"})),
        with(other.jwk(), json!({"key_ops": ["encrypt"]})),
        json!({"kty": "AKP", "kid": "new", "pub": "AA"}),
        json!({"kty": "oct", "kid": "secret", "k": "AA"}),
        json!("not a key"),
        good.jwk(),
    ];
    let verifier = verifier_trusting(&keys, clock(), |_| {});
    verifier
        .verify(&good.sign(&claims(json!({}))))
        .await
        .unwrap();
    assert_refused(
        verifier.verify(&other.sign(&claims(json!({})))).await,
        "does not publish",
    );
}

#[tokio::test]
async fn each_bad_claim_is_refused_with_its_cause_and_cure() {
    let (key, verifier) = key_and_verifier();
    for (changes, cause) in [
        (json!({"sub": null}), "client scope 'basic'"),
        (json!({"sub": ""}), "empty"),
        (json!({"sub": "a\nb"}), "control character"),
        (json!({"sub": "a".repeat(2049)}), "2,048 bytes"),
        (
            json!({"sub": "SPIFFE://example.org/a"}),
            "only a [[spiffe]]",
        ),
        (
            json!({"sub": "spiffe://example.org/a"}),
            "only a [[spiffe]]",
        ),
        (
            json!({"aud": "account"}),
            "audience is 'account', but 'attp' is expected",
        ),
        (json!({"aud": ["account"]}), "audience mapper"),
        (json!({"aud": null}), "no audience"),
        (json!({"iss": null}), "no iss"),
        (json!({"iss": format!("{ISSUER}/")}), "issuer_aliases"),
        (
            json!({"iss": "http://keycloak:8080/realms/attp"}),
            "issuer_aliases",
        ),
        (json!({"iss": "https://elsewhere.example"}), "[[oidc]]"),
        (json!({"exp": null}), "no exp"),
        (json!({"exp": "soon"}), "not a number"),
        (json!({"exp": NOW}), "expired"),
        (json!({"nbf": NOW + 31}), "leeway_seconds"),
        (json!({"iat": NOW + 31}), "leeway_seconds"),
        (json!({"typ": "Refresh"}), "type 'Refresh'"),
        (json!({"typ": "Offline"}), "type 'Offline'"),
        (json!({"typ": "Logout"}), "type 'Logout'"),
        (json!({"events": {}}), "security event"),
        (json!({"act": {"sub": "other"}}), "already delegated"),
        (json!({"cnf": {"kid": "k"}}), "holder cannot be checked"),
    ] {
        assert_refused(verifier.verify(&key.sign(&claims(changes))).await, cause);
    }
}

#[tokio::test]
async fn only_access_and_id_token_header_types_pass() {
    let (mut key, verifier) = key_and_verifier();
    for (typ, passes) in [
        (None, true),
        (Some("application/AT+JWT"), true),
        (Some("logout+jwt"), false),
        (Some("dpop+jwt"), false),
    ] {
        key.header.typ = typ.map(str::to_owned);
        assert_eq!(
            verifier.verify(&key.sign(&claims(json!({})))).await.is_ok(),
            passes,
            "{typ:?}"
        );
    }
}

#[tokio::test]
async fn forged_and_damaged_tokens_are_refused() {
    let (key, verifier) = key_and_verifier();
    let good = key.sign(&claims(json!({})));
    verifier.verify(&good).await.unwrap();
    let parts: Vec<_> = good.split('.').collect();
    let other = base64url(claims(json!({"sub": "boss"})).to_string());
    let secret = EncodingKey::from_secret(key.public_pem.as_bytes()).unwrap();
    let hmac = jsonwebtoken::encode(&Header::default(), &claims(json!({})), &secret).unwrap();
    let mut untrusted_key = TestKey::p256("k1");
    untrusted_key.header.jwk = serde_json::from_value(untrusted_key.jwk()).unwrap();
    for (token, cause) in [
        (
            format!("{}.{other}.{}", parts[0], parts[2]),
            "signature does not match",
        ),
        (
            format!("{}.{}.", parts[0], parts[1]),
            "signature does not match",
        ),
        (
            untrusted_key.sign(&claims(json!({}))),
            "signature does not match",
        ),
        (
            format!("{}.{}.", base64url(r#"{"alg":"none"}"#), parts[1]),
            "unsigned",
        ),
        (hmac, "HMAC"),
        (format!("{}.{}", parts[0], parts[1]), "three parts"),
        (
            format!("{}.{}.", parts[0], base64url("[]")),
            "not a JSON object",
        ),
        (
            key.sign(&claims(json!({"pad": "x".repeat(32 * 1024)}))),
            "32 KiB",
        ),
    ] {
        assert_refused(verifier.verify(&token).await, cause);
    }
}

#[tokio::test]
async fn times_are_checked_on_every_use() {
    let (key, clock) = (TestKey::p256("k1"), clock());
    let verifier = verifier_trusting(&[key.jwk()], clock.clone(), |_| {});
    let ahead = key.sign(&claims(
        json!({"iat": NOW + 30, "nbf": NOW as f64 + 29.5, "exp": NOW + 60}),
    ));
    verifier.verify(&ahead).await.unwrap();
    clock.advance_ms(59 * SECOND_MS);
    verifier.verify(&ahead).await.unwrap();
    clock.advance_ms(SECOND_MS);
    assert_refused(verifier.verify(&ahead).await, "expired");
    assert_refused(verifier.verify_for_any_audience(&ahead).await, "expired");
}

#[tokio::test]
async fn a_token_seen_at_introspection_is_still_refused_for_its_audience() {
    let (key, verifier) = key_and_verifier();
    let token = key.sign(&claims(json!({"aud": "https://shop.example"})));
    let identity = verifier.verify_for_any_audience(&token).await.unwrap();
    assert_eq!(identity.audiences, ["https://shop.example"]);
    assert_refused(verifier.verify(&token).await, "audience");
}

#[tokio::test]
async fn aliases_are_matched_exactly() {
    let key = TestKey::p256("k1");
    let verifier = verifier_trusting(&[key.jwk()], clock(), |issuer| {
        issuer.issuer = "https://accounts.example".into();
        issuer.issuer_aliases = vec!["accounts.example".into()];
    });
    for (iss, passes) in [
        ("https://accounts.example", true),
        ("accounts.example", true),
        ("http://accounts.example", false),
    ] {
        assert_eq!(
            verifier
                .verify(&key.sign(&claims(json!({"iss": iss}))))
                .await
                .is_ok(),
            passes
        );
    }
}

#[tokio::test]
async fn pointers_reach_any_claim_and_a_mapper_gets_the_same_agent() {
    let key = TestKey::p256("k1");
    let verifier = verifier_trusting(&[key.jwk()], clock(), |issuer| {
        issuer.agent_claim = "/kubernetes.io/serviceaccount/name".into();
        issuer.principal_claim = Some("/org_id".into());
        issuer.roles_claim = "/https:~1~1corp.example~1roles".into();
        issuer.require = vec![("/groups".into(), json!(["buyers", "sellers"]))];
    });
    let good = claims(json!({
        "kubernetes.io": {"serviceaccount": {"name": "buyer"}}, "org_id": 17,
        "https://corp.example/roles": "attp-l1 other", "groups": ["staff", "buyers"],
    }));
    let via_mapper = |claims: &Value| {
        verifier.identity_from_mapper(
            "corp",
            "agent-1",
            None,
            vec!["attp-l4".into()],
            Some(claims),
        )
    };
    let exchanged = verifier.verify(&key.sign(&good)).await.unwrap();
    for identity in [&*exchanged, &via_mapper(&good).unwrap()] {
        assert_eq!(
            (&*identity.agent_id, identity.principal.as_deref()),
            ("buyer", Some("17"))
        );
        assert_eq!(identity.roles.as_deref().unwrap(), ["attp-l1", "other"]);
    }
    for (changes, cause) in [
        (json!({"kubernetes.io": null}), "agent_claim"),
        (json!({"org_id": null}), "principal_claim"),
        (json!({"groups": null}), "no claim at /groups"),
        (json!({"groups": "staff"}), "/groups is 'staff'"),
    ] {
        let bad = with(good.clone(), changes);
        assert_refused(verifier.verify(&key.sign(&bad)).await, cause);
        assert_refused(via_mapper(&bad), cause);
    }
}

#[test]
fn a_mapper_needs_no_claims_and_cannot_name_a_spiffe_id() {
    let (_, verifier) = key_and_verifier();
    let via_mapper = |subject| {
        verifier.identity_from_mapper("corp", subject, Some("Buyer"), vec!["attp-l2".into()], None)
    };
    let identity = via_mapper("agent-1").unwrap();
    assert_eq!(
        (&*identity.agent_id, identity.name.as_deref()),
        ("agent-1", Some("Buyer"))
    );
    assert_eq!(identity.roles.unwrap(), ["attp-l2"]);
    assert_refused(via_mapper("spiffe://example.org/a"), "[[spiffe]]");
}

#[tokio::test]
async fn a_token_that_names_no_agent_can_still_be_a_subject() {
    let key = TestKey::p256("k1");
    let verifier = verifier_trusting(&[key.jwk()], clock(), |issuer| {
        issuer.agent_claim = "/client_id".into()
    });
    let token = key.sign(&claims(json!({"sub": "person-7"})));
    let subject = verifier.verify_subject(&token).await.unwrap();
    assert_eq!(
        (&*subject.identity.subject, subject.may_be_agent),
        ("person-7", false)
    );
    assert_refused(verifier.verify(&token).await, "agent_claim");
    assert_refused(
        verifier.verify_for_any_audience(&token).await,
        "agent_claim",
    );
}

#[tokio::test]
async fn may_act_must_name_someone_and_match_in_every_member() {
    let (key, verifier) = key_and_verifier();
    let actor = ActorNames {
        subjects: vec!["a"],
        client_id: Some("c"),
        issuers: vec![ISSUER],
    };
    for (may_act, allows) in [
        (json!({"sub": "a"}), true),
        (json!({"sub": ["b", "a"], "iss": ISSUER}), true),
        (json!({"client_id": "c"}), true),
        (json!({"sub": "a", "iss": "https://other.example"}), false),
        (json!({"sub": "a", "client_id": "d"}), false),
        (json!({"iss": ISSUER}), false),
        (json!("a"), false),
        (Value::Null, false),
    ] {
        let identity = verifier
            .verify(&key.sign(&claims(json!({"may_act": may_act}))))
            .await
            .unwrap();
        assert_eq!(identity.may_act.allows(&actor), allows, "{may_act}");
    }
}
