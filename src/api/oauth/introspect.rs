//! Token introspection (RFC 7662) and revocation (RFC 7009).

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use utoipa_axum::routes;

use super::error::{OAuthError, OAuthErrorBody};
use super::form::OAuthRequest;
use super::{NO_STORE, json_response};
use crate::api::Routes;
use crate::authority::Authority;
use crate::authority::tokens::IntrospectionResponse;
use crate::error::{Error, ErrorKind};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(introspect))
        .routes(routes!(revoke_token))
}

/// Returns a token's current privileges (RFC 7662), or `{"active": false}` if it is not active.
#[utoipa::path(post, path = "/oauth/introspect",
    request_body(content = Object, content_type = "application/x-www-form-urlencoded", description = "`token`"),
    responses((status = 200, body = IntrospectionResponse), (status = "default", body = OAuthErrorBody)))]
async fn introspect(
    State(authority): State<Arc<Authority>>,
    request: OAuthRequest,
) -> Result<Response, OAuthError> {
    let client = request.client.as_deref().ok_or_else(|| {
        Error::new(
            ErrorKind::Unauthenticated,
            "introspection needs a client's id and secret",
        )
    })?;
    match authority
        .introspection
        .introspect(client, request.token("token")?)
        .await?
    {
        Some(active) => json_response(&active),
        None => json_response(&json!({"active": false})),
    }
}

/// Revokes a token that this authority issued (RFC 7009).
#[utoipa::path(post, path = "/oauth/revoke",
    request_body(content = Object, content_type = "application/x-www-form-urlencoded", description = "`token`"),
    responses((status = 200, description = "The token is no longer valid"), (status = "default", body = OAuthErrorBody)))]
async fn revoke_token(
    State(authority): State<Arc<Authority>>,
    request: OAuthRequest,
) -> Result<impl IntoResponse, OAuthError> {
    authority
        .revocation
        .revoke_token(request.client.as_deref(), request.token("token")?)
        .await?;
    Ok((NO_STORE, ()))
}
