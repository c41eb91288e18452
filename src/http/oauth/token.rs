//! The token endpoint.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa_axum::routes;

use super::NO_STORE;
use super::error::{OAuthError, OAuthRefusal};
use super::form::OAuthRequest;
use crate::authority::{Authority, Error, Exchange, Issued, Kind};
use crate::http::Routes;

pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

#[derive(Serialize, utoipa::ToSchema)]
struct TokenResponse {
    access_token: String,
    issued_token_type: &'static str,
    token_type: &'static str,
    expires_in: i64,
    #[serde(skip_serializing_if = "String::is_empty")]
    scope: String,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(token))
}

/// Exchanges an OIDC token or a JWT-SVID for a token with the `attp` claim (RFC 8693).
#[utoipa::path(post, path = "/oauth/token",
    request_body(content = Object, content_type = "application/x-www-form-urlencoded",
        description = "`grant_type`, `subject_token`, `subject_token_type`; optionally `audience`, `resource` and `scope`"),
    responses((status = 200, body = TokenResponse), (status = "default", body = OAuthRefusal)))]
async fn token(
    State(authority): State<Arc<Authority>>,
    request: OAuthRequest,
) -> Result<impl IntoResponse, OAuthError> {
    let issued_token_type = match request.optional("requested_token_type")? {
        None | Some(ACCESS_TOKEN) => ACCESS_TOKEN,
        Some(JWT) => JWT,
        Some(_) => {
            return Err(Error::invalid(format!(
                "requested_token_type must be {ACCESS_TOKEN} or {JWT}"
            ))
            .into());
        }
    };
    let issued = match request.required("grant_type")? {
        TOKEN_EXCHANGE => exchange(&authority, &request).await?,
        _ => {
            return Err(Error::new(
                Kind::UnsupportedGrant,
                format!("grant_type must be {TOKEN_EXCHANGE}"),
            )
            .into());
        }
    };
    let response = TokenResponse {
        access_token: issued.access_token,
        issued_token_type,
        token_type: "Bearer",
        expires_in: issued.expires_in_seconds,
        scope: issued.scope,
    };
    Ok((NO_STORE, Json(response)))
}

async fn exchange(authority: &Arc<Authority>, request: &OAuthRequest) -> Result<Issued, Error> {
    let subject_token = request.token("subject_token")?.to_owned();
    if ![ACCESS_TOKEN, ID_TOKEN, JWT].contains(&request.required("subject_token_type")?) {
        return Err(Error::invalid(format!(
            "subject_token_type must be {ACCESS_TOKEN}, {ID_TOKEN} or {JWT}"
        )));
    }
    if request.optional("actor_token")?.is_some() {
        return Err(Error::invalid("actor_token is not supported"));
    }
    let scopes = request.optional("scope")?;
    let exchange = Exchange {
        subject_token,
        client: request.client.clone(),
        audiences: request
            .all("audience")
            .chain(request.all("resource"))
            .map(str::to_owned)
            .collect(),
        scopes: scopes.map(|scopes| scopes.split_whitespace().map(str::to_owned).collect()),
    };
    authority.exchange(exchange).await
}
