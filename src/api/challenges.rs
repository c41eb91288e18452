//! Challenge-response routes, with which a client checks that an agent holds its key.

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
#[schema(as = Challenged)]
struct ChallengeBody {
    agent_id: String,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(challenge))
        .routes(routes!(verify_challenge))
}

/// Creates a single-use challenge for an agent with a registered key.
#[utoipa::path(post, path = "/v1/challenges", request_body = ChallengeBody, responses((status = 200, body = Challenge)))]
async fn challenge(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(body): JsonBody<ChallengeBody>,
) -> Result<Json<Challenge>, Error> {
    authority
        .challenges
        .issue_challenge(&client, body.agent_id)
        .await
        .map(Json)
}

/// Verifies the agent's signature over a challenge. A wrong signature gives a 200 with a `code`.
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
