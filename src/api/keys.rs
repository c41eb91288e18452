//! Routes that list, rotate and revoke the authority's signing keys.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId};
use super::reason::{ReasonBody, checked_reason};
use crate::authority::Authority;
use crate::authority::signing_keys::KeyList;
use crate::error::Error;
use crate::model::manager::Manager;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct KeyRotation {
    /// How long the new key is published before it starts signing. It overrides the configured
    /// time.
    #[schema(minimum = 3, maximum = 2_592_000)]
    publish_seconds: Option<u32>,
    #[schema(max_length = 1024)]
    reason: Option<String>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_signing_keys))
        .routes(routes!(rotate_signing_key))
        .routes(routes!(revoke_signing_key))
}

/// Lists every signing key that the authority has had, newest first.
#[utoipa::path(get, path = "/v1/keys", responses((status = 200, body = KeyList)))]
async fn list_signing_keys(
    State(authority): State<Arc<Authority>>,
) -> Result<Json<KeyList>, Error> {
    authority.signing_keys.list_keys().await.map(Json)
}

/// Publishes a new signing key, which starts signing after a delay.
#[utoipa::path(post, path = "/v1/keys/rotate", request_body = Option<KeyRotation>,
    responses((status = 200, body = KeyList)))]
async fn rotate_signing_key(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    JsonBody(rotation): JsonBody<KeyRotation>,
) -> Result<Json<KeyList>, Error> {
    let (seconds, reason) = (rotation.publish_seconds, checked_reason(rotation.reason)?);
    let list = authority
        .signing_keys
        .rotate_signing_key(by.clone(), seconds, reason)
        .await?;
    tracing::info!(%by, "rotate_signing_key");
    Ok(Json(list))
}

/// Revokes a signing key and every token that it signed. If it is the active key, another takes
/// over immediately.
#[utoipa::path(post, path = "/v1/keys/{id}/revoke", params(("id" = String, Path)),
    request_body = Option<ReasonBody>, responses((status = 200, body = KeyList)))]
async fn revoke_signing_key(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(kid): PathId,
    JsonBody(body): JsonBody<ReasonBody>,
) -> Result<Json<KeyList>, Error> {
    let list =
        authority
            .signing_keys
            .revoke_signing_key(by.clone(), kid.clone(), body.into_checked()?);
    let list = list.await?;
    tracing::warn!(kid, %by, "revoke_signing_key");
    Ok(Json(list))
}
