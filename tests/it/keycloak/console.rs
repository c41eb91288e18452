//! The console in headless Chromium, with a login through Keycloak.

use std::process::Command;

use serde_json::{Value, json};

use super::server::Keycloak;

/// On the stack's own authority, so that the shipped `[console.oidc]` and realm are what is tested.
pub async fn an_operator_kills_an_agent_and_approves_a_payment_in_a_browser(keycloak: &Keycloak) {
    let password = json!([{"type": "password", "value": "demo-only-visitor"}]);
    let visitor = json!({
        "username": "visitor", "enabled": true, "firstName": "Demo", "lastName": "Visitor",
        "email": "visitor@attp.example", "emailVerified": true, "credentials": password,
    });
    keycloak.import(json!({"users": [visitor]})).await;
    let subject = keycloak.token_with_scope("agent-l3", "attp").await;
    let settings = json!({"authority": keycloak.authority_url, "subject": subject});
    let output = Command::new("node")
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/peers/console.js"
        ))
        .arg(settings.to_string())
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let seen: Value = serde_json::from_slice(&output.stdout).unwrap();
    let expected = json!({
        "held": "review", "approved": "allow", "activeBefore": true, "activeAfter": false,
        "killedBy": {"role": "operator", "id": "operator-1"}, "cookiesForScripts": "", "complaints": [],
    });
    assert_eq!(seen, expected);
}
