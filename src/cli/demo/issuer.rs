//! A mock OIDC issuer that stands in for Keycloak, and issues a token to any caller.

use std::sync::Arc;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::json;

use crate::clock::Clock;
use crate::crypto::{CryptoError, Signer, SoftwareKey, jws};

const TOKEN_LIFETIME_SECONDS: i64 = 3600;

#[derive(Deserialize)]
struct TokenQuery {
    agent: String,
    role: String,
}

pub fn router(url: String) -> Result<Router, CryptoError> {
    let key = Arc::new(SoftwareKey::generate_p256()?);
    let metadata = Json(json!({"issuer": url, "jwks_uri": format!("{url}/keys")}));
    let keys = Json(json!({"keys": [key.public_jwk()]}));
    let token = move |Query(query): Query<TokenQuery>| {
        let now = Clock::system().now().seconds();
        let claims = json!({
            "iss": url, "sub": query.agent, "aud": "attp", "iat": now, "exp": now + TOKEN_LIFETIME_SECONDS,
            "realm_access": {"roles": [query.role]},
        });
        std::future::ready(
            jws::sign(&*key, "JWT", &claims).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR),
        )
    };
    Ok(Router::new()
        .route("/.well-known/openid-configuration", get(metadata))
        .route("/keys", get(keys))
        .route("/token", get(token)))
}
