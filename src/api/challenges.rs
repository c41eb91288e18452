//! Challenge and response, for platforms.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa_axum::routes;

use super::Routes;
use super::extract::JsonBody;
use crate::authority::Authority;
use crate::authority::callers::Client;
use crate::authority::challenges::{ChallengeResponse, ChallengeResult};
use crate::error::Error;
use crate::model::challenge::Challenge;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Challenged {
    agent_id: String,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(challenge))
        .routes(routes!(verify_challenge))
}

/// Makes a single-use challenge for an agent with a registered key.
#[utoipa::path(post, path = "/v1/challenges", request_body = Challenged, responses((status = 200, body = Challenge)))]
async fn challenge(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(challenged): JsonBody<Challenged>,
) -> Result<Json<Challenge>, Error> {
    authority
        .challenges
        .issue_challenge(&client, challenged.agent_id)
        .await
        .map(Json)
}

/// Checks the agent's signature over a challenge. A wrong one is a 200 with a `code`.
#[utoipa::path(post, path = "/v1/challenges/verify", request_body = ChallengeResponse, responses((status = 200, body = ChallengeResult)))]
async fn verify_challenge(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(response): JsonBody<ChallengeResponse>,
) -> Result<Json<ChallengeResult>, Error> {
    authority
        .challenges
        .verify_challenge(&client, response)
        .await
        .map(Json)
}
