//! One party cannot reach, resolve, block or spend what is another's.

mod audiences;
mod claims;
mod delegates;
mod pseudonyms;

use serde_json::{Value, json};

use crate::support::*;

/// Adds a second issuer, whose agents belong to the principal `partner`.
fn with_partner(setup: Setup) -> (Setup, Issuer) {
    let partner = Issuer::new("https://id.example/realms/partner");
    let setup = setup
        .file("partner.json", &partner.key_set().to_string())
        .tables(&format!(
            "[[oidc]]\nname = 'partner'\nissuer = '{}'\naudiences = ['attp']
            jwks_file = 'partner.json'\nscopes = ['payment_initiate']\ndelegates = ['*']",
            partner.url
        ));
    (setup, partner)
}

/// The token of someone with no agent's role.
fn person(issuer: &Issuer, sub: &str, changes: Value) -> String {
    let usual = json!({"realm_access": {"roles": ["staff"]}});
    issuer.token_with(sub, 0, merged(usual, changes))
}

async fn pay(attp: &Attp, client: &str, token: &str) -> Value {
    let payment = json!({"token": token, "actionId": unique(), "action": "payment_initiate", "magnitude": 500});
    attp.post(As::Client(client), "/v1/actions", payment)
        .await
        .ok()
}
