//! The live mapper: the authority's word in Keycloak's own tokens.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};

use super::claim_at;
use super::server::{Keycloak, SCOPE, named, text};
use crate::support::*;

pub async fn each_role_gives_its_claim_in_every_output(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Embedded, "").await;
    for level in 0..5 {
        let (client, expected) = (format!("agent-l{level}"), claim_at(level, SCOPE));
        let tokens = keycloak.grant(&client).await.ok();
        let access = text(&tokens["access_token"]);
        set_lightweight(keycloak, &client, true).await;
        let lightweight = keycloak.token(&client).await;
        set_lightweight(keycloak, &client, false).await;
        assert_eq!(claims(&lightweight).get("realm_access"), None);
        for (output, written) in [
            ("access token", claims(access)),
            ("ID token", claims(text(&tokens["id_token"]))),
            ("lightweight token", claims(&lightweight)),
            ("userinfo", keycloak.userinfo(access).await),
            ("introspection", keycloak.introspect(access).await),
            (
                "lightweight introspection",
                keycloak.introspect(&lightweight).await,
            ),
        ] {
            assert_eq!(written["attp"], expected, "{output}: {written}");
        }
        for token in [access, &lightweight] {
            assert_eq!(attp.introspect(token).await["attp"]["trust_level"], level);
        }
    }
}

pub async fn roles_count_through_groups_and_composites(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Embedded, "").await;
    let composite =
        |name, part| json!({"name": name, "composite": true, "composites": {"realm": [part]}});
    keycloak.import(json!({
        "roles": {
            "realm": [{"name": "mcps-l1"}, {"name": "mcps-l3"}, composite("buyer", "mcps-l3"), composite("treasurer", "attp-l4")],
            "client": {"shop": [{"name": "attp-l4"}]},
        },
        "groups": [
            {"name": "fleet", "path": "/fleet", "realmRoles": ["attp-l2"], "subGroups": [{"name": "east", "path": "/fleet/east"}]},
            {"name": "buyers", "path": "/buyers", "realmRoles": ["buyer"]},
        ],
    })).await;
    let agents = [
        ("later-spelling", json!({"realmRoles": ["mcps-l1"]}), 1),
        ("in-a-subgroup", json!({"groups": ["/fleet/east"]}), 2),
        (
            "group-composite",
            json!({"groups": ["/buyers"], "realmRoles": ["attp-l1"]}),
            3,
        ),
        ("composite", json!({"realmRoles": ["treasurer"]}), 4),
        (
            "client-role",
            json!({"clientRoles": {"shop": ["attp-l4"]}}),
            0,
        ),
    ];
    for (id, account, level) in &agents {
        // The roles count even where the client's scope keeps them out of the token.
        let changes = json!({"fullScopeAllowed": *level != 2});
        keycloak.add_agent(id, changes, account.clone()).await;
    }
    for mode in ["live", "roles-only"] {
        let settings = json!({"attp.mode": mode, "attp.scopes": SCOPE});
        keycloak.point_mapper_at(&attp, settings).await.ok();
        for (id, _, level) in &agents {
            assert_eq!(
                keycloak.claim(id).await,
                claim_at(*level, SCOPE),
                "{id}, {mode}"
            );
        }
    }
}

pub async fn every_output_leads_to_one_agent_with_one_call_a_request(keycloak: &Keycloak) {
    let attp = keycloak
        .authority(Store::Embedded, "agent_claim = '/client_id'")
        .await;
    let token = keycloak
        .token_with_scope("agent-l2", "openid shop attp")
        .await;
    assert_eq!(keycloak.userinfo(&token).await["attp"]["trust_level"], 2);
    assert_eq!(keycloak.introspect(&token).await["attp"]["trust_level"], 2);
    let ours = attp.exchange(&token).await.access_token();
    assert_eq!(claims(&ours)["sub"], "agent-l2");
    let mut types = attp.audit_types("attp").await;
    types.retain(|name| name == "enrol" || name == "claim");
    assert_eq!(types, ["enrol", "claim"]);
}

pub async fn a_lowered_level_shows_in_the_next_token(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Redis, "").await;
    let before = keycloak.token("agent-l3").await;
    assert_eq!(claims(&before)["attp"], claim_at(3, SCOPE));
    let grant = format!("/v1/agents/{}/grant", text(&claims(&before)["sub"]));
    attp.post(As::OPS, &grant, json!({"level": 1})).await.ok();
    assert_eq!(keycloak.claim("agent-l3").await, claim_at(1, SCOPE));
    assert_eq!(
        keycloak.introspect(&before).await["attp"],
        claim_at(1, SCOPE)
    );
    assert_eq!(attp.introspect(&before).await["attp"]["trust_level"], 1);
}

pub async fn a_killed_agent_gets_no_token_and_its_old_one_dies(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Redis, "").await;
    // The lenient outage setting must not soften a refusal.
    keycloak
        .point_mapper_at(&attp, json!({"attp.on.outage": "l0-claim"}))
        .await
        .ok();
    let old = keycloak.token("agent-l2").await;
    let agent = claims(&old)["sub"].take();
    assert!(attp.is_active(&old).await);

    attp.operate(text(&agent), "kill").await;
    let killed_by = now();
    keycloak
        .grant("agent-l2")
        .await
        .refused(400, &["invalid_grant", "ATTP-KILL-SWITCH-ACTIVE"]);
    assert!(!attp.is_active(&old).await);
    assert_eq!(keycloak.userinfo(&old).await["attp"], claim_at(0, ""));
    assert_eq!(keycloak.claim("agent-l1").await, claim_at(1, SCOPE));

    attp.operate(text(&agent), "reactivate").await;
    // `iat` counts whole seconds, and a tie goes to the stop.
    while now() <= killed_by {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert!(attp.is_active(&keycloak.token("agent-l2").await).await);
    assert!(!attp.is_active(&old).await);
    assert_eq!(keycloak.introspect(&old).await["attp"], claim_at(0, ""));
}

async fn set_lightweight(keycloak: &Keycloak, client: &str, on: bool) {
    let found = keycloak
        .admin_get(&format!("/clients?clientId={client}"))
        .await;
    let mut client: Value = named(&found, "clientId", client).clone();
    client["attributes"]["client.use.lightweight.access.token.enabled"] = on.to_string().into();
    let path = format!("/clients/{}", text(&client["id"]));
    keycloak.admin(Method::PUT, &path, client).await.ok();
}
