//! Routes with which operators release agent ids and public keys for reuse.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::Value;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId};
use super::reason::checked_reason;
use crate::authority::Authority;
use crate::authority::registry::{ReleaseRequest, ReleaseResponse};
use crate::error::Error;
use crate::model::manager::Manager;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct IdRelease {
    #[schema(max_length = 1024)]
    reason: Option<String>,
    /// Required if the agent or its principal is stopped, because the stop will not apply to the
    /// next holder of the id.
    #[serde(default)]
    even_if_stopped: bool,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct KeyRelease {
    /// PEM text or a JWK.
    public_key: Value,
    #[schema(max_length = 1024)]
    reason: Option<String>,
    /// Required if the key's agent or its principal is stopped, because the stop will not apply to
    /// the next holder of the key.
    #[serde(default)]
    even_if_stopped: bool,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(release_agent_id))
        .routes(routes!(release_agent_key))
}

/// Releases the id of a deleted agent for use by any principal or identity source. The deleted
/// agent's tokens stay invalid.
#[utoipa::path(post, path = "/v1/agents/{id}/release", params(("id" = String, Path)), request_body = Option<IdRelease>,
    responses((status = 200, body = ReleaseResponse)))]
async fn release_agent_id(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<IdRelease>,
) -> Result<Json<ReleaseResponse>, Error> {
    let request = ReleaseRequest {
        by,
        reason: checked_reason(body.reason)?,
        even_if_stopped: body.even_if_stopped,
    };
    authority
        .registry
        .release_agent_id(request, &id)
        .await
        .map(Json)
}

/// Releases a public key that no longer authenticates the agent that registered it.
#[utoipa::path(post, path = "/v1/agent-keys/release", request_body = KeyRelease, responses((status = 200, body = ReleaseResponse)))]
async fn release_agent_key(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    JsonBody(body): JsonBody<KeyRelease>,
) -> Result<Json<ReleaseResponse>, Error> {
    let request = ReleaseRequest {
        by,
        reason: checked_reason(body.reason)?,
        even_if_stopped: body.even_if_stopped,
    };
    let released = authority
        .registry
        .release_agent_key(request, &body.public_key);
    released.await.map(Json)
}
