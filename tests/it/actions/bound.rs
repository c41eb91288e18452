//! Tokens that are bound to a key, or to other agents.

use super::*;

const INVALID: &str = "deny ATTP-IDENTITY-INVALID";

on_both_stores!(a_delegated_action_is_charged_to_every_agent_and_refunded_to_each);

async fn a_delegated_action_is_charged_to_every_agent_and_refunded_to_each(store: Store) {
    let setup = Setup::new(store).corp("delegates = ['*']\nprincipal_daily_limit = 50500");
    let attp = setup.start().await;
    let (boss, helper) = (attp.token("boss", 2).await, attp.token("helper", 1).await);
    let chain = attp.delegate(&boss, &helper).await.access_token();
    let remaining = async || {
        let mut each = Vec::new();
        for token in [&boss, &helper, &chain] {
            each.push(attp.live(token, "day_remaining").await);
        }
        each
    };
    for (n, cents) in [10_000, 10_000, 10_000, 10_000, 8_500]
        .into_iter()
        .enumerate()
    {
        attp.pay(&boss, &n.to_string(), cents).await;
    }
    assert_eq!(
        gist(&attp.pay(&chain, "large", 1_001).await),
        "deny ATTP-ACTION-LIMIT perAction"
    );
    let paid = attp.pay(&chain, "one", 1_000).await;
    assert_eq!(
        (&paid["trustLevel"], &paid["dayRemaining"]),
        (&json!(1), &json!(500))
    );
    assert_eq!(remaining().await, [500, 4_000, 500]);
    assert_eq!(
        gist(&attp.pay(&chain, "two", 501).await),
        "deny ATTP-ACTION-LIMIT daily"
    );
    attp.post(As::SHOP, "/v1/actions", payment(&helper, "one", 1_000))
        .await
        .refused(409, &[]);
    // The principal was charged once, so it has exactly this much left.
    assert_eq!(gist(&attp.pay(&helper, "own", 1_000).await), "allow");

    attp.report(&paid, "failed").await.ok();
    assert_eq!(remaining().await, [1_500, 4_000, 1_500]);
    attp.operate("boss", "kill").await;
    attp.operate("boss", "reactivate").await;
    assert_eq!(
        gist(&attp.pay(&chain, "three", 1).await),
        "deny ATTP-KILL-SWITCH-ACTIVE"
    );
}

#[tokio::test]
async fn a_dpop_token_needs_a_fresh_proof_for_the_platforms_request() {
    const URL: &str = "https://shop.example/pay";
    let attp = Attp::start(Store::Embedded).await;
    let key = DpopKey::generate();
    let proof = key.proof(&format!("{}/oauth/token", attp.url), json!({}));
    let subject = attp.issuer.token("a", 2);
    let token = attp
        .with_header("DPoP", &proof, &exchange_form(&subject))
        .await
        .access_token();
    let ath = json!({"ath": sha256_base64url(&token)});
    let pay = async |id, proof: &str| {
        let dpop = json!({"dpop": {"proof": proof, "method": "POST", "url": URL}});
        attp.act(merged(payment(&token, id, 100), dpop)).await
    };
    assert_eq!(gist(&attp.pay(&token, "1", 100).await), INVALID);
    for wrong in [
        key.proof(URL, json!({})),
        key.proof("https://shop.example/other", ath.clone()),
        DpopKey::generate().proof(URL, ath.clone()),
    ] {
        assert_eq!(gist(&pay("1", &wrong).await), INVALID);
    }
    let proof = key.proof(URL, ath.clone());
    let (first, replay) = (pay("1", &proof).await, pay("2", &proof).await);
    assert_eq!(
        (gist(&first).as_str(), gist(&replay).as_str()),
        ("allow", "deny ATTP-NONCE-REPLAY")
    );
    assert_eq!(id_of(&replay), id_of(&first));
    assert_eq!(pay("1", &key.proof(URL, ath)).await["repeat"], true);
}

#[tokio::test]
async fn a_certificate_bound_token_needs_that_certificates_thumbprint() {
    let attp = Attp::start(Store::Embedded).await;
    attp.token("a", 2).await;
    let (own, other) = (sha256_base64url("own"), sha256_base64url("other"));
    let token = attp
        .issuer
        .token_with("a", 2, json!({"aud": AUDIENCE, "cnf": {"x5t#S256": own}}));
    for (thumbprint, answer) in [
        (None, INVALID),
        (Some(&other), INVALID),
        (Some(&own), "allow"),
    ] {
        let body = merged(
            payment(&token, "1", 100),
            json!({"certificateThumbprint": thumbprint}),
        );
        assert_eq!(gist(&attp.act(body).await), answer);
    }
}
