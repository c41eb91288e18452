//! Keycloak's tokens at our token endpoint.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use reqwest::Method;
use serde_json::{Value, json};

use super::claim_at;
use super::server::{Keycloak, SCOPE, realm, text};
use crate::support::*;

/// The shipped `agent-l2` as it is in a Keycloak that lacks the jar.
const STOCK_AGENT: &str = "stock-l2";

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub async fn init_then_serve_works_without_the_mapper(keycloak: &Keycloak) {
    let mut scope = realm()["clientScopes"][1].take();
    scope["name"] = "attp-stock".into();
    scope["protocolMappers"][0]["protocolMapper"] = "not-installed".into();
    keycloak
        .admin(Method::POST, "/client-scopes", scope)
        .await
        .ok();
    let scopes = json!({"defaultClientScopes": ["basic", "roles", "profile", "service_account", "attp-stock"]});
    keycloak
        .add_agent(STOCK_AGENT, scopes, json!({"realmRoles": ["attp-l2"]}))
        .await;
    let subject = keycloak.token_with_scope(STOCK_AGENT, "attp").await;
    assert_eq!(claims(&subject).get("attp"), None);

    let folder = tempfile::tempdir().unwrap();
    for arguments in [&["init", "--issuer", &keycloak.issuer][..], &["check"]] {
        let output = attp_command(folder.path())
            .args(arguments)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    let address = format!("127.0.0.1:{}", free_port());
    let mut serve = attp_command(folder.path());
    serve
        .arg("serve")
        .env("ATTP_LISTEN", &address)
        .stderr(Stdio::piped());
    let mut serve = Running(serve.spawn().unwrap());
    let mut log = BufReader::new(serve.0.stderr.as_mut().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("listening")));

    let form = [
        ("grant_type", EXCHANGE),
        ("subject_token_type", JWT_TYPE),
        ("subject_token", &subject),
    ];
    let exchange = keycloak.http.post(format!("http://{address}/oauth/token"));
    let token = Answer::of(exchange.form(&form)).await.access_token();
    assert_eq!(claims(&token)["attp"], claim_at(2, SCOPE));
}

pub async fn a_token_is_exchanged_introspected_and_killed(keycloak: &Keycloak, store: Store) {
    let attp = keycloak.authority(store, "").await;
    let subject = keycloak.token_with_scope(STOCK_AGENT, "attp").await;
    let token = attp.exchange(&subject).await.access_token();
    let ours = claims(&token);
    assert_eq!(ours["attp"], claim_at(2, SCOPE));
    assert_eq!(ours["sub"], claims(&subject)["sub"]);
    assert_eq!(ours["client_id"], STOCK_AGENT);
    let live = json!({"trust_score": 50, "day_remaining": 50_000});
    let answer = attp.introspect(&token).await;
    assert_eq!(answer["active"], true);
    assert_eq!(answer["attp"], merged(claim_at(2, SCOPE), live));

    attp.operate(text(&ours["sub"]), "kill").await;
    assert!(!attp.is_active(&token).await);
    attp.exchange(&keycloak.token_with_scope(STOCK_AGENT, "attp").await)
        .await
        .refused(400, &["invalid_request", "ATTP-KILL-SWITCH-ACTIVE"]);
}

pub async fn the_shop_cannot_exchange_what_it_was_shown_for_another_platform(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Embedded, "").await;
    let elsewhere = async |scope| {
        let token = keycloak.token_with_scope("agent-l3", scope).await;
        let answer = attp
            .exchange_with(As::SHOP, &token, &[("audience", OTHER_AUDIENCE)])
            .await;
        (token, answer)
    };
    let (for_shop, answer) = elsewhere("shop").await;
    assert!(attp.is_active(&for_shop).await);
    answer.refused(400, &["invalid_request", "'attp' is expected"]);

    let (for_authority, answer) = elsewhere("attp").await;
    assert_eq!(claims(&for_authority)["aud"], "attp");
    assert!(!attp.is_active(&for_authority).await);
    assert_eq!(claims(&answer.access_token())["aud"], OTHER_AUDIENCE);

    let (for_both, answer) = elsewhere("attp shop").await;
    answer.refused(400, &["invalid_target", AUDIENCE]);
    assert!(
        attp.is_active(&attp.exchange(&for_both).await.access_token())
            .await
    );
}

pub async fn a_client_without_the_scopes_is_told_what_to_add(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Embedded, "").await;
    let refusal = async |id: &str, scopes: Value| {
        let roles = json!({"realmRoles": ["attp-l2", "default-roles-attp"]});
        // Keycloak writes `sub` by itself only when it keeps no session.
        let session = json!({"client_credentials.use_refresh_token": "true"});
        let client = json!({"defaultClientScopes": scopes, "optionalClientScopes": [], "attributes": session});
        keycloak.add_agent(id, client, roles).await;
        let form = [("grant_type", "client_credentials")];
        let token = keycloak.call(id, "token", &form).await.access_token();
        (claims(&token), attp.exchange(&token).await)
    };

    let (token, answer) = refusal("no-audience", json!(["basic", "roles"])).await;
    assert_eq!(token["aud"], "account");
    answer.refused(400, &["account", "attp", "mapper"]);

    let (token, answer) = refusal("no-basic", json!(["roles", "attp"])).await;
    assert_eq!(token.get("sub"), None);
    answer.refused(400, &["no sub", "basic"]);
}

pub async fn openid_client_and_jose_need_no_special_handling(keycloak: &Keycloak) {
    let attp = keycloak.authority(Store::Embedded, "").await;
    // An agent that only ever exchanges can have the scope by default, and need not ask for it.
    let scopes =
        json!({"defaultClientScopes": ["basic", "roles", "attp"], "optionalClientScopes": []});
    keycloak
        .add_agent("exchanger", scopes, json!({"realmRoles": ["attp-l2"]}))
        .await;
    let settings = json!({
        "realm": keycloak.issuer,
        "agent": {"id": "exchanger", "secret": "demo-only-exchanger"},
        "authority": attp.url,
        "shop": {"id": "shop", "secret": secret_of("shop"), "audience": AUDIENCE},
    });
    let output = Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/oauth.js"))
        .arg(settings.to_string())
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "has `npm ci` run in tests/peers? {errors}"
    );
    for result in serde_json::from_slice::<[Value; 2]>(&output.stdout).unwrap() {
        assert_eq!(result["verified"]["attp"], claim_at(2, SCOPE));
        assert_eq!(result["introspected"]["active"], true);
        assert_eq!(result["introspected"]["jti"], result["verified"]["jti"]);
        assert_eq!(result["revoked"], json!({"active": false}));
        assert_eq!(result["refusal"], "invalid_target");
    }
}
