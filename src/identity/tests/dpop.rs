//! Tests of DPoP proofs.

use jsonwebtoken::jwk::ThumbprintHash;
use serde_json::{Value, json};

use super::support::*;
use crate::crypto::{Signer, SoftwareKey, base64url, jws, sha256};
use crate::identity::*;

const URL: &str = "https://shop.example/pay";

fn dpop_key() -> TestKey {
    let mut key = TestKey::p256("unused");
    key.header.typ = Some("dpop+jwt".into());
    key.header.jwk = serde_json::from_value(key.jwk()).unwrap();
    key
}

fn proof_claims(changes: Value) -> Value {
    let ath = base64url(sha256("the token"));
    with(
        json!({"jti": "1", "htm": "POST", "htu": URL, "iat": NOW, "ath": ath}),
        changes,
    )
}

fn verify(proof: &str) -> Result<DpopProof, IdentityError> {
    let url = format!("{URL}?order=17");
    let target = DpopTarget {
        method: "POST",
        url: &url,
        access_token: Some("the token"),
    };
    DpopProof::verify(proof, &target, clock().now())
}

#[test]
fn a_proof_gives_its_key_and_is_known_by_key_and_jti() {
    let key = dpop_key();
    let id = |key: &TestKey, changes| verify(&key.sign(&proof_claims(changes))).unwrap().id;
    let proof = verify(&key.sign(&proof_claims(json!({})))).unwrap();
    let jwk = key.header.jwk.as_ref().unwrap();
    assert_eq!(
        proof.key_thumbprint,
        jwk.thumbprint(ThumbprintHash::SHA256).unwrap()
    );
    assert_eq!(
        proof.id,
        id(
            &key,
            json!({"htu": "HTTPS://SHOP.example:443/pay", "iat": NOW - 60})
        )
    );
    assert_ne!(proof.id, id(&key, json!({"jti": "2"})));
    assert_ne!(proof.id, id(&dpop_key(), json!({})));
}

#[test]
fn each_bad_proof_is_refused_with_its_cause() {
    let key = dpop_key();
    for (changes, cause) in [
        (json!({"jti": null}), "needs the claims"),
        (json!({"htm": "GET"}), "htm 'GET'"),
        (
            json!({"htu": "http://shop.example/pay"}),
            "not 'https://shop.example/pay",
        ),
        (json!({"htu": "/pay"}), "htu '/pay'"),
        (json!({"iat": NOW - 61}), "over a minute"),
        (json!({"iat": NOW + 61}), "over a minute"),
        (json!({"ath": null}), "ath"),
        (json!({"ath": base64url(sha256("another"))}), "ath"),
    ] {
        assert_refused(verify(&key.sign(&proof_claims(changes))), cause);
    }
    let signer = SoftwareKey::generate_p256().unwrap();
    let header = json!({"alg": "ES256", "typ": "dpop+jwt", "jwk": signer.public_jwk()});
    for (changes, cause) in [
        (json!({"typ": "JWT"}), "dpop+jwt"),
        (json!({"jwk": null}), "no jwk"),
        (
            json!({"jwk": with(signer.public_jwk(), json!({"d": "AA"}))}),
            "private key",
        ),
        (json!({"jwk": key.jwk()}), "not signed by the key"),
    ] {
        let proof = jws::sign_with_header(
            &signer,
            &with(header.clone(), changes),
            &proof_claims(json!({})),
        );
        assert_refused(verify(&proof.unwrap()), cause);
    }
}
