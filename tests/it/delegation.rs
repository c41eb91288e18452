//! Delegation, and exchanging our own tokens again.

use serde_json::{Value, json};

use crate::support::*;

const STOPPED: &str = "ATTP-KILL-SWITCH-ACTIVE";

on_both_stores!(
    a_person_lends_a_name_and_no_trust_and_is_not_enrolled,
    a_chain_has_its_least_trust_and_ends_with_any_of_its_agents,
    our_token_is_exchanged_only_for_the_same_or_less,
);

fn person(attp: &Attp, changes: Value) -> String {
    let usual = json!({"realm_access": {"roles": ["staff"]}});
    attp.issuer
        .token_with("person-7", 0, merged(usual, changes))
}

async fn open_to_all(store: Store) -> Attp {
    Setup::new(store).corp("delegates = ['*']").start().await
}

async fn a_person_lends_a_name_and_no_trust_and_is_not_enrolled(store: Store) {
    let attp = Setup::new(store)
        .corp("delegates = ['helper-*']")
        .start()
        .await;
    let ends = now() + 200;
    let subject = person(&attp, json!({"may_act": {"sub": "buyer"}, "exp": ends}));
    let token = attp
        .delegate(&subject, &attp.issuer.token("buyer", 2))
        .await
        .access_token();
    for said in [claims(&token), attp.introspect(&token).await] {
        assert_eq!(
            said["sub_id"],
            json!({"format": "iss_sub", "iss": attp.issuer.url, "sub": "person-7"})
        );
        assert_eq!(
            (&said["sub"], &said["act"]),
            (&json!("person-7"), &json!({"sub": "buyer"}))
        );
        assert_eq!(
            (&said["attp"]["trust_level"], &said["exp"]),
            (&json!(2), &json!(ends))
        );
    }
    attp.delegate(&subject, &attp.issuer.token("seller", 2))
        .await
        .refused(400, &["may_act", "delegates"]);
    attp.delegate(&person(&attp, json!({})), &attp.token("helper-1", 1).await)
        .await
        .ok();

    let entries = attp.audit("corp").await;
    assert!(
        entries
            .iter()
            .all(|entry| entry["agentId"] != "person-7" && entry["agentId"] != "seller")
    );
    assert!(
        entries
            .iter()
            .any(|entry| entry["agentId"] == "buyer" && entry["onBehalfOf"] == "person-7")
    );
    attp.operate("buyer", "kill").await;
    assert!(!attp.is_active(&token).await);
}

async fn a_chain_has_its_least_trust_and_ends_with_any_of_its_agents(store: Store) {
    let attp = open_to_all(store).await;
    let chain = async || {
        let first = attp
            .delegate(&attp.token("a", 3).await, &attp.token("b", 2).await)
            .await
            .access_token();
        attp.delegate(&first, &attp.token("c", 4).await)
            .await
            .access_token()
    };
    let token = chain().await;
    let renewed = attp.exchange(&token).await.access_token();
    for said in [
        claims(&token),
        claims(&renewed),
        attp.introspect(&token).await,
    ] {
        assert_eq!(
            (&said["sub"], &said["act"]),
            (&json!("a"), &json!({"sub": "c", "act": {"sub": "b"}}))
        );
        assert_eq!(said["attp"]["trust_level"], 2);
    }
    attp.token("a", 1).await;
    assert_eq!(attp.introspect(&token).await["attp"]["trust_level"], 1);

    for agent in ["a", "b", "c"] {
        let token = chain().await;
        assert!(attp.is_active(&token).await);
        attp.operate(agent, "kill").await;
        attp.operate(agent, "reactivate").await;
        assert!(!attp.is_active(&token).await, "{agent}");
        attp.exchange(&token).await.refused(400, &[STOPPED]);
        // An issuer's token from the second of the stop counts as older than the stop.
        eventually("a new token", async || {
            attp.exchange(&attp.issuer.token(agent, 1)).await.status == 200
        })
        .await;
    }
}

async fn our_token_is_exchanged_only_for_the_same_or_less(store: Store) {
    let attp = Attp::start(store).await;
    let subject = attp.issuer.token_with("a", 1, json!({"exp": now() + 200}));
    let asked = [("audience", AUDIENCE), ("scope", "data_read data_write")];
    let first = attp
        .exchange_with(As::Nobody, &subject, &asked)
        .await
        .access_token();
    attp.token("a", 3).await;
    let second = attp
        .exchange_with(As::Nobody, &first, &[("scope", "data_read")])
        .await
        .access_token();
    let said = claims(&second);
    assert_eq!(
        (&said["aud"], &said["scope"]),
        (&json!(AUDIENCE), &json!("data_read"))
    );
    assert_eq!(
        (&said["attp"]["trust_level"], &said["exp"]),
        (&json!(1), &claims(&subject)["exp"])
    );
    for (more, error) in [
        (("scope", "data_write"), "invalid_scope"),
        (("scope", "data_*"), "invalid_scope"),
        (("audience", OTHER_AUDIENCE), "invalid_target"),
    ] {
        attp.exchange_with(As::Nobody, &second, &[more])
            .await
            .refused(400, &[error]);
    }

    let third = attp.exchange(&second).await.access_token();
    attp.post_form(As::Nobody, "/oauth/revoke", &[("token", &second)])
        .await
        .ok();
    assert!(attp.is_active(&first).await && !attp.is_active(&third).await);
    attp.exchange(&third).await.refused(400, &["revoked"]);
}

#[tokio::test]
async fn a_subject_with_a_role_is_an_agent_from_its_first_appearance() {
    let attp = open_to_all(Store::Embedded).await;
    let token = attp
        .delegate(&attp.issuer.token("a", 1), &attp.issuer.token("b", 3))
        .await
        .access_token();
    assert_eq!(claims(&token)["attp"]["trust_level"], 1);
    attp.operate("a", "kill").await;
    let without_roles = attp
        .issuer
        .token_with("a", 0, json!({"realm_access": null}));
    attp.delegate(&without_roles, &attp.issuer.token("b", 3))
        .await
        .refused(400, &[STOPPED]);
}

#[tokio::test]
async fn a_person_needs_no_agent_claim_but_cannot_bear_an_agents_id() {
    let attp = Setup::new(Store::Embedded)
        .corp("agent_claim = '/client_id'\ndelegates = ['*']")
        .start()
        .await;
    let agent = |id| {
        attp.issuer
            .token_with("service-account", 2, json!({"client_id": id}))
    };
    let token = attp
        .delegate(&person(&attp, json!({})), &agent("buyer"))
        .await
        .access_token();
    assert_eq!(claims(&token)["sub"], "person-7");
    let namesake = person(&attp, json!({"sub": "buyer"}));
    attp.delegate(&namesake, &agent("seller"))
        .await
        .refused(400, &["id of an agent"]);
}

#[tokio::test]
async fn each_delegation_that_may_not_be_is_refused_with_its_cause() {
    let attp = Setup::new(Store::Embedded)
        .corp("principal_claim = '/org'\ndelegates = ['*']")
        .start()
        .await;
    let of = |org: &str, agent: &str| attp.issuer.token_with(agent, 2, json!({"org": org}));
    let mut deepest = of("red", "a0");
    for depth in 1..=5 {
        deepest = attp
            .delegate(&deepest, &of("red", &format!("a{depth}")))
            .await
            .access_token();
    }
    let for_other = attp
        .exchange_with(As::Nobody, &of("red", "b"), &[("audience", OTHER_AUDIENCE)])
        .await;
    let bound = attp
        .issuer
        .token_with("b", 2, json!({"org": "red", "cnf": {"jkt": "key"}}));
    for (subject, actor, cause) in [
        (&deepest, &of("red", "a6"), "limit of 5"),
        (
            &deepest,
            &of("red", "a2"),
            "already in this delegation chain",
        ),
        (
            &of("red", "a0"),
            &of("red", "a0"),
            "already in this delegation chain",
        ),
        (&of("red", "b"), &deepest, "itself delegated"),
        (&of("red", "a0"), &of("blue", "c"), "another principal"),
        (
            &of("red", "a0"),
            &for_other.access_token(),
            "invalid_target",
        ),
        (&of("red", "a0"), &bound, "bound to a DPoP key"),
        (&bound, &of("red", "a0"), "bound to a DPoP key"),
        (&of("red", "a0"), &"junk".to_owned(), "actor_token: "),
    ] {
        attp.delegate(subject, actor).await.refused(400, &[cause]);
    }
    let untyped = attp
        .exchange_with(
            As::Nobody,
            &of("red", "a0"),
            &[("actor_token", &of("red", "b"))],
        )
        .await;
    untyped.refused(400, &["actor_token_type is missing"]);
}
