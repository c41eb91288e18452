//! DPoP-bound tokens.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::*;

async fn exchange(attp: &Attp, subject: &str, proof: &str) -> Answer {
    attp.with_header("DPoP", proof, &exchange_form(subject))
        .await
}

#[tokio::test]
async fn a_token_is_bound_to_the_proofs_key_and_stays_so() {
    let attp = Attp::start(Store::Embedded).await;
    let metadata = attp
        .get(As::Nobody, "/.well-known/oauth-authorization-server")
        .await
        .ok();
    assert!(
        metadata["dpop_signing_alg_values_supported"]
            .as_array()
            .unwrap()
            .contains(&json!("ES256"))
    );
    let proof = |key: &DpopKey| key.proof(metadata["token_endpoint"].as_str().unwrap(), json!({}));
    let (key, other) = (DpopKey::generate(), DpopKey::generate());
    let cnf = json!({"jkt": key.thumbprint()});
    let answer = exchange(&attp, &attp.issuer.token("a", 2), &proof(&key)).await;
    assert_eq!(answer.json["token_type"], "DPoP");

    // Ours, and one that the issuer bound.
    let theirs = attp
        .issuer
        .token_with("a", 2, json!({"cnf": cnf, "aud": ["attp", AUDIENCE]}));
    for token in [answer.access_token(), theirs] {
        let live = attp.introspect(&token).await;
        assert_eq!((&live["cnf"], &live["token_type"]), (&cnf, &json!("DPoP")));
        attp.exchange(&token)
            .await
            .refused(400, &["bound to a DPoP key"]);
        exchange(&attp, &token, &proof(&other))
            .await
            .refused(400, &["another DPoP key"]);
        assert_eq!(
            claims(&exchange(&attp, &token, &proof(&key)).await.access_token())["cnf"],
            cnf
        );
    }
}

#[tokio::test]
async fn a_proof_is_good_once_even_across_a_crash_and_principals() {
    let mut attp = Setup::new(Store::Embedded)
        .corp("principal_claim = '/sub'")
        .start()
        .await;
    let proof = DpopKey::generate().proof(
        &format!("{}/oauth/token", attp.url),
        json!({"iat": now() + 50}),
    );
    exchange(&attp, "not a token", &proof)
        .await
        .refused(400, &["invalid_request"]);
    exchange(&attp, &attp.issuer.token("a", 2), &proof)
        .await
        .ok();
    attp.crash_and_restart().await;
    for agent in ["a", "b"] {
        exchange(&attp, &attp.issuer.token(agent, 2), &proof)
            .await
            .refused(400, &["invalid_dpop_proof", "used before"]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_take_a_proof_for_the_public_url_once_between_them() {
    let first = Attp::start(Store::Redis).await;
    let (second, key, subject) = (
        first.replica().await,
        DpopKey::generate(),
        first.issuer.token("a", 2),
    );
    let proof_for = |attp: &Attp| key.proof(&format!("{}/oauth/token", attp.url), json!({}));
    exchange(&second, &subject, &proof_for(&second))
        .await
        .refused(400, &["invalid_dpop_proof", &first.url]);
    exchange(&second, &subject, &proof_for(&first)).await.ok();

    let proof = proof_for(&first);
    let racing = [&first, &second].into_iter().cycle().take(16);
    let answers = join_all(racing.map(|attp| exchange(attp, &subject, &proof))).await;
    let count = |wanted: &str| {
        answers
            .iter()
            .filter(|answer| answer.text.contains(wanted))
            .count()
    };
    assert_eq!((count("access_token"), count("used before")), (1, 15));
}
