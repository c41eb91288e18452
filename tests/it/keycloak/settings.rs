//! What an administrator can set on the mapper.

use reqwest::Method;
use serde_json::{Value, json};

use super::claim_at;
use super::server::{Keycloak, MAPPER_SECRET, SCOPE, named, text};
use crate::support::*;

pub async fn an_outage_gives_no_token_or_l0(keycloak: &Keycloak) {
    let mut attp = keycloak.authority(Store::Redis, "").await;
    let token = keycloak.token("agent-l4").await;
    let behaves_as_set = async |attp: &Attp, settings: Value| {
        keycloak.point_mapper_at(attp, settings.clone()).await.ok();
        keycloak
            .grant("agent-l4")
            .await
            .refused(503, &["temporarily_unavailable"]);
        assert_eq!(keycloak.introspect(&token).await["attp"], claim_at(0, ""));
        let lenient = merged(settings, json!({"attp.on.outage": "l0-claim"}));
        keycloak.point_mapper_at(attp, lenient).await.ok();
        let degraded = keycloak.token("agent-l4").await;
        assert_eq!(claims(&degraded)["attp"], claim_at(0, ""));
        degraded
    };

    attp.signal("STOP");
    behaves_as_set(&attp, json!({"attp.read.timeout.ms": "200"})).await;
    attp.crash();
    let degraded = behaves_as_set(&attp, json!({})).await;

    attp.crash_and_restart().await;
    assert_eq!(keycloak.claim("agent-l4").await, claim_at(4, SCOPE));
    assert_eq!(attp.introspect(&degraded).await["attp"]["trust_level"], 0);

    attp.redis().crash();
    behaves_as_set(&attp, json!({})).await;
}

pub async fn roles_only_mode_needs_no_authority(keycloak: &Keycloak) {
    let mut attp = keycloak.authority(Store::Embedded, "").await;
    attp.crash();
    let settings = json!({"attp.mode": "roles-only", "attp.scopes": "pay, read"});
    keycloak.point_mapper_at(&attp, settings).await.ok();
    for level in 0..5 {
        let claim = keycloak.claim(&format!("agent-l{level}")).await;
        assert_eq!(claim, claim_at(level, "pay,read"));
    }
}

pub async fn the_secret_comes_from_the_vault_or_the_environment(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Embedded, "").await;
    let grant_with = async |settings: Value| {
        let others =
            json!({"attp.client.secret.env": "ATTP_MAPPER_UNSET", "attp.on.outage": "l0-claim"});
        keycloak
            .point_mapper_at(&attp, merged(others, settings))
            .await
            .ok();
        keycloak.grant("agent-l2").await
    };
    let entry = keycloak.folder.join("keycloak/vault/attp_authority");
    std::fs::write(entry, format!("{MAPPER_SECRET}\r\n")).unwrap();
    for settings in [
        json!({"attp.client.secret.env": "ATTP_MAPPER_SECRET"}),
        json!({"attp.client.secret": "${vault.authority}"}),
        json!({"attp.client.secret": MAPPER_SECRET}),
    ] {
        let token = grant_with(settings).await.access_token();
        assert_eq!(claims(&token)["attp"], claim_at(2, SCOPE));
    }
    for (settings, logged) in [
        (json!({}), "ATTP_MAPPER_UNSET is not set"),
        (
            json!({"attp.client.secret": "${vault.other}"}),
            "vault does not have",
        ),
        (
            json!({"attp.client.secret": "mistyped-secret"}),
            "secret is wrong",
        ),
        (
            json!({"attp.client.id": "shop", "attp.client.secret": secret_of("shop")}),
            "mapper_for",
        ),
    ] {
        grant_with(settings).await.refused(500, &["server_error"]);
        assert!(keycloak.log().contains(logged), "{logged}");
    }
    for secret in [MAPPER_SECRET, "mistyped-secret"] {
        assert!(!keycloak.log().contains(secret));
    }
}

pub async fn people_can_be_left_out(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Embedded, "").await;
    let (logins, role) = (
        json!({"directAccessGrantsEnabled": true}),
        json!({"realmRoles": ["attp-l2"]}),
    );
    keycloak.add_agent("shared", logins, role).await;
    let person = async || {
        let form = [
            ("grant_type", "password"),
            ("username", "operator-2"),
            ("password", "demo-only-operator-2"),
        ];
        claims(&keycloak.call("shared", "token", &form).await.access_token())
    };
    assert_eq!(person().await["attp"], claim_at(0, ""));
    assert_eq!(
        attp.get(As::OPS, "/v1/agents").await.ok()["agents"],
        json!([]),
        "a person with no role is not enrolled"
    );

    keycloak
        .point_mapper_at(&attp, json!({"attp.service.accounts.only": "true"}))
        .await
        .ok();
    assert_eq!(person().await.get("attp"), None);
    assert_eq!(keycloak.claim("shared").await, claim_at(2, SCOPE));
}

pub async fn the_form_has_help_and_refuses_wrong_values(keycloak: &Keycloak) {
    let server = Answer::of(keycloak.as_admin(Method::GET, "/serverinfo"))
        .await
        .ok();
    let mapper = named(
        &server["protocolMapperTypes"]["openid-connect"],
        "id",
        "attp-trust-mapper",
    );
    let fields = mapper["properties"].as_array().unwrap();
    let (own, outputs): (Vec<_>, Vec<_>) = fields
        .iter()
        .partition(|field| text(&field["name"]).starts_with("attp."));
    assert_eq!((own.len(), outputs.len()), (10, 5));
    assert!(
        own.iter()
            .all(|field| text(&field["helpText"]).ends_with('.'))
    );
    assert!(
        outputs.iter().all(|field| field["defaultValue"] == "true"),
        "{outputs:?}"
    );

    let attp = keycloak.authority(Store::Embedded, "").await;
    for (key, value) in [
        ("attp.read.timeout.ms", "0"),
        ("attp.client.secret.env", "KC_DB_PASSWORD"),
    ] {
        keycloak
            .point_mapper_at(&attp, json!({key: value}))
            .await
            .refused(400, &[key]);
    }
}
