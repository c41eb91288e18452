//! A token that a client has seen yields no token for another client.

use serde_json::json;

use super::{pay, person};
use crate::support::*;

#[tokio::test]
async fn a_token_shown_to_the_shop_is_exchanged_only_for_the_shop() {
    let attp = Attp::start(Store::Embedded).await;
    let naming = |audiences| attp.issuer.token_with("a", 3, json!({"aud": audiences}));
    let shown = naming(json!(["attp", AUDIENCE, "account"]));
    for who in [As::Nobody, As::SHOP, As::Client("other")] {
        for asked in [
            &[("audience", OTHER_AUDIENCE)][..],
            &[("resource", OTHER_AUDIENCE)],
            &[("audience", AUDIENCE), ("resource", OTHER_AUDIENCE)],
        ] {
            let answer = attp.exchange_with(who, &shown, asked).await;
            answer.refused(400, &["invalid_target", AUDIENCE, "this authority alone"]);
        }
    }
    let by_default = attp
        .exchange_with(As::SHOP, &shown, &[])
        .await
        .access_token();
    assert_eq!(claims(&by_default)["aud"], AUDIENCE);
    assert_eq!(pay(&attp, "shop", &by_default).await["decision"], "allow");
    assert_eq!(pay(&attp, "other", &by_default).await["decision"], "deny");

    let for_other = [("audience", OTHER_AUDIENCE)];
    let again = attp.exchange_with(As::SHOP, &by_default, &for_other).await;
    again.refused(400, &["invalid_target"]);
    // An audience that no client owns sets no bound.
    for audiences in [
        json!(["attp", "account"]),
        json!(["attp", AUDIENCE, OTHER_AUDIENCE]),
    ] {
        let subject = naming(audiences);
        let answer = attp.exchange_with(As::Nobody, &subject, &for_other).await;
        assert_eq!(claims(&answer.access_token())["aud"], OTHER_AUDIENCE);
    }
}

#[tokio::test]
async fn each_token_of_a_delegation_bounds_its_audience() {
    let attp = Setup::new(Store::Embedded)
        .corp("delegates = ['*']")
        .start()
        .await;
    let at = |audience| json!({"aud": ["attp", audience]});
    let agent = |id, changes| attp.issuer.token_with(id, 2, changes);
    let alice = |changes| person(&attp.issuer, "alice", changes);
    let delegate = async |subject: &str, actor: &str, asked: &[(&str, &str)]| {
        let actor = [("actor_token", actor), ("actor_token_type", JWT_TYPE)];
        attp.exchange_with(As::SHOP, subject, &[&actor, asked].concat())
            .await
    };
    for (subject, actor) in [
        (alice(at(AUDIENCE)), agent("b", json!({}))),
        (agent("a", at(AUDIENCE)), agent("b", json!({}))),
        (alice(json!({})), agent("b", at(AUDIENCE))),
        (alice(json!({})), attp.token("b", 2).await),
    ] {
        let elsewhere = delegate(&subject, &actor, &[("audience", OTHER_AUDIENCE)]).await;
        elsewhere.refused(400, &["invalid_target"]);
        let by_default = delegate(&subject, &actor, &[]).await.access_token();
        assert_eq!(claims(&by_default)["aud"], AUDIENCE);
    }
    let apart = delegate(&alice(at(AUDIENCE)), &agent("b", at(OTHER_AUDIENCE)), &[]).await;
    apart.refused(400, &["invalid_target", "in common"]);
}

#[tokio::test]
async fn another_tenants_token_with_the_same_agent_id_spends_nothing() {
    let attp = Setup::new(Store::Embedded)
        .corp("principal_claim = '/org'")
        .start()
        .await;
    let of = |org| {
        attp.issuer
            .token_with("a", 2, json!({"org": org, "aud": ["attp", AUDIENCE]}))
    };
    attp.exchange(&of("red")).await.ok();
    assert_eq!(pay(&attp, "shop", &of("red")).await["decision"], "allow");
    assert!(attp.is_active(&of("red")).await);

    assert_eq!(
        pay(&attp, "shop", &of("blue")).await["code"],
        "ATTP-IDENTITY-INVALID"
    );
    assert!(!attp.is_active(&of("blue")).await);
    let session = attp
        .post(As::SHOP, "/v1/sessions", json!({"token": of("blue")}))
        .await;
    session.refused(400, &["not enrolled"]);
    assert_eq!(
        attp.get(As::OPS, "/v1/agents/a").await.ok()["daySpent"],
        500
    );
}
