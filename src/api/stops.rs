//! Routes for the kill switches and the global freeze.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId};
use super::reason::ReasonBody;
use crate::authority::Authority;
use crate::authority::stops::{FreezeStatus, StopStatus};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::manager::Manager;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(kill_agent))
        .routes(routes!(reactivate_agent))
        .routes(routes!(revoke_agent))
        .routes(routes!(kill_principal))
        .routes(routes!(reactivate_principal))
        .routes(routes!(freeze_status, freeze))
        .routes(routes!(unfreeze))
}

/// Defines a route that activates or lifts a kill switch by calling the service method of the same
/// name.
macro_rules! kill_switch_route {
    ($name:ident, $parse_id:expr, $path:literal, $summary:literal) => {
        #[utoipa::path(post, path = $path, summary = $summary, params(("id" = String, Path)),
            request_body = Option<ReasonBody>, responses((status = 200, body = StopStatus)))]
        async fn $name(
            State(authority): State<Arc<Authority>>,
            Extension(by): Extension<Manager>,
            PathId(id): PathId,
            JsonBody(body): JsonBody<ReasonBody>,
        ) -> Result<Json<StopStatus>, Error> {
            let status = authority.stops.$name(by.clone(), $parse_id(id), body.into_checked()?).await?;
            tracing::info!(id = status.id, %by, stringify!($name));
            Ok(Json(status))
        }
    };
}

kill_switch_route!(
    kill_agent,
    String::from,
    "/v1/agents/{id}/kill",
    "Stops an agent from its next request onward."
);
kill_switch_route!(
    reactivate_agent,
    String::from,
    "/v1/agents/{id}/reactivate",
    "Lifts an agent's stop."
);
kill_switch_route!(
    kill_principal,
    PrincipalId::new,
    "/v1/principals/{id}/kill",
    "Stops every agent of a principal."
);
kill_switch_route!(
    reactivate_principal,
    PrincipalId::new,
    "/v1/principals/{id}/reactivate",
    "Lifts a principal's stop."
);
kill_switch_route!(
    revoke_agent,
    String::from,
    "/v1/agents/{id}/revoke",
    "Stops an agent and revokes its passport."
);

/// Shows whether all agents are frozen, and any request that awaits a second operator.
#[utoipa::path(get, path = "/v1/freeze", responses((status = 200, body = FreezeStatus)))]
async fn freeze_status(
    State(authority): State<Arc<Authority>>,
) -> Result<Json<FreezeStatus>, Error> {
    authority.freeze.finish_freeze().await.map(Json)
}

/// Defines a route that records an operator's vote to freeze or unfreeze.
macro_rules! freeze_route {
    ($name:ident, $path:literal, $frozen:literal, $summary:literal) => {
        #[utoipa::path(post, path = $path, summary = $summary, request_body = Option<ReasonBody>, responses(
            (status = 200, body = FreezeStatus, description = "Done"),
            (status = 202, body = FreezeStatus, description = "Another operator must ask within 10 minutes")))]
        async fn $name(
            State(authority): State<Arc<Authority>>,
            Extension(by): Extension<Manager>,
            JsonBody(body): JsonBody<ReasonBody>,
        ) -> Result<(StatusCode, Json<FreezeStatus>), Error> {
            let status = authority.freeze.vote_freeze(by.clone(), $frozen, body.into_checked()?).await?;
            let done = status.frozen == $frozen;
            tracing::warn!(%by, done, stringify!($name));
            Ok((if done { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(status)))
        }
    };
}

freeze_route!(
    freeze,
    "/v1/freeze",
    true,
    "Stops every agent, once two operators have asked."
);
freeze_route!(
    unfreeze,
    "/v1/unfreeze",
    false,
    "Lifts the freeze, once two operators have asked."
);
