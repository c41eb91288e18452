//! The discovery documents under `/.well-known`: metadata and public keys.

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::header::CACHE_CONTROL;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use utoipa_axum::routes;

use super::oauth::GRANT_TYPES;
use super::{App, Routes};
use crate::authority::privileges::PROTOCOL_VERSION;
use crate::crypto::Algorithm;
use crate::error::Error;

const KEY_SET_PATH: &str = "/.well-known/jwks.json";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(authorization_server))
        .routes(routes!(openid_configuration))
        .routes(routes!(trust_authority))
        .routes(routes!(key_set))
}

/// Authorization server metadata (RFC 8414).
#[utoipa::path(get, path = "/.well-known/oauth-authorization-server", responses((status = 200, body = Object)))]
async fn authorization_server(State(app): State<App>) -> Json<Value> {
    let secret_methods = ["client_secret_basic", "client_secret_post"];
    let secret_methods_or_none = ["client_secret_basic", "client_secret_post", "none"];
    let accepts_client_certificates = app.accepts_client_certificates();
    let mut token_methods = [
        &secret_methods_or_none[..],
        &["private_key_jwt", "spiffe_jwt"],
    ]
    .concat();
    if accepts_client_certificates {
        token_methods.extend(["tls_client_auth", "spiffe_x509"]);
    }
    Json(json!({
        "issuer": app.authority().issuer,
        "jwks_uri": app.url(KEY_SET_PATH),
        "token_endpoint": app.url("/oauth/token"),
        "introspection_endpoint": app.url("/oauth/introspect"),
        "revocation_endpoint": app.url("/oauth/revoke"),
        "grant_types_supported": GRANT_TYPES,
        "token_endpoint_auth_methods_supported": token_methods,
        "token_endpoint_auth_signing_alg_values_supported": ["ES256", "EdDSA"],
        "tls_client_certificate_bound_access_tokens": accepts_client_certificates,
        "dpop_signing_alg_values_supported": Algorithm::ALL.map(Algorithm::name),
        "introspection_endpoint_auth_methods_supported": secret_methods,
        "revocation_endpoint_auth_methods_supported": secret_methods_or_none,
        // There is no authorization endpoint and no ID token, but libraries demand these three.
        "response_types_supported": ["none"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["ES256"],
    }))
}

/// Authorization server metadata, at the path that OpenID Connect libraries use.
#[utoipa::path(get, path = "/.well-known/openid-configuration", responses((status = 200, body = Object)))]
async fn openid_configuration(app: State<App>) -> Json<Value> {
    authorization_server(app).await
}

/// The Trust Authority's endpoints (attp-01 section 16).
#[utoipa::path(get, path = "/.well-known/attp-trust", responses((status = 200, body = Object)))]
async fn trust_authority(State(app): State<App>) -> Json<Value> {
    Json(json!({
        "issuer": app.authority().issuer,
        "protocolVersion": PROTOCOL_VERSION,
        "jwksUri": app.url(KEY_SET_PATH),
        "tokenEndpoint": app.url("/oauth/token"),
        "introspectionEndpoint": app.url("/oauth/introspect"),
        "revocationEndpoint": app.url("/oauth/revoke"),
        "actionsEndpoint": app.url("/v1/actions"),
        "trustEndpoint": app.url("/v1/trust/{id}"),
        "trustBatchEndpoint": app.url("/v1/trust/batch"),
        "challengeEndpoint": app.url("/v1/challenges"),
        "baseCurrency": app.authority().policy.base_currency,
        "currencyDecimals": app.authority().policy.currency_decimals(),
        "openapi": app.url("/openapi.json"),
    }))
}

/// The public keys for everything that this authority has signed.
#[utoipa::path(get, path = "/.well-known/jwks.json",
    params(("for" = Option<String>, Query, description = "`tokens` leaves out the retired keys")),
    responses((status = 200, body = Object)))]
async fn key_set(
    State(app): State<App>,
    RawQuery(query): RawQuery,
) -> Result<impl IntoResponse, Error> {
    let for_tokens = query.is_some_and(|query| query.split('&').any(|it| it == "for=tokens"));
    let key_set = app.authority().signing_keys.key_set(for_tokens)?;
    Ok(([(CACHE_CONTROL, "max-age=300")], Json(key_set)))
}
