//! A stand-in for Keycloak that gives a token to anyone who asks.

use std::sync::Arc;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::json;

use crate::clock::Clock;
use crate::crypto::{CryptoError, Signer, SoftwareKey, jws};

const LIFETIME_SECONDS: i64 = 3600;

#[derive(Deserialize)]
struct Wanted {
    agent: String,
    role: String,
}

pub fn router(url: String) -> Result<Router, CryptoError> {
    let key = Arc::new(SoftwareKey::generate_p256()?);
    let metadata = Json(json!({"issuer": url, "jwks_uri": format!("{url}/keys")}));
    let keys = Json(json!({"keys": [key.public_jwk()]}));
    let token = move |Query(wanted): Query<Wanted>| {
        let now = Clock::system().now().seconds();
        let claims = json!({
            "iss": url, "sub": wanted.agent, "aud": "attp", "iat": now, "exp": now + LIFETIME_SECONDS,
            "realm_access": {"roles": [wanted.role]},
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
