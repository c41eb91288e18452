//! `POST /v1/mapper/claims`.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores!(
    the_mapper_and_the_exchange_yield_one_agent,
    a_stopped_agent_gets_no_claim,
    a_lookup_writes_nothing_and_knows_an_old_token,
    a_role_removed_at_the_issuer_is_not_restored_by_an_older_token,
);

const PATH: &str = "/v1/mapper/claims";
const MAPPER: As<'_> = As::Client("keycloak");

fn setup(store: Store) -> Setup {
    let secret = secret_of("keycloak");
    Setup::new(store).tables(&format!(
        "[[clients]]\nid = 'keycloak'\nsecret = '{secret}'\nmapper_for = 'corp'"
    ))
}

async fn ask(attp: &Attp, changes: Value) -> Answer {
    let body = json!({"subject": "a", "roles": ["offline_access", "attp-l2"]});
    attp.post(MAPPER, PATH, merged(body, changes)).await
}

async fn level(attp: &Attp, changes: Value) -> Value {
    ask(attp, changes).await.ok()["attp"]["trust_level"].clone()
}

async fn the_mapper_and_the_exchange_yield_one_agent(store: Store) {
    let attp = setup(store).corp("agent_claim = '/azp'").start().await;
    let azp = json!({"azp": "buyer"});
    let answer = ask(&attp, json!({"name": "Buyer", "claims": azp}))
        .await
        .ok();
    let exchanged = attp.exchange(&attp.issuer.token_with("a", 2, azp)).await;
    let token = claims(&exchanged.access_token());
    assert_eq!(answer, json!({"agentId": "buyer", "attp": token["attp"]}));
    assert_eq!(token["sub"], "buyer");
    let mut entries = attp.audit("corp").await;
    entries.retain(|entry| entry["type"] == "enrol" || entry["type"] == "claim");
    assert_eq!(entries.len(), 2);
    assert_eq!(entries[1]["clientId"], "keycloak");
    ask(&attp, json!({}))
        .await
        .refused(400, &["ATTP-IDENTITY-INVALID", "/azp"]);
}

async fn a_stopped_agent_gets_no_claim(store: Store) {
    let attp = setup(store).start().await;
    assert_eq!(level(&attp, json!({})).await, 2);
    for stopped in ["/v1/agents/a", "/v1/principals/corp"] {
        attp.post(As::OPS, &format!("{stopped}/kill"), json!({}))
            .await
            .ok();
        for issuing in [true, false] {
            ask(&attp, json!({"issuing": issuing}))
                .await
                .refused(403, &["ATTP-KILL-SWITCH-ACTIVE"]);
        }
        attp.post(As::OPS, &format!("{stopped}/reactivate"), json!({}))
            .await
            .ok();
        assert_eq!(level(&attp, json!({})).await, 2);
    }
}

async fn a_lookup_writes_nothing_and_knows_an_old_token(store: Store) {
    let attp = setup(store).start().await;
    let lookup = json!({"issuing": false, "claims": {"iat": now()}});
    assert_eq!(
        level(&attp, lookup.clone()).await,
        2,
        "the first one enrols"
    );
    let entries = attp.audit("corp").await;
    assert_eq!(level(&attp, lookup.clone()).await, 2);
    assert_eq!(
        level(&attp, json!({"issuing": false, "roles": ["attp-l1"]})).await,
        1
    );
    assert_eq!(attp.audit("corp").await, entries);

    attp.operate("a", "kill").await;
    attp.operate("a", "reactivate").await;
    ask(&attp, lookup).await.refused(403, &["from before"]);
}

async fn a_role_removed_at_the_issuer_is_not_restored_by_an_older_token(store: Store) {
    let attp = setup(store).start().await;
    let old = attp.issuer.token_with("a", 3, json!({"iat": now() - 60}));
    let token = attp.exchange(&old).await.access_token();
    assert_eq!(level(&attp, json!({"roles": []})).await, 0);
    attp.exchange(&old).await.ok();
    assert_eq!(attp.introspect(&token).await["attp"]["trust_level"], 0);
}

#[tokio::test]
async fn an_issuers_token_is_never_worth_more_than_its_own_attp_claim() {
    let attp = setup(Store::Embedded).start().await;
    assert_eq!(level(&attp, json!({})).await, 2);
    let role = |name: &str| json!({"roles": [name]});
    for (stated, roles, expected) in [
        (json!(0), role("attp-l2"), 0),
        (json!(2), role("attp-l1"), 1),
        (json!(1), Value::Null, 1),
        (json!(4), Value::Null, 2),
        (json!("high"), role("attp-l2"), 0),
    ] {
        let changes =
            json!({"aud": AUDIENCE, "attp": {"trust_level": stated}, "realm_access": roles});
        let answer = attp
            .introspect(&attp.issuer.token_with("a", 2, changes))
            .await;
        assert_eq!(answer["attp"]["trust_level"], expected, "{stated} {roles}");
    }
}

#[tokio::test]
async fn only_a_mapper_may_ask_and_only_for_a_subject() {
    let attp = setup(Store::Embedded).start().await;
    let body = json!({"subject": "a", "roles": ["attp-l4"]});
    for (who, status, cause) in [
        (As::Nobody, 401, "Basic"),
        (As::OPS, 401, "Basic"),
        (As::SHOP, 403, "mapper_for"),
    ] {
        attp.post(who, PATH, body.clone())
            .await
            .refused(status, &[cause]);
    }
    for (changes, cause) in [
        (json!({"subject": null}), "subject"),
        (json!({"subject": ""}), "subject"),
        (json!({"subject": "spiffe://example.org/a"}), "spiffe://"),
        (json!({"subject": "a".repeat(2049)}), "2,048"),
        (json!({"roles": "attp-l4"}), "roles"),
        (json!({"claims": []}), "claims"),
        (json!({"level": 4}), "level"),
    ] {
        ask(&attp, changes).await.refused(400, &[cause]);
    }
    attp.post(As::OPS, "/v1/agents/a/kill", json!({}))
        .await
        .refused(404, &[]);
}
